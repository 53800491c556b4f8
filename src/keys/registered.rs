//! Keys on their way to an account, and keys on one.

use jiff::Timestamp;

use super::openpgp::{armor, packets};
use super::public::ParsedKey;
use super::{KeyError, KeyFormat, Origin, PublicKey, read};

/// A key to add. Only SSH keys have the optional parts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Draft {
    pub text: String,
    pub title: Option<String>,
    pub usage: Option<String>,
    pub expires_at: Option<Timestamp>,
}

/// A key that an account holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RegisteredKey {
    pub id: i64,
    /// If the key cannot be read, this has an empty fingerprint and the text as it came.
    pub key: PublicKey,
    pub title: Option<String>,
    pub usage: Option<String>,
    /// The expiry set on the account; a GPG key carries its own.
    pub expires_at: Option<Timestamp>,
    pub created_at: Option<Timestamp>,
    pub last_used_at: Option<Timestamp>,
    /// Whether GitLab reports the last use of this key. If so, an absent `last_used_at` means never.
    pub shows_last_use: bool,
}

impl RegisteredKey {
    /// Reads a key as a server lists it. One that we cannot read is no reason to fail the list.
    pub fn read_text(format: KeyFormat, text: &str) -> PublicKey {
        // What follows an SSH key is its owner's display name, which could pass for anything.
        let text = match format {
            KeyFormat::Ssh => text.split_whitespace().take(2).collect::<Vec<_>>().join(" "),
            KeyFormat::Gpg => text.to_owned(),
        };
        let parsed = match read::parse(format, text.as_bytes(), Origin::Inline) {
            // GitLab accepts a block of several keys, and files it under the first.
            Err(KeyError::Several) if format == KeyFormat::Gpg => parse_first_of_several(&text),
            result => result.ok(),
        };
        match parsed {
            Some(parsed) => parsed.key,
            None => PublicKey { text, ..PublicKey::default() },
        }
    }

    pub fn is_readable(&self) -> bool {
        !self.key.fingerprint.is_empty()
    }

    pub fn expiry(&self) -> Option<Timestamp> {
        self.expires_at.or(self.key.expires_at())
    }
}

fn parse_first_of_several(armored: &str) -> Option<ParsedKey> {
    let (bytes, _) = armor::unwrap(armored).ok()?;
    read::parse(KeyFormat::Gpg, packets::first_key(&bytes)?, Origin::Inline).ok()
}

/// How a key leaves an account. Only a GPG key can be revoked, which also marks its commits as unverified.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemovalMethod {
    Delete,
    Revoke,
}

/// What a server has said to a removal that did not fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removed {
    Accepted,
    AlreadyGone,
}
