//! Finds the other resources that hold or want a key.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Context;
use super::cluster::{Abort, Resource};
use super::queue::Class;
use super::store::{KeyEntry, Store, Tag};
use crate::api::view::{KeyResource, Meta};
use crate::api::{ConnectionKind, DeletionPolicy, KeyRecord, Reason, RecordState};
use crate::plan::{Peer, Peers};

/// How long a removal waits for a resource that declares the same key to get through to GitLab.
/// Another namespace is trusted with less, since each wait keeps a key alive.
const PATIENCE_AT_HOME: Duration = Duration::from_secs(600);
const PATIENCE_ABROAD: Duration = Duration::from_secs(30);
/// For a resource that may declare the same key, or whose connection has yet to be applied.
const BRIEF_PATIENCE: Duration = Duration::from_secs(5);

impl Context {
    pub(super) async fn peers(&self, own: &KeyResource, fingerprint: &str, live: bool) -> Result<Peers, Abort> {
        if live && self.must_wait_for_heirs(own, fingerprint) {
            return Ok(Peers { holders: Vec::new(), undecided: true });
        }
        let mut others: Vec<Arc<KeyResource>> = {
            let store = self.store.lock();
            let tagged = store.tagged(&Tag::Fingerprint(fingerprint.into()));
            tagged.filter(|entry| entry.resource.id != own.id).map(|entry| entry.resource.clone()).collect()
        };
        if live {
            for cached in std::mem::take(&mut others) {
                let object =
                    self.refresh(Resource::Key(cached.id.kind), &cached.id.name).await.map_err(Abort::Failed)?;
                let read = |object: kube::api::DynamicObject| {
                    KeyResource::read(cached.id.clone(), Meta::of(&object.metadata), &object.data)
                };
                others.extend(object.map(read).map(Arc::new));
            }
        }
        let store = self.store.lock();
        Ok(Peers {
            holders: others.iter().map(|other| peer(&store, own, other, fingerprint)).collect(),
            undecided: false,
        })
    }

    /// Renaming a manifest creates one resource and deletes another, and the new one must get its turn first.
    fn must_wait_for_heirs(&self, own: &KeyResource, fingerprint: &str) -> bool {
        let store = &mut *self.store.lock();
        let take = |entry: &mut KeyEntry| entry.waiting_since.extract_if(.., |(of, _)| of == fingerprint).next();
        let since = store.remember(own, take).flatten().map(|(_, since)| since);
        let waited = since.map_or(Duration::ZERO, |since| since.elapsed());
        let candidates =
            store.tagged(&Tag::Fingerprint(fingerprint.into())).chain(store.tagged(&Tag::Unread(own.id.kind)));
        let heirs: Vec<(Arc<KeyResource>, Duration)> = candidates
            .filter_map(|entry| Some((entry.resource.clone(), patience(own, entry, fingerprint)?)))
            .take(64)
            .collect();
        if since.is_none() {
            heirs
                .iter()
                .filter(|(heir, _)| heir.verdict().is_some())
                .for_each(|(heir, _)| self.wake(store, heir, Class::Prompt));
        }
        if !heirs.is_empty() {
            store.remember(own, |entry| {
                entry.waiting_since.push((fingerprint.into(), since.unwrap_or_else(Instant::now)))
            });
        }
        heirs.iter().any(|(_, patience)| waited < *patience)
    }
}

fn patience(own: &KeyResource, entry: &KeyEntry, fingerprint: &str) -> Option<Duration> {
    let other = &entry.resource;
    if other.id == own.id
        || other.meta.deleted.is_some()
        || other.declaration.suspend
        || (other.is_stalled() && !entry.has_new_source)
    {
        return None;
    }
    let is_on_its_way = entry.has_new_source || other.reason().is_none_or(Reason::is_passing);
    match entry.declared.as_deref() {
        Some(declared) if declared != fingerprint => None,
        Some(_) if is_on_its_way && other.id.name.namespace == own.id.name.namespace => Some(PATIENCE_AT_HOME),
        Some(_) if is_on_its_way => Some(PATIENCE_ABROAD),
        _ => (is_on_its_way || other.reason() == Some(Reason::ConnectionNotReady)).then_some(BRIEF_PATIENCE),
    }
}

fn peer(store: &Store, own: &KeyResource, other: &KeyResource, fingerprint: &str) -> Peer {
    let is_neighbour = other.id.name.namespace == own.id.name.namespace;
    let has_lost_access = !is_neighbour && matches!(other.reason(), Some(Reason::Unauthorized | Reason::Forbidden));
    let is_walking_away = other.meta.deleted.is_some() && other.declaration.deletion == DeletionPolicy::Orphan;
    let may_claim = |record: &&KeyRecord| {
        if is_walking_away && record.state == RecordState::Standby {
            return false;
        }
        let connection = store.connections.get(&other.id.name.connection(&record.account.connection_ref));
        let allowance = connection.and_then(|(connection, _)| store.allowance(connection, &other.id.name.namespace));
        allowance.map_or(!has_lost_access, |allowance| allowance.still_covers(&record.account))
    };
    // Another namespace can point a connection at a server of its own, and have it report any id.
    let as_trusted = |record: &KeyRecord| {
        let is_trusted = is_neighbour || record.account.connection_ref.kind == ConnectionKind::ClusterGitLabConnection;
        KeyRecord { key_id: record.key_id.filter(|_| is_trusted), ..record.clone() }
    };
    Peer {
        description: if is_neighbour { other.id.as_owner() } else { "a resource in another namespace".into() },
        is_senior: (other.meta.created, &other.id) < (own.meta.created, &own.id),
        records: other
            .records()
            .iter()
            .filter(|r| r.fingerprint == fingerprint)
            .filter(may_claim)
            .map(as_trusted)
            .collect(),
    }
}
