//! Takes objects into the store, and queues the work that their change calls for.

use std::sync::Arc;
use std::time::Instant;

use kube::api::ObjectMeta;
use serde_json::Value;

use super::Context;
use super::cluster::Resource;
use super::connection::Connection;
use super::queue::{Class, Item};
use super::store::{KeyEntry, NamespaceEntry, SecretEntry, Store, Tag};
use crate::api::declaration::Source;
use crate::api::names::{GENERATED_FOR_ANNOTATION, KEY_FINALIZER};
use crate::api::view::{KeyId, KeyResource, Meta, Name};
use crate::api::{KeyRecord, RecordState};
use crate::keys::{Origin, read_public_key};

/// Where a version of an object comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Via {
    /// Always believed, since a restored cluster may count its versions anew.
    List,
    Watch,
    /// The reply to a request of ours.
    Reply,
}

impl Via {
    fn supersedes(self, new: &Meta, old: Option<&Meta>) -> bool {
        match (self, old) {
            (Self::List, _) | (Self::Watch, None) => true,
            // The watch has said that it is gone, or in another shard.
            (Self::Reply, None) => false,
            (Self::Watch, Some(old)) if old.uid != new.uid => true,
            (_, Some(old)) => new.is_newer_than(old),
        }
    }
}

impl Context {
    pub(super) fn ingest(&self, resource: Resource, metadata: &ObjectMeta, body: &Value, via: Via) {
        let (name, meta) = (Name::of(metadata), Meta::of(metadata));
        let store = &mut *self.store.lock();
        match resource {
            Resource::Key(kind) => {
                let id = KeyId { kind, name };
                let known = store.keys.get_key_value(&id);
                if via.supersedes(&meta, known.map(|(_, entry)| &entry.resource.meta)) {
                    // The stored id shares its text with every index.
                    let id = known.map_or(&id, |(id, _)| id).clone();
                    self.set_key(store, &id, Some(Arc::new(KeyResource::read(id.clone(), meta, body))));
                }
            }
            Resource::Connection | Resource::ClusterConnection => {
                if via.supersedes(&meta, store.connections.get(&name).map(|(old, _)| &old.meta)) {
                    let labels = metadata.labels.clone().unwrap_or_default();
                    self.set_connection(store, &name, Some(Connection::read(name.clone(), meta, labels, body)));
                }
            }
            Resource::Secret => {
                let old = store.secrets.get(&name).map(|old| &old.meta);
                if old.is_none() || via.supersedes(&meta, old) {
                    let owner = metadata.annotations.as_ref().and_then(|all| all.get(GENERATED_FOR_ANNOTATION));
                    let generated_for = owner.and_then(|owner| KeyId::from_owner(&name, owner));
                    self.set_secret(store, &name, Some(SecretEntry { meta, generated_for }), via);
                }
            }
            Resource::ConfigMap => {
                if store.config_maps.insert(name.clone(), meta.version.clone()) != Some(meta.version) {
                    self.wake_readers(store, &Tag::ConfigMap(name), None);
                }
            }
            Resource::Namespace => {
                let labels = metadata.labels.clone().unwrap_or_default();
                let entry = NamespaceEntry { labels, is_terminating: meta.deleted.is_some() };
                if store.namespaces.get(&name) != Some(&entry) {
                    store.namespaces.insert(name.clone(), entry);
                    self.wake_tagged(store, &Tag::Granted(name.name));
                }
            }
        }
    }

    pub(super) fn evict(&self, resource: Resource, name: &Name) {
        let store = &mut *self.store.lock();
        match resource {
            Resource::Key(kind) => self.set_key(store, &KeyId { kind, name: name.clone() }, None),
            Resource::Connection | Resource::ClusterConnection => self.set_connection(store, name, None),
            Resource::Secret => self.set_secret(store, name, None, Via::Watch),
            Resource::ConfigMap => {
                store.config_maps.remove(name);
                self.wake_readers(store, &Tag::ConfigMap(name.clone()), None);
            }
            Resource::Namespace => _ = store.namespaces.remove(name),
        }
    }

