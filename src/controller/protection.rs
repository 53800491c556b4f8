//! Keeps a connection and its Secrets from vanishing before the keys that need them to be removed.

use std::time::Duration;

use jiff::Timestamp;

use super::cluster::{Abort, Resource};
use super::connection::resource_of;
use super::queue::Item;
use super::store::{Store, Tag};
use super::{Context, End};
use crate::api::time::after;
use crate::api::view::{Meta, Name};

/// How long a deleted Secret waits to see whether its keys are being deleted too.
const GRACE: Duration = Duration::from_secs(6);
const RECHECK: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(5);
const ATTEMPTS: usize = 4;

impl Context {
    /// Called before a key goes on record, since the namespace may be deleted the moment after.
    pub(super) async fn protect(&self, name: &Name) -> Result<(), Abort> {
        let Some((connection, memory)) = self.store.lock().connections.get(name).cloned() else {
            return Ok(());
        };
        let _turn = memory.protecting.lock().await;
        self.set_in_use(resource_of(name), name, |_| true).await?;
        for secret in connection.secrets() {
            self.set_in_use(Resource::Secret, &secret, |_| true).await?;
        }
        Ok(())
    }

    async fn set_in_use(
        &self,
        resource: Resource,
        name: &Name,
        is_needed: impl Fn(&Store) -> bool,
    ) -> Result<(), Abort> {
        for _ in 0..ATTEMPTS {
            let Some((meta, is_needed)) = self.pending_change(resource, name, &is_needed) else {
                return Ok(());
            };
            match self.write_finalizer(resource, (name, &meta), &self.in_use_finalizer, is_needed).await {
                Err(Abort::Stale) if self.refresh(resource, name).await.map_err(Abort::Failed)?.is_none() => {
                    return Ok(());
                }
                Err(Abort::Stale) => {}
                result => return result.map(drop),
            }
        }
        Err(Abort::Stale)
    }

    fn pending_change(
        &self,
        resource: Resource,
        name: &Name,
        is_needed: impl Fn(&Store) -> bool,
    ) -> Option<(Meta, bool)> {
        let store = self.store.lock();
        let meta = match resource {
            Resource::Secret => &store.secrets.get(name)?.meta,
            _ => &store.connections.get(name)?.0.meta,
        };
        let is_needed = is_needed(&store);
        // Kubernetes takes no new finalizer on an object that is being deleted.
        let is_possible = !is_needed || meta.deleted.is_none();
        (is_possible && is_needed != meta.has_finalizer(&self.in_use_finalizer)).then(|| (meta.clone(), is_needed))
    }
}

/// A key that is between two attempts still counts, unless someone is waiting for the deletion.
fn is_needed(store: &Store, connection: &Name, is_awaited: bool) -> bool {
    store.any_tagged(&if is_awaited { Tag::Needs(connection.clone()) } else { Tag::MayNeed(connection.clone()) })
}

fn is_being_deleted(store: &Store, connection: &Name) -> bool {
    store.connections.get(connection).is_some_and(|(connection, _)| connection.meta.deleted.is_some())
}

fn is_secret_needed(store: &Store, secret: &Name) -> bool {
    let deleted = store.secrets.get(secret).and_then(|entry| entry.meta.deleted);
    store.connections_by_secret.find(secret).any(|connection| {
        let goes_too = is_being_deleted(store, connection);
        // A Secret that is deleted by itself is probably about to be replaced, and must not hang.
        let is_alone = deleted.is_some_and(|deleted| after(deleted, GRACE) <= Timestamp::now())
            && !goes_too
            && !store.is_terminating(&secret.namespace)
            && !store.any_tagged(&Tag::LeavesBy(connection.clone()));
        !is_alone && is_needed(store, connection, goes_too || deleted.is_some())
    })
}

pub async fn guard_connection(context: &Context, name: &Name) -> End {
    let Some(found) = context.store.lock().connections.get(name).cloned() else {
        return End::IDLE;
    };
    if context.store.lock().any_tagged(&Tag::Uses(name.clone())) {
        // Notices a changed Secret, even while the connection's own pass hangs on GitLab.
        _ = context.open(&found).await;
    }
    let _turn = found.1.protecting.lock().await;
    let result = context
        .set_in_use(resource_of(name), name, |store| is_needed(store, name, is_being_deleted(store, name)))
        .await;
    let store = context.store.lock();
    for secret in found.0.secrets() {
        context.upkeep(&store, Item::SecretGuard(secret));
    }
    end(name, result, false)
}

pub async fn guard_secret(context: &Context, name: &Name) -> End {
    let memory = {
        let store = context.store.lock();
        store.connections_by_secret.find(name).find_map(|connection| Some(store.connections.get(connection)?.1.clone()))
    };
    let _turn = match &memory {
        Some(memory) => Some(memory.protecting.lock().await),
        None => None,
    };
    let result = context.set_in_use(Resource::Secret, name, |store| is_secret_needed(store, name)).await;
    let store = context.store.lock();
    let meta = store.secrets.get(name).map(|entry| &entry.meta);
    end(name, result, meta.is_some_and(|meta| meta.deleted.is_some() && meta.has_finalizer(&context.in_use_finalizer)))
}

fn end(name: &Name, result: Result<(), Abort>, is_held: bool) -> End {
    match result {
        Ok(()) if !is_held => End::IDLE,
        Ok(()) | Err(Abort::Stale) => End::retry(RECHECK),
        Err(Abort::Failed(problem)) => {
            tracing::warn!(resource = %name, "{}", problem.message);
            End::retry(RETRY)
        }
    }
}
