//! One reconcile of a connection: ask GitLab about the token, and report.

use std::time::Instant;

use jiff::Timestamp;

use super::{Sessions, triggers};
use crate::api::Problem;
use crate::api::view::{Connection, Name};
use crate::cluster::{Abort, Change, Cluster, ObjectRef, Recorder, Scope, Tag};
use crate::controller::scheduling::{Queue, wake};
use crate::gitlab::Urgency;
use crate::plan::status::connection::{self, Accepted};
use crate::plan::status::requeue::{self, Attempt, CONNECTION_INTERVAL, Reconciled};

pub struct ConnectionReconciler<'a> {
    pub cluster: &'a Cluster,
    pub queue: &'a Queue,
    pub recorder: &'a Recorder,
    pub sessions: &'a Sessions<'a>,
    pub scope: &'a Scope,
}

impl ConnectionReconciler<'_> {
    pub fn on_change(&self, change: &Change) {
        if let Change::Connection(update) = change
            && update.is_removal()
        {
            self.sessions.forget(&update.name);
        }
        triggers::on_change(self.queue, &self.cluster.cache(), change);
    }

    pub async fn reconcile(&self, name: &Name, attempt: Attempt) -> Reconciled {
        let Some(connection) = self.cluster.cache().connection(name).cloned() else {
            return Reconciled::SKIPPED;
        };
        let probe = match self.is_in_shard(name).await {
            Ok(false) => return Reconciled::SKIPPED,
            Ok(true) => self.probe(&connection).await,
            Err(problem) => Err(problem),
        };
        if let Some(report) = connection::report(&connection, &probe, Timestamp::now()) {
            let object = ObjectRef::from(&*connection);
            match self.cluster.write_status(object, &report.status).await {
                Ok(_) => {}
                Err(Abort::Stale) => return requeue::for_conflict(attempt),
                Err(Abort::Failed(problem)) => {
                    tracing::warn!(kind = object.kind.name(), resource = %name, "{}", problem.message);
                    return requeue::for_upkeep(Some(&problem), attempt);
                }
            }
            if let Some(event) = report.event {
                self.recorder.publish(object, event);
            }
            if report.has_recovered {
                wake::tagged_keys(self.queue, &self.cluster.cache(), &Tag::Uses(name.clone()));
            }
        }
        requeue::for_upkeep(probe.as_ref().err(), attempt)
    }

    /// Opening a connection is what wakes its keys when a Secret's contents have changed.
    pub async fn reload_credentials(&self, name: &Name) -> Reconciled {
        let connection = self.cluster.cache().connection(name).cloned();
        if let Some(connection) = connection.filter(|_| self.is_used(name)) {
            // The connection's own reconcile reports any problem.
            _ = self.sessions.open(&connection).await;
        }
        Reconciled::SKIPPED
    }

    fn is_used(&self, name: &Name) -> bool {
        self.cluster.cache().any_tagged(&Tag::Uses(name.clone()))
    }

    /// A shard reports on the connections that its keys use, and on those that carry its labels.
    async fn is_in_shard(&self, name: &Name) -> Result<bool, Problem> {
        match &self.scope.label_selector {
            Some(selector) if !self.is_used(name) => self.cluster.connection_matches(name, selector).await,
            _ => Ok(true),
        }
    }

    async fn probe(&self, connection: &Connection) -> Result<Accepted, Problem> {
        if connection.asks_for_check() {
            self.sessions.doubt(&connection.name, Instant::now());
        }
        let session = &self.sessions.open(connection).await?.session;
        if connection.asks_for_check() {
            session.client().pacer.resume();
        }
        let not_before =
            Instant::now().checked_sub(CONNECTION_INTERVAL).max(self.sessions.doubted_at(&connection.name));
        let owner = session.owner(not_before, Urgency::Normal).await;
        let owner = owner.map_err(|error| error.problem("ask GitLab who owns the token"))?;
        let facts = session.facts(not_before).await.map_err(|error| error.problem("ask GitLab about the token"))?;
        let (user_id, username) = owner.map(|owner| (owner.id, owner.username)).unzip();
        Ok(Accepted { user_id, username, expires_at: facts.expires_at, version: facts.version })
    }
}