    /// Queues everything once the caches are full, oldest first, so that the first to declare a key manages it.
    pub(super) fn begin(&self) {
        let store = &mut *self.store.lock();
        store.is_complete = true;
        let mut keys: Vec<&KeyResource> = store.keys.values().map(|entry| &*entry.resource).collect();
        keys.sort_by_key(|resource| (resource.meta.created, &resource.id));
        keys.into_iter().for_each(|resource| self.wake(store, resource, class_of(resource)));
        store.connections.keys().for_each(|name| self.wake_connection(store, name));
        let guarded = store.secrets.iter().filter(|(_, entry)| entry.meta.has_finalizer(&self.in_use_finalizer));
        guarded.for_each(|(name, _)| self.upkeep(store, Item::SecretGuard(name.clone())));
    }

    pub(super) fn wake(&self, store: &Store, resource: &KeyResource, class: Class) {
        if store.is_complete {
            self.queue.push(Item::Key(resource.id.clone()), resource.connection(), class);
        }
    }

    pub(super) fn wake_users(&self, store: &Store, connection: &Name) {
        self.wake_tagged(store, &Tag::Uses(connection.clone()));
    }

    pub(super) fn wake_connection(&self, store: &Store, name: &Name) {
        self.upkeep(store, Item::Connection(name.clone()));
        self.upkeep(store, Item::ConnectionGuard(name.clone()));
    }

    pub(super) fn upkeep(&self, store: &Store, item: Item) {
        // Only a connection's own pass can be held up by GitLab.
        let lane = if let Item::Connection(name) = &item { name.clone() } else { Name::default() };
        if store.is_complete {
            self.queue.push(item, lane, Class::Upkeep);
        }
    }

    fn wake_tagged(&self, store: &Store, tag: &Tag) {
        store.tagged(tag).for_each(|entry| self.wake(store, &entry.resource, class_of(&entry.resource)));
    }

    /// A change of a key's source counts as an edit of its resource.
    fn wake_readers(&self, store: &mut Store, source: &Tag, except: Option<KeyId>) {
        let others = store.tagged(source).filter(|entry| Some(&entry.resource.id) != except.as_ref());
        for resource in others.map(|entry| entry.resource.clone()).collect::<Vec<_>>() {
            store.retag(&resource.id, |entry| {
                (entry.noticed, entry.declared, entry.has_new_source) = (Instant::now(), None, true)
            });
            self.wake(store, &resource, Class::Prompt);
        }
    }

    fn set_key(&self, store: &mut Store, id: &KeyId, new: Option<Arc<KeyResource>>) {
        let old = store.keys.remove(id);
        let (old_tags, old_resource) = old.as_ref().map(|old| (old.tags(), old.resource.clone())).unzip();
        let (old_tags, mut new_tags) = (old_tags.unwrap_or_default(), Vec::new());
        if let Some(resource) = &new {
            let entry = match old {
                Some(old) if !needs_pass(resource, &old.resource) => KeyEntry { resource: resource.clone(), ..old },
                old => {
                    self.wake(store, resource, if old.is_some() { Class::Prompt } else { class_of(resource) });
                    new_entry(resource.clone(), old)
                }
            };
            new_tags = entry.tags();
            store.keys.insert(id.clone(), entry);
        } else {
            self.queue.forget(&Item::Key(id.clone()));
        }

        let gained = new_tags.iter().filter(|tag| !old_tags.contains(tag));
        for tag in gained.chain(old_tags.iter().filter(|tag| !new_tags.contains(tag))) {
            match tag {
                Tag::MayNeed(name) | Tag::Needs(name) => self.upkeep(store, Item::ConnectionGuard(name.clone())),
                // A shard reports on a connection from when it first uses it.
                Tag::Uses(name) if !store.any_tagged(tag) => self.upkeep(store, Item::Connection(name.clone())),
                _ => {}
            }
        }
        store.keys_by_tag.retag(id, &old_tags, &new_tags);
        for record in old_resource.iter().flat_map(|old| old.records()) {
            let is_same =
                |kept: &KeyRecord| kept.is(&record.account, &record.fingerprint) && kept.state == record.state;
            if !new.iter().flat_map(|new| new.records()).any(is_same) {
                self.wake_heirs(store, id, record);
            }
        }
    }

