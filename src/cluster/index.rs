//! Finds objects by what they refer to, so that no event or pass scans them all.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash, RandomState};

/// Keeps keyed 64-bit hashes rather than the tags themselves, which would double its size.
pub struct Index<T> {
    hasher: RandomState,
    entries: BTreeMap<(u64, u64), T>,
}

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self { hasher: RandomState::new(), entries: BTreeMap::new() }
    }
}

impl<T: Clone + Hash> Index<T> {
    pub fn retag<Tag: Hash + PartialEq>(&mut self, id: &T, old: &[Tag], new: &[Tag]) {
        let hash = self.hasher.hash_one(id);
        for tag in old.iter().filter(|tag| !new.contains(tag)) {
            self.entries.remove(&(self.hasher.hash_one(tag), hash));
        }
        for tag in new.iter().filter(|tag| !old.contains(tag)) {
            self.entries.insert((self.hasher.hash_one(tag), hash), id.clone());
        }
    }

    pub fn find<Tag: Hash>(&self, tag: &Tag) -> impl Iterator<Item = &T> + use<'_, T, Tag> {
        let hash = self.hasher.hash_one(tag);
        self.entries.range((hash, 0)..=(hash, u64::MAX)).map(|(_, id)| id)
    }
}
