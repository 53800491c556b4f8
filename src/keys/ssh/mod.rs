//! Finds the one SSH key in a text.

pub(super) mod encoding;
mod pem;

use base64::{Engine, engine::general_purpose::STANDARD};
use ssh_key::HashAlg;
use ssh_key::public::{EcdsaPublicKey, KeyData};

use super::public::ParsedKey;
use super::{Algorithm, Family, KeyError, PublicKey, is_private};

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
const PUTTY_KEY: &str = "Public-Lines:";
const RFC_4716_BEGIN: &str = "---- BEGIN SSH2 PUBLIC KEY ----";
const RFC_4716_END: &str = "---- END SSH2 PUBLIC KEY ----";

pub(super) fn read(text: &str) -> Result<ParsedKey, KeyError> {
    let lines: Vec<&str> =
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    let text = lines.join("\n");
    let words = lines.iter().flat_map(|line| line.split_whitespace()).collect::<Vec<_>>();
    let starts: Vec<usize> = (0..words.len()).filter(|&at| starts_key(&words[at..])).collect();
    if let Some(key) = key_in_blocks(&text)? {
        let key = describe(&key)?;
        // `cat key key.pub` is still one key.
        let is_same = |&at: &usize| one_line_form(words[at], &words[at + 1..]).is_ok_and(|line| line.key == key.key);
        return if starts.iter().all(is_same) { Ok(key) } else { Err(KeyError::Several) };
    }
    match starts[..] {
        [] => Err(KeyError::instead_of_key(&text, KeyError::NotSsh)),
        [0] => one_line_form(words[0], &words[1..]),
        [_] => Err(KeyError::Options),
        _ => Err(KeyError::Several),
    }
}

/// Reads the forms that take several lines. Blocks of the same key, such as its private and its public one, are one.
fn key_in_blocks(text: &str) -> Result<Option<KeyData>, KeyError> {
    let mut blocks: Vec<Result<KeyData, KeyError>> = pem::blocks(text).map(|block| block.read()).collect();
    for rest in text.split(PUTTY_KEY).skip(1) {
        blocks.push(putty(rest).ok_or_else(|| putty_error(text)));
    }
    if blocks.is_empty() && is_private(text) {
        return Err(KeyError::PrivateFormat);
    }
    for rest in text.split(RFC_4716_BEGIN).skip(1) {
        blocks.push(rfc_4716(rest).ok_or(KeyError::NotSsh));
    }
    if blocks.contains(&Err(KeyError::Encrypted)) {
        return Err(KeyError::Encrypted);
    }
    blocks.dedup();
    if blocks.len() > 1 { Err(KeyError::Several) } else { blocks.pop().transpose() }
}

/// Every key's base64 begins with the length of its algorithm's name, and so with `AAAA`. If a line end was lost,
/// the name is joined to the end of the key before it.
fn starts_key(words: &[&str]) -> bool {
    let is_algorithm = ["ssh-", "ecdsa-", "sk-"].iter().any(|start| words[0].starts_with(start))
        || ALGORITHMS.iter().any(|name| words[0].ends_with(name))
        || words[0].ends_with("-cert-v01@openssh.com");
    is_algorithm && words[1..].iter().flat_map(|word| word.bytes()).take(4).eq(*b"AAAA")
}

/// PuTTY keeps the public half in the clear, also in an encrypted file.
fn putty(rest: &str) -> Option<KeyData> {
    // The number of lines comes first, and the name of the next field ends the key.
    let encoded: String = rest.split_whitespace().skip(1).take_while(|word| !word.contains(':')).collect();
    decode(&encoded)
}

/// The first line of a PuTTY file names its algorithm.
fn putty_error(text: &str) -> KeyError {
    let header = text.split_once("PuTTY-User-Key-File-");
    match header.and_then(|(_, rest)| rest.split_whitespace().nth(1)) {
        Some(name) if !ALGORITHMS.iter().any(|known| name.starts_with(known)) => KeyError::Algorithm,
        _ => KeyError::PrivateFormat,
    }
}

