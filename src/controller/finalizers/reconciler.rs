//! Gathers the facts for [`crate::plan::finalizers`], and makes the writes that it calls for.

use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::triggers;
use crate::api::view::{Connection, Meta, Name};
use crate::cluster::{Abort, Cache, Change, Cluster, ObjectKind, ObjectRef};
use crate::controller::scheduling::{Item, Queue, wake};
use crate::gitlab::Shared;
use crate::plan::finalizers::{self, ConnectionFacts, Need, SecretFacts};
use crate::plan::status::requeue::{Ending, Priority, Reconciled};

const RECHECK: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(5);
const ATTEMPTS: usize = 4;

pub struct InUseFinalizers<'a> {
    cluster: &'a Cluster,
    queue: &'a Queue,
    /// Each shard has its own.
    finalizer: String,
    /// One for each connection, so that many new keys add one finalizer once.
    locks: Shared<Name, Mutex<()>>,
}

impl<'a> InUseFinalizers<'a> {
    pub fn new(cluster: &'a Cluster, queue: &'a Queue, finalizer: String) -> Self {
        Self { cluster, queue, finalizer, locks: Shared::default() }
    }

    pub fn on_change(&self, change: &Change) {
        triggers::on_change(self.queue, &self.cluster.cache(), &self.finalizer, change);
    }

    /// Puts the finalizer on a connection and its Secrets now, ahead of a key going on record.
    pub async fn protect(&self, name: &Name) -> Result<(), Abort> {
        let Some(connection) = self.cluster.cache().connection(name).cloned() else {
            return Ok(());
        };
        let (_turn, need) = (self.lock(name).await, Need::Needed("a key is about to go on record"));
        self.apply(ObjectKind::of_connection(name), name, |_| need).await?;
        for secret in connection.secrets() {
            self.apply(ObjectKind::Secret, &secret, |_| need).await?;
        }
        Ok(())
    }

    pub async fn reconcile_connection(&self, name: &Name) -> Reconciled {
        let Some(connection) = self.cluster.cache().connection(name).cloned() else {
            return Reconciled::SKIPPED;
        };
        let _turn = self.lock(name).await;
        let need = |cache: &Cache| {
            let facts = cache.connection(name).map(|connection| connection_facts(cache, connection));
            finalizers::for_connection(facts.unwrap_or_default())
        };
        let result = self.apply(ObjectKind::of_connection(name), name, need).await;
        connection.secrets().into_iter().for_each(|secret| wake::upkeep(self.queue, Item::SecretFinalizer(secret)));
        result.map_or_else(|abort| retry(name, abort), |()| Reconciled::SKIPPED)
    }

    pub async fn reconcile_secret(&self, name: &Name) -> Reconciled {
        let reader = self.cluster.cache().connections_reading(name).next().map(|connection| connection.name.clone());
        let _turn = self.lock(&reader.unwrap_or_default()).await;
        let need = |cache: &Cache| finalizers::for_secret(&secret_facts(cache, name), Timestamp::now());
        if let Err(abort) = self.apply(ObjectKind::Secret, name, need).await {
            return retry(name, abort);
        }
        // The answer for a deleted Secret changes with time alone.
        let is_held = |meta: &Meta| meta.deleted.is_some() && meta.has_finalizer(&self.finalizer);
        match self.cluster.cache().secret(name) {
            Some(secret) if is_held(&secret.meta) => Reconciled::requeue(Ending::Skipped, RECHECK, Priority::Upkeep),
            _ => Reconciled::SKIPPED,
        }
    }

    async fn lock(&self, connection: &Name) -> OwnedMutexGuard<()> {
        self.locks.get(connection.clone(), Duration::ZERO).lock_owned().await
    }

    /// `need` is asked again after a conflict, since the facts may have changed with the object.
    async fn apply(&self, kind: ObjectKind, name: &Name, need: impl Fn(&Cache) -> Need) -> Result<(), Abort> {
        for _ in 0..ATTEMPTS {
            let (meta, presence) = {
                let cache = self.cluster.cache();
                let meta = match kind {
                    ObjectKind::Secret => cache.secret(name).map(|secret| &secret.meta),
                    _ => cache.connection(name).map(|connection| &connection.meta),
                };
                let (Some(meta), need) = (meta, need(&cache)) else { return Ok(()) };
                if let (Need::Needed(reason), Some(_)) = (need, meta.deleted) {
                    tracing::debug!(kind = kind.name(), resource = %name, "the finalizer stays, because {reason}");
                }
                let Some(presence) = need.change(meta, &self.finalizer) else { return Ok(()) };
                (meta.clone(), presence)
            };
            match self.cluster.write_finalizer(ObjectRef { kind, name, meta: &meta }, &self.finalizer, presence).await {
                Err(Abort::Stale) if self.cluster.refresh(kind, name).await?.is_none() => return Ok(()),
                Err(Abort::Stale) => {}
                result => return result.map(drop),
            }
        }
        Err(Abort::Stale)
    }
}

fn connection_facts(cache: &Cache, connection: &Connection) -> ConnectionFacts {
    ConnectionFacts { is_deleted: connection.meta.deleted.is_some(), dependence: cache.dependence_on(&connection.name) }
}

fn secret_facts(cache: &Cache, name: &Name) -> SecretFacts {
    SecretFacts {
        deleted: cache.secret(name).and_then(|secret| secret.meta.deleted),
        is_namespace_terminating: cache.is_terminating(&name.namespace),
        connections: cache.connections_reading(name).map(|connection| connection_facts(cache, connection)).collect(),
    }
}

fn retry(name: &Name, abort: Abort) -> Reconciled {
    let wait = match abort {
        Abort::Stale => RECHECK,
        Abort::Failed(problem) => {
            tracing::warn!(resource = %name, "{}", problem.message);
            RETRY
        }
    };
    Reconciled::requeue(Ending::Retry, wait, Priority::Upkeep)
}
