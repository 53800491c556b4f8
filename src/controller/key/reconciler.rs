//! Runs a reconcile against the real cluster and the real GitLab, and says when to run the next.

use std::time::Instant;

use jiff::Timestamp;

use super::live::{Bursts, LiveCluster, LiveGitLab, Memory, Resolver};
use super::object::KeyObject;
use super::reconcile::{Completed, Reconciliation, Reported};
use super::triggers;
use crate::api::Reason;
use crate::api::view::{KeyId, KeyResource};
use crate::cluster::{Abort, Cache, Change, ObjectKind, ObjectRef};
use crate::controller::Context;
use crate::controller::finalizers::InUseFinalizers;
use crate::controller::scheduling::{Task, wake};
use crate::plan::key::{Observed, Progress, Timeline, check_connection_is_open, evidence};
use crate::plan::status::requeue::{self, Attempt, KeyFacts, Priority, Reconciled};

type LiveReconciliation<'a> = Reconciliation<'a, LiveCluster<'a>, LiveGitLab<'a>>;

pub struct KeyReconciler<'a> {
    context: &'a Context<'a>,
    finalizers: &'a InUseFinalizers<'a>,
    memory: Memory,
    bursts: Bursts,
}

impl<'a> KeyReconciler<'a> {
    pub fn new(context: &'a Context<'a>, finalizers: &'a InUseFinalizers<'a>, concurrency: usize) -> Self {
        Self { context, finalizers, memory: Memory::default(), bursts: Bursts::new(concurrency) }
    }

    pub fn on_change(&self, change: &Change) {
        if let Change::Key(update) = change {
            self.memory.on_update(update);
        }
        triggers::on_change(self.context.queue, &self.context.cluster.cache(), change);
    }

    pub async fn reconcile(&self, id: &KeyId, task: &Task) -> Result<Reconciled, Abort> {
        let Context { cluster, queue, .. } = *self.context;
        let cached = cluster.cache().key(id).map(|entry| (entry.resource.clone(), entry.changed));
        let Some((resource, changed)) = cached else { return Ok(Reconciled::SKIPPED) };
        let began = Instant::now();
        let mut burst = self.bursts.join(&resource, queue, task);
        if let Some(burst) = &mut burst {
            // The wait comes before anything is decided, so that no decision grows old in it.
            burst.gather().await;
            if cluster.cache().key(id).is_none_or(|entry| entry.changed != changed) {
                return Ok(Reconciled::SKIPPED);
            }
        }

        let mut progress = Progress::new(&resource, Timestamp::now());
        observe_connections(&cluster.cache(), &resource, &mut progress.observed);
        let priority = task.attempt.priority;
        let timeline = Timeline {
            changed,
            began,
            last_write: None,
            priority,
            poll_interval: evidence::poll_interval(&progress.ledger, progress.started),
        };
        let live_cluster = LiveCluster::new(self.context, self.finalizers, &self.memory, &resource, changed, began);
        let resolver = Resolver { context: self.context, resource: &resource, timeline };
        let mut reconciliation = Reconciliation {
            object: KeyObject::new(live_cluster, &resource),
            gitlab: LiveGitLab::new(resolver, burst),
            progress,
        };
        let result = reconciliation.run(priority).await;
        reconciliation.object.cluster.end_turn();
        // An edit of a deny list could not wake the resource for a key that this reconcile was still putting on record.
        if triggers::deny_lists(&cluster.cache(), &resource) != reconciliation.progress.observed.denied {
            wake::key(queue, &resource, Priority::Change);
        }
        self.publish(&resource, &mut reconciliation.progress);

        match result {
            Ok(Completed::Skipped) => Ok(Reconciled::SKIPPED),
            Ok(Completed::Deleted) => Ok(Reconciled::DELETED),
            Ok(Completed::Reported(reported)) => {
                self.pass_on_problem(&resource, &reported, began);
                Ok(next_reconcile(&reconciliation, &reported, task.attempt))
            }
            // Reading the resource brings the cache up to date for the next attempt.
            Err(Abort::Stale) => match cluster.refresh(ObjectKind::Key(id.kind), &id.name).await {
                Ok(None) => Ok(Reconciled::SKIPPED),
                Ok(Some(_)) | Err(_) => Err(Abort::Stale),
            },
            Err(failed) => Err(failed),
        }
    }

    /// Publishes the events and counts the repairs, even of a reconcile that was aborted.
    fn publish(&self, resource: &KeyResource, progress: &mut Progress) {
        let object =
            ObjectRef { kind: ObjectKind::Key(resource.id.kind), name: &resource.id.name, meta: &resource.meta };
        for event in progress.events.drain(..) {
            self.context.recorder.publish(object, event);
        }
        for repair in &progress.repairs {
            self.context.metrics.repaired(object.kind.name(), repair.label(), 1);
        }
    }

    fn pass_on_problem(&self, resource: &KeyResource, reported: &Reported, began: Instant) {
        let Some(problem) = &reported.problem else { return };
        tracing::debug!(resource = %resource.id.name, reason = %problem.reason, "{}", problem.message);
        if problem.reason == Reason::Unauthorized {
            self.context.sessions.report_refused_token(&resource.connection(), began);
        }
    }
}

fn observe_connections(cache: &Cache, resource: &KeyResource, observed: &mut Observed) {
    let timeouts =
        resource.connections().filter_map(|name| Some(cache.connection(&name)?.settings.as_ref().ok()?.limits.timeout));
    observed.request_timeout = timeouts.max().unwrap_or_default();
    observed.denied = triggers::deny_lists(cache, resource);
    observed.closed =
        cache.connection(&resource.connection()).and_then(|connection| check_connection_is_open(connection).err());
}

fn next_reconcile(reconciliation: &LiveReconciliation, reported: &Reported, attempt: Attempt) -> Reconciled {
    let Reconciliation { object, gitlab, progress } = reconciliation;
    let status = object.stored_status();
    let facts = KeyFacts {
        resource: object.resource,
        status,
        outcome: &reported.outcome,
        problem: reported.problem.as_ref(),
        list_age: gitlab.list_age(),
        poll_interval: gitlab.poll_interval().or(evidence::poll_interval(&status.ledger, progress.started)),
        reported_at: reported.at,
        now: Timestamp::now(),
    };
    requeue::for_key(&facts, attempt)
}
