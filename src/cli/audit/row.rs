//! What an audit tells of one key. The key's own text is dropped, so that a large instance fits in memory.

use jiff::Timestamp;
use serde::{Serialize, Serializer};

use crate::api::time::whole_seconds;
use crate::api::view::KeyCollection;
use crate::cli::remote::RemoteAccount;
use crate::keys::RegisteredKey;
use crate::plan::audit::{LastUse, Violation};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Row {
    /// Absent for the owner of a token that may not ask who that is.
    pub username: Option<String>,
    pub state: Option<String>,
    pub kind: &'static str,
    pub id: i64,
    /// Absent if we cannot parse the key.
    pub fingerprint: Option<String>,
    pub algorithm: Option<&'static str>,
    pub bits: Option<u16>,
    pub title: Option<String>,
    pub usage: Option<String>,
    pub created_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    #[serde(serialize_with = "serialize_last_use")]
    pub last_used_at: LastUse,
    #[serde(serialize_with = "serialize_violations")]
    pub violations: Vec<Violation>,
}

pub const SSH: &str = "ssh";
pub const GPG: &str = "gpg";

impl Row {
    pub fn new(account: &RemoteAccount, kind: KeyCollection, key: RegisteredKey, violations: Vec<Violation>) -> Self {
        let user = account.user.as_ref();
        Self {
            username: user.map(|user| user.username.clone()),
            state: user.and_then(|user| user.state.clone()),
            kind: match kind {
                KeyCollection::Ssh => SSH,
                KeyCollection::Gpg => GPG,
            },
            id: key.id,
            algorithm: key.key.algorithm.map(|algorithm| algorithm.family.name()),
            bits: key.key.algorithm.map(|algorithm| algorithm.bits),
            created_at: key.created_at.map(whole_seconds),
            expires_at: key.expiry(),
            last_used_at: LastUse::of(&key),
            fingerprint: if key.is_readable() { Some(key.key.fingerprint) } else { None },
            title: key.title,
            usage: key.usage,
            violations,
        }
    }
}

pub fn last_use_text(last_use: LastUse) -> String {
    match last_use {
        LastUse::At(time) => time.to_string(),
        LastUse::Never => "never".into(),
        LastUse::Unknown => "unknown".into(),
    }
}

/// The value as text, which is empty if there is none.
pub fn or_blank(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn serialize_last_use<S: Serializer>(last_use: &LastUse, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&last_use_text(*last_use))
}

fn serialize_violations<S: Serializer>(violations: &[Violation], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(violations.iter().map(|violation| violation.name()))
}