fn one_line_form(algorithm: &str, pieces: &[&str]) -> Result<ParsedKey, KeyError> {
    if algorithm.contains("-cert-v") {
        return Err(KeyError::Certificate);
    }
    if !ALGORITHMS.contains(&algorithm) {
        let has_prefix = ALGORITHMS.iter().any(|name| algorithm.ends_with(name));
        return Err(if has_prefix { KeyError::Prefix } else { KeyError::Algorithm });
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

fn rfc_4716(rest: &str) -> Option<KeyData> {
    let (body, _) = rest.split_once(RFC_4716_END)?;
    let mut encoded = String::new();
    let mut header_goes_on = false;
    for line in body.lines() {
        if header_goes_on || line.contains(':') {
            header_goes_on = line.ends_with('\\');
        } else {
            encoded.extend(line.split_whitespace());
        }
    }
    decode(&encoded)
}

fn decode(encoded: &str) -> Option<KeyData> {
    let bytes = STANDARD.decode(encoded).ok()?;
    let key = ssh_key::PublicKey::from_bytes(&bytes).ok()?;
    Some(key.key_data().clone())
}

fn describe(key: &KeyData) -> Result<ParsedKey, KeyError> {
    if key.is_certificate() {
        return Err(KeyError::Certificate);
    }
    if !ALGORITHMS.contains(&key.algorithm().as_str()) {
        return Err(KeyError::Algorithm);
    }
    let weakness = match rsa_bits(key) {
        Some(bits @ ..2048) => Some(format!("RSA with {bits} bits is weak")),
        Some(bits @ 8193..) => Some(format!("GitLab cannot use RSA with {bits} bits")),
        _ if key.is_dsa() => Some("DSA is weak, and forbidden by default".into()),
        _ => None,
    };
    let public = PublicKey {
        fingerprint: key.fingerprint(HashAlg::Sha256).to_string(),
        text: ssh_key::PublicKey::new(key.clone(), "").to_openssh().map_err(|_| KeyError::NotSsh)?,
        algorithm: Algorithm::of_ssh(key),
        weakness,
        ..PublicKey::default()
    };
    Ok(ParsedKey { key: public, flaw: why_unusable(key).map(KeyError::Unusable) })
}

fn rsa_bits(key: &KeyData) -> Option<u16> {
    let algorithm = Algorithm::of_ssh(key)?;
    (algorithm.family == Family::Rsa).then_some(algorithm.bits)
}

/// The checks that OpenSSH makes of a key, and the library does not.
fn why_unusable(key: &KeyData) -> Option<&'static str> {
    let is_on_curve = |key: &EcdsaPublicKey| match (key, key.as_sec1_bytes()) {
        (EcdsaPublicKey::NistP256(_), point @ [4, ..]) => p256::PublicKey::from_sec1_bytes(point).is_ok(),
        (EcdsaPublicKey::NistP384(_), point @ [4, ..]) => p384::PublicKey::from_sec1_bytes(point).is_ok(),
        (EcdsaPublicKey::NistP521(_), point @ [4, ..]) => p521::PublicKey::from_sec1_bytes(point).is_ok(),
        _ => false,
    };
    let is_odd = |number: &ssh_key::Mpint| number.as_bytes().last().is_some_and(|byte| byte % 2 == 1);
    let is_sound = match key {
        KeyData::Rsa(_) if !matches!(rsa_bits(key), Some(1024..=16384)) => {
            return Some("RSA needs between 1024 and 16384 bits");
        }
        KeyData::Rsa(rsa) => is_odd(rsa.n()) && is_odd(rsa.e()) && rsa.e().as_bytes() != [1],
        KeyData::Ecdsa(key) => is_on_curve(key),
        KeyData::SkEcdsaSha2NistP256(key) => is_on_curve(&EcdsaPublicKey::NistP256(*key.ec_point())),
        _ => true,
    };
    if is_sound { None } else { Some("its numbers are not those of a valid key") }
}
