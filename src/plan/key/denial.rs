//! Keeps the keys that a connection denies out of GitLab.
//!
//! Whatever a resource wants, the planner first removes the denied keys on its record. A denied key that the resource
//! wants is never added, and goes on record only to be removed. What is removed is judged by the key as GitLab has it,
//! and what is added by the key as declared, since the two may have different subkeys.

use super::release::release_each;
use super::step::Stop;
use super::{Add, Desired, Facts, Outcome, Provenance, Query, ReadPurpose, Step};
use crate::api::view::{Fingerprints, KeyResource};
use crate::api::{
    Account, ConnectionRef, Event, Failure, KeyRecord, Ledger, MAX_RECORDS, Problem, Reason, RecordState,
    VacatedAccount,
};
use crate::keys::{KeyFormat, PublicKey, RegisteredKey, RemovalMethod};

/// The deny list of each connection that a resource uses.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DenyLists(Vec<(ConnectionRef, Fingerprints)>);

impl DenyLists {
    /// `list_of` gives the list of a connection, if that exists.
    pub fn of<'a>(resource: &KeyResource, list_of: impl Fn(&ConnectionRef) -> Option<&'a Fingerprints>) -> Self {
        let recorded = resource.records().iter().map(|record| &record.account.connection_ref);
        let mut lists = Self::default();
        for connection in recorded.chain([&resource.declaration.connection]) {
            if let Some(list) = list_of(connection) {
                lists.insert(connection, list);
            }
        }
        lists
    }

    pub fn insert(&mut self, connection: &ConnectionRef, list: &Fingerprints) {
        if !list.is_empty() && self.list(connection).is_none() {
            self.0.push((connection.clone(), list.clone()));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn list(&self, connection: &ConnectionRef) -> Option<&Fingerprints> {
        self.0.iter().find(|(known, _)| known == connection).map(|(_, list)| list)
    }

    pub fn has_key(&self, connection: &ConnectionRef, key: &PublicKey) -> bool {
        self.list(connection).is_some_and(|list| list.names_part_of(key))
    }

    pub fn has_record(&self, record: &KeyRecord) -> bool {
        let list = self.list(&record.account.connection_ref);
        list.is_some_and(|list| record.fingerprints().any(|fingerprint| list.contains(fingerprint)))
    }

    pub fn first_on_record<'l>(&self, ledger: &'l Ledger) -> Option<&'l KeyRecord> {
        ledger.keys.iter().find(|record| self.has_record(record))
    }
}

/// Removes the denied keys on record. The outcome says why one is still there.
pub(super) fn remove_denied_keys(facts: &Facts) -> Result<Outcome, Stop> {
    let denied = || facts.ledger.keys.iter().filter(|record| facts.observed.denied.has_record(record));
    if denied().any(|record| !record.revoke) {
        let mut ledger = facts.ledger.clone();
        for record in denied() {
            mark(&mut ledger, record);
        }
        return Err(Step::Save(ledger).into());
    }
    let mut outcome = Outcome::default();
    release_each(facts, denied(), |_| facts.intent.revocation, &mut outcome)?;
    Ok(outcome)
}

/// Puts `record` on the ledger as a key that is to be revoked.
pub fn mark(ledger: &mut Ledger, record: &KeyRecord) {
    // The record is what shows that a name has passed to another person, and it may go before there is a next one.
    if record.state != RecordState::Removing
        && record.key_id.is_some()
        && let Some(user_id) = record.account.user_id
    {
        let account_digest = record.account_digest.clone();
        ledger.vacated_account = Some(Box::new(VacatedAccount { user_id, account_digest }));
    }
    if record.generated {
        ledger.note_revoked(&record.fingerprint);
    }
    ledger.upsert(record.clone(), KeyRecord::mark_for_revocation);
}

/// Stops if the desired key is denied, once the account has been searched for it.
pub(super) fn check_not_denied(facts: &Facts, desired: &Desired) -> Result<(), Stop> {
    let denied = &facts.observed.denied;
    let connection = &desired.account.connection_ref;
    // A denied copy must be revoked before a sound one takes its place, since a replacement would only delete it.
    let is_denied_copy = |record: &&KeyRecord| {
        record.fingerprint == desired.fingerprint()
            && record.account.url == desired.account.url
            && denied.has_record(record)
    };
    if let Some(copy) = facts.ledger.keys.iter().find(is_denied_copy) {
        let message = format!("Waiting until the denied key {} is certain to have left GitLab.", copy.fingerprint);
        return Err(Problem::new(Reason::Progressing, message).into());
    }
    let Some(list) = denied.list(connection).filter(|list| list.names_part_of(&desired.key)) else { return Ok(()) };
    let refusal = match desired.provenance {
        Provenance::Declared => refusal(connection, list, &desired.key),
        // The planner of Secrets asks for no denied key, so only a suspended resource wants a generated one.
        Provenance::Staged | Provenance::Issued => while_suspended(connection, desired.fingerprint()),
    };

    let query =
        Query { purpose: ReadPurpose::Adoption, ..Query::current(&desired.account, desired.fingerprint(), None) };
    let found = match facts.observed.require(query) {
        Ok(found) => found,
        Err(Stop::Problem(cause)) => {
            let message = format!("{} It may still be in GitLab. {}", refusal.message, cause.message);
            return Err(Problem { reason: Reason::KeyDenied, message, is_unsettled: false, ..cause }.into());
        }
        Err(step) => return Err(step),
    };
    if let Some(key) = found
        && list.names_part_of(&key.key)
        && facts.ledger.keys.len() < MAX_RECORDS
    {
        // Once it is on record, the next call of the planner removes it.
        facts.ensure(|ledger| ledger.upsert(desired.record(desired.fingerprint()), |record| record.confirm(&key)))?;
    }
    Err(refusal.into())
}

