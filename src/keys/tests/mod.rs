//! The readers, against what `ssh-keygen` and `gpg` say of keys that they make.

mod gpg_edges;
mod gpg_warnings;
mod ssh_edges;
mod unread_forms;

use std::process::Command;

use proptest::prelude::*;

use super::openpgp::armor;
use super::*;

/// A folder in which to run the key tools.
struct KeyTools(tempfile::TempDir);

impl KeyTools {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn bytes(&self, script: &str) -> Vec<u8> {
        let script = format!("g() {{ gpg --batch --pinentry-mode=loopback --passphrase= \"$@\"; }}; {script}");
        let output = Command::new("sh")
            .args(["-ec", &script])
            .current_dir(&self.0)
            .env("GNUPGHOME", self.0.path())
            .output()
            .unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    fn text(&self, script: &str) -> String {
        String::from_utf8(self.bytes(script)).unwrap()
    }

    /// Makes `key` and `key.pub`, and returns the fingerprint.
    fn ssh_key(&self, options: &str) -> String {
        self.text(&format!(
            "rm -f key; ssh-keygen -q -N '' -C 'José at work' {options} -f key; ssh-keygen -lf key | cut -d' ' -f2"
        ))
        .trim()
        .into()
    }

    fn gpg_key(&self, arguments: &str) -> String {
        self.bytes(&format!("g --quick-gen-key 'Test <test@example.com>' {arguments}"));
        self.listed("fpr", 10)
    }

