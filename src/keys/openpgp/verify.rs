//! Verifies signatures as GnuPG does, where the library is stricter.

use pgp::crypto::hash::HashAlgorithm;
use pgp::crypto::public_key::PublicKeyAlgorithm;
use pgp::errors::{Error, Result};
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

#[derive(Debug)]
pub struct AsGnuPg<'a, K>(pub &'a K);

impl<K: VerifyingKey> VerifyingKey for AsGnuPg<'_, K> {
    fn verify(&self, hash: HashAlgorithm, digest: &[u8], signature: &SignatureBytes) -> Result<()> {
        match (self.public_params(), signature) {
            // Both S and its negation are valid, but the library takes only the lower, as Bitcoin does.
            (PublicParams::ECDSA(EcdsaPublicParams::Secp256k1 { .. }), SignatureBytes::Mpis(parts)) => {
                self.0.verify(hash, digest, &with_low_s(parts).unwrap_or_else(|| signature.clone()))
            }
            // EdDSA signs the digest as a message. The library needs the hash's name only to refuse a short one.
            (PublicParams::EdDSALegacy(_), _) if hash != HashAlgorithm::Md5 => {
                self.0.verify(HashAlgorithm::Sha512, digest, signature)
            }
            _ => self.0.verify(hash, digest, signature),
        }
    }
}

fn with_low_s(parts: &[Mpi]) -> Option<SignatureBytes> {
    let [r, s] = parts else { return None };
    let padded = |part: &Mpi| Some([&vec![0; 32_usize.checked_sub(part.len())?], part.as_ref()].concat());
    let signature = k256::ecdsa::Signature::from_slice(&[padded(r)?, padded(s)?].concat()).ok()?;
    Some(SignatureBytes::Mpis(vec![r.clone(), Mpi::from_slice(&signature.normalize_s()?.s().to_bytes())]))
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
