//! Reads an OpenPGP key, and works out its expiry and revocation, which the library leaves to us.

use std::panic::catch_unwind;

use jiff::Timestamp;
use pgp::composed::{Deserializable, SignedPublicKey, SignedSecretKey};
use pgp::crypto::public_key::PublicKeyAlgorithm;
use pgp::packet::{self, Packet, PacketParser, PacketTrait, Signature, SignatureType};
use pgp::ser::Serialize;
use pgp::types::{KeyDetails, PublicParams, Tag};

use super::{Certificate, KeyError, Origin, PublicKey, Signer, armor, packets};

/// Bounds the time spent on verifying.
const MAX_SELF_SIGNATURES: usize = 256;

pub fn read(bytes: &[u8], origin: Origin) -> Result<PublicKey, KeyError> {
    // Any user of an instance can put bytes in front of this parser, so its bugs must not stop the process.
    catch_unwind(|| {
        let Parsed { key, was_secret } = parse(bytes, origin)?;
        // A public key goes to GitLab as it came, so that nothing the library passes over is lost.
        let bytes = if was_secret { key.to_bytes().map_err(|_| KeyError::NotGpg)? } else { bytes.to_vec() };
        describe(&key, armor::wrap(&bytes)?)
    })
    .unwrap_or(Err(KeyError::NotGpg))
}

struct Parsed {
    key: SignedPublicKey,
    was_secret: bool,
}

fn parse(bytes: &[u8], origin: Origin) -> Result<Parsed, KeyError> {
    let mut packets = Vec::new();
    for packet in PacketParser::new(bytes) {
        let packet: Packet = packet.map_err(|_| KeyError::NotGpg)?;
        match packet.tag() {
            Tag::SecretKey | Tag::SecretSubkey if origin == Origin::Inline => return Err(KeyError::Private),
            Tag::PublicKey | Tag::SecretKey if !packets.is_empty() => return Err(KeyError::Several),
            Tag::PublicKey | Tag::SecretKey => packets.push(packet),
            Tag::Marker | Tag::Trust | Tag::Padding => {}
            Tag::Signature | Tag::UserId | Tag::UserAttribute | Tag::PublicSubkey | Tag::SecretSubkey
                if !packets.is_empty() =>
            {
                packets.push(packet);
            }
            // Compressed packets among them, which are thus never unpacked.
            _ => return Err(KeyError::NotGpg),
        }
    }
    let is_secret = packets.iter().any(|packet| matches!(packet.tag(), Tag::SecretKey | Tag::SecretSubkey));
    let packets = packets.into_iter().map(Ok).peekable();
    let key = if is_secret {
        SignedSecretKey::from_packets(packets).next().map(|key| key.map(|key| key.to_public_key()))
    } else {
        SignedPublicKey::from_packets(packets).next()
    };
    Ok(Parsed { key: key.and_then(Result::ok).ok_or(KeyError::NotGpg)?, was_secret: is_secret })
}

fn describe(key: &SignedPublicKey, text: String) -> Result<PublicKey, KeyError> {
    let weakness = match key.public_params() {
        modulus_and_exponent @ PublicParams::RSA(_) if modulus_and_exponent.write_len() < 256 => {
            Some("RSA with fewer than 2048 bits is weak".into())
        }
        _ => (key.algorithm() == PublicKeyAlgorithm::DSA).then(|| "DSA is weak".into()),
    };
    Ok(PublicKey { fingerprint: fingerprint(key), text, certificate: Some(Box::new(certificate(key)?)), weakness })
}

fn fingerprint(key: &impl KeyDetails) -> String {
    key.fingerprint().as_bytes().iter().map(|byte| format!("{byte:02X}")).collect()
}

