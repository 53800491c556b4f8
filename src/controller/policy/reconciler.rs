//! One reconcile of a policy: check its accounts, report, remove what is due, and report again.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;

use super::check::{Checker, Round};
use super::removal::Remover;
use super::{HintedAccounts, triggers};
use crate::api::view::{Meta, Name, Policy, PolicyRules};
use crate::api::{PolicyStatus, Problem, Reason, UndeclaredKeyAction};
use crate::cluster::{Abort, Change, Cluster, ObjectKind, ObjectRef, Recorder, Scope};
use crate::controller::accounts::Accounts;
use crate::controller::connection::Sessions;
use crate::controller::scheduling::{Drain, Queue};
use crate::gitlab::Urgency;
use crate::plan::policy::{Due, Survey, report};
use crate::plan::status::requeue::{self, Attempt, Priority, Reconciled};

/// Lets a policy share the lists of resources that were applied with it.
const JUST_NOW: Duration = Duration::from_secs(5);

pub struct PolicyReconciler<'a> {
    pub cluster: &'a Cluster,
    pub scope: &'a Scope,
    pub queue: &'a Queue,
    pub recorder: &'a Recorder,
    pub sessions: &'a Sessions<'a>,
    pub accounts: &'a Accounts,
    pub drain: &'a Drain,
    pub hinted: &'a HintedAccounts,
    pub memory: Mutex<HashMap<Name, Memory>>,
}

/// What outlives one reconcile of a policy.
pub struct Memory {
    meta: Meta,
    /// No list from before this will do for the spec and the request in `meta`.
    not_before: Option<Instant>,
    /// When all the accounts are checked again. Until then, a hook has only its own account checked.
    next_round: Option<Instant>,
    survey: Survey,
    /// The survey as it was last stored, and so as events have told of it.
    told: Survey,
}

