//! SSH keys as other tools write them, and values that only look like a key.

use base64::{Engine, engine::general_purpose::STANDARD};

use super::*;

fn read(text: &str, origin: Origin) -> Result<String, KeyError> {
    read_public_key(KeyFormat::Ssh, text.as_bytes(), origin).map(|key| key.fingerprint)
}

#[test]
fn the_forms_of_openssl_and_putty_give_the_fingerprint_of_ssh_keygen() {
    let tools = KeyTools::new();
    for options in ["-t rsa -b 2048", "-t ecdsa -b 256", "-t ecdsa -b 384", "-t ecdsa -b 521"] {
        let fingerprint = tools.ssh_key(&format!("{options} -m PEM"));
        let private = [
            "cat key",
            "cat key key.pub",
            "cat key; openssl pkey -in key -pubout",
            "puttygen key -O private --new-passphrase /dev/null -o key.ppk; cat key.ppk key.pub",
            "openssl pkey -in key",
            "cat key; openssl req -x509 -key key -subj /CN=test",
            "openssl ecparam -name prime256v1; cat key",
            "puttygen key -O private --new-passphrase /dev/null -o key.ppk; cat key.ppk",
            "echo secret > word; puttygen key -P --new-passphrase word --ppk-param version=2 -o key.ppk; cat key.ppk",
        ];
        let public = ["openssl pkey -in key -pubout", "ssh-keygen -e -m PEM -f key.pub"];
        for script in private.into_iter().chain(public) {
            let text = tools.text(script);
            for bytes in as_saved(&text).into_iter().chain([text.replace('\n', " ").into()]) {
                let key = read_public_key(KeyFormat::Ssh, &bytes, Origin::Stored);
                assert_eq!(key.map(|key| key.fingerprint).as_ref(), Ok(&fingerprint), "{options}: {script}");
            }
            let inline = if public.contains(&script) { Ok(fingerprint.clone()) } else { Err(KeyError::Private) };
            assert_eq!(read(&text, Origin::Inline), inline);
        }
        for script in [
            "openssl pkey -in key -aes128 -passout pass:secret",
            "openssl pkey -in key -pubout; openssl pkey -in key -aes128 -passout pass:secret",
            "openssl pkey -in key -traditional -aes128 -passout pass:secret",
        ] {
            assert_eq!(read(&tools.text(script), Origin::Stored), Err(KeyError::Encrypted));
        }
        assert_eq!(read(&tools.text("sed 3d key"), Origin::Stored), Err(KeyError::PrivateFormat));
        let other = Recipe::SshEd25519.make(None, Default::default()).unwrap().pair.public.text;
        assert_eq!(read(&format!("{}{other}", tools.text("cat key")), Origin::Stored), Err(KeyError::Several));
    }
}

#[test]
fn rare_forms_that_ssh_keygen_reads_give_its_fingerprint() {
    let tools = KeyTools::new();
    for make in [
        "openssl ecparam -genkey -noout -name prime256v1 -param_enc explicit",
        "openssl ecparam -genkey -noout -name secp384r1 -param_enc explicit | openssl pkey",
        "openssl genrsa -primes 3 2048",
        "openssl genrsa -primes 3 2048 | openssl pkey -traditional",
    ] {
        let listed = tools.text(&format!("umask 077; {make} > rare; ssh-keygen -yf rare | ssh-keygen -lf -"));
        assert_eq!(read(&tools.text("cat rare"), Origin::Stored).as_deref(), Ok(listed.split(' ').nth(1).unwrap()));
    }
}

#[test]
fn an_ed25519_key_from_openssl_is_read_and_other_curves_are_named() {
    let tools = KeyTools::new();
    let point = tools
        .bytes("openssl genpkey -algorithm ed25519 -out key; openssl pkey -in key -pubout -outform DER | tail -c 32");
    let line = format!("ssh-ed25519 {}", STANDARD.encode([&b"\0\0\0\x0bssh-ed25519\0\0\0\x20"[..], &point].concat()));
    let fingerprint = tools.text(&format!("echo {line} | ssh-keygen -lf - | cut -d' ' -f2"));
    for script in ["cat key", "openssl pkey -in key -pubout"] {
        assert_eq!(read(&tools.text(script), Origin::Stored).as_deref(), Ok(fingerprint.trim()));
    }
    for script in [
        "openssl genpkey -algorithm ed448",
        "openssl ecparam -genkey -name secp256k1",
        "openssl ecparam -genkey -name secp224r1 | openssl pkey -pubout",
    ] {
        assert_eq!(read(&tools.text(script), Origin::Stored), Err(KeyError::Algorithm), "{script}");
    }
}

