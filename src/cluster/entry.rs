//! A key resource in the cache, and the tags that it is indexed by.

use std::sync::Arc;
use std::time::Instant;

use crate::api::declaration::{Source, UserSelector};
use crate::api::view::{Dependence, KeyResource, Name};
use crate::keys::{Kind, Origin, read_public_key};

pub struct KeyEntry {
    pub resource: Arc<KeyResource>,
    /// When we learned of the last change to the resource or its source.
    pub changed: Instant,
    /// The fingerprint that the spec declares, where status does not already say.
    pub declared: Option<Box<str>>,
    /// Its Secret or ConfigMap has changed since it was read.
    pub has_new_source: bool,
}

/// What a key resource can be found by.
#[derive(Clone, Debug, PartialEq, Hash)]
pub enum Tag {
    /// It names this connection, in its spec or its record.
    Uses(Name),
    /// Its deletion depends on this connection exactly this much.
    DependsOn(Name, Dependence),
    Secret(Name),
    ConfigMap(Name),
    /// It is in this namespace and depends on a grant.
    Granted(Arc<str>),
    /// It has this key on record, declares it, or has revoked it.
    Fingerprint(String),
    /// Its spec names the account in this way.
    User(UserSelector),
    /// Its record has the account under this name, in lower case, and its spec does not.
    RecordedUser(String),
    /// It has a `keyFrom` that has not been read yet.
    Unread(Kind),
}

impl KeyEntry {
    pub(super) fn new(resource: Arc<KeyResource>) -> Self {
        // Known before the first reconcile, so that a key is not removed under a resource that is about to claim it.
        let declared = match &resource.declaration.source {
            Source::Inline(text) if !resource.is_ready() && resource.meta.deleted.is_none() => {
                read_public_key(resource.id.kind, text.as_bytes(), Origin::Inline)
                    .ok()
                    .map(|key| key.fingerprint.into())
            }
            _ => None,
        };
        Self { resource, changed: Instant::now(), declared, has_new_source: false }
    }

    pub(super) fn tags(&self) -> Vec<Tag> {
        let resource = &self.resource;
        let (name, declaration) = (&resource.id.name, &resource.declaration);
        let mut tags = vec![Tag::User(declaration.user.clone())];
        for connection in resource.connections() {
            let dependence = resource.dependence_on(&connection);
            tags.extend((dependence > Dependence::None).then(|| Tag::DependsOn(connection.clone(), dependence)));
            tags.extend(connection.namespace.is_empty().then(|| Tag::Granted(name.namespace.clone())));
            tags.push(Tag::Uses(connection));
        }
        tags.extend(resource.records().iter().map(|record| Tag::Fingerprint(record.fingerprint.clone())));
        let recorded = resource.records().iter().filter_map(|record| record.account.username.as_deref());
        let is_in_spec =
            |name: &str| matches!(&declaration.user, UserSelector::Name(own) if own.eq_ignore_ascii_case(name));
        tags.extend(recorded.filter(|name| !is_in_spec(name)).map(|name| Tag::RecordedUser(name.to_ascii_lowercase())));
        tags.extend(resource.status.ledger.revoked_keys.iter().cloned().map(Tag::Fingerprint));
        tags.extend(self.declared.as_deref().map(|fingerprint| Tag::Fingerprint(fingerprint.into())));
        match &declaration.source {
            Source::Secret(entry) => tags.push(Tag::Secret(name.beside(&entry.name))),
            Source::ConfigMap(entry) => tags.push(Tag::ConfigMap(name.beside(&entry.name))),
            Source::Generate(generation) => tags.push(Tag::Secret(name.beside(&generation.secret_name))),
            Source::Inline(_) | Source::Invalid => {}
        }
        let is_key_from = matches!(declaration.source, Source::Secret(_) | Source::ConfigMap(_));
        let is_unsettled = self.has_new_source || resource.reason().is_none_or(|reason| reason.is_transient());
        if is_key_from && self.declared.is_none() && is_unsettled {
            tags.push(Tag::Unread(resource.id.kind));
        }
        tags
    }
}