fn certificate(key: &SignedPublicKey) -> Result<Certificate, KeyError> {
    let primary = &key.primary_key;
    let mut verifier = SelfSignatures { primary, budget: MAX_SELF_SIGNATURES };

    let mut user_ids = Vec::new();
    let mut bindings = Vec::new();
    for user in &key.details.users {
        let newest = verifier.newest(&user.signatures, |s| s.verify_certification(primary, Tag::UserId, &user.id))?;
        if let Some(binding) = newest.filter(|signature| signature.typ() != Some(SignatureType::CertRevocation)) {
            user_ids.push(String::from_utf8_lossy(user.id.id()).into_owned());
            bindings.push(binding);
        }
    }
    let revoked = verifier.newest(&key.details.revocation_signatures, |s| s.verify_key(primary))?.is_some();
    if user_ids.is_empty() && !revoked {
        return Err(KeyError::NoUserId);
    }
    // As in GnuPG: a direct signature's expiry wins, and then that of the newest user id that has one.
    let direct = verifier.newest(&key.details.direct_signatures, |s| s.verify_key(primary))?;
    bindings.sort_by_key(|signature| std::cmp::Reverse(signed_at(signature)));
    let expires_at = direct.into_iter().chain(bindings).find_map(|signature| expiry(primary, signature));

    let (mut subkeys, mut expiring_signers) = (Vec::new(), Vec::new());
    for subkey in &key.public_subkeys {
        if let Some(newest) = verifier.newest(&subkey.signatures, |s| s.verify_subkey_binding(primary, &subkey.key))? {
            let until = match expiry(&subkey.key, newest) {
                _ if newest.typ() == Some(SignatureType::SubkeyRevocation) => "revoked".into(),
                Some(time) => time.to_string(),
                None => "never".into(),
            };
            if let Some(expires_at) =
                expiry(&subkey.key, newest).filter(|_| until != "revoked" && can_sign(&subkey.key, newest))
            {
                expiring_signers.push(Signer { fingerprint: fingerprint(&subkey.key), expires_at });
            }
            subkeys.push(format!("{} {until}", fingerprint(&subkey.key)));
        }
    }
    for list in [&mut user_ids, &mut subkeys] {
        list.sort();
        list.dedup();
    }
    Ok(Certificate { expires_at, revoked, user_ids, subkeys, expiring_signers })
}

/// Without key flags, as GnuPG has it, a subkey may do whatever its algorithm can.
fn can_sign(subkey: &impl KeyDetails, binding: &Signature) -> bool {
    let flags = binding.key_flags();
    flags.sign() || (flags == Default::default() && subkey.algorithm().can_sign())
}

/// The text to send to GitLab: the key as it came, less its expired signing subkeys and their signatures.
pub fn text_to_publish(key: &PublicKey, now: Timestamp) -> String {
    let expired = key.certificate.as_ref().map(|certificate| certificate.expired_signers(now)).unwrap_or_default();
    let without_expired = || {
        let (bytes, mut kept, mut is_dropping) = (armor::unwrap(&key.text).ok()?, Vec::new(), false);
        for packet in packets::split(&bytes)? {
            if packet.tag != Tag::Signature && packet.tag != Tag::Trust {
                is_dropping = match PacketParser::new(packet.bytes).next() {
                    Some(Ok(Packet::PublicSubkey(subkey))) => expired.contains(&&*fingerprint(&subkey)),
                    _ => false,
                };
            }
            kept.extend_from_slice(if is_dropping { &[] } else { packet.bytes });
        }
        armor::wrap(&kept).ok()
    };
    (!expired.is_empty()).then(without_expired).flatten().unwrap_or_else(|| key.text.clone())
}

struct SelfSignatures<'a> {
    primary: &'a packet::PublicKey,
    budget: usize,
}

impl SelfSignatures<'_> {
    /// The newest of `signatures` that the key itself made.
    fn newest<'s>(
        &mut self,
        signatures: &'s [Signature],
        verify: impl Fn(&Signature) -> pgp::errors::Result<()>,
    ) -> Result<Option<&'s Signature>, KeyError> {
        let (id, fingerprint) = (self.primary.legacy_key_id(), self.primary.fingerprint());
        let mut own: Vec<&Signature> = signatures
            .iter()
            .filter(|s| s.issuer_key_id().contains(&&id) || s.issuer_fingerprint().contains(&&fingerprint))
            .collect();
        let revokes =
            |s: &Signature| matches!(s.typ(), Some(SignatureType::CertRevocation | SignatureType::SubkeyRevocation));
        own.sort_by_key(|signature| (signed_at(signature), revokes(signature)));
        for signature in own.into_iter().rev() {
            self.budget = self.budget.checked_sub(1).ok_or(KeyError::TooManySignatures)?;
            // GnuPG, and so GitLab, knows curves that the library cannot verify with.
            if matches!(verify(signature), Ok(()) | Err(pgp::errors::Error::Unsupported { .. })) {
                return Ok(Some(signature));
            }
        }
        Ok(None)
    }
}

fn signed_at(signature: &Signature) -> Option<u32> {
    signature.created().map(|time| time.as_secs())
}

fn expiry(key: &impl KeyDetails, signature: &Signature) -> Option<Timestamp> {
    let lifetime = signature.key_expiration_time()?.as_secs();
    let second = i64::from(key.created_at().as_secs()) + i64::from(lifetime);
    Timestamp::from_second(second).ok().filter(|_| lifetime > 0)
}
