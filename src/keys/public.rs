//! A public key, once it has been read.

use jiff::{SignedDuration, Timestamp};

use super::text::visible_address;
use super::{Algorithm, KeyError};

/// A key that seems only a little ahead of our clock may not be ahead of GitLab's.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_hours(1);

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
    /// How long the key can sign without its subkeys.
    pub signing: Signing,
    /// The subkeys whose signatures GnuPG takes, each during its own lifetime.
    pub signing_subkeys: Vec<SigningSubkey>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SigningSubkey {
    pub fingerprint: String,
    pub algorithm: Option<Algorithm>,
    pub created_at: Timestamp,
    pub signing: Signing,
}

/// How long some part of a key can sign, leaving aside the expiry of the whole key. A later variant lasts longer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Signing {
    Never,
    /// The primary key cannot sign, and the last subkey that can expires then.
    Until(Timestamp),
    #[default]
    Unlimited,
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

/// GnuPG uses no key or subkey before the time at which it claims to have been made.
fn is_in_future(created_at: Timestamp, now: Timestamp) -> bool {
    created_at.duration_since(now) > CLOCK_TOLERANCE
}

/// The address in a user id, which is either `Name <address>` or an address alone. It is made safe to show.
fn address_in(user_id: &str) -> Option<String> {
    let bracketed = user_id.rsplit_once('<').and_then(|(_, rest)| rest.split_once('>'));
    let address = visible_address(bracketed.map_or(user_id, |(address, _)| address));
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

    /// When the whole key expires. GitLab takes no key after that.
    pub fn expires_at(&self) -> Option<Timestamp> {
        self.certificate.as_ref()?.expires_at
    }

    pub fn signing(&self, now: Timestamp) -> Signing {
        let Some(certificate) = &self.certificate else { return Signing::Unlimited };
        let begun = certificate.signing_subkeys.iter().filter(|subkey| !is_in_future(subkey.created_at, now));
        begun.map(|subkey| subkey.signing).fold(certificate.signing, Signing::max)
    }

    fn signing_subkeys(&self) -> &[SigningSubkey] {
        self.certificate.as_ref().map_or(&[], |certificate| &certificate.signing_subkeys)
    }

    /// The weakness of the key itself, and that of each signing subkey that has not expired.
    pub fn weaknesses_at(&self, now: Timestamp) -> Vec<String> {
        let mut weaknesses = Vec::from_iter(self.weakness.clone());
        for subkey in self.signing_subkeys() {
            if let Some(weakness) = subkey.algorithm.and_then(Algorithm::weakness)
                && subkey.signing > Signing::Until(now)
            {
                weaknesses.push(format!("in the signing subkey {}, {weakness}", subkey.fingerprint));
            }
        }
        weaknesses
    }

    /// When the last signing subkey expires, if the key can sign no longer then and yet has not expired itself.
    /// Such a key still belongs in GitLab, so this time is for warnings only.
    pub fn signing_ends_at(&self, now: Timestamp) -> Option<Timestamp> {
        match self.signing(now) {
            Signing::Until(end) if self.expires_at().is_none_or(|expiry| end < expiry) => Some(end),
            _ => None,
        }
    }

    /// The key's own cautions, and those that depend on the time.
    pub fn cautions_at(&self, now: Timestamp) -> Vec<String> {
        let mut cautions = self.cautions.clone();
        if let Some(certificate) = &self.certificate
            && is_in_future(certificate.created_at, now)
        {
            cautions.push(format!(
                "the key is dated {}, and GnuPG, which GitLab uses, refuses it until then; make a new key on a \
                 machine whose clock is right",
                certificate.created_at
            ));
        }
        for subkey in self.signing_subkeys() {
            if is_in_future(subkey.created_at, now) {
                cautions.push(format!(
                    "the signing subkey {} is dated {}, and cannot sign until then; replace it on a machine whose \
                     clock is right",
                    subkey.fingerprint, subkey.created_at
                ));
            }
        }
        if self.signing(now) == Signing::Never {
            cautions.push(
                "no part of the key can sign; add a subkey with `gpg --quick-add-key FINGERPRINT ed25519 sign`, and \
                 export the key again"
                    .into(),
            );
        } else if let Some(end) = self.signing_ends_at(now)
            && end <= now
        {
            cautions.push(format!(
                "no part of the key can sign since its last signing subkey expired at {end}; extend that subkey or \
                 add another, and export the key again"
            ));
        }
        cautions
    }
}
