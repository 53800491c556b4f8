//! Turns the hints about one account into one read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;

use super::audience::{AccountRef, Audience};
use crate::api::hint::{Hint, RelayedHint};
use crate::api::view::{Connection, KeyCollection, Name, ResourceKind};
use crate::api::{Freshness, Problem, Reason, Urgency};
use crate::cluster::Change;
use crate::controller::Context;
use crate::controller::accounts::{AccountKeys, Lookup, Resolved, cache_lifetime};
use crate::controller::policy::PolicyReconciler;
use crate::controller::scheduling::{Item, wake};
use crate::gitlab::ExpiringMap;
use crate::plan::hints::{self, HintBackoff};
use crate::plan::status::requeue::{self, Attempt, Ending, Priority, Reconciled};

/// A hint that cannot be followed for so long is left to the next drift check.
const KEEP_FOR: Duration = Duration::from_secs(600);

pub struct HintReconciler<'a> {
    context: &'a Context<'a>,
    policies: &'a PolicyReconciler<'a>,
    /// What has come through each connection about each username.
    pending: ExpiringMap<(Name, Arc<str>), Mutex<Pending>>,
}

#[derive(Default)]
struct Pending {
    hint: Hint,
    backoff: HintBackoff,
}

/// What following a hint has found. Of two findings, the greater one counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Found {
    /// The hook told of our own write, so nothing was read.
    Echo,
    Nothing,
    News,
}

impl<'a> HintReconciler<'a> {
    pub fn new(context: &'a Context<'a>, policies: &'a PolicyReconciler<'a>) -> Self {
        Self { context, policies, pending: ExpiringMap::default() }
    }

    /// Takes in the hints that other replicas have relayed in a connection's annotation.
    pub fn on_change(&self, change: &Change) {
        match change {
            Change::Complete => {
                // They are copied out, because taking in a hint locks the cache again.
                let connections: Vec<Arc<Connection>> = self.context.cluster.cache().connections().cloned().collect();
                for connection in connections {
                    self.take_in_relayed(&connection, &[]);
                }
            }
            Change::Connection(update) => {
                let seen = update.old.as_ref().map(|old| &old.relayed_hints[..]).unwrap_or_default();
                if let Some(connection) = &update.new {
                    self.take_in_relayed(connection, seen);
                }
            }
            _ => {}
        }
    }

    fn take_in_relayed(&self, connection: &Connection, seen: &[RelayedHint]) {
        for entry in hints::unseen(&connection.relayed_hints, seen, Timestamp::now()) {
            self.take_in(&connection.name, &entry.username, entry.hint.clone());
        }
    }

    pub fn take_in(&self, connection: &Name, username: &str, hint: Hint) {
        if !Audience::of(&self.context.cluster.cache(), self.policies, connection, username, &hint).accounts.is_empty()
        {
            let username: Arc<str> = username.into();
            self.pending.get((connection.clone(), username.clone()), KEEP_FOR).lock().hint.merge(hint);
            self.context.queue.push(Item::Hint(connection.clone(), username), connection.clone(), Priority::Hint);
        }
    }

    pub async fn reconcile(&self, connection: &Name, username: &Arc<str>, attempt: Attempt) -> Reconciled {
        let Some(pending) = self.pending.peek(&(connection.clone(), username.clone())) else {
            return Reconciled::SKIPPED;
        };
        let began = Instant::now();
        let wait = pending.lock().backoff.wait(began);
        if !wait.is_zero() {
            return Reconciled::requeue(Ending::Skipped, wait, Priority::Hint);
        }
        let hint = std::mem::take(&mut pending.lock().hint);
        let audience = Audience::of(&self.context.cluster.cache(), self.policies, connection, username, &hint);
        let mut found = Found::Echo;
        let mut obstacle = None;
        for reference in &audience.accounts {
            match self.follow(reference, &hint, &audience, began).await {
                Ok(finding) => found = found.max(finding),
                Err(problem) if problem.reason.is_transient() && !problem.stalled => obstacle = Some(problem),
                Err(_) => found = found.max(Found::Nothing),
            }
        }
        if found > Found::Echo {
            for (policy, listed_name) in &audience.policies {
                self.policies.take_hint(policy, listed_name);
            }
        }
        let pending = &mut *pending.lock();
        pending.backoff = match found {
            Found::Echo if obstacle.is_none() => pending.backoff,
            Found::News => HintBackoff::after_news(began),
            _ => pending.backoff.after_fruitless_read(began),
        };
        let Some(problem) = obstacle else { return Reconciled::SKIPPED };
        pending.hint.merge(hint);
        Reconciled::requeue(Ending::Retry, requeue::retry_wait(&problem, KEEP_FOR, attempt), Priority::Hint)
    }

    async fn follow(
        &self,
        reference: &AccountRef,
        hint: &Hint,
        audience: &Audience,
        began: Instant,
    ) -> Result<Found, Problem> {
        let mut found = Found::Echo;
        if hint.user {
            found = self.check_user(reference, audience, began).await?;
        }
        if hint.other_keys || !hint.keys.is_empty() {
            found = found.max(self.check_keys(reference, hint, audience, began).await?);
        }
        Ok(found)
    }

    async fn check_user(&self, reference: &AccountRef, audience: &Audience, began: Instant) -> Result<Found, Problem> {
        let account = match self.resolve(reference, Freshness::since(began)).await {
            Ok(resolved) => Some(resolved.account),
            Err(problem) if matches!(problem.reason, Reason::UserNotFound | Reason::NotGranted) => None,
            Err(problem) => return Err(problem),
        };
        let user_id = account.as_ref().and_then(|account| account.user_id);
        let username = account.and_then(|account| account.username);
        let mut found = Found::Nothing;
        for resource in audience.resources.iter().filter(|resource| resource.declaration.user == reference.selector) {
            if hints::has_other_user(resource, user_id, username.as_deref()) {
                wake::key(self.context.queue, resource, Priority::Hint);
                found = Found::News;
            }
        }
        Ok(found)
    }

    async fn check_keys(
        &self,
        reference: &AccountRef,
        hint: &Hint,
        audience: &Audience,
        began: Instant,
    ) -> Result<Found, Problem> {
        let Resolved { open, account, .. } = self.resolve(reference, Freshness::ANY).await?;
        let AccountKeys { list, routes, .. } =
            self.context.accounts.keys(open, &account, KeyCollection::Ssh, cache_lifetime(reference.interval)).await?;
        if !hint.other_keys && list.has_caused(&hint.keys).await {
            return Ok(Found::Echo);
        }
        let changes = list.outside_changes();
        list.refresh(&routes, Freshness::since(began).with_urgency(Urgency::Hint))
            .await
            .map_err(|error| error.problem("read the account's keys"))?;
        for resource in audience.resources.iter().filter(|resource| resource.id.kind == ResourceKind::UserSSHKey) {
            if hints::has_drifted(resource, account.user_id, |fingerprint| Some(list.key(fingerprint)?.id)) {
                wake::key(self.context.queue, resource, Priority::Hint);
            }
        }
        Ok(if list.outside_changes() == changes { Found::Nothing } else { Found::News })
    }

    async fn resolve(&self, reference: &AccountRef, freshness: Freshness) -> Result<Resolved, Problem> {
        let AccountRef { from, connection, selector, interval } = reference;
        let lookup = Lookup {
            from,
            connection,
            selector,
            freshness: freshness.with_urgency(Urgency::Hint),
            interval: *interval,
            is_routine: false,
            is_requested: false,
        };
        lookup.resolve(self.context).await
    }
}
