//! One reconcile of a connection: ask GitLab about the token, and report.

use std::time::Instant;

use jiff::Timestamp;

use super::rotation::Renewal;
use crate::api::view::{Connection, Input, Name};
use crate::api::{Event, Freshness, Problem, Reason};
use crate::cluster::{Abort, Cache, Change, ConnectionUpdate, ObjectRef, Tag};
use crate::controller::Context;
use crate::controller::scheduling::{Item, Queue, wake};
use crate::plan::status::connection::{self, Accepted};
use crate::plan::status::requeue::{self, Attempt, CONNECTION_INTERVAL, Reconciled};
use crate::plan::token;

pub struct ConnectionReconciler<'a> {
    context: &'a Context<'a>,
}

impl<'a> ConnectionReconciler<'a> {
    pub fn new(context: &'a Context<'a>) -> Self {
        Self { context }
    }

    pub fn on_change(&self, change: &Change) {
        if let Change::Connection(update) = change {
            self.tell_of_kept_secret(update);
            if update.is_removal() {
                self.context.sessions.forget(&update.name);
            }
        }
        wake_connections(self.context.queue, &self.context.cluster.cache(), change);
    }

    fn tell_of_kept_secret(&self, update: &ConnectionUpdate) {
        let Some(old) = update.old.as_deref() else { return };
        let has_stopped = update.new.as_ref().is_none_or(|new| new.settings.is_ok() && new.rotation().is_none());
        let (Some(secret), Some(rotation)) = (&old.status.token_secret_name, old.rotation()) else { return };
        let input = Input::Secret(rotation.secret.beside(secret));
        let is_taken_over =
            self.context.cluster.cache().connections_reading(&input).any(|other| other.rotation().is_some());
        if has_stopped && !is_taken_over {
            self.context.recorder.publish(old.into(), connection::secret_kept(secret));
        }
    }

    pub async fn reconcile(&self, name: &Name, attempt: Attempt) -> Result<Reconciled, Abort> {
        let Some(connection) = self.context.cluster.cache().connection(name).cloned() else {
            return Ok(Reconciled::SKIPPED);
        };
        let mut renewal = None;
        let probe = match self.is_in_shard(&connection).await {
            Ok(false) => return Ok(Reconciled::SKIPPED),
            Ok(true) => {
                renewal = self.renew_token(&connection).await?;
                match renewal.as_ref().and_then(|renewal| renewal.problem.clone()) {
                    Some(problem) => Err(problem),
                    None => self.probe(&connection).await,
                }
            }
            Err(problem) => Err(problem),
        };
        let mut notices = Vec::from_iter(self.check_hook_secret(&connection).await);
        notices.extend(self.check_ca(&connection).await);
        if probe.is_ok() {
            notices.extend(self.tend_service_accounts(&connection).await);
        }
        if let Some(report) = connection::report(&connection, &probe, renewal.as_ref(), &notices, Timestamp::now()) {
            let object = ObjectRef::from(&*connection);
            self.context.cluster.write_status(object, &report.status).await?;
            for event in report.events {
                self.context.recorder.publish(object, event);
            }
            if report.has_recovered {
                wake::tagged_keys(self.context.queue, &self.context.cluster.cache(), &Tag::Uses(name.clone()));
            }
        }
        let requeue_at = renewal.and_then(|renewal| renewal.requeue_at);
        Ok(requeue::for_connection(probe.as_ref().err(), requeue_at, Timestamp::now(), attempt))
    }

    /// Returns `None` for a connection that does not rotate its token.
    async fn renew_token(&self, connection: &Connection) -> Result<Option<token::Outcome>, Abort> {
        let Ok(settings) = &connection.settings else { return Ok(None) };
        let Some(rotation) = &settings.rotation else { return Ok(None) };
        let mut renewal = Renewal { context: self.context, connection, events: Vec::new() };
        let outcome = renewal.run(settings, rotation).await;
        for event in renewal.events {
            self.context.recorder.publish(connection.into(), event);
        }
        outcome.map(Some)
    }

    async fn check_hook_secret(&self, connection: &Connection) -> Option<Event> {
        let entry = connection.settings.as_ref().ok()?.hook_secret.as_ref()?;
        let is_missing = match self.context.cluster.secret_entry(&connection.name, &entry.object, &entry.key).await {
            Ok(value) => value.trim_ascii().is_empty(),
            Err(problem) => problem.reason != Reason::KubernetesError,
        };
        is_missing.then(|| connection::hook_secret_missing(&entry.object.name, &entry.key))
    }

