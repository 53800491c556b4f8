//! Answers `gitlabkeys.dev/revoke-requested-at`.
//!
//! First every key on record is marked, and the request is stored with them, so that no crash can forget it.
//! From then on, a key whose Secret does not name that request is never used again, and the marked keys are
//! removed whether or not a successor can be added.

use super::Secrets;
use super::state::StoredKey;
use crate::api::names::REVOKE_ANNOTATION;
use crate::api::view::KeyResource;
use crate::api::{Event, Ledger, RecordState};
use crate::plan::key::{Desired, Progress};

/// The ledger to store for a request that has not been acted on. `desired` gives a record for a key that only
/// the Secrets know of, and is absent while the account is unknown.
pub fn begin(resource: &KeyResource, secrets: &Secrets, ledger: &Ledger, desired: Option<&Desired>) -> Option<Ledger> {
    let request = resource.revocation_request(ledger)?;
    // After a restore without status, the Secret knows that the request has been answered.
    let is_answered = secrets
        .current()
        .or(secrets.staged())
        .is_some_and(|key| key.state.revocation_request.as_ref() == Some(request));
    let has_generated = resource.status.public_key.is_some() || !secrets.fingerprints().is_empty();
    let mut ledger = Ledger { last_handled_revoke_at: Some(request.clone()), ..ledger.clone() };
    if is_answered || !has_generated {
        return Some(ledger);
    }
    match desired {
        // Taking the keys off the record would hide `UserChanged`, and the newcomer would get the new pair.
        Some(desired) if desired.record_of_former_user(&ledger).is_some() => return None,
        Some(desired) => {
            let mut unrecorded = secrets.fingerprints();
            unrecorded.retain(|key| !ledger.keys.iter().any(|record| record.fingerprint == *key));
            ledger.keys.extend(unrecorded.iter().map(|key| desired.record(key)));
        }
        None if ledger.keys.is_empty() => return None,
        None => {}
    }
    for record in &mut ledger.keys {
        (record.revoke, record.state, record.spec_digest, record.rollback) = (true, RecordState::Removing, None, None);
    }
    Some(ledger)
}

/// Whether the key is from before the last request.
pub(super) fn condemns(ledger: &Ledger, key: &StoredKey) -> bool {
    ledger.last_handled_revoke_at.is_some() && key.state.revocation_request != ledger.last_handled_revoke_at
}

/// For a resource that declares its key. Someone who believes that a key is stolen must not be met with silence.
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