impl PolicyReconciler<'_> {
    pub fn on_change(&self, change: &Change) {
        let cache = self.cluster.cache();
        if let Change::Policy(name) = change
            && cache.policy(name).is_none()
        {
            self.memory.lock().remove(name);
        }
        triggers::on_change(self.queue, &cache, change);
    }

    pub async fn reconcile(&self, name: &Name, attempt: Attempt) -> Reconciled {
        let hinted = self.hinted.take(name);
        let Some(policy) = self.cluster.cache().policy(name).cloned().filter(|policy| policy.meta.deleted.is_none())
        else {
            return Reconciled::SKIPPED;
        };
        let result = match policy.rules.as_ref().ok().filter(|rules| !rules.suspend) {
            None => {
                self.memory.lock().remove(name);
                self.store(&policy, report::idle(&policy, Timestamp::now())).await.map(|_| Reconciled::SKIPPED)
            }
            Some(rules) => {
                let mut memory = self.recall(&policy, rules);
                let result = self.enforce(&policy, rules, &mut memory, &hinted, attempt).await;
                if self.cluster.cache().policy(name).is_some() {
                    self.memory.lock().insert(name.clone(), memory);
                }
                result
            }
        };
        match result {
            Ok(reconciled) => reconciled,
            Err(Abort::Stale) => requeue::for_conflict(attempt),
            Err(Abort::Failed(problem)) => {
                tracing::warn!(kind = ObjectKind::Policy.name(), resource = %name, "{}", problem.message);
                requeue::for_upkeep(Some(&problem), attempt)
            }
        }
    }

    fn recall(&self, policy: &Policy, rules: &PolicyRules) -> Memory {
        let known = self.memory.lock().remove(&policy.name).filter(|known| known.meta.uid == policy.meta.uid);
        let mut memory = match known {
            Some(known) if !policy.meta.asks_more_than(&known.meta) => return known,
            Some(known) => known,
            None => {
                let survey = Survey::of(policy);
                Memory { meta: Meta::default(), not_before: None, next_round: None, told: survey.clone(), survey }
            }
        };
        memory.survey.begin_anew(policy, rules);
        let not_before = Instant::now().checked_sub(if policy.asks_for_check() { Duration::ZERO } else { JUST_NOW });
        Memory { meta: policy.meta.clone(), not_before, next_round: None, ..memory }
    }

    async fn enforce(
        &self,
        policy: &Arc<Policy>,
        rules: &PolicyRules,
        memory: &mut Memory,
        hinted: &BTreeSet<String>,
        attempt: Attempt,
    ) -> Result<Reconciled, Abort> {
        let Self { cluster, scope, sessions, accounts, .. } = *self;
        let began = Instant::now();
        let checker = Checker { cluster, scope, sessions, accounts, policy, rules };
        // The check of many accounts must leave room under the read limit for changes, even when it is new.
        let is_small_change = attempt.priority == Priority::Change && rules.usernames.len() <= 20;
        let urgency = if is_small_change { Urgency::Normal } else { Urgency::DriftCheck };
        let mut round = Round::new(began.checked_sub(rules.interval).max(memory.not_before), urgency);
        let later_round = memory.next_round.take().filter(|_| attempt.priority == Priority::Hint);
        let mut general = self.check_connection(policy, rules).await.err();
        if general.is_none() {
            checker.check_hinted(hinted, &mut memory.survey).await;
            if later_round.is_none() && !checker.check_all(&mut memory.survey, &mut round, self.hinted).await {
                // The hook has queued the policy again, and the round goes on after that.
                memory.next_round = Some(began);
                return Ok(Reconciled::SKIPPED);
            }
        }
        if rules.action == UndeclaredKeyAction::Remove && scope.label_selector.is_some() {
            general = Some(report::refusal_in_a_shard());
        }
        // Each name's user and each finding are stored before any key goes.
        let (reported, mut problem) = self.report(policy, rules, memory, general.clone()).await?;
        let now = Timestamp::now();
        if let (Due::Keys(due), None) = (memory.survey.due(rules, now), &general)
            && !due.is_empty()
        {
            let mut remover =
                Remover { checker: &checker, drain: self.drain, survey: &mut memory.survey, events: Vec::new() };
            for same_list in due.chunk_by(|one, other| (&one.username, one.kind) == (&other.username, other.kind)) {
                let result = remover.remove(same_list).await;
                remover.events.drain(..).for_each(|event| self.recorder.publish(object(policy), event));
                match result {
                    Err(Abort::Failed(problem)) => remover.survey.account(&same_list[0].username).fail(problem),
                    result => result?,
                }
            }
            problem = self.report(&reported, rules, memory, None).await?.1;
        }
        if problem.as_ref().is_some_and(|problem| problem.reason == Reason::Unauthorized) {
            sessions.report_refused_token(&policy.connection(), began);
        }
        let mut reconciled =
            report::next_reconcile(rules, &memory.survey, problem.as_ref(), round.listed_at.elapsed(), now, attempt);
        if let Some(requeue) = &mut reconciled.requeue {
            let planned = Instant::now() + requeue.after;
            let next_round = *memory.next_round.insert(later_round.map_or(planned, |earlier| earlier.min(planned)));
            requeue.after = next_round.saturating_duration_since(Instant::now());
        }
        Ok(reconciled)
    }

    async fn check_connection(&self, policy: &Policy, rules: &PolicyRules) -> Result<(), Problem> {
        let connection = self.sessions.find(&policy.name, &rules.connection)?;
        let is_stranger = self
            .cluster
            .cache()
            .allowance(&connection, &policy.name.namespace)
            .is_some_and(|allowance| allowance.is_empty());
        // Each account then says that it is not granted, and nothing is told of the connection.
        if !is_stranger {
            let open = self.sessions.open_for_key(&connection, &rules.connection).await?;
            if policy.asks_for_check() {
                open.session.client().pacer.resume();
            }
        }
        Ok(())
    }

    /// Returns the policy as it is stored now.
    async fn report(
        &self,
        policy: &Arc<Policy>,
        rules: &PolicyRules,
        memory: &mut Memory,
        general: Option<Problem>,
    ) -> Result<(Arc<Policy>, Option<Problem>), Abort> {
        let report = report::report(policy, rules, &memory.survey, general, Timestamp::now());
        let stored = self.store(policy, report.status).await?;
        for event in report.events.into_iter().chain(report::new_findings(&memory.survey, &memory.told)) {
            self.recorder.publish(object(policy), event);
        }
        memory.told = memory.survey.clone();
        Ok((stored, report.problem))
    }

    async fn store(&self, policy: &Arc<Policy>, status: PolicyStatus) -> Result<Arc<Policy>, Abort> {
        if status == policy.status {
            return Ok(policy.clone());
        }
        let meta = self.cluster.write_status(object(policy), &status).await?;
        Ok(Arc::new(Policy { name: policy.name.clone(), meta, rules: policy.rules.clone(), status }))
    }
}

fn object(policy: &Policy) -> ObjectRef<'_> {
    ObjectRef { kind: ObjectKind::Policy, name: &policy.name, meta: &policy.meta }
}
