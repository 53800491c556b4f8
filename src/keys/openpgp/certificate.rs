//! Works out what a key's self-signatures say: its user ids, subkeys, expiry and revocation.

use jiff::Timestamp;
use pgp::packet::{self, KeyFlags, Signature, SignatureType};
use pgp::types::{Fingerprint, KeyDetails, KeyId, Tag};

use super::components::{Components, Signed};
use super::subkey::Subkey;
use super::verify::{AsGnuPg, holds, rejection};
use crate::keys::{Algorithm, Certificate, KeyError, Signer, Signing, SigningSubkey};

/// Bounds the time spent on verifying.
const MAX_SELF_SIGNATURES: usize = 256;

const REJECTION_HELP: &str = "with no cert-digest-algo or cert-notation among the options of gpg";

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
        key_id: primary.legacy_key_id(),
        fingerprint: primary.fingerprint(),
        budget: MAX_SELF_SIGNATURES,
        has_doubtful_revocation: false,
        verified: VerifiedCertificate::default(),
    };

    let mut bindings = Vec::new();
    let mut rejections = Vec::new();
    for Signed { part: id, signatures } in &key.users {
        let verify = |s: &Signature| s.verify_certification(primary, Tag::UserId, id);
        match verifier.newest(signatures, verify)? {
            None => verifier.verified.has_dead_part = true,
            Some(newest) if revokes(newest) => {}
            Some(binding) => {
                verifier.verified.certificate.user_ids.push(String::from_utf8_lossy(id.id()).into_owned());
                bindings.push(binding);
                if let Err(cause) = verifier.used_by_gnupg(binding, signatures, verify) {
                    rejections.push(cause);
                }
            }
        }
    }
    let revoked = verifier.newest(&key.revocations, |s| s.verify_key(primary))?.is_some();
    if bindings.is_empty() && !revoked {
        return Err(KeyError::NoUserId);
    }
    if let Some(cause) = rejections.first() {
        let caution = if rejections.len() == bindings.len() {
            format!("GnuPG, which GitLab uses, refuses the key, since its self-signature {cause}; make a new key")
        } else {
            format!("GnuPG, which GitLab uses, ignores a user id, since its self-signature {cause}; add it again")
        };
        verifier.verified.cautions.push(format!("{caution}, {REJECTION_HELP}"));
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
    certificate.created_at = created_at(primary);
    certificate.expires_at = expires_at;
    certificate.revoked = revoked;
    Ok(verified)
}

struct SelfSignatureVerifier<'a> {
    primary: &'a AsGnuPg<'a, packet::PublicKey>,
    key_id: KeyId,
    fingerprint: Fingerprint,
    /// How many more signatures may be verified.
    budget: usize,
    has_doubtful_revocation: bool,
    verified: VerifiedCertificate,
}

impl SelfSignatureVerifier<'_> {
    fn take_subkey(&mut self, Signed { part: subkey, signatures }: &Signed<Subkey>) -> Result<(), KeyError> {
        let primary = self.primary;
        let verify = |s: &Signature| s.verify_subkey_binding(primary, subkey);
        let Some(newest) = self.newest(signatures, verify)? else {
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
            certificate.expiring_signers.push(Signer { fingerprint: name.clone(), expires_at });
        }
        // GnuPG takes no signature from a subkey that has not in turn signed for the primary key.
        let Some(consent) = newest.embedded_signature() else { return Ok(()) };
        if let Some(subkey) = &subkey.parsed
            && !holds(consent.verify_primary_key_binding(&AsGnuPg(subkey), primary))
        {
            self.verified.has_dead_part = true;
            return Ok(());
        }
        match self.used_by_gnupg(newest, signatures, verify) {
            Ok(binding) if can_sign(subkey, key_flags(binding)) => {
                self.verified.certificate.signing_subkeys.push(SigningSubkey {
                    fingerprint: name,
                    algorithm: Algorithm::of_openpgp(subkey.public_params()),
                    created_at: created_at(subkey),
                    signing: expiry(subkey, binding).map_or(Signing::Unlimited, Signing::Until),
                });
            }
            Ok(_) => {}
            Err(cause) => self.verified.cautions.push(format!(
                "GnuPG, which GitLab uses, ignores the signing subkey {name}, since its self-signature {cause}; \
                 replace that subkey, {REJECTION_HELP}"
            )),
        }
        Ok(())
    }

    /// The self-signature that GnuPG goes by, which is an older one if it rejects `newest`, or else why it has none.
    /// This is for warnings only: stored digests depend on `newest`, so a change there would have keys added again.
    fn used_by_gnupg<'s>(
        &self,
        newest: &'s Signature,
        signatures: &'s [Signature],
        verify: impl Fn(&Signature) -> pgp::errors::Result<()>,
    ) -> Result<&'s Signature, &'static str> {
        let Some(cause) = rejection(newest) else { return Ok(newest) };
        let accepted = signatures.iter().filter(|s| self.is_own(s) && rejection(s).is_none());
        // Only one is verified, so this needs no share of the budget.
        match accepted.max_by_key(|s| signed_at(s)) {
            Some(older) if !revokes(older) && holds(verify(older)) => Ok(older),
            _ => Err(cause),
        }
    }

    fn is_own(&self, signature: &Signature) -> bool {
        signature.issuer_key_id().contains(&&self.key_id) || signature.issuer_fingerprint().contains(&&self.fingerprint)
    }

    /// The newest of `signatures` that the key itself made.
    fn newest<'s>(
        &mut self,
        signatures: &'s [Signature],
        verify: impl Fn(&Signature) -> pgp::errors::Result<()>,
    ) -> Result<Option<&'s Signature>, KeyError> {
        let mut own: Vec<&Signature> = signatures.iter().filter(|s| self.is_own(s)).collect();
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

fn created_at(key: &impl KeyDetails) -> Timestamp {
    Timestamp::from_second(key.created_at().as_secs().into()).unwrap_or_default()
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
