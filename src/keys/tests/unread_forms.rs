//! Sound keys in forms that we do not read. The command in each error is run, and must give the same key.

use super::*;
use crate::keys::unread::UnreadForm;

/// `script` prints the key. Returns the key that the error's command makes of the file `original`.
fn converted(tools: &KeyTools, format: KeyFormat, script: &str, form: UnreadForm, is_private: bool) -> PublicKey {
    let bytes = tools.bytes(script);
    assert_eq!(read_public_key(format, &bytes, Origin::Stored), Err(KeyError::Unread(form)), "{script}");
    let inline = if is_private { KeyError::Private } else { KeyError::Unread(form) };
    assert_eq!(read_public_key(format, &bytes, Origin::Inline), Err(inline), "{script}");
    let command = form.command().replace("FILE", "original").replace("ADDRESS", "test@example.com");
    let command = command.replace("-nodes", "-nodes -passin pass:");
    read_public_key(format, &tools.bytes(&command), Origin::Inline).unwrap()
}

#[test]
fn an_ssh_key_in_another_form_is_named_with_the_command_that_converts_it() {
    let tools = KeyTools::new();
    let fingerprint = tools.ssh_key("-t rsa -b 2048 -m PEM");
    tools.bytes("openssl req -x509 -key key -subj /CN=test -out certificate");
    for (make, show, form, is_private) in [
        ("puttygen key -O private-sshcom -o made; cat made", "cat", UnreadForm::SshComPrivate, true),
        ("openssl pkey -in key -outform DER", "cat", UnreadForm::DerPrivate, true),
        ("openssl pkcs8 -topk8 -nocrypt -in key -outform DER", "base64", UnreadForm::DerPrivate, true),
        ("openssl pkey -in key -pubout -outform DER", "cat", UnreadForm::DerPublic, false),
        ("openssl rsa -in key -RSAPublicKey_out -outform DER", "cat", UnreadForm::DerPublic, false),
        ("openssl pkcs12 -export -inkey key -in certificate -passout pass:", "cat", UnreadForm::Pkcs12, true),
        ("cat certificate", "cat", UnreadForm::X509, false),
        ("openssl x509 -in certificate -outform DER", "cat", UnreadForm::X509, false),
        ("ssh-keygen -ef key.pub", "xargs -d '\\n'", UnreadForm::FoldedRfc4716, false),
    ] {
        let script = format!("({make}) > original; {show} < original");
        assert_eq!(converted(&tools, KeyFormat::Ssh, &script, form, is_private).fingerprint, fingerprint, "{make}");
    }

    // Whether `ssh-keygen` still reads DSA depends on its version, so that command is not run.
    let dsa = tools.bytes("openssl dsaparam -genkey -noout 1024 | openssl pkey -traditional");
    assert_eq!(read_public_key(KeyFormat::Ssh, &dsa, Origin::Stored), Err(KeyError::Unread(UnreadForm::DsaPrivate)));
}

#[test]
fn a_gpg_key_in_another_form_is_named_with_the_command_that_converts_it() {
    let tools = KeyTools::new();
    let fingerprint = tools.gpg_key("ed25519 sign never");
    for (script, form, is_private) in [
        ("tee original < pubring.kbx", UnreadForm::Keybox, false),
        ("cat private-keys-v1.d/*.key", UnreadForm::AgentKey, true),
        ("g --export | g --enarmor", UnreadForm::ArmoredFile, false),
    ] {
        assert_eq!(converted(&tools, KeyFormat::Gpg, script, form, is_private).fingerprint, fingerprint, "{script}");
    }
}

#[test]
fn every_private_export_of_gpg_is_read_or_named() {
    for algorithm in ["ed25519", "brainpoolP512r1", "dsa2048"] {
        let tools = KeyTools::new();
        let fingerprint = tools.gpg_key(&format!("{algorithm} cert never"));
        tools.bytes(&format!("g --quick-add-key {fingerprint} brainpoolP256r1/ecdsa sign"));
        for export in
            ["--export-secret-keys", "--export-secret-subkeys", "--export-options backup --export-secret-keys"]
        {
            match read_public_key(KeyFormat::Gpg, &tools.bytes(&format!("g -a {export}")), Origin::Stored) {
                Ok(key) => assert_eq!(key.fingerprint, fingerprint),
                Err(error) => assert_eq!(error, KeyError::Unread(UnreadForm::GpgPrivate), "{algorithm} {export}"),
            }
        }
    }
}

#[test]
fn a_putty_key_of_an_algorithm_that_gitlab_lacks_is_refused_for_that() {
    let file = KeyTools::new().bytes("puttygen -q -t ed448 --new-passphrase /dev/null -o key.ppk; cat key.ppk");
    assert_eq!(read_public_key(KeyFormat::Ssh, &file, Origin::Stored), Err(KeyError::Algorithm));
}
