//! A public key, once it has been read.

use jiff::Timestamp;

use super::text::visible;
use super::{Algorithm, KeyError};

/// A public key, in the form to send to GitLab.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PublicKey {
    pub fingerprint: String,
    pub text: String,
    /// For an OpenPGP key, that of its primary key. Absent if we do not know the algorithm or its curve.
    pub algorithm: Option<Algorithm>,
    /// What an OpenPGP key says of itself.
    pub certificate: Option<Box<Certificate>>,
    /// Why an instance may refuse the key.
    pub weakness: Option<String>,
    /// What its owner should know, though the key can be used.
    pub cautions: Vec<String>,
}

/// A key that may be unfit to add. One that GitLab already lists must be recognised all the same.
pub(super) struct ParsedKey {
    pub key: PublicKey,
    pub flaw: Option<KeyError>,
}

/// The parts of an OpenPGP key that can change while its fingerprint stays.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Certificate {
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub revoked: bool,
    /// Sorted, without the revoked ones.
    pub user_ids: Vec<String>,
    /// Sorted; each is a fingerprint with its expiry or revocation.
    pub subkeys: Vec<String>,
    /// The subkeys that can sign, have an expiry, and are not revoked.
    pub expiring_signers: Vec<Signer>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signer {
    pub fingerprint: String,
    pub expires_at: Timestamp,
}

impl Certificate {
    /// The fingerprints of the expired signing subkeys, which must not be uploaded: when a key is added, GitLab
    /// verifies its subkeys' commits again, and those of an expired subkey then fail.
    pub fn expired_signers(&self, now: Timestamp) -> Vec<&str> {
        self.expiring_signers
            .iter()
            .filter(|signer| signer.expires_at <= now)
            .map(|signer| &*signer.fingerprint)
            .collect()
    }

    pub fn subkey_fingerprints(&self) -> impl Iterator<Item = &str> {
        self.subkeys.iter().filter_map(|subkey| subkey.split(' ').next())
    }

    pub fn subkeys_to_publish(&self, now: Timestamp) -> Vec<&String> {
        let expired = self.expired_signers(now);
        self.subkeys
            .iter()
            .filter(|subkey| !expired.iter().any(|fingerprint| subkey.starts_with(fingerprint)))
            .collect()
    }

    pub fn emails(&self) -> Vec<String> {
        let mut emails: Vec<String> = self.user_ids.iter().filter_map(|id| address_in(id)).collect();
        emails.sort();
        emails.dedup();
        emails
    }
}

/// The address in a user id, which is either `Name <address>` or an address alone. It is made safe to show.
fn address_in(user_id: &str) -> Option<String> {
    let bracketed = user_id.rsplit_once('<').and_then(|(_, rest)| rest.split_once('>'));
    let address = visible(bracketed.map_or(user_id, |(address, _)| address));
    let is_address = address.contains('@') && !address.contains(' ') && address.len() <= 254;
    is_address.then_some(address)
}

impl PublicKey {
    /// Says which subkeys are left out of an upload, if any are.
    pub fn note_on_expired_signers(&self, now: Timestamp) -> Option<String> {
        let expired = self.certificate.as_ref()?.expired_signers(now);
        if expired.is_empty() {
            return None;
        }
        Some(format!(
            "expired signing subkeys are left out of what is sent to GitLab, so that their commits stay verified: {}",
            expired.join(", ")
        ))
    }

    pub fn expires_at(&self) -> Option<Timestamp> {
        self.certificate.as_ref()?.expires_at
    }
}
