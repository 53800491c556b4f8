//! A key as a policy reports it, and when two such findings are the same.

use crate::api::time::whole_seconds;
use crate::api::view::{KeyCollection, PolicyRules};
use crate::api::{KeyKind, UndeclaredKey};
use crate::keys::RegisteredKey;
use crate::keys::text::one_line;

/// A key as a policy's status lists it.
pub fn finding(username: &str, kind: KeyCollection, key: &RegisteredKey) -> UndeclaredKey {
    UndeclaredKey {
        username: username.into(),
        kind: KeyKind::of(kind),
        key_id: key.id,
        fingerprint: key.is_readable().then(|| key.key.fingerprint.clone()),
        title: key.title.as_deref().map(|title| one_line(title, 255)),
        created_at: key.created_at.map(whole_seconds),
        last_used_at: key.last_used_at,
        ..UndeclaredKey::default()
    }
}

pub fn is_allowed(rules: &PolicyRules, fingerprint: Option<&str>) -> bool {
    fingerprint.is_some_and(|fingerprint| rules.allowed.contains(fingerprint))
}

/// Compares by fingerprint where there is one, so that adding a key anew does not win it another grace period.
pub fn is_same_key(one: &UndeclaredKey, other: &UndeclaredKey) -> bool {
    let is_on_same_list = one.username == other.username && one.kind == other.kind;
    let has_same_id = one.key_id == other.key_id && one.created_at == other.created_at;
    is_on_same_list && one.fingerprint == other.fingerprint && (one.fingerprint.is_some() || has_same_id)
}

/// Whether it is the same key, and has not been added anew.
pub fn is_same_row(one: &UndeclaredKey, other: &UndeclaredKey) -> bool {
    is_same_key(one, other) && one.key_id == other.key_id && one.created_at == other.created_at
}
