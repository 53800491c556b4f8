//! Verifies signatures as GnuPG does, where the library is stricter.

use ecdsa::signature::hazmat::PrehashVerifier;
use pgp::crypto::ecc_curve::ECCCurve;
use pgp::crypto::hash::HashAlgorithm;
use pgp::crypto::public_key::PublicKeyAlgorithm;
use pgp::errors::{Error, Result};
use pgp::packet::{Signature, SubpacketData};
use pgp::ser::Serialize;
use pgp::types::{
    EcdsaPublicParams, Fingerprint, KeyDetails, KeyId, KeyVersion, Mpi, PublicParams, SignatureBytes, Timestamp,
    VerifyingKey,
};

/// GnuPG, and so GitLab, knows curves and versions that the library cannot verify with. Those get the benefit of
/// the doubt, which for a revocation means that it counts.
pub fn holds(verdict: Result<()>) -> bool {
    matches!(verdict, Ok(()) | Err(Error::Unsupported { .. } | Error::Unimplemented { .. }))
}

/// Why GnuPG rejects `signature` even though it verifies, in words that follow "its self-signature".
pub fn rejection(signature: &Signature) -> Option<&'static str> {
    const KNOWN_NOTATIONS: [&[u8]; 2] = [b"pka-address@gnupg.org", b"preferred-email-encoding@pgp.com"];
    if signature.hash_alg() == Some(HashAlgorithm::Md5) {
        return Some("uses MD5");
    }
    for subpacket in signature.config()?.hashed_subpackets() {
        if let SubpacketData::Notation(notation) = &subpacket.data
            && subpacket.is_critical
            && !KNOWN_NOTATIONS.contains(&&notation.name[..])
        {
            return Some("has a critical notation");
        }
    }
    None
}

/// A key that accepts the signatures that GnuPG accepts.
#[derive(Debug)]
pub struct AsGnuPg<'a, K>(pub &'a K);

impl<K: VerifyingKey> VerifyingKey for AsGnuPg<'_, K> {
    fn verify(&self, hash: HashAlgorithm, digest: &[u8], signature: &SignatureBytes) -> Result<()> {
        match (self.public_params(), signature) {
            // Both S and its negation are valid, but the library takes only the lower, as Bitcoin does.
            (PublicParams::ECDSA(EcdsaPublicParams::Secp256k1 { .. }), SignatureBytes::Mpis(parts)) => {
                self.0.verify(hash, digest, &with_low_s(parts).unwrap_or_else(|| signature.clone()))
            }
            (PublicParams::ECDSA(EcdsaPublicParams::Unsupported { curve, opaque }), SignatureBytes::Mpis(parts)) => {
                match verify_brainpool(curve, opaque, digest, parts) {
                    Some(true) => Ok(()),
                    Some(false) => Err(std::io::Error::other("the signature does not verify").into()),
                    None => self.0.verify(hash, digest, signature),
                }
            }
            // EdDSA signs the digest as a message. The library needs the hash's name only to refuse a short one.
            (PublicParams::EdDSALegacy(_), _) if hash != HashAlgorithm::Md5 => {
                self.0.verify(HashAlgorithm::Sha512, digest, signature)
            }
            _ => self.0.verify(hash, digest, signature),
        }
    }
}

/// R and S side by side, each padded to `width` bytes.
fn fixed_width(parts: &[Mpi], width: usize) -> Option<Vec<u8>> {
    let [r, s] = parts else { return None };
    let padded = |part: &Mpi| Some([&vec![0; width.checked_sub(part.len())?], part.as_ref()].concat());
    Some([padded(r)?, padded(s)?].concat())
}

fn with_low_s(parts: &[Mpi]) -> Option<SignatureBytes> {
    let signature = k256::ecdsa::Signature::from_slice(&fixed_width(parts, 32)?).ok()?;
    let low_s = Mpi::from_slice(&signature.normalize_s()?.s().to_bytes());
    Some(SignatureBytes::Mpis(vec![parts[0].clone(), low_s]))
}

/// `None` for a curve that no library has. `point` begins with two bytes of length.
fn verify_brainpool(curve: &ECCCurve, point: &[u8], digest: &[u8], parts: &[Mpi]) -> Option<bool> {
    macro_rules! verify_on {
        ($curve:ty, $width:expr) => {{
            let key = point.get(2..).and_then(|point| ecdsa::VerifyingKey::<$curve>::from_sec1_bytes(point).ok());
            let signature = fixed_width(parts, $width).and_then(|bytes| ecdsa::Signature::from_slice(&bytes).ok());
            Some(key.zip(signature).is_some_and(|(key, signature)| key.verify_prehash(digest, &signature).is_ok()))
        }};
    }
    match curve {
        ECCCurve::BrainpoolP256r1 => verify_on!(bp256::BrainpoolP256r1, 32),
        ECCCurve::BrainpoolP384r1 => verify_on!(bp384::BrainpoolP384r1, 48),
        _ => None,
    }
}

/// Whether the signatures that `key` makes are on a curve that we cannot verify with.
pub fn is_unverifiable(key: &impl KeyDetails) -> bool {
    matches!(key.public_params(), PublicParams::ECDSA(EcdsaPublicParams::Unsupported { curve, .. })
        if ![ECCCurve::BrainpoolP256r1, ECCCurve::BrainpoolP384r1].contains(curve))
}

impl<K: KeyDetails> KeyDetails for AsGnuPg<'_, K> {
    fn version(&self) -> KeyVersion {
        self.0.version()
    }

    fn legacy_key_id(&self) -> KeyId {
        self.0.legacy_key_id()
    }

    fn fingerprint(&self) -> Fingerprint {
        self.0.fingerprint()
    }

    fn algorithm(&self) -> PublicKeyAlgorithm {
        self.0.algorithm()
    }

    fn created_at(&self) -> Timestamp {
        self.0.created_at()
    }

    fn legacy_v3_expiration_days(&self) -> Option<u16> {
        self.0.legacy_v3_expiration_days()
    }

    fn public_params(&self) -> &PublicParams {
        self.0.public_params()
    }
}

impl<K: Serialize> Serialize for AsGnuPg<'_, K> {
    fn to_writer<W: std::io::Write>(&self, writer: &mut W) -> Result<()> {
        self.0.to_writer(writer)
    }

    fn write_len(&self) -> usize {
        self.0.write_len()
    }
}
