//! Finds the one SSH key in a text.

use base64::{Engine, engine::general_purpose::STANDARD};
use ssh_key::{HashAlg, PrivateKey, public::KeyData};

use super::{KeyError, PublicKey, is_private};

const ALGORITHMS: [&str; 8] = [
    "ssh-ed25519",
    "ssh-rsa",
    "ssh-dss",
    "ecdsa-sha2-nistp256",
    "ecdsa-sha2-nistp384",
    "ecdsa-sha2-nistp521",
    "sk-ssh-ed25519@openssh.com",
    "sk-ecdsa-sha2-nistp256@openssh.com",
];
const RFC_4716_BEGIN: &str = "---- BEGIN SSH2 PUBLIC KEY ----";
const RFC_4716_END: &str = "---- END SSH2 PUBLIC KEY ----";

pub fn read(text: &str) -> Result<PublicKey, KeyError> {
    let lines: Vec<&str> =
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    let words: Vec<&str> = lines.iter().flat_map(|line| line.split_whitespace()).collect();
    let starts: Vec<usize> = (0..words.len()).filter(|&at| starts_key(&words[at..])).collect();
    if starts.len() + text.matches("-BEGIN ").count() + text.matches(RFC_4716_BEGIN).count() > 1 {
        return Err(KeyError::Several);
    }
    if is_private(text) {
        let private = PrivateKey::from_openssh(lines.join("\n")).map_err(|_| KeyError::PrivateFormat)?;
        return describe(private.public_key().key_data());
    }
    if lines.first() == Some(&RFC_4716_BEGIN) {
        return describe(&rfc_4716(&lines[1..]).ok_or(KeyError::NotSsh)?);
    }
    match starts.first() {
        None => Err(KeyError::instead_of_key(&lines.join("\n"), KeyError::NotSsh)),
        Some(0) => one_line_form(words[0], &words[1..]),
        Some(_) => Err(KeyError::Options),
    }
}

/// Every key's base64 begins with the length of its algorithm's name, and so with `AAAA`.
fn starts_key(words: &[&str]) -> bool {
    let is_algorithm = |word: &str| ["ssh-", "ecdsa-", "sk-"].iter().any(|start| word.starts_with(start));
    is_algorithm(words[0]) && words[1..].iter().flat_map(|word| word.bytes()).take(4).eq(*b"AAAA")
}

fn one_line_form(algorithm: &str, pieces: &[&str]) -> Result<PublicKey, KeyError> {
    if algorithm.contains("-cert-v") {
        return Err(KeyError::Certificate);
    }
    if !ALGORITHMS.contains(&algorithm) {
        return Err(KeyError::Algorithm);
    }
    // YAML and mail fold long lines, so the key ends where it first parses. The rest is its comment.
    let mut encoded = String::new();
    for piece in pieces.iter().take(256) {
        encoded.push_str(piece);
        match decode(&encoded) {
            Some(key) if key.algorithm().as_str() == algorithm => return describe(&key),
            Some(_) => return Err(KeyError::AlgorithmMismatch),
            None => {}
        }
    }
    Err(KeyError::NotSsh)
}

fn rfc_4716(lines: &[&str]) -> Option<KeyData> {
    let end = lines.iter().position(|line| *line == RFC_4716_END)?;
    let mut encoded = String::new();
    let mut header_goes_on = false;
    for line in &lines[..end] {
        if header_goes_on || line.contains(':') {
            header_goes_on = line.ends_with('\\');
        } else {
            encoded.push_str(line);
        }
    }
    decode(&encoded)
}

fn decode(encoded: &str) -> Option<KeyData> {
    Some(ssh_key::PublicKey::from_bytes(&STANDARD.decode(encoded).ok()?).ok()?.key_data().clone())
}

fn describe(key: &KeyData) -> Result<PublicKey, KeyError> {
    if key.is_certificate() {
        return Err(KeyError::Certificate);
    }
    if !ALGORITHMS.contains(&key.algorithm().as_str()) {
        return Err(KeyError::Algorithm);
    }
    let weakness = match key.rsa().map(|rsa| rsa.key_size()) {
        Some(bits @ ..2048) => Some(format!("RSA with {bits} bits is weak")),
        Some(bits @ 8193..) => Some(format!("GitLab cannot use RSA with {bits} bits")),
        _ => key.is_dsa().then(|| "DSA is weak, and forbidden by default".into()),
    };
    Ok(PublicKey {
        fingerprint: key.fingerprint(HashAlg::Sha256).to_string(),
        text: ssh_key::PublicKey::new(key.clone(), "").to_openssh().map_err(|_| KeyError::NotSsh)?,
        certificate: None,
        weakness,
    })
}
