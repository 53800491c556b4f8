//! Reads, fingerprints and generates SSH and OpenPGP keys.

mod armor;
mod error;
mod generate;
mod openpgp;
mod registered;
mod ssh;
#[cfg(test)]
mod tests;
pub mod text;

use jiff::Timestamp;

pub use error::KeyError;
pub use generate::{KeyPair, Recipe};
pub use registered::{Draft, RegisteredKey};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    Ssh,
    Gpg,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Ssh, Self::Gpg];

    pub const fn size_limit(self) -> usize {
        match self {
            Self::Ssh => 16 * 1024,
            Self::Gpg => 512 * 1024,
        }
    }

    /// The kind of resource that declares such a key.
    pub fn resource(self) -> &'static str {
        match self {
            Self::Ssh => "UserSSHKey",
            Self::Gpg => "UserGPGKey",
        }
    }
}

/// Where a value comes from decides whether it may be a private key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Inline,
    Stored,
}

/// A public key, in the form to send to GitLab.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PublicKey {
    pub fingerprint: String,
    pub text: String,
    /// What an OpenPGP key says of itself.
    pub certificate: Option<Box<Certificate>>,
    /// Why an instance may refuse the key.
    pub weakness: Option<String>,
}

/// The parts of an OpenPGP key that can change while its fingerprint stays.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Certificate {
    pub expires_at: Option<Timestamp>,
    pub revoked: bool,
    /// Sorted, without the revoked ones.
    pub user_ids: Vec<String>,
    /// Sorted; each is a fingerprint with its expiry or revocation.
    pub subkeys: Vec<String>,
}

impl Certificate {
    pub fn emails(&self) -> Vec<String> {
        let address = |id: &String| {
            let address = id.rsplit_once('<').and_then(|(_, rest)| rest.split_once('>')).map_or(&**id, |(a, _)| a);
            (address.contains('@') && !address.contains(' ') && address.len() <= 254).then(|| address.to_owned())
        };
        let mut emails: Vec<String> = self.user_ids.iter().filter_map(address).collect();
        emails.sort();
        emails.dedup();
        emails
    }
}

impl PublicKey {
    /// Reads a key in any form that people bring it in. No error quotes the input.
    pub fn read(kind: Kind, bytes: &[u8], origin: Origin) -> Result<Self, KeyError> {
        let key = Self::parse(kind, bytes, origin)?;
        match &key.certificate {
            Some(certificate) if certificate.revoked => Err(KeyError::Revoked),
            // Armor adds a third, and we must be able to read the key back from GitLab.
            _ if key.text.len() > kind.size_limit() => Err(KeyError::TooLarge { kib: kind.size_limit() / 1024 }),
            _ => Ok(key),
        }
    }

    fn parse(kind: Kind, bytes: &[u8], origin: Origin) -> Result<Self, KeyError> {
        if bytes.len() > kind.size_limit() {
            return Err(KeyError::TooLarge { kib: kind.size_limit() / 1024 });
        }
        if armor::is_binary_key(bytes) {
            return match kind {
                Kind::Gpg => openpgp::read(bytes, origin),
                Kind::Ssh => Err(KeyError::GpgForSsh),
            };
        }
        let text = text::decode_lossy(bytes);
        if origin == Origin::Inline && is_private(&text) {
            return Err(KeyError::Private);
        }
        match kind {
            Kind::Ssh if text.contains("-----BEGIN PGP") => Err(KeyError::GpgForSsh),
            Kind::Ssh => ssh::read(&text),
            Kind::Gpg if !text.contains("-----BEGIN PGP") && ssh::read(&text).is_ok() => Err(KeyError::SshForGpg),
            Kind::Gpg => openpgp::read(&armor::unwrap(&text)?, origin),
        }
    }

    pub fn expires_at(&self) -> Option<Timestamp> {
        self.certificate.as_ref()?.expires_at
    }
}

/// One of these is in a private key of any format. The API server's rule is made from this list too.
pub const PRIVATE_MARKERS: [&str; 4] = ["PRIVATE KEY-", "PRIVATE KEY -", "PRIVATE KEY BLOCK", "PuTTY-User-Key-File"];

pub fn is_private(text: &str) -> bool {
    PRIVATE_MARKERS.iter().any(|mark| text.contains(mark))
}