    fn listed(&self, record: &str, field: usize) -> String {
        self.text(&format!("g -k --with-colons | grep -m1 ^{record} | cut -d: -f{field}")).trim().into()
    }
}

impl Drop for KeyTools {
    fn drop(&mut self) {
        self.bytes("gpgconf --kill all");
    }
}

/// The ways in which editors, shells and mail change any text.
fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    vec![
        text.into(),
        format!("\n \t{text}\n\n").into(),
        text.replace('\n', "\r\n").into(),
        text.lines().map(|line| format!("    {line} \n")).collect::<String>().into(),
        format!("\u{FEFF}{text}").into(),
        format!("# A comment\n\n{text}").into(),
        text.chars().map(|c| c as u8).collect(),
        utf16(&format!("\u{FEFF}{text}"), u16::to_le_bytes),
        utf16(&format!("\u{FEFF}{text}"), u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ]
}

#[test]
fn every_form_of_an_ssh_key_gives_the_fingerprint_of_ssh_keygen() {
    let tools = KeyTools::new();
    for options in ["-t ed25519", "-t rsa -b 2048", "-t ecdsa -b 256", "-t ecdsa -b 384", "-t ecdsa -b 521"] {
        let fingerprint = tools.ssh_key(options);
        let public = tools.text("cat key.pub");
        let clean = read_public_key(KeyFormat::Ssh, public.as_bytes(), Origin::Inline).unwrap();
        assert_eq!(clean.fingerprint, fingerprint);
        assert!(public.starts_with(&clean.text));
        assert_eq!(clean.weakness, None);
        let forms = [
            public.clone(),
            public.replace(' ', "\t "),
            tools.text("fold -w 30 -s key.pub"),
            tools.text("fold -w 37 key.pub | tr '\\n' ' '"),
            tools.text("ssh-keygen -ef key.pub"),
            tools.text("ssh-keygen -ef key.pub").replace("Comment: ", "Comment: folded \\\nover "),
            tools.text("cat key"),
            tools.text("ssh-keygen -ef key.pub; cat key"),
            tools.text("cp key locked; ssh-keygen -qp -a1 -N secret -f locked >/dev/null; cat locked"),
        ];
        for bytes in forms.iter().flat_map(|form| as_saved(form)).chain([public.replace(' ', "\u{A0}").into()]) {
            assert_eq!(
                read_public_key(KeyFormat::Ssh, &bytes, Origin::Stored).as_ref(),
                Ok(&clean),
                "{}",
                text::decode(&bytes)
            );
        }
    }
}

#[test]
fn every_form_of_a_gpg_key_gives_what_gpg_says() {
    for arguments in [
        "ed25519 sign never",
        "rsa2048 default 2y",
        "nistp256 sign 1d",
        "future-default default 1y",
        "brainpoolP256r1 sign 3y",
    ] {
        let tools = KeyTools::new();
        let fingerprint = tools.gpg_key(arguments);
        let public = tools.text("g -a --export");
        let clean = read_public_key(KeyFormat::Gpg, public.as_bytes(), Origin::Inline).unwrap();
        assert_eq!(clean.fingerprint, fingerprint);
        assert_eq!(clean.text, public);
        assert_eq!(clean.weakness, None);
        assert_eq!(clean.expires_at().map(|time| time.as_second()), tools.listed("pub", 7).parse().ok());
        assert_eq!(clean.certificate.as_ref().unwrap().emails(), ["test@example.com"]);
        let forms = [
            public.clone(),
            format!("{}{public}Regards", tools.text("g -k")),
            public.replacen('\n', "\nVersion: 1\nComment: https://example.com é\n", 1),
            public.replace('\n', " "),
            tools.text("g -a --export-secret-keys"),
            tools.text("g -a --export-secret-keys; g -a --export"),
            public.repeat(2),
        ];
        let binary = [tools.bytes("g --export"), tools.bytes("g --export-secret-keys")];
        for bytes in forms.iter().flat_map(|form| as_saved(form)).chain(binary) {
            let key = read_public_key(KeyFormat::Gpg, &bytes, Origin::Stored).unwrap();
            assert_eq!(key.fingerprint, fingerprint, "{arguments}");
            assert_eq!(key.certificate, clean.certificate, "{arguments}");
            assert!(
                read_public_key(KeyFormat::Gpg, key.text.as_bytes(), Origin::Inline).is_ok(),
                "a secret part is left"
            );
        }
    }
}

#[test]
fn what_is_not_one_ssh_key_is_refused_for_what_it_is() {
    let tools = KeyTools::new();
    let fingerprint = tools.ssh_key("-t ed25519");
    let public = tools.text("cat key.pub");
    for (text, error) in [
        (tools.text("cat key"), KeyError::Private),
        (tools.text("ssh-keygen -qs key -I id key.pub; cat key-cert.pub"), KeyError::Certificate),
        (format!("no-pty,command=\"echo a b\" {public}"), KeyError::Options),
        (public.repeat(2), KeyError::Several),
        (public.repeat(2).replace('\n', " "), KeyError::Several),
        (tools.text("ssh-keygen -qN '' -t ed25519 -f other; ssh-keygen -ef key.pub; cat other.pub"), KeyError::Several),
        (tools.text("ssh-keygen -ef key.pub; ssh-keygen -ef other.pub"), KeyError::Several),
        (public.replace("ssh-ed25519", "ssh-rsa"), KeyError::AlgorithmMismatch),
        (public.replace("ssh-ed25519", "ssh-future"), KeyError::Algorithm),
        (public[..60].into(), KeyError::NotSsh),
        (fingerprint, KeyError::Fingerprint),
        ("C:\\Users\\me\\.ssh\\id".into(), KeyError::Path),
        (" \n# nothing\n".into(), KeyError::Empty),
        (format!("{public}{}", " ".repeat(16 * 1024)), KeyError::TooLarge { kib: 16 }),
    ] {
        assert_eq!(read_public_key(KeyFormat::Ssh, text.as_bytes(), Origin::Inline), Err(error), "{text}");
    }
    assert_eq!(read_public_key(KeyFormat::Gpg, public.as_bytes(), Origin::Inline), Err(KeyError::SshForGpg));
    tools.ssh_key("-t rsa -b 1024");
    assert!(read_public_key(KeyFormat::Ssh, &tools.bytes("cat key.pub"), Origin::Inline).unwrap().weakness.is_some());
}

#[test]
fn what_is_not_one_usable_gpg_key_is_refused_for_what_it_is() {
    let tools = KeyTools::new();
    let fingerprint = tools.gpg_key("ed25519 sign never");
    let public = tools.text("g -a --export");
    let mut forged = tools.bytes("g --export");
    let name = forged.windows(4).position(|bytes| bytes == b"Test").unwrap();
    forged[name] = b'B';
    let revoke = format!("sed s/^:-/-/ openpgp-revocs.d/{fingerprint}.rev | g --import; g -a --export");
    for (bytes, error) in [
        (tools.bytes("g -a --export-secret-keys"), KeyError::Private),
        (tools.bytes("g -a --export-secret-keys | sed s/PRIVATE/PUBLIC/"), KeyError::Private),
        (tools.bytes("g -a --export; g -a --export-secret-keys"), KeyError::Private),
        (tools.bytes("g --export; g --export-secret-keys"), KeyError::Private),
        (public[..200].into(), KeyError::NotGpg),
        (forged, KeyError::NoUserId),
        (fingerprint.clone().into(), KeyError::Fingerprint),
        (tools.bytes(&revoke), KeyError::Revoked),
        (tools.bytes("g --quick-gen-key second@example.com ed25519; g -a --export"), KeyError::Several),
        (tools.bytes("g -a --export test@; g -a --export second@"), KeyError::Several),
    ] {
        assert_eq!(read_public_key(KeyFormat::Gpg, &bytes, Origin::Inline), Err(error));
    }
    assert_eq!(read_public_key(KeyFormat::Ssh, public.as_bytes(), Origin::Inline), Err(KeyError::GpgForSsh));
}

#[test]
fn packets_that_would_unpack_or_outgrow_the_limit_are_refused() {
    let tools = KeyTools::new();
    tools.gpg_key("ed25519 sign never");
    let key = tools.bytes("g --export");
    let nested = tools.bytes("head -c 100000000 /dev/zero | g --store -z9 | g --store -z9 | g --store -z9");
    let read = |bytes: &[u8]| read_public_key(KeyFormat::Gpg, bytes, Origin::Stored);
    assert_eq!(read(armor::wrap(&nested).unwrap().as_bytes()), Err(KeyError::NotGpg));
    assert_eq!(read(&[&key[..], &nested].concat()), Err(KeyError::NotGpg));

    let packet = |tag: u8, body: &[u8]| [&[0xC0 | tag, 0xFF][..], &(body.len() as u32).to_be_bytes(), body].concat();
    assert_eq!(read(&[&key[..], &packet(21, &[0; 400_000])].concat()), Err(KeyError::TooLarge { kib: 512 }));
    let signature_in = |inner: Vec<u8>| {
        let subpacket = [&[0xFF][..], &(inner.len() as u32 + 1).to_be_bytes(), &[32], &inner].concat();
        [&[4, 0x13, 22, 8][..], &(subpacket.len() as u16).to_be_bytes(), &subpacket, &[0, 0, 0, 0, 0, 1, 1, 0, 1, 1]]
            .concat()
    };
    let mut deep = vec![4, 0x13, 22, 8, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0, 1, 1];
    for _ in 0..2500 {
        deep = signature_in(deep);
    }
    assert_eq!(read(&[&key[..], &packet(2, &deep)].concat()), Err(KeyError::NotGpg));
}

fn samples() -> &'static [(KeyFormat, Vec<u8>)] {
    static SAMPLES: std::sync::LazyLock<Vec<(KeyFormat, Vec<u8>)>> = std::sync::LazyLock::new(|| {
        let tools = KeyTools::new();
        tools.ssh_key("-t ecdsa");
        tools.gpg_key("future-default default 1y");
        let ssh =
            ["cat key", "cat key.pub", "ssh-keygen -ef key.pub"].map(|script| (KeyFormat::Ssh, tools.bytes(script)));
        let gpg = ["g --export", "g -a --export", "g --export-secret-keys"]
            .map(|script| (KeyFormat::Gpg, tools.bytes(script)));
        [ssh, gpg].concat()
    });
    &SAMPLES
}

