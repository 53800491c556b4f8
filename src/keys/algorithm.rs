//! Names a key's algorithm and size, in the same words for SSH and OpenPGP.

use pgp::crypto::ecc_curve::ECCCurve;
use pgp::ser::Serialize;
use pgp::types::PublicParams;
use ssh_key::public::{EcdsaPublicKey, KeyData};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Algorithm {
    pub family: Family,
    /// The size of the modulus or of the curve.
    pub bits: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Rsa,
    Dsa,
    Ecdsa,
    Ed25519,
    Ed448,
    /// This and `Ed25519Sk` are kept on a hardware security key.
    EcdsaSk,
    Ed25519Sk,
}

impl Family {
    /// As `ssh-keygen -t` spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rsa => "rsa",
            Self::Dsa => "dsa",
            Self::Ecdsa => "ecdsa",
            Self::Ed25519 => "ed25519",
            Self::Ed448 => "ed448",
            Self::EcdsaSk => "ecdsa-sk",
            Self::Ed25519Sk => "ed25519-sk",
        }
    }
}

impl Algorithm {
    pub(super) fn weakness(self) -> Option<String> {
        match self.family {
            Family::Rsa if self.bits < 2048 => Some(format!("RSA with {} bits is weak", self.bits)),
            Family::Dsa => Some("DSA is weak".into()),
            _ => None,
        }
    }

    pub(super) fn of_ssh(key: &KeyData) -> Option<Self> {
        let (family, bits) = match key {
            KeyData::Rsa(rsa) => (Family::Rsa, bit_length(rsa.n().as_bytes())?),
            KeyData::Dsa(dsa) => (Family::Dsa, bit_length(dsa.p().as_bytes())?),
            KeyData::Ecdsa(EcdsaPublicKey::NistP256(_)) => (Family::Ecdsa, 256),
            KeyData::Ecdsa(EcdsaPublicKey::NistP384(_)) => (Family::Ecdsa, 384),
            KeyData::Ecdsa(EcdsaPublicKey::NistP521(_)) => (Family::Ecdsa, 521),
            KeyData::Ed25519(_) => (Family::Ed25519, 256),
            KeyData::SkEcdsaSha2NistP256(_) => (Family::EcdsaSk, 256),
            KeyData::SkEd25519(_) => (Family::Ed25519Sk, 256),
            _ => return None,
        };
        Some(Self { family, bits })
    }

    pub(super) fn of_openpgp(params: &PublicParams) -> Option<Self> {
        let (family, bits) = match params {
            PublicParams::RSA(_) => (Family::Rsa, modulus_bits(params)?),
            PublicParams::DSA(_) => (Family::Dsa, modulus_bits(params)?),
            PublicParams::ECDSA(ecdsa) if ecdsa.curve().nbits() > 0 => (Family::Ecdsa, ecdsa.curve().nbits()),
            PublicParams::EdDSALegacy(eddsa) if eddsa.curve() == ECCCurve::Ed25519Legacy => (Family::Ed25519, 256),
            PublicParams::Ed25519(_) => (Family::Ed25519, 256),
            PublicParams::Ed448(_) => (Family::Ed448, 448),
            _ => return None,
        };
        Some(Self { family, bits })
    }
}

/// OpenPGP writes the modulus first, and begins each number with its length in bits.
fn modulus_bits(params: &PublicParams) -> Option<u16> {
    Some(u16::from_be_bytes(*params.to_bytes().ok()?.first_chunk()?))
}

/// SSH puts a zero byte before a number whose top bit is set.
fn bit_length(big_endian: &[u8]) -> Option<u16> {
    let unused = big_endian.first()?.leading_zeros() as usize;
    (big_endian.len() * 8 - unused).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `ssh-keygen` no longer makes DSA keys.
    #[test]
    fn an_ssh_dsa_key_has_the_size_of_its_modulus() {
        let modulus = [&[0][..], &[0xFF; 128]].concat();
        let mut bytes = Vec::new();
        for field in [&b"ssh-dss"[..], &modulus, &[0x7F; 20], &[2], &[3]] {
            bytes.extend((field.len() as u32).to_be_bytes());
            bytes.extend(field);
        }
        let key = ssh_key::PublicKey::from_bytes(&bytes).unwrap();
        assert_eq!(Algorithm::of_ssh(key.key_data()), Some(Algorithm { family: Family::Dsa, bits: 1024 }));
    }

    #[test]
    fn a_numbers_size_is_counted_in_bits_without_its_padding() {
        assert_eq!(bit_length(&[0x00, 0x80, 0x00]), Some(16));
        assert_eq!(bit_length(&[0x7F, 0x00]), Some(15));
        assert_eq!(bit_length(&[]), None);
    }
}
