//! Which changes call for a reconcile of a key resource.

use crate::api::view::KeyResource;
use crate::api::{KeyRecord, RecordState};
use crate::cluster::{Cache, Change, ConnectionUpdate, KeyUpdate, Tag};
use crate::controller::scheduling::{Item, Queue, wake};
use crate::plan::key::{DenyLists, denial};
use crate::plan::status::requeue::Priority;

pub fn on_change(queue: &Queue, cache: &Cache, change: &Change) {
    match change {
        Change::Complete => {
            // The oldest go first, so that the first resource to declare a key manages it.
            let mut resources: Vec<&KeyResource> = cache.keys().map(|entry| &*entry.resource).collect();
            resources.sort_unstable_by_key(|resource| (resource.meta.created, &resource.id));
            for resource in resources {
                let has_denied_key = deny_lists(cache, resource).first_on_record(&resource.status.ledger).is_some();
                let priority = if has_denied_key { Priority::Change } else { Priority::of(resource) };
                wake::key(queue, resource, priority);
            }
        }
        Change::Key(update) => {
            let item = Item::Key(update.id.clone());
            if let Some(resource) = update.edited() {
                queue.forget_failures(&item);
                let priority = if update.old.is_some() { Priority::Change } else { Priority::of(resource) };
                wake::key(queue, resource, priority);
            } else if update.new.is_none() {
                queue.forget(&item);
            }
            wake_heirs(queue, cache, update);
        }
        Change::Connection(update) if update.is_edit() => wake_users(queue, cache, update),
        Change::Connection(_) | Change::Policy(_) => {}
        Change::Input { readers, .. } => {
            for resource in readers {
                wake::key(queue, resource, Priority::Change);
            }
        }
        Change::Namespace(name) => wake::tagged_keys(queue, cache, &Tag::Granted(name.clone())),
    }
}

/// The deny lists that apply to `resource`.
pub fn deny_lists(cache: &Cache, resource: &KeyResource) -> DenyLists {
    DenyLists::of(resource, |reference| Some(&cache.connection(&resource.id.name.connection(reference))?.denied))
}

/// Wakes the resources that an edit of their connection concerns.
fn wake_users(queue: &Queue, cache: &Cache, update: &ConnectionUpdate) {
    let old = update.old.as_ref().map(|old| old.denied.clone()).unwrap_or_default();
    let new = update.new.as_ref().map(|new| new.denied.clone()).unwrap_or_default();
    let concerns_every_key = update.concerns_every_key();
    for entry in cache.tagged(&Tag::Uses(update.name.clone())) {
        if denial::is_concerned(&entry.resource, entry.declared_fingerprint(), &old, &new) {
            wake::key(queue, &entry.resource, Priority::Change);
        } else if concerns_every_key {
            wake::key(queue, &entry.resource, Priority::of(&entry.resource));
        }
    }
}

/// Wakes the other resources with a key that this one has let go of, or has begun to.
fn wake_heirs(queue: &Queue, cache: &Cache, update: &KeyUpdate) {
    let stands_by =
        |resource: &KeyResource| resource.records().iter().any(|record| record.state == RecordState::Standby);
    for record in update.old.iter().flat_map(|old| old.records()) {
        let is_same = |kept: &KeyRecord| kept.is(&record.account, &record.fingerprint) && kept.state == record.state;
        if update.new.iter().flat_map(|new| new.records()).any(is_same) {
            continue;
        }
        for entry in cache.tagged(&Tag::Fingerprint(record.fingerprint.clone())) {
            // Resources whose adds keep failing must not wake each other in turn.
            if entry.resource.id != update.id && (record.key_id.is_some() || stands_by(&entry.resource)) {
                wake::key(queue, &entry.resource, Priority::Change);
            }
        }
    }
}
