//! The fingerprints that a person lists in a spec or on a command line.

use std::collections::HashSet;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::Value;

use crate::keys::PublicKey;

/// A set of fingerprints, in the spelling that our readers give them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fingerprints(Arc<HashSet<String>>);

impl Fingerprints {
    /// `texts` are as `ssh-keygen -l` and `gpg` print them.
    pub fn read(texts: &[String]) -> Self {
        Self(Arc::new(texts.iter().map(|text| plain_fingerprint(text)).collect()))
    }

    /// The deny list in the spec of either kind of connection.
    pub fn denied_by(spec: &Value) -> Self {
        Self::read(&Vec::deserialize(&spec["deniedFingerprints"]).unwrap_or_default())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, fingerprint: &str) -> bool {
        self.0.contains(fingerprint)
    }

    /// Whether it has the fingerprint of `key` or of one of its subkeys. Git shows the subkey that signed a commit,
    /// so that is the fingerprint that people know a stolen key by.
    pub fn names_part_of(&self, key: &PublicKey) -> bool {
        let mut subkeys = key.certificate.iter().flat_map(|certificate| certificate.subkey_fingerprints());
        self.contains(&key.fingerprint) || subkeys.any(|fingerprint| self.contains(fingerprint))
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.0.is_subset(&other.0)
    }
}

fn plain_fingerprint(text: &str) -> String {
    if text.starts_with("SHA256:") {
        text.trim_end_matches('=').into()
    } else {
        text.trim_start_matches("0x").replace(' ', "").to_ascii_uppercase()
    }
}