/// Whatever is accepted must be safe to send, and must read back as itself.
fn check_reads_back(format: KeyFormat, bytes: &[u8]) -> Result<(), TestCaseError> {
    if let Ok(key) = read_public_key(format, bytes, Origin::Stored) {
        prop_assert_eq!(RegisteredKey::read_text(format, &key.text).fingerprint, key.fingerprint);
    }
    Ok(())
}

proptest! {
    #[test]
    fn no_bytes_panic(start in 0..4usize, bytes in prop::collection::vec(any::<u8>(), 0..600)) {
        let bytes = [[&b""[..], b"\x99", b"\xFF\xFE", b"ssh-rsa AAAA"][start], &bytes].concat();
        for format in [KeyFormat::Ssh, KeyFormat::Gpg] {
            check_reads_back(format, &bytes)?;
        }
    }

    #[test]
    fn no_damage_to_a_real_key_panics(
        sample in 0..6usize,
        damage in prop::collection::vec((any::<prop::sample::Index>(), 0..3usize, any::<u8>()), 1..4),
    ) {
        let (format, mut bytes) = samples()[sample].clone();
        for (index, removed, byte) in damage {
            let at = index.index(bytes.len() - 2);
            bytes.splice(at..at + removed, [byte]);
        }
        check_reads_back(format, &bytes)?;
    }

    #[test]
    fn anything_over_the_limit_is_refused_unread(byte: u8, excess in 1..100usize) {
        for format in [KeyFormat::Ssh, KeyFormat::Gpg] {
            let result = read_public_key(format, &vec![byte; format.size_limit() + excess], Origin::Stored);
            prop_assert_eq!(result, Err(KeyError::TooLarge { kib: format.size_limit() / 1024 }));
        }
    }
}
