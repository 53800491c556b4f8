//! GPG keys that are damaged, rare or revoked in ways that are easy to miss.

use pgp::composed::{ArmorOptions, KeyType, SecretKeyParamsBuilder};
use pgp::types::{KeyVersion, Tag};

use super::*;
use crate::keys::openpgp::packets;

fn read(bytes: impl AsRef<[u8]>) -> Result<PublicKey, KeyError> {
    read_public_key(KeyFormat::Gpg, bytes.as_ref(), Origin::Stored)
}

fn without_checksum(text: &str) -> String {
    text.lines().filter(|line| !line.starts_with('=')).map(|line| format!("{line}\n")).collect()
}

fn revocation(tools: &KeyTools, fingerprint: &str) -> Vec<u8> {
    tools.bytes(&format!("sed -n 's/^:-/-/; /^-----BEGIN/,$p' openpgp-revocs.d/{fingerprint}.rev | g --dearmor"))
}

#[test]
fn no_changed_character_yields_a_key_that_has_lost_a_part() {
    let tools = KeyTools::new();
    let fingerprint = tools.gpg_key("ed25519 cert never");
    let text = tools.text(&format!(
        "g --quick-add-key {fingerprint} ed25519 sign 1y; g --quick-add-uid {fingerprint} b@example.com; g -a --export"
    ));
    let good = read(&text).unwrap();
    let now = jiff::Timestamp::now();
    assert_eq!(read(without_checksum(&text)).as_ref(), Ok(&good));
    let body = text.find("\n\n").unwrap()..text.rfind("\n=").unwrap() - 4;
    for at in body.filter(|at| text.as_bytes()[*at] != b'\n').step_by(3) {
        let mut damaged = text.clone();
        damaged.replace_range(at..=at, if &text[at..=at] == "A" { "B" } else { "A" });
        assert!(matches!(read(&damaged), Err(KeyError::Checksum | KeyError::Private)), "{damaged}");
        // A part that no signature covers may change. That does no harm, or it costs the subkey its signature for the
        // primary key, and then the key is warned of as one that cannot sign.
        if let Ok(mut key) = read(without_checksum(&damaged)) {
            if key.signing(now) == Signing::Never {
                let subkeys = &good.certificate.as_ref().unwrap().signing_subkeys;
                key.certificate.as_mut().unwrap().signing_subkeys = subkeys.clone();
            }
            assert_eq!(key.certificate, good.certificate, "{damaged}");
        }
    }
}

#[test]
fn a_dead_subkey_is_refused_unless_a_checksum_shows_that_it_was_exported_so() {
    let tools = KeyTools::new();
    let fingerprint = tools.gpg_key("future-default default never");
    let mut bytes = tools.bytes("g --export");
    *bytes.last_mut().unwrap() ^= 1;
    let armored = armor::wrap(&bytes).unwrap();
    assert_eq!(read(&bytes), Err(KeyError::DeadPart));
    assert_eq!(read(without_checksum(&armored)), Err(KeyError::DeadPart));
    assert!(read(&armored).unwrap().cautions[0].contains("no valid self-signature"));
    assert_eq!(RegisteredKey::read_text(KeyFormat::Gpg, &without_checksum(&armored)).fingerprint, fingerprint);
}

#[test]
fn secp256k1_keys_are_judged_as_gpg_judges_them() {
    // Half of all signatures have a high S, and each key has four.
    for _ in 0..6 {
        let tools = KeyTools::new();
        let fingerprint = tools.gpg_key("secp256k1 sign never");
        tools.bytes(&format!(
            "g --quick-add-key {fingerprint} secp256k1 encr; g --quick-add-key {fingerprint} secp256k1/ecdsa sign"
        ));
        let listed = tools.text("g -k --with-colons | grep ^fpr | cut -d: -f10 | tail -2 | LC_ALL=C sort");
        let subkeys: Vec<String> = listed.lines().map(|subkey| format!("{subkey} never")).collect();
        for script in ["g --export", "g -a --export-secret-keys"] {
            let key = read(tools.bytes(script)).unwrap();
            assert_eq!(key.fingerprint, fingerprint);
            assert_eq!(key.certificate.as_ref().unwrap().subkeys, subkeys);
            assert_eq!(read_public_key(KeyFormat::Gpg, key.text.as_bytes(), Origin::Inline), Ok(key));
        }
        assert_eq!(
            read([tools.bytes("g --export"), revocation(&tools, &fingerprint)].concat()),
            Err(KeyError::Revoked)
        );
    }
}

