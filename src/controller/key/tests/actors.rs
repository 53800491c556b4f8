//! What people and other programs do.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use secrecy::ExposeSecret;
use serde_json::json;

use super::history::{Event, SHARED_SECRET, Spec};
use super::replica::Held;
use super::world::{BYSTANDER, NAMESPACE, PAIRS, World, is_copy};
use crate::api::KeyStatus;
use crate::api::declaration::{Declaration, Source, UserSelector};
use crate::api::names::{GENERATED_FOR_ANNOTATION, KEY_FINALIZER, KEY_STATE_ANNOTATION};
use crate::api::time::after;
use crate::api::view::{KeyId, KeyResource, Meta, Name, ResourceKind};
use crate::keys::RegisteredKey;

pub fn happen(world: &mut World, event: Event) {
    let now = world.now;
    let number = world.next_number();
    let nth_secret = |world: &World, n: usize| world.secrets.keys().rev().nth(n).cloned();
    match event {
        Event::Edit(index, spec) => edit(world, index, spec),
        // Nothing can hold a resource whose finalizer the operator has had no chance to put back.
        Event::Delete(index) if world.is_unprotected[index] => {}
        Event::Delete(index) => {
            world.resources[index].take_if(|resource| !resource.meta.has_finalizer(KEY_FINALIZER));
            if let Some(resource) = world.resources[index].as_mut().filter(|resource| resource.meta.deleted.is_none()) {
                resource.meta.deleted = Some(now);
                resource.meta.generation += 1;
            }
        }
        Event::RequestRotation(index) => {
            if let Some(resource) = &mut world.resources[index] {
                resource.meta.requests.rotate = Some(number.to_string());
            }
        }
        Event::RequestRevocation(index) => {
            if let Some(resource) = &mut world.resources[index] {
                resource.meta.requests.revoke = Some(number.to_string());
            }
            let condemned = PAIRS[..world.pairs_made].iter().map(|pair| pair.public.fingerprint.clone());
            world.given_up.extend(condemned);
        }
        Event::RemoveOutside(n) => {
            if let Some(fingerprint) = pick_key(world, n) {
                world.gitlab.remove(&fingerprint);
                world.given_up.insert(fingerprint);
            }
        }
        Event::RetitleOutside(n) => {
            if let Some(fingerprint) = pick_key(world, n) {
                let Held { user, key } = world.gitlab[&fingerprint].clone();
                world.insert_key(user, &fingerprint, RegisteredKey { title: Some("theirs".into()), ..key });
            }
        }
        Event::Deny(n) => deny(world, n),
        Event::Allow => world.denied.clear(),
        Event::PutDeniedKeysBack => put_denied_keys_back(world),
        Event::FreezeLists => world.stale_lists = Some(world.replica.keys.clone()),
        Event::FreezeCache => world.stale_cache = Some(world.resources.each_ref().map(Option::is_some)),
        Event::SetClock(days) => set_clock(world, SignedDuration::from_hours(24 * days)),
        Event::Lag(seconds) => world.replica.lag = Duration::from_secs(seconds),
        Event::Wait(seconds) => world.wait(Duration::from_secs(seconds)),
        Event::SaveSecret(n) => {
            let saved = nth_secret(world, n).map(|name| (name.clone(), world.secrets[&name].clone()));
            world.saved_secrets.extend(saved);
        }
        Event::DeleteSecret(n) => {
            if let Some(name) = nth_secret(world, n) {
                take_secret_away(world, &name);
            }
        }
        Event::FreezeSecret(n) => {
            let name = nth_secret(world, n);
            world.frozen_secrets.extend(name);
        }
        Event::LiftPolicies => world.frozen_secrets.clear(),
        Event::RevertSecrets => {
            for secret in world.saved_secrets.clone().into_values() {
                put_secret(world, secret);
            }
        }
        Event::CopySecret(index) => copy_secret(world, index),
        Event::Replace { index, suspend } => {
            if let Some(resource) = world.resources[index].as_mut().filter(|resource| resource.meta.deleted.is_none()) {
                resource.meta.generation += i64::from(resource.declaration.suspend != suspend);
                resource.meta.finalizers.clear();
                resource.declaration.suspend = suspend;
                world.is_unprotected[index] = true;
            }
        }
        Event::Reconcile(..) => unreachable!(),
    }
    world.wait(Duration::ZERO);
}

/// Creates the resource if it does not exist.
fn edit(world: &mut World, index: usize, spec: Spec) {
    let created = after(Timestamp::UNIX_EPOCH, Duration::from_secs(world.next_number().unsigned_abs()));
    let resource = world.resources[index].get_or_insert_with(|| {
        world.published[index] = None;
        KeyResource {
            id: KeyId { kind: ResourceKind::UserSSHKey, name: Name::new(NAMESPACE, &format!("key-{index}")) },
            meta: Meta { created, ..Meta::default() },
            declaration: Declaration::default(),
            status: KeyStatus::default(),
        }
    });
    resource.declaration = Declaration::read(ResourceKind::UserSSHKey, &spec.manifest(index));
    resource.meta.generation += 1;
}

