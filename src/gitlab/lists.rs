//! One account's keys of one kind, shared by all the resources on that account.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

use super::{Error, KeyRoutes, Urgency};
use crate::keys::{Draft, RegisteredKey, RemovalMethod};

#[derive(Default)]
pub struct KeyList {
    /// Listing excludes every other request. So a list can never be older than a write that it
    /// overwrites, and our own deletes cannot shift its pages.
    gate: Arc<RwLock<()>>,
    snapshot: Mutex<Snapshot>,
}

#[derive(Default)]
struct Snapshot {
    read_at: Option<Instant>,
    by_fingerprint: HashMap<Box<str>, Arc<RegisteredKey>>,
    unreadable: Vec<Arc<RegisteredKey>>,
}

pub struct Listed {
    /// Absent if the account does not have it.
    pub key: Option<Arc<RegisteredKey>>,
    /// When the list that says so was read.
    pub read_at: Instant,
}

impl KeyList {
    /// Looks in a list read no earlier than `not_before`, reading one if need be.
    pub async fn find(
        &self,
        routes: &KeyRoutes,
        fingerprint: &str,
        not_before: Option<Instant>,
        urgency: Urgency,
    ) -> Result<Listed, Error> {
        let read_at = self.refresh(routes, not_before, urgency).await?;
        Ok(Listed { key: self.snapshot.lock().by_fingerprint.get(fingerprint).cloned(), read_at })
    }

    /// Reads the list unless it was read no earlier than `not_before`, and returns when it was.
    pub async fn refresh(
        &self,
        routes: &KeyRoutes,
        not_before: Option<Instant>,
        urgency: Urgency,
    ) -> Result<Instant, Error> {
        let cached = || self.snapshot.lock().read_at.filter(|read_at| Some(*read_at) >= not_before);
        if let Some(read_at) = cached() {
            return Ok(read_at);
        }
        let _alone = self.gate.write().await;
        if let Some(read_at) = cached() {
            return Ok(read_at);
        }
        let read_at = Instant::now();
        let (readable, unreadable): (Vec<_>, _) =
            routes.list(urgency).await?.into_iter().map(Arc::new).partition(|key| key.is_readable());
        let by_fingerprint = readable.into_iter().map(|key| (key.key.fingerprint.as_str().into(), key)).collect();
        *self.snapshot.lock() = Snapshot { read_at: Some(read_at), by_fingerprint, unreadable };
        Ok(read_at)
    }

    /// As last read, with our own writes since.
    pub fn keys(&self) -> Vec<Arc<RegisteredKey>> {
        let snapshot = self.snapshot.lock();
        snapshot.by_fingerprint.values().chain(&snapshot.unreadable).cloned().collect()
    }

    /// Asks GitLab whether `id` still holds `fingerprint`, which is empty for a key that cannot be read.
    pub async fn confirm(
        &self,
        routes: &KeyRoutes,
        id: i64,
        fingerprint: &str,
        urgency: Urgency,
    ) -> Result<Option<Arc<RegisteredKey>>, Error> {
        let _shared = self.gate.read().await;
        let key = routes.get(id, urgency).await?.filter(|key| key.key.fingerprint == fingerprint);
        if key.is_none() {
            self.forget(id, fingerprint);
        }
        Ok(key.map(|key| self.remember(key)))
    }

    pub async fn open_for_writing(self: Arc<Self>) -> ListWriter {
        ListWriter { _no_listing: self.gate.clone().read_owned().await, list: self }
    }

    fn remember(&self, key: RegisteredKey) -> Arc<RegisteredKey> {
        let (key, mut snapshot) = (Arc::new(key), self.snapshot.lock());
        if key.is_readable() {
            snapshot.by_fingerprint.insert(key.key.fingerprint.as_str().into(), key.clone());
        } else if !snapshot.unreadable.iter().any(|known| known.id == key.id) {
            snapshot.unreadable.push(key.clone());
        }
        key
    }

    fn forget(&self, id: i64, fingerprint: &str) {
        let Snapshot { by_fingerprint: keys, unreadable, .. } = &mut *self.snapshot.lock();
        unreadable.retain(|key| key.id != id);
        if keys.get(fingerprint).is_some_and(|key| key.id == id) {
            keys.remove(fingerprint);
        }
    }
}

/// The only way to write to an account. Nobody lists the account while it exists, so no list comes
/// between a removal and the add that follows it.
pub struct ListWriter {
    list: Arc<KeyList>,
    _no_listing: OwnedRwLockReadGuard<()>,
}

impl ListWriter {
    pub fn is_for(&self, list: &Arc<KeyList>) -> bool {
        Arc::ptr_eq(&self.list, list)
    }

    pub async fn add(&self, routes: &KeyRoutes, fingerprint: &str, draft: &Draft) -> Result<Arc<RegisteredKey>, Error> {
        let key = routes.add(draft).await?;
        if key.key.fingerprint != fingerprint {
            return Err(Error::not_gitlab("it holds another key than the one that was sent"));
        }
        Ok(self.list.remember(key))
    }

    pub async fn remove(
        &self,
        routes: &KeyRoutes,
        id: i64,
        fingerprint: &str,
        how: RemovalMethod,
    ) -> Result<(), Error> {
        let result = routes.remove(id, how).await;
        // A key wrongly taken for gone costs a second read; one wrongly taken for present is lost.
        if result.as_ref().err().is_none_or(|error| error.failure.is_uncertain()) {
            self.list.forget(id, fingerprint);
        }
        result
    }
}
