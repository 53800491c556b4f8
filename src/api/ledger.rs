//! The part of status that the operator must remember across a crash: which keys it has, or may have, in GitLab.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::names::digest;
use super::{ConnectionRef, MAX_MESSAGE, MAX_REQUEST, Reason};
use crate::keys::{PublicKey, RegisteredKey};

pub(crate) const MAX_RECORDS: usize = 32;
pub(crate) const MAX_REPAIRS: usize = 3;
const MAX_OPEN_ADDS: usize = 8;
const MAX_SUBKEYS: usize = 256;

/// Written before each change in GitLab, so that no crash can lose track of a key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Ledger {
    /// Every key that this resource has, or may have, in GitLab.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_RECORDS))]
    pub keys: Vec<KeyRecord>,
    /// When the operator last repaired an outside change. It makes at most three repairs in an hour.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_REPAIRS))]
    pub repairs: Vec<Timestamp>,
    /// A change that GitLab refused, which is not tried again until someone asks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused_change: Option<Box<RefusedChange>>,
    /// The last value of the gitlabkeys.dev/revoke-requested-at annotation that was acted on.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_REQUEST))]
    pub last_handled_revoke_at: Option<String>,
    /// The fingerprints of the generated keys that were last revoked or denied. No resource in this namespace adds them again.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_RECORDS), inner(length(max = 128)))]
    pub revoked_keys: Vec<String>,
    /// The keys that were last removed. For a minute, a read that has one of them may only be lagging.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_RECORDS))]
    pub removed_keys: Vec<RemovedKey>,
    /// The account that lost a denied key. Until the next key is in place, the spec must still mean this account.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vacated_account: Option<Box<VacatedAccount>>,
}

/// An account that the resource had a key on, until that key was denied.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct VacatedAccount {
    /// The account's id.
    #[serde(rename = "userID")]
    pub user_id: i64,
    /// A digest of how the spec named the account.
    #[schemars(length(max = 64))]
    pub account_digest: String,
}

/// A key that the operator has removed from GitLab.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RemovedKey {
    /// The key's fingerprint.
    #[schemars(length(max = 128))]
    pub fingerprint: String,
    /// The id that the key had in GitLab.
    #[serde(rename = "keyID")]
    pub key_id: i64,
    /// When GitLab answered the removal.
    pub removed_at: Timestamp,
}

impl Ledger {
    pub(crate) fn find(&self, account: &Account, fingerprint: &str) -> Option<&KeyRecord> {
        self.keys.iter().find(|record| record.is(account, fingerprint))
    }

    pub(crate) fn edit(&mut self, account: &Account, fingerprint: &str, edit: impl FnOnce(&mut KeyRecord)) {
        if let Some(record) = self.keys.iter_mut().find(|record| record.is(account, fingerprint)) {
            edit(record);
        }
    }

    /// Edits the record of the same key, starting from `blank` if there is none.
    pub(crate) fn upsert(&mut self, blank: KeyRecord, edit: impl FnOnce(&mut KeyRecord)) {
        let account = blank.account.clone();
        let fingerprint = blank.fingerprint.clone();
        if self.find(&account, &fingerprint).is_none() {
            self.keys.push(blank);
        }
        self.edit(&account, &fingerprint, edit);
    }

    pub(crate) fn forget(&mut self, account: &Account, fingerprint: &str) {
        self.keys.retain(|record| !record.is(account, fingerprint));
    }

    /// The record of `fingerprint` that an unfinished replacement can be undone from.
    pub(crate) fn in_replacement(&self, fingerprint: &str) -> Option<&KeyRecord> {
        self.keys.iter().find(|record| record.fingerprint == fingerprint && record.rollback.is_some())
    }

    /// Keeps the latest fingerprints, as many as fit.
    pub(crate) fn note_revoked(&mut self, fingerprint: &str) {
        self.revoked_keys.retain(|key| key != fingerprint);
        self.revoked_keys.push(fingerprint.into());
        self.revoked_keys.drain(..self.revoked_keys.len().saturating_sub(MAX_RECORDS));
    }

    pub(crate) fn has_revoked(&self, fingerprint: &str) -> bool {
        self.revoked_keys.iter().any(|key| key == fingerprint)
    }

    pub(crate) fn note_repair(&mut self, now: Timestamp) {
        self.repairs.push(now);
        self.repairs.drain(..self.repairs.len().saturating_sub(MAX_REPAIRS));
    }
}