#[test]
fn a_revocation_that_cannot_be_verified_is_mentioned() {
    let tools = KeyTools::new();
    let other = KeyTools::new();
    let fingerprint = tools.gpg_key("ed25519 sign never");
    let other_fingerprint = other.gpg_key("ed25519 sign never");
    let key = tools.bytes("g --export");
    let mut damaged = revocation(&tools, &fingerprint);
    *damaged.last_mut().unwrap() ^= 1;
    let primary = packets::split(&key).unwrap().iter().find(|packet| packet.tag == Tag::PublicKey).unwrap().bytes.len();
    for revocation in [damaged, revocation(&other, &other_fingerprint)] {
        let key = read([&key[..primary], &revocation, &key[primary..]].concat()).unwrap();
        assert!(key.cautions[0].contains("revocation that cannot be verified"));
    }
}

#[test]
fn an_ed25519_key_may_be_signed_with_sha_1() {
    let tools = KeyTools::new();
    tools.bytes("g --cert-digest-algo SHA1 --quick-gen-key test@example.com ed25519");
    assert!(tools.text("g --export | g --list-packets").contains("digest algo 2,"));
    assert_eq!(read(tools.bytes("g --export")).unwrap().fingerprint, tools.listed("fpr", 10));
}

#[test]
fn versions_other_than_4_are_named() {
    assert_eq!(read(include_str!("version-3.asc")), Err(KeyError::Version3));

    let tools = KeyTools::new();
    tools.gpg_key("ed25519 sign never");
    let mut bytes = tools.bytes("g --export");
    bytes[2] = 5;
    assert_eq!(read(bytes), Err(KeyError::Version5));

    let mut params = SecretKeyParamsBuilder::default();
    params.version(KeyVersion::V6).key_type(KeyType::Ed25519).can_certify(true).primary_user_id("a@example.com".into());
    let key = params.build().unwrap().generate(rand::thread_rng()).unwrap().to_public_key();
    let key = read(key.to_armored_string(ArmorOptions::default()).unwrap()).unwrap();
    assert_eq!(key.fingerprint.len(), 64);
    assert_eq!(key.cautions[0], "this is a version 6 key, which GitLab may not read");
}

#[test]
fn a_damaged_signature_on_a_brainpool_curve_is_noticed_or_the_doubt_is_told() {
    for (curve, can_verify) in [("brainpoolP256r1", true), ("brainpoolP384r1", true), ("brainpoolP512r1", false)] {
        let tools = KeyTools::new();
        let fingerprint = tools.gpg_key(&format!("{curve} sign never"));
        let mut bytes = tools.bytes(&format!("g --quick-add-key {fingerprint} {curve} encr; g --export"));
        let key = read(&bytes).unwrap();
        assert_eq!(key.fingerprint, fingerprint);
        assert_eq!(key.cautions.is_empty(), can_verify);
        assert!(read(key.text).unwrap().cautions.is_empty());
        assert_eq!(read([&bytes[..], &revocation(&tools, &fingerprint)].concat()), Err(KeyError::Revoked));
        *bytes.last_mut().unwrap() ^= 1;
        assert_eq!(read(&bytes).err(), can_verify.then_some(KeyError::DeadPart));
    }
}

#[test]
fn a_key_beside_its_revocation_certificate_is_revoked() {
    let tools = KeyTools::new();
    let fingerprint = tools.gpg_key("ed25519 sign never");
    let key = tools.text("g -a --export");
    let certificate = armor::wrap(&revocation(&tools, &fingerprint)).unwrap();
    for text in [format!("{key}{certificate}"), format!("{certificate}{key}")] {
        assert_eq!(read(text), Err(KeyError::Revoked));
    }
}

#[test]
fn control_and_direction_characters_in_an_address_are_escaped() {
    let key = read(include_str!("control-characters-in-address.asc")).unwrap();
    assert_eq!(key.fingerprint, "3F8AA6A383E972C3A1D3C030095FEFE58E2F998D");
    assert_eq!(key.certificate.unwrap().emails(), [r"e\u202e\u009b2J@example.com", "eve@example.com"]);

    let user_ids = vec![format!("{}@example.com", "\u{202E}".repeat(60))];
    assert!(Certificate { user_ids, ..Certificate::default() }.emails().is_empty(), "too long once it is escaped");
}

