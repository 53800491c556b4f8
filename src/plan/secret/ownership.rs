//! Which Secrets belong to a key resource. No other Secret is ever changed.

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use super::state::KeyState;
use crate::api::names::{self, GENERATED_FOR_ANNOTATION, ORPHANED_ANNOTATION};
use crate::api::view::{KeyId, KeyResource};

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

/// Whether the resource may delete the Secret, whatever its spec names now. One that was orphaned is taken
/// up only by naming it, and a copy under another name has all our marks but is not ours.
pub fn is_owned_by(resource: &KeyResource, secret: &Secret) -> bool {
    is_marked_for(&resource.id, secret)
        && !secret.annotations().contains_key(ORPHANED_ANNOTATION)
        && secret.metadata.deletion_timestamp.is_none()
        && KeyState::of(secret).owned.secret == secret.name_any()
}