/// One key on one account.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct KeyRecord {
    /// The key's fingerprint.
    #[schemars(length(max = 128))]
    pub fingerprint: String,
    /// The fingerprints of a GPG key's subkeys, as GitLab has them. Denying one of them denies the key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_SUBKEYS), inner(length(max = 128)))]
    pub subkeys: Vec<String>,
    /// The account that holds the key.
    pub account: Account,
    /// Managed by this resource, on Standby while another resource manages it, or Removing.
    pub state: RecordState,
    /// The key's id in GitLab; absent until the key has been seen there.
    #[serde(rename = "keyID", skip_serializing_if = "Option::is_none")]
    pub key_id: Option<i64>,
    /// When GitLab says that the key was added.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Timestamp>,
    /// A digest of how the spec named the account, to notice when the name comes to mean someone else.
    #[schemars(length(max = 64))]
    pub account_digest: String,
    /// A digest of the spec that the key last matched, to tell an edit from drift.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub spec_digest: Option<String>,
    /// When adds were sent that GitLab has not answered, and may still carry out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_OPEN_ADDS))]
    pub open_adds: Vec<Timestamp>,
    /// When the operator added the key. For a minute, a read that lacks the key may only be lagging.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub added_at: Option<Timestamp>,
    /// When GitLab answered the operator's removal. For a minute, a read that has the key may only be lagging.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub removed_at: Option<Timestamp>,
    /// When the key came to be wanted again, after a removal had begun that GitLab may still carry out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub taken_back_at: Option<Timestamp>,
    /// The key as it was, kept during a replacement so that it can be put back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollback: Option<Box<Rollback>>,
    /// The operator made this key and added it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub generated: bool,
    /// The key is denied, or someone has asked for it to be revoked. It gets no overlap, and is handed to no other resource.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub revoke: bool,
}

impl KeyRecord {
    pub(crate) fn is(&self, account: &Account, fingerprint: &str) -> bool {
        self.fingerprint == fingerprint && self.account.is(account)
    }

    /// Names this one placing of the key, so that an annotation left behind can never mean a later one.
    pub(crate) fn handle(&self) -> String {
        digest([&self.fingerprint, &self.account.url, &format!("{:?} {:?}", self.account.user_id, self.key_id)])
    }

    /// Whether the key was in GitLab, and ours, when we last looked.
    pub(crate) fn is_in_place(&self) -> bool {
        self.key_id.is_some() && self.rollback.is_none() && self.state != RecordState::Standby
    }

    /// Whether this is the very key with that id and time, by whichever address it was seen.
    pub(crate) fn is_same_row(&self, key_id: Option<i64>, created_at: Option<Timestamp>) -> bool {
        key_id.is_some() && self.key_id == key_id && self.created_at == created_at
    }

    /// Takes note that the account holds `key`. A new id ends a replacement, and answers one open add.
    pub(crate) fn confirm(&mut self, key: &RegisteredKey) {
        let is_new = self.key_id != Some(key.id);
        self.set_row(Some(key.id), key.created_at);
        self.set_subkeys(&key.key);
        if is_new {
            self.end_replacement();
            self.added_at = self.open_adds.last().copied();
            self.open_adds.drain(..self.open_adds.len().min(1));
        }
    }

    /// Sets the key's id and creation time in GitLab. A new id clears the times of our writes, which were about the old
    /// one.
    pub(crate) fn set_row(&mut self, key_id: Option<i64>, created_at: Option<Timestamp>) {
        if self.key_id != key_id {
            self.added_at = None;
            self.removed_at = None;
            self.taken_back_at = None;
        }
        self.key_id = key_id;
        self.created_at = created_at;
    }

    pub(crate) fn set_subkeys(&mut self, key: &PublicKey) {
        let subkeys = key.certificate.iter().flat_map(|certificate| certificate.subkey_fingerprints());
        self.subkeys = subkeys.take(MAX_SUBKEYS).map(Into::into).collect();
    }

