//! The fields of a key resource's status, apart from its conditions.

use super::Findings;
use crate::api::time::whole_seconds;
use crate::api::view::KeyResource;
use crate::api::{KeyRecord, KeyStatus, MAX_EMAILS};
use crate::plan::key::Progress;

/// The fields that describe the key: the desired one if it is in place, or else the one that still is.
pub fn describe(resource: &KeyResource, progress: &Progress, findings: &Findings) -> KeyStatus {
    let mut status = KeyStatus { ledger: progress.ledger.clone(), ..resource.status.clone() };
    // Otherwise a retired key could come to pass for the one to revoke.
    if resource.meta.deleted.is_some() {
        return status;
    }
    let in_place = || status.ledger.keys.iter().rev().filter(|record| record.is_in_place());
    let is_reported = |record: &&KeyRecord| record.key_id == status.key_id;
    let is_desired =
        |record: &&KeyRecord| findings.key.is_some() && findings.account.is_some() && findings.is_about(record);
    let record =
        in_place().find(is_desired).or_else(|| in_place().find(is_reported)).or_else(|| in_place().next()).cloned();

    let seen = record.as_ref().and_then(|record| progress.observed.key(&record.account, &record.fingerprint));
    let key = seen.as_ref().map(|seen| &seen.key).or(findings.key.as_ref().filter(|_| record.is_none()));
    if key.is_some() || record.as_ref().map(|record| record.key_id) != Some(status.key_id) {
        status.expires_at = match (&seen, &record) {
            (Some(seen), _) => seen.expiry(),
            (None, Some(_)) => None,
            (None, None) => key.and_then(|key| resource.declaration.expires_at.or(key.expires_at())),
        };
        let certificate = key.and_then(|key| key.certificate.as_ref());
        status.last_used_at = seen.as_ref().and_then(|seen| seen.last_used_at).filter(|_| certificate.is_none());
        status.emails = certificate.map(|certificate| certificate.emails()).unwrap_or_default();
        status.emails.truncate(MAX_EMAILS);
    }
    let account = record.as_ref().map(|record| &record.account).or(findings.account.as_ref());
    status.user_id = account.and_then(|account| account.user_id);
    status.username = account.and_then(|account| account.username.clone());
    if let Some(desired) = &findings.account {
        status.user_state = findings.user_state.clone().filter(|_| account.is_some_and(|account| account.is(desired)));
    }
    status.fingerprint = record.as_ref().map(|r| &r.fingerprint).or(key.map(|key| &key.fingerprint)).cloned();
    (status.key_id, status.created_at) =
        record.map(|record| (record.key_id, record.created_at.map(whole_seconds))).unwrap_or_default();
    if let Some(generated) = &findings.generated {
        (status.public_key, status.renewal_time) = (generated.public_key.clone(), generated.renewal_time);
    }
    status
}
