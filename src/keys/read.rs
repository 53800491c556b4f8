//! Picks the reader for a value.

use super::{KeyError, Kind, Origin, PublicKey, armor, is_private, openpgp, ssh, text};

/// Reads a key in any form that people bring it in. No error quotes the input.
pub fn read_public_key(kind: Kind, bytes: &[u8], origin: Origin) -> Result<PublicKey, KeyError> {
    let key = parse(kind, bytes, origin)?;
    match &key.certificate {
        Some(certificate) if certificate.revoked => Err(KeyError::Revoked),
        // Armor adds a third, and we must be able to read the key back from GitLab.
        _ if key.text.len() > kind.size_limit() => Err(KeyError::TooLarge { kib: kind.size_limit() / 1024 }),
        _ => Ok(key),
    }
}

pub(super) fn parse(kind: Kind, bytes: &[u8], origin: Origin) -> Result<PublicKey, KeyError> {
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
