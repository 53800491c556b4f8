//! What the watches have seen, and what the operator remembers of each resource while it runs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::access::ConnectionMemory;
use super::connection::Connection;
use super::generated::KeyJob;
use super::index::Index;
use crate::api::declaration::Source;
use crate::api::grants::{Allowance, Labels};
use crate::api::view::{KeyId, KeyResource, Meta, Name};
use crate::api::{ConnectionKind, DeletionPolicy, names::KEY_FINALIZER};
use crate::keys::Kind;

#[derive(Default)]
pub struct Store {
    pub keys: HashMap<KeyId, KeyEntry>,
    pub keys_by_tag: Index<KeyId>,
    pub connections: HashMap<Name, (Arc<Connection>, Arc<ConnectionMemory>)>,
    pub connections_by_secret: Index<Name>,
    pub secrets: HashMap<Name, Box<SecretEntry>>,
    pub secrets_by_owner: Index<Name>,
    /// The resource version of each.
    pub config_maps: HashMap<Name, String>,
    pub namespaces: HashMap<Name, NamespaceEntry>,
    /// Until then, nothing is queued.
    pub is_complete: bool,
}

pub struct KeyEntry {
    pub resource: Arc<KeyResource>,
    /// When we learned of the resource's last change.
    pub noticed: Instant,
    /// The fingerprint that the spec declares, where status does not already say.
    pub declared: Option<Box<str>>,
    /// Its Secret or ConfigMap has changed since it was read.
    pub has_new_source: bool,
    pub failures: u32,
    /// Since when the removal of each fingerprint has waited for other resources to claim it.
    pub waiting_since: Vec<(String, Instant)>,
    pub key_job: Option<Arc<KeyJob>>,
}

pub struct SecretEntry {
    pub meta: Meta,
    pub generated_for: Option<KeyId>,
}

#[derive(PartialEq)]
pub struct NamespaceEntry {
    pub labels: Labels,
    pub is_terminating: bool,
}

/// What a key resource can be found by.
#[derive(Clone, Debug, PartialEq, Hash)]
pub enum Tag {
    /// It names this connection, in its spec or its record.
    Uses(Name),
    /// Its deletion may come to need this connection.
    MayNeed(Name),
    /// It has a key to remove through this connection when it is deleted.
    Needs(Name),
    /// It is removing a key through this connection, and is not stalled.
    LeavesBy(Name),
    Secret(Name),
    ConfigMap(Name),
    /// It is in this namespace and depends on a grant.
    Granted(Arc<str>),
    Fingerprint(String),
    /// It has a `keyFrom` that has not been read yet.
    Unread(Kind),
}

impl KeyEntry {
    pub fn tags(&self) -> Vec<Tag> {
        let resource = &self.resource;
        let (name, declaration) = (&resource.id.name, &resource.declaration);
        let removes = resource.meta.has_finalizer(KEY_FINALIZER) && declaration.deletion != DeletionPolicy::Orphan;
        let is_leaving = resource.meta.deleted.is_some() && !resource.is_stalled();
        let mut tags = Vec::new();

        let recorded = resource.records().iter().map(|record| (&record.account.connection_ref, true));
        for (reference, has_key) in recorded.chain([(&declaration.connection, false)]) {
            let connection = name.connection(reference);
            tags.extend(removes.then(|| Tag::MayNeed(connection.clone())));
            tags.extend((removes && has_key).then(|| Tag::Needs(connection.clone())));
            tags.extend((removes && has_key && is_leaving).then(|| Tag::LeavesBy(connection.clone())));
            tags.push(Tag::Uses(connection));
            if reference.kind == ConnectionKind::ClusterGitLabConnection {
                tags.push(Tag::Granted(name.namespace.clone()));
            }
        }
        tags.extend(resource.records().iter().map(|record| Tag::Fingerprint(record.fingerprint.clone())));
        tags.extend(self.declared.as_deref().map(|fingerprint| Tag::Fingerprint(fingerprint.into())));
        match &declaration.source {
            Source::Secret(entry) => tags.push(Tag::Secret(name.beside(&entry.name))),
            Source::ConfigMap(entry) => tags.push(Tag::ConfigMap(name.beside(&entry.name))),
            Source::Generate(generation) => tags.push(Tag::Secret(name.beside(&generation.secret_name))),
            Source::Inline(_) | Source::Invalid => {}
        }
        let is_key_from = matches!(declaration.source, Source::Secret(_) | Source::ConfigMap(_));
        let is_unsettled = self.has_new_source || resource.reason().is_none_or(|reason| reason.is_passing());
        if is_key_from && self.declared.is_none() && is_unsettled {
            tags.push(Tag::Unread(resource.id.kind));
        }
        tags
    }
}

impl Store {
    pub fn tagged(&self, tag: &Tag) -> impl Iterator<Item = &KeyEntry> + use<'_> {
        self.keys_by_tag.find(tag).filter_map(|id| self.keys.get(id))
    }

    pub fn any_tagged(&self, tag: &Tag) -> bool {
        self.keys_by_tag.find(tag).next().is_some()
    }

    /// Edits what is remembered of `resource`, unless it has since been replaced by a namesake.
    pub fn remember<T>(&mut self, resource: &KeyResource, edit: impl FnOnce(&mut KeyEntry) -> T) -> Option<T> {
        self.keys.get_mut(&resource.id).filter(|entry| entry.resource.meta.uid == resource.meta.uid).map(edit)
    }

    /// For an edit that may change what the entry is found by.
    pub fn retag(&mut self, id: &KeyId, edit: impl FnOnce(&mut KeyEntry)) {
        if let Some(entry) = self.keys.get_mut(id) {
            let old = entry.tags();
            edit(entry);
            self.keys_by_tag.retag(id, &old, &entry.tags());
        }
    }

    pub fn is_terminating(&self, namespace: &str) -> bool {
        self.namespaces.get(&Name::new("", namespace)).is_some_and(|entry| entry.is_terminating)
    }

    /// What a cluster connection grants to `namespace`; `None` for a connection that needs no grant.
    pub fn allowance<'a>(&self, connection: &'a Connection, namespace: &str) -> Option<Allowance<'a>> {
        let labels = self.namespaces.get(&Name::new("", namespace)).map(|entry| &entry.labels);
        connection.is_cluster_wide().then(|| Allowance::of(&connection.grants, namespace, labels))
    }
}
