//! Reads an OpenPGP key as GnuPG does, since that is what GitLab uses.

pub(super) mod armor;
mod certificate;
mod components;
pub(super) mod packets;
mod subkey;
mod verify;

use jiff::Timestamp;
use pgp::types::{KeyDetails, KeyVersion, Tag};

use self::armor::Checksum;
use self::certificate::fingerprint;
use self::components::Components;
use self::subkey::Subkey;
use super::public::ParsedKey;
use super::{Algorithm, KeyError, Origin, PublicKey};

pub(super) fn read_armored(text: &str, origin: Origin) -> Result<ParsedKey, KeyError> {
    let (bytes, checksum) = armor::unwrap(text)?;
    match read(&bytes, checksum, origin) {
        Err(error) if checksum == Checksum::Wrong && error != KeyError::Private => Err(KeyError::Checksum),
        result => result,
    }
}

pub(super) fn read(bytes: &[u8], checksum: Checksum, origin: Origin) -> Result<ParsedKey, KeyError> {
    let components = Components::parse(bytes, origin)?;
    let primary = &components.primary;
    let mut verified = certificate::verify_self_signatures(&components)?;
    let flaw = match checksum {
        Checksum::Wrong => Some(KeyError::Checksum),
        _ if primary.version() < KeyVersion::V4 => Some(KeyError::Version3),
        Checksum::Absent if verified.has_dead_part => Some(KeyError::DeadPart),
        Checksum::Absent | Checksum::Right => None,
    };
    // A right checksum shows that the key was exported so, and GnuPG then passes over the dead part.
    if verified.has_dead_part {
        verified.cautions.push("a subkey or user id of the key has no valid self-signature, and will not work".into());
    }
    if checksum == Checksum::Absent && verify::is_unverifiable(primary) {
        let caution = "signatures on this key's curve cannot be verified, and it has no checksum, so damage could go \
            unnoticed; export it with `gpg --armor --export ADDRESS`";
        verified.cautions.push(caution.into());
    }
    if primary.version() == KeyVersion::V6 {
        verified.cautions.push("this is a version 6 key, which GitLab may not read".into());
    } else if let Some(subkey) = components.subkeys.iter().find(|subkey| subkey.part.version() != KeyVersion::V4) {
        verified.cautions.push(format!(
            "the subkey {} is of version {}, which GnuPG 2.2 cannot read, so GitLab may refuse the whole key; export \
             only the other subkeys, with `gpg --armor --export 'FINGERPRINT!'` and a fingerprint for each",
            fingerprint(&subkey.part),
            u8::from(subkey.part.version())
        ));
    }
    let algorithm = Algorithm::of_openpgp(primary.public_params());
    let weakness = algorithm.and_then(Algorithm::weakness);
    let key = PublicKey {
        fingerprint: fingerprint(primary),
        text: armor::wrap(&components.public_bytes)?,
        algorithm,
        certificate: Some(Box::new(verified.certificate)),
        weakness,
        cautions: verified.cautions,
    };
    Ok(ParsedKey { key, flaw })
}

/// The text to send to GitLab: the key as it came, less its expired signing subkeys and their signatures.
pub fn text_to_publish(key: &PublicKey, now: Timestamp) -> String {
    let expired = key.certificate.as_ref().map(|certificate| certificate.expired_signers(now)).unwrap_or_default();
    if expired.is_empty() {
        return key.text.clone();
    }
    without_subkeys(&key.text, &expired).unwrap_or_else(|| key.text.clone())
}

fn without_subkeys(armored: &str, fingerprints: &[&str]) -> Option<String> {
    let (bytes, _) = armor::unwrap(armored).ok()?;
    let mut kept = Vec::new();
    let mut is_dropping = false;
    for packet in packets::split(&bytes)? {
        // Signatures and filler belong to the part before them, and stay or go with it.
        let begins_part = !matches!(packet.tag, Tag::Signature | Tag::Trust | Tag::Marker | Tag::Padding);
        if begins_part {
            is_dropping = packet.tag == Tag::PublicSubkey
                && Subkey::read(&packet).is_some_and(|subkey| fingerprints.contains(&&*fingerprint(&subkey)));
        }
        if !is_dropping {
            kept.extend_from_slice(packet.bytes);
        }
    }
    armor::wrap(&kept).ok()
}
