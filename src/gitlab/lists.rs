//! One account's keys of one kind, shared by all the resources on that account.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

use super::{Client, Error, Holder, Urgency};
use crate::keys::{Draft, Kind, RegisteredKey};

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
}

/// The key, if the account has it, and when the list that says so was read.
pub type Listed = (Option<Arc<RegisteredKey>>, Instant);

impl KeyList {
    /// Looks in a list read no earlier than `not_before`, reading one if need be.
    pub async fn find(
        &self,
        (client, kind, holder): (&Client, Kind, Holder),
        fingerprint: &str,
        not_before: Option<Instant>,
        urgency: Urgency,
    ) -> Result<Listed, Error> {
        let cached = || {
            let snapshot = self.snapshot.lock();
            let read_at = snapshot.read_at.filter(|read_at| Some(*read_at) >= not_before)?;
            Some((snapshot.by_fingerprint.get(fingerprint).cloned(), read_at))
        };
        if let Some(listed) = cached() {
            return Ok(listed);
        }
        let _alone = self.gate.write().await;
        if let Some(listed) = cached() {
            return Ok(listed);
        }
        let read_at = Instant::now();
        let keys = client.list_keys(kind, holder, urgency).await?.into_iter().filter(RegisteredKey::is_readable);
        let by_fingerprint: HashMap<_, _> =
            keys.map(|key| (key.key.fingerprint.as_str().into(), Arc::new(key))).collect();
        let found = by_fingerprint.get(fingerprint).cloned();
        *self.snapshot.lock() = Snapshot { read_at: Some(read_at), by_fingerprint };
        Ok((found, read_at))
    }

    /// Asks GitLab whether `id` still holds `fingerprint`.
    pub async fn confirm(
        &self,
        (client, kind, holder): (&Client, Kind, Holder),
        (id, fingerprint): (i64, &str),
        urgency: Urgency,
    ) -> Result<Option<Arc<RegisteredKey>>, Error> {
        let _shared = self.gate.read().await;
        let key = client.get_key(kind, holder, id, urgency).await?.filter(|key| key.key.fingerprint == fingerprint);
        if key.is_none() {
            self.forget(id, fingerprint);
        }
        Ok(key.map(|key| self.remember(key)))
    }

    /// To be held over [`Self::add`] and [`Self::remove`], and over both when one follows the other, so that no
    /// list comes between them. It must be dropped before the next read.
    pub async fn open_for_writing(&self) -> OwnedRwLockReadGuard<()> {
        self.gate.clone().read_owned().await
    }

    pub async fn add(
        &self,
        (client, kind, holder): (&Client, Kind, Holder),
        fingerprint: &str,
        draft: &Draft,
    ) -> Result<Arc<RegisteredKey>, Error> {
        let key = client.add_key(kind, holder, draft).await?;
        if key.key.fingerprint != fingerprint {
            return Err(Error::not_gitlab("it holds another key than the one that was sent"));
        }
        Ok(self.remember(key))
    }

    pub async fn remove(
        &self,
        (client, kind, holder): (&Client, Kind, Holder),
        (id, fingerprint): (i64, &str),
        revoke: bool,
    ) -> Result<(), Error> {
        let result = client.remove_key(kind, holder, id, revoke).await;
        // A key wrongly taken for gone costs a second look; one wrongly taken for present is lost.
        if result.as_ref().err().is_none_or(Error::is_uncertain) {
            self.forget(id, fingerprint);
        }
        result
    }

    fn remember(&self, key: RegisteredKey) -> Arc<RegisteredKey> {
        let key = Arc::new(key);
        self.snapshot.lock().by_fingerprint.insert(key.key.fingerprint.as_str().into(), key.clone());
        key
    }

    fn forget(&self, id: i64, fingerprint: &str) {
        let keys = &mut self.snapshot.lock().by_fingerprint;
        if keys.get(fingerprint).is_some_and(|key| key.id == id) {
            keys.remove(fingerprint);
        }
    }
}