    /// The key's fingerprint, and then those of its subkeys.
    pub(crate) fn fingerprints(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&self.fingerprint).chain(&self.subkeys).map(String::as_str)
    }

    /// GitLab has answered the latest of the open adds with `key`.
    pub(crate) fn mark_added(&mut self, key: &RegisteredKey, now: Timestamp) {
        self.close_add();
        self.end_replacement();
        self.set_row(Some(key.id), key.created_at);
        self.set_subkeys(&key.key);
        self.added_at = Some(now);
    }

    /// A read has shown the key, so a later read that lacks it is no longer taken for lag.
    pub(crate) fn mark_seen(&mut self) {
        self.added_at = None;
    }

    /// GitLab has answered our removal of the key.
    pub(crate) fn mark_removed(&mut self, now: Timestamp) {
        self.added_at = None;
        self.removed_at = Some(now);
    }

    /// The key is on the account after all, so a read that shows it is no longer taken for lag.
    pub(crate) fn mark_not_removed(&mut self) {
        self.removed_at = None;
    }

    /// This resource wants the key and manages it, even if it was to be revoked before.
    pub(crate) fn manage(&mut self) {
        self.state = RecordState::Managed;
        self.revoke = false;
    }

    /// Another resource manages the key, and this one takes it over when that one lets go.
    pub(crate) fn stand_by(&mut self) {
        self.state = RecordState::Standby;
        self.spec_digest = None;
        self.rollback = None;
    }

    /// Stands by for a key that another resource has just added or removed, and so distrusts the same reads.
    pub(crate) fn stand_by_after_write(&mut self, theirs: &Self) {
        self.state = RecordState::Standby;
        self.set_row(theirs.key_id, theirs.created_at);
        self.added_at = theirs.added_at;
        self.removed_at = theirs.removed_at;
    }

    /// This resource no longer wants the key.
    pub(crate) fn begin_removal(&mut self) {
        self.state = RecordState::Removing;
        self.spec_digest = None;
    }

    /// The key stays where it is, since the replacement or move that would have removed it has failed.
    pub(crate) fn cancel_removal(&mut self) {
        self.state = RecordState::Managed;
    }

    /// This resource may no longer claim the key, so it will only remove it, and never put it back.
    pub(crate) fn drop_claim(&mut self) {
        self.state = RecordState::Removing;
        self.rollback = None;
    }

    pub(crate) fn mark_for_revocation(&mut self) {
        self.revoke = true;
        self.state = RecordState::Removing;
        self.spec_digest = None;
        self.rollback = None;
    }

    /// The key is about to be added, and matches no spec until a read has shown it.
    pub(crate) fn prepare_add(&mut self, is_generated: bool) {
        self.manage();
        self.spec_digest = None;
        self.generated = is_generated;
    }

    /// An add is about to be sent, which GitLab may carry out even if it never answers.
    pub(crate) fn open_add(&mut self, now: Timestamp) {
        self.open_adds.push(now);
        self.open_adds.drain(..self.open_adds.len().saturating_sub(MAX_OPEN_ADDS));
    }

    /// The latest add is no longer awaited.
    pub(crate) fn close_add(&mut self) {
        self.open_adds.pop();
    }

    /// The key, which a read has just shown, is about to be removed and added anew.
    pub(crate) fn begin_replacement(&mut self, rollback: Rollback) {
        self.mark_seen();
        self.rollback = Some(Box::new(rollback));
    }

    /// The key no longer has to be put back as it was.
    pub(crate) fn end_replacement(&mut self) {
        self.rollback = None;
    }

    /// A replacement has removed the key, and GitLab refuses to take it back.
    pub(crate) fn mark_lost(&mut self) {
        self.set_row(None, None);
        self.end_replacement();
    }
}
/// A GitLab account, and the way to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Account {
    /// The connection that reaches the account.
    pub connection_ref: ConnectionRef,
    /// The address of the instance.
    #[schemars(length(max = 8192))]
    pub url: String,
    /// The account's id; absent if the token may not read who owns it.
    #[serde(rename = "userID", skip_serializing_if = "Option::is_none")]
    pub user_id: Option<i64>,
    /// The account's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub username: Option<String>,
    /// Stands in for userID when that cannot be read: 64 bits of a hash of the token.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub token_digest: Option<String>,
}

impl Account {
    /// Whether both are one account, whichever connection reaches it.
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.url == other.url && self.user_id == other.user_id && self.token_digest == other.token_digest
    }

    /// Whether both have the same username. A name that is not known matches any.
    pub(crate) fn has_name_of(&self, other: &Self) -> bool {
        let names = self.username.as_ref().zip(other.username.as_ref());
        names.is_none_or(|(own, other)| own.eq_ignore_ascii_case(other))
    }

    pub(crate) fn id(&self) -> AccountId {
        AccountId { url: self.url.clone(), user_id: self.user_id, token_digest: self.token_digest.clone() }
    }

    /// The account as a message names it.
    pub(crate) fn describe(&self) -> String {
        match (&self.username, self.user_id) {
            (Some(name), _) => format!("the account {name}"),
            (None, Some(id)) => format!("the account with id {id}"),
            (None, None) => "the token's own account".into(),
        }
    }
}

/// What tells one account from another, as [`Account::is`] compares it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct AccountId {
    url: String,
    user_id: Option<i64>,
    token_digest: Option<String>,
}

/// How a resource stands to a key on its record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum RecordState {
    #[default]
    Managed,
    Standby,
    Removing,
}

/// A key as GitLab held it before a replacement.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Rollback {
    /// When the replacement began.
    pub since: Timestamp,
    /// The public key.
    #[schemars(length(max = 1_048_576))]
    pub key: String,
    /// The title.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub title: Option<String>,
    /// The usage type.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub usage_type: Option<String>,
    /// The expiry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
}

/// A replacement that GitLab refused.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RefusedChange {
    /// A digest of the change.
    #[schemars(length(max = 64))]
    pub digest: String,
    /// The reason to report.
    #[schemars(with = "String", length(max = 64))]
    pub reason: Reason,
    /// The message to report.
    #[schemars(length(max = MAX_MESSAGE))]
    pub message: String,
}
