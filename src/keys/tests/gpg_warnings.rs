//! GPG keys that are read without an error, though GnuPG will not use all of them or a part is weak.

use jiff::{SignedDuration, Timestamp};

use super::*;

const MD5: &str = "--cert-digest-algo MD5 --allow-weak-digest-algos";
const CRITICAL_NOTATION: &str = "--cert-notation '!foo@example.com=bar'";
const FUTURE: &str = "--faked-system-time 20900101T000000";

fn exported(tools: &KeyTools) -> PublicKey {
    let bytes = tools.bytes("g --allow-weak-digest-algos -a --export");
    read_public_key(KeyFormat::Gpg, &bytes, Origin::Inline).unwrap()
}

/// What a fresh keyring lists once it has been given `key`.
fn imported(key: &PublicKey) -> String {
    KeyTools::new().text(&format!("echo '{}' | g --import || true; g -k --with-colons", key.text))
}

#[test]
fn a_key_is_warned_of_exactly_if_gpg_refuses_to_import_it() {
    for (options, cause) in [
        (MD5, Some("uses MD5")),
        (CRITICAL_NOTATION, Some("has a critical notation")),
        (FUTURE, Some("is dated 2090-01-01")),
        ("--cert-notation foo@example.com=bar", None),
        ("--cert-notation '!preferred-email-encoding@pgp.com=pgpmime'", None),
    ] {
        let tools = KeyTools::new();
        tools.bytes(&format!("g {options} --quick-gen-key test@example.com rsa2048 sign never"));
        let key = exported(&tools);
        let cautions = key.cautions_at(Timestamp::now());
        assert_eq!(imported(&key).contains("pub:"), cause.is_none(), "{options}");
        match cause {
            Some(cause) => assert!(cautions[0].contains(cause) && cautions[0].contains("refuses"), "{cautions:?}"),
            None => assert!(cautions.is_empty(), "{cautions:?}"),
        }
        assert_eq!(key.certificate.unwrap().user_ids, ["test@example.com"], "the stored digest depends on these");
    }
}

#[test]
fn a_user_id_that_gpg_drops_is_warned_of() {
    let tools = KeyTools::new();
    let fingerprint = tools.gpg_key("ed25519 sign never");
    tools.bytes(&format!("g {CRITICAL_NOTATION} --quick-add-uid {fingerprint} b@example.com"));
    let key = exported(&tools);
    assert!(!imported(&key).contains("b@example.com"));
    assert!(key.cautions[0].contains("ignores a user id"));
}

#[test]
fn a_subkey_that_gpg_will_not_use_does_not_count_as_able_to_sign() {
    for options in [MD5, CRITICAL_NOTATION, FUTURE] {
        let tools = KeyTools::new();
        let fingerprint = tools.gpg_key("rsa2048 cert never");
        tools.bytes(&format!("g {options} --quick-add-key {fingerprint} rsa2048 sign never"));
        assert_eq!(tools.text("echo text | g --sign >/dev/null || echo refused"), "refused\n", "{options}");
        let now = Timestamp::now();
        let cautions = exported(&tools).cautions_at(now);
        assert!(cautions[0].contains("the signing subkey"), "{cautions:?}");
        assert!(cautions[1].starts_with("no part of the key can sign;"), "{cautions:?}");

        tools.bytes(&format!("g --quick-add-key {fingerprint} ed25519 sign 1d"));
        let key = exported(&tools);
        let end = key.signing_ends_at(now).unwrap();
        assert!(end.duration_since(now) < SignedDuration::from_hours(48));
        assert_eq!(key.certificate.unwrap().subkeys.len(), 2, "the stored digest depends on these");
    }
}

#[test]
fn an_older_self_signature_stands_in_for_one_that_gpg_rejects() {
    let tools = KeyTools::new();
    tools.bytes("g --faked-system-time 20200101T000000 --quick-gen-key test@example.com ed25519 sign never");
    let old = tools.text("g -a --export");
    tools.bytes(&format!("g {CRITICAL_NOTATION} --quick-set-expire {} 1y", tools.listed("fpr", 10)));
    let both = old + &tools.text("g -a --export");
    let key = read_public_key(KeyFormat::Gpg, both.as_bytes(), Origin::Inline).unwrap();
    assert!(imported(&key).contains("test@example.com"));
    assert!(key.cautions.is_empty(), "{:?}", key.cautions);
}

#[test]
fn a_weak_signing_subkey_is_named_until_it_expires() {
    let tools = KeyTools::new();
    let fingerprint = tools.gpg_key("ed25519 cert never");
    tools.bytes(&format!("g --quick-add-key {fingerprint} rsa1024 sign 1d"));
    let subkey = tools.text("g -k --with-colons | grep ^fpr | tail -1 | cut -d: -f10");
    let key = exported(&tools);
    let now = Timestamp::now();
    assert_eq!(
        key.weaknesses_at(now),
        [format!("in the signing subkey {}, RSA with 1024 bits is weak", subkey.trim())]
    );
    assert!(key.weaknesses_at(key.signing_ends_at(now).unwrap()).is_empty());
}

#[test]
fn characters_of_no_width_in_an_address_are_escaped_unless_its_script_needs_them() {
    let persian = "می\u{200C}رود@example.com";
    for (address, shown) in [
        ("a\u{200B}b@example.com", r"a\u200bb@example.com"),
        ("a\u{200D}b@example.com", r"a\u200db@example.com"),
        (persian, persian),
    ] {
        let tools = KeyTools::new();
        let user_id = format!("Test <{address}>");
        tools.bytes(&format!("g --utf8-strings --quick-gen-key '{user_id}' ed25519"));
        let certificate = exported(&tools).certificate.unwrap();
        assert_eq!(certificate.emails(), [shown]);
        assert_eq!(certificate.user_ids, [user_id]);
    }
}
