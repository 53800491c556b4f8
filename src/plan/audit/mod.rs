//! Judges a key by the rules of an audit.

#[cfg(test)]
mod tests;

use std::time::Duration;

use jiff::Timestamp;

use crate::api::time::{LATEST, before};
use crate::api::view::{Fingerprints, KeyCollection};
use crate::keys::{Family, RegisteredKey};

/// A rule that is not set passes every key.
#[derive(Clone, Debug, Default)]
pub struct Rules {
    pub min_rsa_bits: Option<u16>,
    pub max_age: Option<Duration>,
    pub max_unused: Option<Duration>,
    pub requires_expiry: bool,
    pub denied: Option<Fingerprints>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    Denied,
    Weak,
    Old,
    Unused,
    NoExpiry,
    /// A rule needs to look into the key, and we cannot parse it. It might be the very key that is sought.
    Unreadable,
}

impl Violation {
    pub fn name(self) -> &'static str {
        match self {
            Self::Denied => "denied",
            Self::Weak => "weak",
            Self::Old => "old",
            Self::Unused => "unused",
            Self::NoExpiry => "noExpiry",
            Self::Unreadable => "unreadable",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LastUse {
    At(Timestamp),
    Never,
    Unknown,
}

impl LastUse {
    pub fn of(key: &RegisteredKey) -> Self {
        // GitLab records only authentication, so it has nothing to say of a key that may only sign.
        let only_signs = key.usage.as_deref() == Some("signing");
        match key.last_used_at {
            Some(time) => Self::At(time),
            None if key.shows_last_use && !only_signs => Self::Never,
            None => Self::Unknown,
        }
    }
}

impl Rules {
    /// The violations that these rules can find, in the order in which a key lists them.
    pub fn possible_violations(&self) -> Vec<Violation> {
        let all = [
            (Violation::Denied, self.denied.is_some()),
            (Violation::Weak, self.min_rsa_bits.is_some()),
            (Violation::Old, self.max_age.is_some()),
            (Violation::Unused, self.max_unused.is_some()),
            (Violation::NoExpiry, self.requires_expiry),
            (Violation::Unreadable, self.look_into(KeyCollection::Gpg)),
        ];
        all.into_iter().filter(|(_, is_set)| *is_set).map(|(violation, _)| violation).collect()
    }

    pub fn violations(&self, kind: KeyCollection, key: &RegisteredKey, now: Timestamp) -> Vec<Violation> {
        let mut violations = self.possible_violations();
        violations.retain(|violation| match violation {
            Violation::Denied => self.denied.as_ref().is_some_and(|denied| denied.names_part_of(&key.key)),
            Violation::Weak => self.min_rsa_bits.is_some_and(|least| is_weak(key, least)),
            Violation::Old => is_longer_ago(key.created_at, self.max_age, now),
            Violation::Unused => is_longer_ago(idle_since(key), self.max_unused, now),
            Violation::NoExpiry => lacks_expiry(kind, key),
            Violation::Unreadable => !key.is_readable() && self.look_into(kind),
        });
        violations
    }

    /// Whether a rule needs more of such a key than GitLab lists beside it. A GPG key carries its own expiry.
    fn look_into(&self, kind: KeyCollection) -> bool {
        self.denied.is_some() || self.min_rsa_bits.is_some() || (self.requires_expiry && kind == KeyCollection::Gpg)
    }
}

/// DSA is no stronger than RSA of the same size.
fn is_weak(key: &RegisteredKey, least_bits: u16) -> bool {
    let Some(algorithm) = key.key.algorithm else { return false };
    matches!(algorithm.family, Family::Rsa | Family::Dsa) && algorithm.bits < least_bits
}

fn idle_since(key: &RegisteredKey) -> Option<Timestamp> {
    match LastUse::of(key) {
        LastUse::At(time) => Some(time),
        LastUse::Never => key.created_at,
        LastUse::Unknown => None,
    }
}

fn is_longer_ago(time: Option<Timestamp>, limit: Option<Duration>, now: Timestamp) -> bool {
    time.zip(limit).is_some_and(|(time, limit)| time < before(now, limit))
}

fn lacks_expiry(kind: KeyCollection, key: &RegisteredKey) -> bool {
    if kind == KeyCollection::Gpg && !key.is_readable() {
        return false;
    }
    // People write the last day of 9999 for "never".
    key.expiry().is_none_or(|expiry| expiry >= LATEST)
}
