use super::Violation::*;
use super::*;
use crate::keys::{Algorithm, Certificate, PublicKey};

const DAY: Duration = Duration::from_secs(86_400);
const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn days_ago(days: u32) -> Option<Timestamp> {
    Some(before(NOW, days * DAY))
}

fn key() -> RegisteredKey {
    let key = PublicKey { fingerprint: "SHA256:abc".into(), ..PublicKey::default() };
    RegisteredKey { key, created_at: days_ago(1000), shows_last_use: true, ..RegisteredKey::default() }
}

fn gpg_key(certificate: Certificate) -> RegisteredKey {
    let key = PublicKey { fingerprint: "AAAA".into(), certificate: Some(certificate.into()), ..PublicKey::default() };
    RegisteredKey { key, ..RegisteredKey::default() }
}

fn denying(fingerprint: &str) -> Rules {
    Rules { denied: Some(Fingerprints::read(&[fingerprint.into()])), ..Rules::default() }
}

#[test]
fn without_rules_every_key_passes() {
    for key in [key(), RegisteredKey::default()] {
        assert_eq!(Rules::default().violations(KeyCollection::Ssh, &key, NOW), []);
    }
}

#[test]
fn only_rsa_and_dsa_are_held_to_a_size() {
    let rules = Rules { min_rsa_bits: Some(3072), ..Rules::default() };
    for (family, bits, expected) in [
        (Family::Rsa, 3071, &[Weak][..]),
        (Family::Rsa, 3072, &[]),
        (Family::Dsa, 1024, &[Weak]),
        (Family::Ecdsa, 256, &[]),
        (Family::Ed25519, 256, &[]),
    ] {
        let mut key = key();
        key.key.algorithm = Some(Algorithm { family, bits });
        assert_eq!(rules.violations(KeyCollection::Ssh, &key, NOW), expected, "{family:?} {bits}");
    }
}

#[test]
fn a_key_is_old_once_its_age_is_past_the_limit() {
    let rules = Rules { max_age: Some(90 * DAY), ..Rules::default() };
    for (created_at, expected) in [(days_ago(91), &[Old][..]), (days_ago(90), &[]), (None, &[])] {
        let key = RegisteredKey { created_at, ..key() };
        assert_eq!(rules.violations(KeyCollection::Ssh, &key, NOW), expected, "{created_at:?}");
    }
}

#[test]
fn a_key_is_unused_only_where_gitlab_would_know_of_a_use() {
    let rules = Rules { max_unused: Some(90 * DAY), ..Rules::default() };
    for (case, key, expected) in [
        ("used lately", RegisteredKey { last_used_at: days_ago(89), ..key() }, &[][..]),
        ("used long ago", RegisteredKey { last_used_at: days_ago(91), ..key() }, &[Unused]),
        ("never used", key(), &[Unused]),
        ("never used, but new", RegisteredKey { created_at: days_ago(89), ..key() }, &[]),
        ("no last use is shown", RegisteredKey { shows_last_use: false, ..key() }, &[]),
        ("it only signs", RegisteredKey { usage: Some("signing".into()), ..key() }, &[]),
    ] {
        assert_eq!(rules.violations(KeyCollection::Ssh, &key, NOW), expected, "{case}");
    }
}

#[test]
fn an_expiry_comes_from_the_account_or_from_the_key_and_the_end_of_time_is_none() {
    let rules = Rules { requires_expiry: true, ..Rules::default() };
    for (expires_at, expected) in [(Some(NOW), &[][..]), (Some(LATEST), &[NoExpiry]), (None, &[NoExpiry])] {
        let ssh = RegisteredKey { expires_at, ..key() };
        let gpg = gpg_key(Certificate { expires_at, ..Certificate::default() });
        assert_eq!(rules.violations(KeyCollection::Ssh, &ssh, NOW), expected, "{expires_at:?}");
        assert_eq!(rules.violations(KeyCollection::Gpg, &gpg, NOW), expected, "{expires_at:?}");
    }
}

#[test]
fn a_key_is_denied_by_its_own_fingerprint_or_a_subkeys() {
    let key = gpg_key(Certificate { subkeys: vec!["BBBB never".into()], ..Certificate::default() });
    for (fingerprint, expected) in [("0xaaaa", &[Denied][..]), ("BB BB", &[Denied]), ("CCCC", &[])] {
        assert_eq!(denying(fingerprint).violations(KeyCollection::Gpg, &key, NOW), expected, "{fingerprint}");
    }
}

#[test]
fn an_unreadable_key_does_not_pass_a_rule_that_must_look_into_it() {
    let key = RegisteredKey { created_at: days_ago(1000), ..RegisteredKey::default() };
    let expiry = Rules { requires_expiry: true, ..Rules::default() };
    for (rules, kind, expected) in [
        (denying("AAAA"), KeyCollection::Ssh, Unreadable),
        (Rules { min_rsa_bits: Some(2048), ..Rules::default() }, KeyCollection::Ssh, Unreadable),
        (expiry.clone(), KeyCollection::Gpg, Unreadable),
        (expiry, KeyCollection::Ssh, NoExpiry),
        (Rules { max_age: Some(DAY), ..Rules::default() }, KeyCollection::Gpg, Old),
    ] {
        assert_eq!(rules.violations(kind, &key, NOW), [expected], "{rules:?} {kind:?}");
    }
}