    async fn check_ca(&self, connection: &Connection) -> Vec<Event> {
        let Ok(open) = self.context.sessions.open(connection).await else { return Vec::new() };
        open.ca_warnings.iter().map(|warning| Event::warning("CABlockUnused", warning.clone())).collect()
    }

    /// Starts the sweep for leftover tokens of service accounts, and returns the warnings about those tokens.
    async fn tend_service_accounts(&self, connection: &Connection) -> Vec<Event> {
        let Ok(open) = self.context.sessions.open(connection).await else { return Vec::new() };
        let Some(all) = &open.service_accounts else { return Vec::new() };
        all.start_sweep(&open.session).await;
        all.notices()
    }

    /// Opening a connection is what wakes its keys when a Secret's contents have changed.
    pub async fn reload_credentials(&self, name: &Name) -> Reconciled {
        let connection = self.context.cluster.cache().connection(name).cloned();
        if let Some(connection) = connection
            && self.is_used(name)
        {
            // The connection's own reconcile reports any problem.
            _ = self.context.sessions.open(&connection).await;
        }
        Reconciled::SKIPPED
    }

    fn is_used(&self, name: &Name) -> bool {
        self.context.cluster.cache().any_tagged(&Tag::Uses(name.clone()))
    }

    /// A shard reports on the connections that its keys use, and on those that carry its labels. A rotation that has
    /// begun must go on when no shard has such a reason any more, so every shard that may reach the address sees to it.
    async fn is_in_shard(&self, connection: &Connection) -> Result<bool, Problem> {
        let Some(selector) = &self.context.scope.label_selector else { return Ok(true) };
        let is_rotating = connection.rotation().is_some() && connection.status.token_renewal_time.is_some();
        if self.is_used(&connection.name) || (is_rotating && self.context.sessions.may_reach(connection)) {
            return Ok(true);
        }
        self.context.cluster.connection_matches(&connection.name, selector).await
    }

    async fn probe(&self, connection: &Connection) -> Result<Accepted, Problem> {
        if connection.asks_for_check() {
            self.context.sessions.doubt(&connection.name, Instant::now());
        }
        let open = self.context.sessions.open(connection).await?;
        let session = &open.session;
        if connection.asks_for_check() {
            session.client().pacer.resume();
        }
        let freshness = Freshness::within(CONNECTION_INTERVAL, Instant::now())
            .and(self.context.sessions.since_doubt(&connection.name));
        let owner = open.owner(freshness).await?;
        let facts = open.facts(freshness).await?;
        if let Some(all) = &open.service_accounts {
            let listed = session.service_accounts(&all.creator, freshness).await;
            listed.map_err(|error| all.problem(&error, "list the service accounts"))?;
        }
        let (user_id, username) = owner.map(|owner| (owner.id, owner.username)).unzip();
        Ok(Accepted {
            user_id,
            username,
            expires_at: facts.expires_at,
            version: facts.version,
            lacks_api_scope: facts.lacks_api_scope,
            lacks_admin_mode: facts.lacks_admin_mode,
        })
    }
}

fn wake_connections(queue: &Queue, cache: &Cache, change: &Change) {
    match change {
        Change::Complete => {
            for connection in cache.connections() {
                wake::connection(queue, &connection.name);
            }
        }
        // A shard reports on a connection from when it first uses it.
        Change::Key(update) => {
            for name in &update.first_used {
                wake::connection(queue, name);
            }
        }
        Change::Connection(update) if update.is_edit() || update.is_relabelling() => {
            wake::connection(queue, &update.name)
        }
        Change::Input { input, .. } => {
            for connection in cache.connections_reading(input) {
                wake::connection(queue, &connection.name);
                wake::upkeep(queue, Item::Credentials(connection.name.clone()));
            }
            for connection in cache.connections().filter(|connection| has_hook_secret(connection, input)) {
                wake::connection(queue, &connection.name);
            }
        }
        Change::Connection(_) | Change::Policy(_) | Change::Namespace(_) => {}
    }
}

fn has_hook_secret(connection: &Connection, input: &Input) -> bool {
    let entry = connection.settings.as_ref().ok().and_then(|settings| settings.hook_secret.as_ref());
    matches!((entry, input), (Some(entry), Input::Secret(name)) if entry.object == *name)
}