    fn wake_heirs(&self, store: &Store, leaver: &KeyId, record: &KeyRecord) {
        let stands_by = |resource: &KeyResource| resource.records().iter().any(|r| r.state == RecordState::Standby);
        for entry in store.tagged(&Tag::Fingerprint(record.fingerprint.clone())) {
            // Resources whose adds keep failing must not wake each other in turn.
            if entry.resource.id != *leaver && (record.key_id.is_some() || stands_by(&entry.resource)) {
                self.wake(store, &entry.resource, Class::Prompt);
            }
        }
    }

    fn set_connection(&self, store: &mut Store, name: &Name, new: Option<Connection>) {
        let (old, memory) = store.connections.remove(name).unzip();
        let (old_secrets, new_secrets) =
            (old.as_deref().map(Connection::secrets), new.as_ref().map(Connection::secrets));
        let (old_secrets, new_secrets) = (old_secrets.unwrap_or_default(), new_secrets.unwrap_or_default());
        store.connections_by_secret.retag(name, &old_secrets, &new_secrets);
        old_secrets.into_iter().for_each(|secret| self.upkeep(store, Item::SecretGuard(secret)));

        let both = new.as_ref().zip(old.as_deref());
        let is_edit = both.is_none_or(|(new, old)| new.meta.asks_more_than(&old.meta));
        if is_edit {
            self.wake_users(store, name);
        }
        if is_edit || both.is_some_and(|(new, old)| new.labels != old.labels) {
            self.upkeep(store, Item::Connection(name.clone()));
        }
        self.upkeep(store, Item::ConnectionGuard(name.clone()));
        let memory = memory.filter(|_| both.is_some_and(|(new, old)| new.meta.uid == old.meta.uid));
        store.connections.extend(new.map(|new| (name.clone(), (Arc::new(new), memory.unwrap_or_default()))));
    }

    fn set_secret(&self, store: &mut Store, name: &Name, new: Option<SecretEntry>, via: Via) {
        let old = store.secrets.remove(name);
        let is_unchanged = old.as_ref().map(|old| &old.meta.version) == new.as_ref().map(|new| &new.meta.version);
        let old_owner = old.and_then(|old| old.generated_for);
        let new_owner = new.as_ref().and_then(|new| new.generated_for.clone());
        let is_guarded = new.as_ref().is_some_and(|new| new.meta.has_finalizer(&self.in_use_finalizer));
        store.secrets_by_owner.retag(name, old_owner.as_slice(), new_owner.as_slice());
        store.secrets.extend(new.map(|new| (name.clone(), Box::new(new))));
        if is_unchanged {
            return;
        }
        if is_guarded {
            self.upkeep(store, Item::SecretGuard(name.clone()));
        }
        store.connections_by_secret.find(name).for_each(|connection| self.wake_connection(store, connection));
        // The owner knows of its own write.
        self.wake_readers(store, &Tag::Secret(name.clone()), new_owner.filter(|_| via == Via::Reply));
    }
}

fn needs_pass(new: &KeyResource, old: &KeyResource) -> bool {
    let has_finalizer = |resource: &KeyResource| resource.meta.has_finalizer(KEY_FINALIZER);
    new.meta.asks_more_than(&old.meta) || (has_finalizer(old) && !has_finalizer(new) && new.meta.deleted.is_none())
}

fn new_entry(resource: Arc<KeyResource>, old: Option<KeyEntry>) -> KeyEntry {
    // Known before the first pass, so that a key is not removed under a resource that is about to claim it.
    let declared = match &resource.declaration.source {
        Source::Inline(text) if !resource.is_ready() && resource.meta.deleted.is_none() => {
            read_public_key(resource.id.kind, text.as_bytes(), Origin::Inline).ok().map(|key| key.fingerprint.into())
        }
        _ => None,
    };
    let key_job = old.filter(|old| old.resource.meta.uid == resource.meta.uid).and_then(|old| old.key_job);
    KeyEntry {
        resource,
        noticed: Instant::now(),
        declared,
        has_new_source: false,
        failures: 0,
        waiting_since: Vec::new(),
        key_job,
    }
}

/// Checking a key that is in place can wait; nothing else should.
fn class_of(resource: &KeyResource) -> Class {
    let is_at_rest = resource.is_ready() && resource.meta.deleted.is_none() && !resource.asks_for_check();
    if is_at_rest { Class::Sweep } else { Class::Prompt }
}
