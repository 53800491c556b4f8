//! One account's keys of one kind as they were last read, with our own writes since.

use std::sync::Arc;
use std::time::Instant;

use crate::keys::RegisteredKey;

#[derive(Default)]
pub(super) struct Snapshot {
    pub read_at: Option<Instant>,
    /// No shift of its pages can have hidden a key.
    pub has_no_gaps: bool,
    /// How many reads have shown a change that was not ours.
    pub outside_changes: u32,
    /// Sorted by fingerprint, which is empty for each key that cannot be read.
    keys: Vec<Arc<RegisteredKey>>,
}

impl Snapshot {
    pub fn read_since(&self, not_before: Option<Instant>) -> Option<Instant> {
        self.read_at.filter(|read_at| Some(*read_at) >= not_before)
    }

    pub fn keys(&self) -> &[Arc<RegisteredKey>] {
        &self.keys
    }

    pub fn find(&self, fingerprint: &str) -> Option<&Arc<RegisteredKey>> {
        self.keys[self.range_of(fingerprint)].last()
    }

    pub fn has(&self, key: &RegisteredKey) -> bool {
        self.keys[self.range_of(&key.key.fingerprint)].iter().any(|known| known.id == key.id)
    }

    pub fn replace(&mut self, keys: Vec<RegisteredKey>, read_at: Instant) {
        if keys.len() != self.keys.len() || !keys.iter().all(|key| self.has(key)) {
            self.outside_changes = self.outside_changes.wrapping_add(1);
        }
        self.keys = keys.iter().map(compact).collect();
        self.keys.sort_by(|one, other| one.key.fingerprint.cmp(&other.key.fingerprint));
        (self.read_at, self.has_no_gaps) = (Some(read_at), false);
    }

    pub fn remember(&mut self, key: RegisteredKey) -> Arc<RegisteredKey> {
        self.forget(key.id, &key.key.fingerprint);
        let (same, key) = (self.range_of(&key.key.fingerprint), compact(&key));
        let replaced = if key.is_readable() { same } else { same.end..same.end };
        self.keys.reserve_exact(1);
        self.keys.splice(replaced, [key.clone()]);
        key
    }

    pub fn forget(&mut self, id: i64, fingerprint: &str) {
        if let Some(index) = self.range_of(fingerprint).find(|index| self.keys[*index].id == id) {
            self.keys.remove(index);
        }
    }

    fn range_of(&self, fingerprint: &str) -> std::ops::Range<usize> {
        let start = self.keys.partition_point(|key| *key.key.fingerprint < *fingerprint);
        start..self.keys.partition_point(|key| *key.key.fingerprint <= *fingerprint)
    }
}

/// A copy has none of the spare room that parsing leaves in texts and lists.
fn compact(key: &RegisteredKey) -> Arc<RegisteredKey> {
    Arc::new(key.clone())
}