#[test]
fn a_version_5_subkey_of_a_version_4_key_is_warned_of() {
    let key = read(include_str!("version-5-subkey.asc")).unwrap();
    assert_eq!(key.fingerprint, "227CD72843DEAF4A64F1F2C7C17C661000B9463A");
    assert_eq!(key.cautions.len(), 1);
    assert!(key.cautions[0].contains("is of version 5, which GnuPG 2.2 cannot read"));
}

#[test]
fn a_key_whose_primary_cannot_sign_signs_until_its_last_subkey_expires() {
    let now = jiff::Timestamp::now();
    let never = read(include_str!("cannot-sign.asc")).unwrap();
    assert_eq!(never.fingerprint, "680E739B0B750B43407AF11AA8C93B0198A16446");
    assert!(never.cautions_at(now)[0].starts_with("no part of the key can sign;"));

    let tools = KeyTools::new();
    let fingerprint = tools.gpg_key("ed25519 cert 2y");
    let after = |script: &str| read(tools.bytes(&format!("{script}; g --export"))).unwrap();
    let add = |subkey: &str| after(&format!("g --quick-add-key {fingerprint} {subkey}"));
    assert_eq!(add("ed25519 auth never").signing(now), Signing::Never);
    add("ed25519 sign 1y");
    let key = add("ed25519 sign 1d");
    let end = key.signing_ends_at(now).unwrap();
    let listed = tools.text("g -k --with-colons | grep '^sub.*:s:' | cut -d: -f7 | sort | tail -1");
    assert_eq!(end.as_second().to_string(), listed.trim());
    assert!(key.cautions_at(now).is_empty());
    assert!(key.cautions_at(end)[0].contains("last signing subkey expired"));

    assert_eq!(add("ed25519 sign 3y").signing_ends_at(now), None, "the whole key expires first");
    let revoke = format!(r"printf 'key 4\nrevkey\ny\n1\n\ny\nsave\n' | g --command-fd=0 --edit-key {fingerprint}");
    assert_eq!(after(&revoke).signing_ends_at(now), Some(end));
    assert_eq!(add("ed25519 sign never").signing(now), Signing::Unlimited);
}

#[test]
fn a_primary_that_can_sign_outlasts_its_subkeys() {
    let tools = KeyTools::new();
    let fingerprint = tools.gpg_key("ed25519 sign never");
    let key = read(tools.bytes(&format!("g --quick-add-key {fingerprint} ed25519 sign 1d; g --export"))).unwrap();
    assert_eq!(key.signing(jiff::Timestamp::now()), Signing::Unlimited);
}

#[test]
fn exports_of_one_key_from_different_days_are_merged_as_gpg_merges_them() {
    let tools = KeyTools::new();
    let fingerprint = tools.gpg_key("future-default default never");
    let old_public = tools.text("g -a --export");
    let old_private = tools.text("g -a --export-secret-keys");
    tools.bytes(&format!(
        "g --quick-add-key {fingerprint} ed25519 sign 1y; g --quick-add-uid {fingerprint} b@example.com"
    ));
    let new_public = tools.text("g -a --export");
    let new_private = tools.text("g -a --export-secret-keys");
    for both in [format!("{old_private}{new_public}"), format!("{old_public}{new_private}")] {
        let key = read(both).unwrap();
        assert_eq!(key.certificate, read(&new_public).unwrap().certificate);
        let count_packets = |text: &str| packets::split(&armor::unwrap(text).unwrap().0).unwrap().len();
        assert_eq!(count_packets(&key.text), count_packets(&new_public));
        assert!(read_public_key(KeyFormat::Gpg, key.text.as_bytes(), Origin::Inline).is_ok(), "a secret part is left");
        let imported = KeyTools::new().text(&format!("echo '{}' | g --import; g -k --with-colons", key.text));
        assert_eq!(imported.matches("\nsub:").count(), 2);
        assert_eq!(imported.matches("\nuid:").count(), 2);
    }
    let revoked = tools.text(&format!("sed s/^:-/-/ openpgp-revocs.d/{fingerprint}.rev | g --import; g -a --export"));
    assert_eq!(read(format!("{old_private}{revoked}")), Err(KeyError::Revoked));
}