fn deny(world: &mut World, n: usize) {
    let declared = (0..3).map(|key: u8| key.to_string());
    let generated = PAIRS[..world.pairs_made].iter().rev().map(|pair| pair.public.fingerprint.clone());
    if let Some(fingerprint) = declared.chain(generated).nth(n) {
        world.given_up.insert(fingerprint.clone());
        world.denied.push(fingerprint);
    }
}

fn put_denied_keys_back(world: &mut World) {
    for resource in world.resources.clone().into_iter().flatten() {
        if let (Source::Inline(key), UserSelector::Id(user)) =
            (&resource.declaration.source, &resource.declaration.user)
            && world.denied.contains(key)
            && !world.gitlab.contains_key(key)
        {
            world.insert_key(*user, key, RegisteredKey::default());
            world.strays.insert(key.clone());
        }
    }
}

/// A jump ahead ends every doubt at once. That is a stated limit, so writes and reads get time to settle first.
fn set_clock(world: &mut World, error: SignedDuration) {
    if error > world.clock_error {
        world.wait(Duration::from_secs(60));
    }
    world.clock_error = error;
}

fn pick_key(world: &mut World, n: usize) -> Option<String> {
    // In the order of their ids, since the fingerprints of generated keys differ from run to run.
    let by_id: BTreeMap<i64, &String> = world.gitlab.iter().map(|(key, held)| (held.key.id, key)).collect();
    let fingerprint = by_id.into_values().filter(|key| *key != BYSTANDER).nth(n)?.clone();
    let mut records = world.resources.iter().flatten().flat_map(|resource| resource.records());
    let is_confirmed = records.any(|record| record.fingerprint == fingerprint && record.spec_digest.is_some());
    world.unknowable_changes += usize::from(!is_confirmed);
    Some(fingerprint)
}

/// Whatever the operator had published, it is no longer the operator that loses it.
fn take_secret_away(world: &mut World, name: &str) {
    world.secrets.remove(name);
    world.published = [None, None];
}

fn owner_of<'a>(world: &'a World, secret: &Secret) -> Option<&'a KeyResource> {
    let owner = secret.annotations().get(GENERATED_FOR_ANNOTATION)?;
    world.resources.iter().flatten().find(|resource| resource.id.as_owner() == *owner)
}

fn put_secret(world: &mut World, secret: Secret) {
    take_secret_away(world, &secret.name_any());
    let dead = world.key_in(&secret).filter(|key| !world.gitlab.contains_key(*key));
    world.given_up.extend(dead.map(Into::into));
    world.store_secret(secret);
}

fn copy_secret(world: &mut World, index: usize) {
    let Some(owner) = world.resources[index].as_ref().map(|resource| resource.id.as_owner()) else { return };
    let state = json!({"recipe": "ed25519", "owned": {"secret": SHARED_SECRET, "namespace": "abroad", "entries": ["identity"]}});
    let private = ByteString(world.next_pair().private.expose_secret().into());
    let mut copy =
        Secret { data: Some([("identity".into(), private)].into()), type_: Some("Opaque".into()), ..Secret::default() };
    copy.metadata.name = Some(SHARED_SECRET.into());
    copy.annotations_mut()
        .extend([(GENERATED_FOR_ANNOTATION.into(), owner), (KEY_STATE_ANNOTATION.into(), state.to_string())]);
    put_secret(world, copy);
}

/// Lifts all that could keep a resource from settling. A Secret that came back after its resource had gone is
/// nobody's, so it is deleted as the copies are.
pub fn stop_interfering(world: &mut World) {
    world.stale_lists = None;
    world.stale_cache = None;
    set_clock(world, SignedDuration::ZERO);
    world.frozen_secrets.clear();
    world.replica.lag = Duration::ZERO;
    for resource in world.resources.iter_mut().flatten().filter(|resource| resource.declaration.suspend) {
        resource.declaration.suspend = false;
        resource.meta.generation += 1;
    }
    let came_back = |secret: &Secret| world.saved_secrets.contains_key(&secret.name_any());
    let is_held = |secret: &Secret| owner_of(world, secret).is_some_and(|owner| !owner.status.ledger.keys.is_empty());
    let strays = world.secrets.values().filter(|secret| is_copy(secret) || (came_back(secret) && !is_held(secret)));
    for name in strays.map(Secret::name_any).collect::<Vec<_>>() {
        take_secret_away(world, &name);
    }
}