fn refusal(connection: &ConnectionRef, list: &Fingerprints, key: &PublicKey) -> Problem {
    let fingerprint = &key.fingerprint;
    let message = match denied_subkey(list, key) {
        Some(subkey) => format!(
            "{connection} denies {subkey}, a subkey of {fingerprint}, so the key is kept out of GitLab. \
             Declare the key without that subkey, or a new key."
        ),
        None => format!("{connection} denies the key {fingerprint}, so it is kept out of GitLab. Declare a new key."),
    };
    Problem::new(Reason::KeyDenied, message)
}

/// The subkey for which `key` is denied, unless the key itself is listed.
pub fn denied_subkey<'k>(list: &Fingerprints, key: &'k PublicKey) -> Option<&'k str> {
    if list.contains(&key.fingerprint) {
        return None;
    }
    key.certificate.as_ref()?.subkey_fingerprints().find(|subkey| list.contains(subkey))
}

/// Checks an add against the list as it is now, which may have grown since the add was planned.
pub(super) fn check_add(list: &Fingerprints, add: &Add) -> Result<(), Problem> {
    if list.is_empty() {
        return Ok(());
    }
    // Only a GPG key has subkeys. The text of an SSH key reads as a key that has none.
    let as_gpg = RegisteredKey::read_text(KeyFormat::Gpg, &add.draft.text);
    let key = PublicKey { fingerprint: add.fingerprint.clone(), ..as_gpg };
    if list.names_part_of(&key) { Err(refusal(&add.account.connection_ref, list, &key)) } else { Ok(()) }
}

/// What a suspended resource reports of a denied key that it has or wants.
pub fn while_suspended(connection: &ConnectionRef, fingerprint: &str) -> Problem {
    let message = format!(
        "{connection} denies the key {fingerprint}, so it is kept out of GitLab. Nothing else is done while suspend \
         is true."
    );
    Problem::new(Reason::KeyDenied, message)
}

/// Whether an edit of a deny list, from `old` to `new`, gives the resource something to do. `declared` is the
/// fingerprint of the key that it declares, if that is known.
pub fn is_concerned(resource: &KeyResource, declared: Option<&str>, old: &Fingerprints, new: &Fingerprints) -> bool {
    let recorded = resource.records().iter().flat_map(KeyRecord::fingerprints);
    let mut known = recorded.chain(declared).chain(resource.status.fingerprint.as_deref());
    let is_named = known.any(|fingerprint| old.contains(fingerprint) != new.contains(fingerprint));
    // A resource that is refused for a subkey has that subkey on no record.
    let may_be_allowed = resource.reason() == Some(Reason::KeyDenied) && !old.is_subset(new);
    // A suspended resource may never have read its key, and has no next check that would.
    let may_be_denied = resource.declaration.suspend && !new.is_subset(old);
    is_named || may_be_allowed || may_be_denied
}

/// Whether a denied key is deleted after its removal by `method` has failed. A key must not stay live because the
/// token may not revoke it, or because a gateway refuses revocations.
pub fn falls_back_to_deletion(method: RemovalMethod, failure: Failure) -> bool {
    method == RemovalMethod::Revoke && matches!(failure, Failure::Forbidden | Failure::Blocked)
}

/// The warning for a denied GPG key that had to be deleted.
pub fn warn_of_deletion(account: &Account, fingerprint: &str) -> Event {
    let note = format!(
        "The token may not revoke the denied key {fingerprint} on {}, or a gateway refused the request. So it was \
         deleted, and the commits that it signed stay verified. To unverify them, give the token the Revoke permission \
         on GPG keys or have the gateway allow the request, and add the key in GitLab once more, so that it can be \
         revoked.",
        account.describe()
    );
    Event::warning("NotRevoked", note)
}

pub(super) fn warn_of_removal(account: &Account, fingerprint: &str) -> Event {
    let note = format!("{} denies {fingerprint}, which was on {}.", account.connection_ref, account.describe());
    Event::warning("DeniedKeyRemoved", note)
}
