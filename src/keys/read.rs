//! Picks the reader for a value, and refuses a private key where only a public one may be.

use std::panic::catch_unwind;

use base64::{Engine, engine::general_purpose::STANDARD};

use super::openpgp::armor::{self, Checksum};
use super::public::ParsedKey;
use super::{KeyError, KeyFormat, PublicKey, openpgp, ssh, text, unread};

/// How many layers of base64 and escaping are taken off.
const MAX_WRAPPINGS: usize = 3;

/// Where a value comes from decides whether it may be a private key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Inline,
    /// In a Secret.
    Stored,
    ConfigMap,
}

/// One of these is in a private key of any format. The API server's rule is made from this list too.
pub const PRIVATE_MARKERS: [&str; 4] = ["PRIVATE KEY-", "PRIVATE KEY -", "PRIVATE KEY BLOCK", "PuTTY-User-Key-File"];

/// The warning about a private key in another entry of a ConfigMap than the declared one, as after
/// `kubectl create configmap --from-file ~/.ssh`.
pub fn exposed_entry(name: &str) -> String {
    format!(
        "the entry {name} of the ConfigMap holds a private key, and ConfigMaps are not kept secret, so remove it \
         and replace that key"
    )
}

pub fn is_private(text: &str) -> bool {
    PRIVATE_MARKERS.iter().any(|mark| text.contains(mark))
}

/// Reads a key in any form that people bring it in. No error quotes the input.
pub fn read_public_key(format: KeyFormat, bytes: &[u8], origin: Origin) -> Result<PublicKey, KeyError> {
    let ParsedKey { key, flaw } = match origin {
        Origin::ConfigMap => parse_from_config_map(format, bytes)?,
        Origin::Inline | Origin::Stored => parse(format, bytes, origin)?,
    };
    match (flaw, &key.certificate) {
        (_, Some(certificate)) if certificate.revoked => Err(KeyError::Revoked),
        (Some(flaw), _) => Err(flaw),
        // Armor adds a third, and we must be able to read the key back from GitLab.
        _ if key.text.len() > format.size_limit() => Err(KeyError::TooLarge { kib: format.size_limit() / 1024 }),
        _ => Ok(key),
    }
}

/// Accepts a private key, with a caution. The first parse refuses one before it verifies any signature, so the second
/// repeats no costly work.
fn parse_from_config_map(format: KeyFormat, bytes: &[u8]) -> Result<ParsedKey, KeyError> {
    let mut parsed = match parse(format, bytes, Origin::Inline) {
        Err(KeyError::Private) => parse(format, bytes, Origin::Stored)?,
        public => return public,
    };
    parsed.key.cautions.push(
        "the ConfigMap holds the private key, and ConfigMaps are not kept secret, so make a new key and \
         put only its public half there"
            .into(),
    );
    Ok(parsed)
}

pub(super) fn parse(format: KeyFormat, bytes: &[u8], origin: Origin) -> Result<ParsedKey, KeyError> {
    if bytes.len() > format.size_limit() {
        return Err(KeyError::TooLarge { kib: format.size_limit() / 1024 });
    }
    // Any user of an instance can put bytes in front of these parsers, so their bugs must not stop the process.
    let outcome = catch_unwind(|| parse_or_name_form(format, bytes, origin, MAX_WRAPPINGS));
    outcome.unwrap_or(Err(match format {
        KeyFormat::Ssh => KeyError::NotSsh,
        KeyFormat::Gpg => KeyError::NotGpg,
    }))
}

/// Where the readers find no key, or only guess at what the value is, it may be a key in a form that they lack.
fn parse_or_name_form(
    format: KeyFormat,
    bytes: &[u8],
    origin: Origin,
    wrappings: usize,
) -> Result<ParsedKey, KeyError> {
    use KeyError::{Fingerprint, NotGpg, NotSsh, Path, Placeholder, PrivateFormat};
    match parse_wrapped(format, bytes, origin, wrappings) {
        Err(error @ (NotSsh | NotGpg | PrivateFormat | Placeholder | Fingerprint | Path)) => {
            Err(unread::explain(format, bytes, origin).unwrap_or(error))
        }
        result => result,
    }
}

/// Templates and Secrets often leave a value in base64, or with its line ends written out as `\n`.
fn parse_wrapped(format: KeyFormat, bytes: &[u8], origin: Origin, wrappings: usize) -> Result<ParsedKey, KeyError> {
    let error = match parse_plain(format, bytes, origin) {
        Err(error @ (KeyError::NotSsh | KeyError::NotGpg | KeyError::PrivateFormat)) if wrappings > 0 => error,
        result => return result,
    };
    let Some(inner) = unwrap_once(bytes) else { return Err(error) };
    match parse_or_name_form(format, &inner, origin, wrappings - 1) {
        // What was inside is no key either, so the error about the outer value says more.
        Err(KeyError::NotSsh | KeyError::NotGpg | KeyError::Path | KeyError::Placeholder) => Err(error),
        result => result,
    }
}

/// Takes off one layer of escaping or base64.
fn unwrap_once(bytes: &[u8]) -> Option<Vec<u8>> {
    let text = text::decode_lossy(bytes);
    if text.contains("\\n") {
        let unescaped = text.replace("\\r", "").replace("\\n", "\n");
        return Some(unescaped.trim().trim_matches('"').into());
    }
    STANDARD.decode(text.split_whitespace().collect::<String>()).ok()
}

fn parse_plain(format: KeyFormat, bytes: &[u8], origin: Origin) -> Result<ParsedKey, KeyError> {
    if armor::is_binary_key(bytes) {
        return match format {
            KeyFormat::Gpg => openpgp::read(bytes, Checksum::Absent, origin),
            KeyFormat::Ssh => Err(KeyError::GpgForSsh),
        };
    }
    let text = text::decode_lossy(bytes);
    if origin == Origin::Inline && is_private(&text) {
        return Err(KeyError::Private);
    }
    match format {
        KeyFormat::Ssh if text.contains("-----BEGIN PGP") => Err(KeyError::GpgForSsh),
        KeyFormat::Ssh => ssh::read(&text),
        KeyFormat::Gpg if !text.contains("-----BEGIN PGP") && ssh::read(&text).is_ok() => Err(KeyError::SshForGpg),
        KeyFormat::Gpg => openpgp::read_armored(&text, origin),
    }
}
