//! Which Secrets belong to a key resource. No other Secret is ever changed.

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use super::render::STAGING_LAYOUT;
use super::state::{KeySecret, KeyState};
use crate::api::names::{self, GENERATED_FOR_ANNOTATION, KEY_FINALIZER, ORPHANED_ANNOTATION};
use crate::api::view::{KeyId, KeyResource};
use crate::api::{Problem, Reason};

pub fn staging_name(id: &KeyId) -> String {
    format!("gitlabkeys-next-{}", names::digest([id.as_owner()]))
}

/// The Secrets that may be the resource's. `marked` are those that the cache shows with its name on them.
pub fn names_to_read(resource: &KeyResource, mut marked: Vec<String>) -> Vec<String> {
    // The watch may not have shown a Secret whose creation we never heard the answer to.
    let generation = resource.declaration.generation().filter(|spec| names::is_object_name(&spec.secret_name));
    // In this order, a key that another operator is moving from one to the other is seen in at least one.
    let named = generation.map(|spec| vec![staging_name(&resource.id), spec.secret_name.clone()]).unwrap_or_default();
    marked.retain(|name| !named.contains(name));
    marked.sort();
    [named, marked].concat()
}

pub fn is_marked_for(id: &KeyId, secret: &Secret) -> bool {
    secret.annotations().get(GENERATED_FOR_ANNOTATION) == Some(&id.as_owner())
}

/// What is known of the Secret that another one was copied or restored from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Original {
    InUse,
    Gone,
    /// It would be in a namespace that this operator does not watch.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ownership {
    Own,
    Copy,
    /// It is a restored backup if its key is on the resource's account, and otherwise a copy.
    Unproven,
}

/// The namespace that the Secret was written in, if that is not the resource's.
pub fn foreign_namespace(id: &KeyId, secret: &Secret) -> Option<String> {
    KeyState::of(secret).owned.namespace.filter(|namespace| *namespace != *id.name.namespace)
}

/// Judges a marked Secret under a name that the resource uses, but which was written in another namespace.
/// A reflector's copy and a backup restored into a namespace of another name look the same, so the
/// resource's own past has to decide.
pub fn of_foreign(resource: &KeyResource, held: &KeySecret, original: Original) -> Ownership {
    let status = &resource.status;
    // A backup brings back our finalizer, but as a rule not the status.
    let is_restored =
        resource.meta.has_finalizer(KEY_FINALIZER) && !status.keys_complete && status.conditions.is_empty();
    match original {
        _ if is_known(resource, held) => Ownership::Own,
        _ if status.keys_complete => Ownership::Copy,
        Original::Gone => Ownership::Own,
        Original::Unknown if is_restored => Ownership::Own,
        Original::InUse if !is_restored => Ownership::Copy,
        Original::Unknown | Original::InUse => Ownership::Unproven,
    }
}

fn is_known(resource: &KeyResource, held: &KeySecret) -> bool {
    let is_on_record =
        |fingerprint: &str| resource.status.ledger.keys.iter().any(|record| record.fingerprint == fingerprint);
    was_reported(resource, held) || held.key.as_ref().is_some_and(|key| is_on_record(key.fingerprint()))
}

fn was_reported(resource: &KeyResource, held: &KeySecret) -> bool {
    held.key.as_ref().is_some_and(|key| resource.status.public_key.as_ref() == Some(&key.pair.public.text))
}

/// Whether the resource may delete the Secret, whatever its spec names now. One that was orphaned is taken
/// up only by naming it, and a copy has all our marks but is not ours.
pub fn is_owned_by(resource: &KeyResource, secret: &Secret) -> bool {
    let (id, name, owned) = (&resource.id, secret.name_any(), KeyState::of(secret).owned);
    if !is_marked_for(id, secret)
        || secret.annotations().contains_key(ORPHANED_ANNOTATION)
        || secret.metadata.deletion_timestamp.is_some()
        || owned.secret != name
    {
        return false;
    }
    let generation = resource.declaration.generation();
    let is_named = name == staging_name(id) || generation.is_some_and(|spec| spec.secret_name == name);
    // The state names the entry that holds the key, so any layout will do.
    let held = || KeySecret::read(id.kind, secret.clone(), STAGING_LAYOUT);
    match owned.namespace {
        Some(namespace) if namespace == *id.name.namespace => true,
        Some(_) if is_named => is_known(resource, &held()),
        // The first release wrote it, here or elsewhere.
        None if is_named || (generation.is_some() && !resource.status.keys_complete) => true,
        Some(_) | None => was_reported(resource, &held()),
    }
}

pub fn copy_conflict(secret: &Secret) -> Problem {
    let message = format!(
        "The Secret {} is a copy of one that was generated in another namespace, and a copy is never changed. \
         Choose another secretName, or stop the copying and delete the copy.",
        secret.name_any()
    );
    Problem::new(Reason::SecretConflict, message)
}