#[test]
fn a_key_that_cannot_work_is_refused_but_still_recognised_in_a_list() {
    let tools = KeyTools::new();
    let with_last_bit_flipped = |options: &str| {
        tools.ssh_key(options);
        let public = tools.text("cut -d' ' -f1,2 key.pub");
        let (algorithm, encoded) = public.trim().split_once(' ').unwrap();
        let mut blob = STANDARD.decode(encoded).unwrap();
        *blob.last_mut().unwrap() ^= 1;
        format!("{algorithm} {}", STANDARD.encode(blob))
    };
    let short = [&b"\0\0\0\x07ssh-rsa\0\0\0\x03\x01\0\x01\0\0\0\x40"[..], &[0x55; 64]].concat();
    let short = format!("ssh-rsa {}", STANDARD.encode(short));
    for text in [with_last_bit_flipped("-t ecdsa"), with_last_bit_flipped("-t rsa -b 2048"), short] {
        assert!(matches!(read(&text, Origin::Inline), Err(KeyError::Unusable(_))), "{text}");
        assert!(RegisteredKey::read_text(KeyFormat::Ssh, &text).fingerprint.starts_with("SHA256:"));
    }
}

#[test]
fn keys_that_have_lost_the_line_end_between_them_are_several() {
    let tools = KeyTools::new();
    tools.ssh_key("-t ed25519");
    let public = tools.text("cat key.pub");
    let bare = tools.text("cut -d' ' -f1,2 key.pub");
    for first in [public.trim(), bare.trim()] {
        for joint in ["", ",", "\\n"] {
            assert_eq!(read(&format!("{first}{joint}{public}"), Origin::Inline), Err(KeyError::Several));
        }
    }
    assert_eq!(read(&format!("\"{public}\""), Origin::Inline), Err(KeyError::Prefix));
    assert!(read(&format!("{} my ssh-ed25519 key, DOMAIN\\name", bare.trim()), Origin::Inline).is_ok());
}

#[test]
fn base64_and_written_out_line_ends_are_taken_off_and_templates_are_named() {
    let tools = KeyTools::new();
    let ssh = tools.ssh_key("-t ed25519");
    let gpg = tools.gpg_key("ed25519 sign never");
    for (format, script, fingerprint, is_private) in [
        (KeyFormat::Ssh, "cut -d' ' -f1,2 key.pub", &ssh, false),
        (KeyFormat::Ssh, "ssh-keygen -ef key.pub", &ssh, false),
        (KeyFormat::Ssh, "cat key", &ssh, true),
        (KeyFormat::Gpg, "g -a --export", &gpg, false),
        (KeyFormat::Gpg, "g -a --export-secret-keys", &gpg, true),
    ] {
        let text = tools.text(script);
        let escaped = text.replace('\n', "\\n");
        for wrapped in [tools.text(&format!("{script} | base64")), STANDARD.encode(&escaped), escaped] {
            let read = |origin| read_public_key(format, wrapped.as_bytes(), origin);
            assert_eq!(read(Origin::Stored).map(|key| key.fingerprint).as_ref(), Ok(fingerprint), "{wrapped}");
            assert_eq!(read(Origin::Inline).err(), is_private.then_some(KeyError::Private));
            assert_eq!(read(Origin::ConfigMap).unwrap().cautions.len(), usize::from(is_private));
        }
        for template in ["${KEY}", "$KEY", "ssh-ed25519 {{ .Values.key }}", "$(cat id.pub)"] {
            assert_eq!(read_public_key(format, template.as_bytes(), Origin::Inline), Err(KeyError::Placeholder));
        }
    }
}

#[test]
fn an_rsa_key_is_weak_by_its_exact_size() {
    let tools = KeyTools::new();
    tools.ssh_key("-t rsa -b 2047");
    let key = read_public_key(KeyFormat::Ssh, &tools.bytes("cat key.pub"), Origin::Inline).unwrap();
    assert_eq!(key.weakness.as_deref(), Some("RSA with 2047 bits is weak"));
}
