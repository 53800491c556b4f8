//! Writes the Secret that the spec names, without ever losing the one that works.

use k8s_openapi::api::core::v1::Secret;

use super::companions::with_host_keys;
use super::facts::{Facts, Planned, dry_run, write};
use super::render::{blank, for_recreation, mangled, render, with_namespace_mark};
use super::state::{KeyState, StoredKey};
use super::step::Purpose;
use super::{staging, takeover};
use crate::api::{Problem, Reason};
use crate::plan::key::check_repair_limit;

fn stored<'a>(facts: &'a Facts) -> Option<&'a Secret> {
    facts.secrets().target.as_ref().map(|target| &target.secret)
}

/// A Secret's type cannot change in place, so it has to be deleted and created again. If it is already laid
/// out for this format, then something else chose its type, and would choose it again.
fn with_wrong_type<'a>(facts: &'a Facts) -> Option<&'a Secret> {
    let layout = &facts.generation().layout;
    // Consumers are using a Secret that is offered with entries in it, so it is not taken away for its type.
    if facts.secrets().is_offered() && stored(facts)?.data.iter().flatten().next().is_some() {
        return None;
    }
    let has_layout = |target: &Secret| {
        KeyState::of(target).owned.entries.first().is_some_and(|entry| *entry == layout.private_entry)
    };
    stored(facts).filter(|target| target.type_.as_deref() != Some(layout.secret_type) && !has_layout(target))
}

pub fn is_changing_type(facts: &Facts) -> bool {
    let is_refused = matches!(facts.progress.target.verdict, Some(Err(_)));
    facts.secrets().deleted_target.is_some() || (with_wrong_type(facts).is_some() && !is_refused)
}

/// The target as it should be with `key` in it.
fn desired(facts: &Facts, key: &StoredKey) -> Secret {
    let (generation, deleted) = (facts.generation(), facts.secrets().deleted_target.as_ref());
    let recreated = with_wrong_type(facts).or(deleted.map(|old| &old.secret)).cloned().map(for_recreation);
    let base = recreated.or_else(|| stored(facts).cloned()).unwrap_or_else(|| blank(&generation.secret_name));
    let supplied = KeyState::of(&base).owned.known_hosts;
    let mut key = key.clone();
    key.state.not_removed = takeover::not_removed(facts).or(key.state.not_removed);
    let secret = render(&facts.resource().id, base, &key, &generation.layout, &generation.template);
    let mut secret = with_host_keys(secret, generation, &facts.progress.host_keys, supplied);
    if let Some(target) = stored(facts).filter(|_| with_wrong_type(facts).is_none()) {
        secret.type_ = target.type_.clone();
    }
    secret
}

fn check_not_frozen(facts: &Facts, desired: &Secret) -> Result<(), Problem> {
    let is_frozen = |target: &Secret| target.immutable == Some(true) && target.data != desired.data;
    if stored(facts).is_some_and(is_frozen) && with_wrong_type(facts).is_none() {
        let message = format!(
            "The Secret {} is immutable, so it cannot take another key or other entries. Stop whatever sets \
             immutable, and then delete the Secret to get a new pair.",
            facts.generation().secret_name
        );
        return Err(Problem::new(Reason::SecretConflict, message));
    }
    facts.progress.target.verdict.clone().unwrap_or(Ok(()))
}

/// Returns once Kubernetes has said that it would accept the target with `key` in it.
pub fn check_accepts(facts: &Facts, key: &StoredKey, purpose: Purpose) -> Planned<()> {
    let secret = desired(facts, key);
    check_not_frozen(facts, &secret)?;
    if facts.progress.target.verdict.is_none() { dry_run(purpose, secret) } else { Ok(()) }
}

/// Makes the target hold `key` as the spec lays it out, and then deletes the former Secrets.
pub fn fill(facts: &Facts, key: &StoredKey, purpose: Purpose) -> Planned<()> {
    let (secrets, writes) = (facts.secrets(), &facts.progress.target);
    if let (Some(old), Some(Err(_))) = (&secrets.deleted_target, &writes.verdict) {
        return write(Purpose::PutBack, for_recreation(old.secret.clone()));
    }
    if writes.is_written && secrets.in_target().is_none_or(|held| held.pair.public != key.pair.public) {
        return Err(mangled(&facts.generation().secret_name).into());
    }
    if !writes.is_written {
        if let Some(old) = with_wrong_type(facts) {
            return change_type(facts, old, key, purpose);
        }
        let secret = desired(facts, key);
        if stored(facts).is_none_or(|target| with_namespace_mark(&facts.resource().id, target.clone()) != secret) {
            check_not_frozen(facts, &secret)?;
            return write(purpose, secret);
        }
    }
    secrets.former.first().map_or(Ok(()), |former| write(Purpose::DeleteFormer, former.secret.clone()))
}

fn change_type(facts: &Facts, old: &Secret, key: &StoredKey, purpose: Purpose) -> Planned<()> {
    let staged = facts.secrets().staged();
    if staged.is_some_and(|staged| staged.pair.public != key.pair.public) {
        // The staging Secret is taken, so the type changes when the next key is published.
        return Ok(());
    }
    check_accepts(facts, key, purpose)?;
    if facts.resource().is_stalled() {
        check_repair_limit(facts.ledger, "Kubernetes refused the Secret with its new type", facts.started)?;
    }
    // The key must be somewhere between the deletion and the creation.
    match staged {
        None => staging::stage(facts, key, Purpose::StageForTypeChange),
        Some(_) => write(Purpose::DeleteForTypeChange, old.clone()),
    }
}
