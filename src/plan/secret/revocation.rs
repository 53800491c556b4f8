//! Answers `gitlabkeys.dev/revoke-requested-at`, and the denial of a generated key.
//!
//! First every key on record is marked, and the request is stored with them, so that no crash can forget it.
//! From then on, a key whose Secret does not name that request is never used again, and the marked keys are
//! removed whether or not a successor can be added.

use super::Secrets;
use super::state::StoredKey;
use crate::api::names::REVOKE_ANNOTATION;
use crate::api::view::KeyResource;
use crate::api::{Account, Event, Ledger, Reason, RecordState};
use crate::plan::key::{Desired, Progress};

/// The ledger to store for a request that has not been acted on. `account` is absent while it is unknown.
pub fn begin(resource: &KeyResource, secrets: &Secrets, ledger: &Ledger, account: Option<&Account>) -> Option<Ledger> {
    let request = resource.revocation_request(ledger)?;
    // After a restore without status, the Secret knows that the request has been answered.
    let held = secrets.current().or(secrets.staged());
    let is_answered = held.is_some_and(|key| key.state.revocation_request.as_ref() == Some(request));
    let mut generated = secrets.fingerprints();
    // A key on record counts even if the resource declared it before it came to generate one.
    let has_key = ledger.keys.iter().any(|record| record.state != RecordState::Standby);
    let has_anything_to_revoke = has_key || has_generated(resource) || !generated.is_empty();
    let mut ledger = Ledger { last_handled_revoke_at: Some(request.clone()), ..ledger.clone() };
    if is_answered || !has_anything_to_revoke {
        return Some(ledger);
    }
    match account.map(|account| Desired::new("", &resource.declaration, Default::default(), account.clone())) {
        // Taking the keys off the record would hide `UserChanged`, and the newcomer would get the new pair.
        Some(desired) if has_other_user(resource, &desired, &ledger) => return None,
        Some(desired) => {
            let is_unrecorded = |key: &&String| !ledger.keys.iter().any(|record| record.fingerprint == **key);
            let unrecorded: Vec<_> = generated.iter().filter(is_unrecorded).map(|key| desired.record(key)).collect();
            ledger.keys.extend(unrecorded);
        }
        None if ledger.keys.is_empty() => return None,
        None => {}
    }
    for record in &mut ledger.keys {
        record.mark_for_revocation();
    }
    if has_generated(resource)
        && let Some(reported) = &resource.status.fingerprint
        && !generated.contains(reported)
    {
        generated.push(reported.clone());
    }
    for fingerprint in &generated {
        ledger.note_revoked(fingerprint);
    }
    Some(ledger)
}

/// As [`begin`], for when the Secrets cannot be used or the spec no longer generates. Only the ledger is needed to
/// revoke what it lists. `declared` is the key that the spec now declares, which is never revoked.
pub fn begin_without_secrets(
    resource: &KeyResource,
    ledger: &Ledger,
    account: Option<&Account>,
    declared: Option<&str>,
) -> Option<Ledger> {
    let lists_declared = ledger.keys.iter().any(|record| Some(&*record.fingerprint) == declared);
    if ledger.keys.is_empty() || !has_generated(resource) || lists_declared {
        return None;
    }
    begin(resource, &Secrets::default(), ledger, account)
}

/// Whether the spec has come to mean another user. A new name alone may be a plain rename, which must not hold up a
/// revocation.
fn has_other_user(resource: &KeyResource, desired: &Desired, ledger: &Ledger) -> bool {
    desired.record_of_former_user(ledger).is_some()
        || (resource.reason() == Some(Reason::UserChanged) && !desired.records_under_former_name(ledger).is_empty())
}

fn has_generated(resource: &KeyResource) -> bool {
    resource.status.public_key.is_some()
}

/// Whether the key has been denied, or is from before the last request for revocation, and so must never be used again.
pub(super) fn condemns(ledger: &Ledger, key: &StoredKey) -> bool {
    let predates_request =
        ledger.last_handled_revoke_at.is_some() && key.state.revocation_request != ledger.last_handled_revoke_at;
    predates_request || ledger.has_revoked(key.fingerprint())
}

/// Answers a request on a resource that declares its key with a warning. Someone who believes that a key is stolen must
/// not be met with silence.
pub fn decline(resource: &KeyResource, progress: &mut Progress) {
    if let Some(request) = resource.revocation_request(&progress.ledger) {
        progress.ledger.last_handled_revoke_at = Some(request.clone());
        let note = format!(
            "{REVOKE_ANNOTATION} applies only to generated keys, so nothing was revoked. Delete this resource, \
             for a GPG key with deletionPolicy set to Revoke, and declare a new key."
        );
        progress.events.push(Event::warning("NotRevoked", note));
    }
}
