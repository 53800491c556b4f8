//! Works out what a key's self-signatures say: its user ids, subkeys, expiry and revocation.

use jiff::Timestamp;
use pgp::packet::{self, KeyFlags, Signature, SignatureType};
use pgp::types::{KeyDetails, Tag};

use super::components::{Components, Signed};
use super::subkey::Subkey;
use super::verify::{AsGnuPg, holds};
use crate::keys::{Certificate, KeyError, Signer, Signing};

/// Bounds the time spent on verifying.
const MAX_SELF_SIGNATURES: usize = 256;

#[derive(Default)]
pub struct VerifiedCertificate {
    pub certificate: Certificate,
    /// A subkey or a user id has no self-signature that verifies.
    pub has_dead_part: bool,
    pub cautions: Vec<String>,
}

pub fn verify_self_signatures(key: &Components) -> Result<VerifiedCertificate, KeyError> {
    let primary = &AsGnuPg(&key.primary);
    let mut verifier = SelfSignatureVerifier {
        primary,
        budget: MAX_SELF_SIGNATURES,
        has_doubtful_revocation: false,
        verified: VerifiedCertificate::default(),
    };

    let mut bindings = Vec::new();
    for Signed { part: id, signatures } in &key.users {
        match verifier.newest(signatures, |s| s.verify_certification(primary, Tag::UserId, id))? {
            None => verifier.verified.has_dead_part = true,
            Some(newest) if revokes(newest) => {}
            Some(binding) => {
                verifier.verified.certificate.user_ids.push(String::from_utf8_lossy(id.id()).into_owned());
                bindings.push(binding);
            }
        }
    }
    let revoked = verifier.newest(&key.revocations, |s| s.verify_key(primary))?.is_some();
    if bindings.is_empty() && !revoked {
        return Err(KeyError::NoUserId);
    }
    // As in GnuPG: a direct signature's expiry or flags win, and then those of the newest user id that has any.
    let direct = verifier.newest(&key.direct_signatures, |s| s.verify_key(primary))?;
    bindings.sort_by_key(|signature| std::cmp::Reverse(signed_at(signature)));
    let self_signatures: Vec<&Signature> = direct.into_iter().chain(bindings).collect();
    let expires_at = self_signatures.iter().find_map(|signature| expiry(primary, signature));
    let flags = self_signatures.iter().find_map(|signature| key_flags(signature));
    verifier.verified.certificate.signing = if can_sign(primary, flags) { Signing::Unlimited } else { Signing::Never };
    for subkey in &key.subkeys {
        verifier.take_subkey(subkey)?;
    }

    let mut verified = verifier.verified;
    if verifier.has_doubtful_revocation || !key.revocations.is_empty() {
        let caution = "the key carries a revocation that cannot be verified, so ask its owner whether it is revoked";
        verified.cautions.push(caution.into());
    }
    let certificate = &mut verified.certificate;
    certificate.user_ids.sort();
    certificate.user_ids.dedup();
    certificate.subkeys.sort();
    certificate.subkeys.dedup();
    certificate.created_at = Timestamp::from_second(primary.created_at().as_secs().into()).unwrap_or_default();
    certificate.expires_at = expires_at;
    certificate.revoked = revoked;
    Ok(verified)
}

struct SelfSignatureVerifier<'a> {
    primary: &'a AsGnuPg<'a, packet::PublicKey>,
    /// How many more signatures may be verified.
    budget: usize,
    has_doubtful_revocation: bool,
    verified: VerifiedCertificate,
}

impl SelfSignatureVerifier<'_> {
    fn take_subkey(&mut self, Signed { part: subkey, signatures }: &Signed<Subkey>) -> Result<(), KeyError> {
        let primary = self.primary;
        let Some(newest) = self.newest(signatures, |s| s.verify_subkey_binding(primary, subkey))? else {
            self.verified.has_dead_part = true;
            return Ok(());
        };
        let name = fingerprint(subkey);
        let certificate = &mut self.verified.certificate;
        if revokes(newest) {
            certificate.subkeys.push(format!("{name} revoked"));
            return Ok(());
        }
        // A valid revocation by the key itself would have counted above, so any that is left cannot be verified.
        self.has_doubtful_revocation |= signatures.iter().any(revokes);
        let expires_at = expiry(subkey, newest);
        certificate.subkeys.push(format!("{name} {}", expires_at.map_or("never".into(), |time| time.to_string())));
        if !can_sign(subkey, key_flags(newest)) {
            return Ok(());
        }
        if let Some(expires_at) = expires_at {
            certificate.expiring_signers.push(Signer { fingerprint: name, expires_at });
        }
        // GnuPG takes no signature from a subkey that has not in turn signed for the primary key.
        let Some(consent) = newest.embedded_signature() else { return Ok(()) };
        if let Some(subkey) = &subkey.parsed
            && !holds(consent.verify_primary_key_binding(&AsGnuPg(subkey), primary))
        {
            self.verified.has_dead_part = true;
            return Ok(());
        }
        certificate.signing = certificate.signing.max(expires_at.map_or(Signing::Unlimited, Signing::Until));
        Ok(())
    }

    /// The newest of `signatures` that the key itself made.
    fn newest<'s>(
        &mut self,
        signatures: &'s [Signature],
        verify: impl Fn(&Signature) -> pgp::errors::Result<()>,
    ) -> Result<Option<&'s Signature>, KeyError> {
        let id = self.primary.legacy_key_id();
        let fingerprint = self.primary.fingerprint();
        let mut own: Vec<&Signature> = signatures
            .iter()
            .filter(|s| s.issuer_key_id().contains(&&id) || s.issuer_fingerprint().contains(&&fingerprint))
            .collect();
        // In GnuPG, a later signature brings a revoked user id back, but not a revoked subkey.
        own.sort_by_key(|s| (s.typ() == Some(SignatureType::SubkeyRevocation), signed_at(s), revokes(s)));
        for signature in own.into_iter().rev() {
            self.budget = self.budget.checked_sub(1).ok_or(KeyError::TooManySignatures)?;
            if holds(verify(signature)) {
                return Ok(Some(signature));
            }
            self.has_doubtful_revocation |= revokes(signature);
        }
        Ok(None)
    }
}

pub fn fingerprint(key: &impl KeyDetails) -> String {
    key.fingerprint().as_bytes().iter().map(|byte| format!("{byte:02X}")).collect()
}

fn revokes(signature: &Signature) -> bool {
    matches!(signature.typ(), Some(SignatureType::CertRevocation | SignatureType::SubkeyRevocation))
}

fn key_flags(signature: &Signature) -> Option<KeyFlags> {
    Some(signature.key_flags()).filter(|flags| *flags != KeyFlags::default())
}

/// Without key flags, as GnuPG has it, a key may do whatever its algorithm can.
fn can_sign(key: &impl KeyDetails, flags: Option<KeyFlags>) -> bool {
    match flags {
        Some(flags) => flags.sign(),
        None => key.algorithm().can_sign(),
    }
}

fn signed_at(signature: &Signature) -> Option<u32> {
    signature.created().map(|time| time.as_secs())
}

fn expiry(key: &impl KeyDetails, signature: &Signature) -> Option<Timestamp> {
    let lifetime = signature.key_expiration_time()?.as_secs();
    if lifetime == 0 {
        return None;
    }
    let second = i64::from(key.created_at().as_secs()) + i64::from(lifetime);
    Timestamp::from_second(second).ok()
}
