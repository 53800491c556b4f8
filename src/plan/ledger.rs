//! Edits of the record that a resource keeps of its keys.

use jiff::Timestamp;

use crate::api::{Account, KeyRecord, Ledger, MAX_OPEN_ADDS, RecordState, names::digest};
use crate::keys::RegisteredKey;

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
        let (account, fingerprint) = (blank.account.clone(), blank.fingerprint.clone());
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

    pub(crate) fn note_repair(&mut self, now: Timestamp) {
        self.repairs.push(now);
        self.repairs.drain(..self.repairs.len().saturating_sub(super::place::MAX_REPAIRS));
    }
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
    pub(super) fn is_same_row(&self, key_id: Option<i64>, created_at: Option<Timestamp>) -> bool {
        key_id.is_some() && self.key_id == key_id && self.created_at == created_at
    }

    /// Takes note that the account holds `key`. A new id ends a replacement, and answers one open add.
    pub(crate) fn confirm(&mut self, key: &RegisteredKey) {
        if self.key_id != Some(key.id) {
            self.rollback = None;
            self.open_adds.drain(..self.open_adds.len().min(1));
        }
        (self.key_id, self.created_at) = (Some(key.id), key.created_at);
    }

    pub(crate) fn open_add(&mut self, now: Timestamp) {
        self.open_adds.push(now);
        self.open_adds.drain(..self.open_adds.len().saturating_sub(MAX_OPEN_ADDS));
    }
}
