//! Recognises the forms of a sound key that we do not read, so that an error can name the form and its conversion.

use rsa::pkcs8::SubjectPublicKeyInfoRef;

use super::{KeyError, KeyFormat, Origin, is_private, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnreadForm {
    SshComPrivate,
    DsaPrivate,
    DerPrivate,
    DerPublic,
    Pkcs12,
    X509,
    FoldedRfc4716,
    Keybox,
    AgentKey,
    ArmoredFile,
    /// An OpenPGP private key whose packets are whole, but keep their secret in a way that the library lacks.
    GpgPrivate,
}

impl UnreadForm {
    pub fn name(self) -> &'static str {
        match self {
            Self::SshComPrivate => "a private key in the form of ssh.com",
            Self::DsaPrivate => "a DSA private key in PEM",
            Self::DerPrivate => "a private key in DER",
            Self::DerPublic => "a public key in DER",
            Self::Pkcs12 => "a PKCS#12 file",
            Self::X509 => "an X.509 certificate",
            Self::FoldedRfc4716 => "an RFC 4716 key that has lost its line ends",
            Self::Keybox => "a GnuPG keybox",
            Self::AgentKey => "one of gpg-agent's private key files",
            Self::ArmoredFile => "the output of `gpg --enarmor`",
            Self::GpgPrivate => "a rare kind of GPG private key",
        }
    }

    /// Prints the public key in a form that we read.
    pub fn command(self) -> &'static str {
        match self {
            Self::SshComPrivate => "puttygen FILE -L",
            Self::DsaPrivate => "ssh-keygen -y -f FILE",
            Self::DerPrivate => "openssl pkey -in FILE -pubout",
            Self::DerPublic => "openssl pkey -pubin -inform DER -in FILE",
            Self::Pkcs12 => "openssl pkcs12 -in FILE -nocerts -nodes | openssl pkey -pubout",
            Self::X509 => "openssl x509 -in FILE -pubkey -noout",
            Self::FoldedRfc4716 => "ssh-keygen -i -f FILE",
            Self::Keybox => "gpg --no-default-keyring --keyring ./FILE --armor --export ADDRESS",
            Self::AgentKey | Self::ArmoredFile | Self::GpgPrivate => "gpg --armor --export ADDRESS",
        }
    }

    fn format(self) -> KeyFormat {
        match self {
            Self::Keybox | Self::AgentKey | Self::ArmoredFile | Self::GpgPrivate => KeyFormat::Gpg,
            _ => KeyFormat::Ssh,
        }
    }

    fn is_private(self) -> bool {
        !matches!(self, Self::DerPublic | Self::X509 | Self::FoldedRfc4716 | Self::Keybox | Self::ArmoredFile)
    }
}

/// The error for a value that no reader has taken, if its form can be told.
pub(super) fn explain(format: KeyFormat, bytes: &[u8], origin: Origin) -> Option<KeyError> {
    let form = binary_form(bytes).or_else(|| text_form(&text::decode_lossy(bytes)))?;
    if form.is_private() && origin == Origin::Inline {
        return Some(KeyError::Private);
    }
    (form.format() == format).then_some(KeyError::Unread(form))
}

fn binary_form(bytes: &[u8]) -> Option<UnreadForm> {
    if bytes.get(8..12) == Some(b"KBXf") {
        return Some(UnreadForm::Keybox);
    }
    if SubjectPublicKeyInfoRef::try_from(bytes).is_ok() {
        return Some(UnreadForm::DerPublic);
    }
    // Each of these begins with its version, but for a certificate, which has it one level down.
    match der_sequence(bytes)? {
        [2, 1, 0 | 1, ..] => Some(UnreadForm::DerPrivate),
        [2, 1, 3, ..] => Some(UnreadForm::Pkcs12),
        [0x30, 0x81, _, 0xA0, ..] | [0x30, 0x82, _, _, 0xA0, ..] => Some(UnreadForm::X509),
        // A PKCS#1 public key has no version, and begins with its long modulus.
        [2, 0x81 | 0x82, ..] => Some(UnreadForm::DerPublic),
        _ => None,
    }
}

/// The contents of the DER sequence that fills `bytes`.
fn der_sequence(bytes: &[u8]) -> Option<&[u8]> {
    let (length, contents) = match bytes {
        [0x30, length @ 0..=0x7F, contents @ ..] | [0x30, 0x81, length, contents @ ..] => {
            (u16::from(*length), contents)
        }
        [0x30, 0x82, high, low, contents @ ..] => (u16::from_be_bytes([*high, *low]), contents),
        _ => return None,
    };
    (usize::from(length) == contents.len()).then_some(contents)
}

fn text_form(text: &str) -> Option<UnreadForm> {
    const MARKERS: [(&str, UnreadForm); 8] = [
        ("BEGIN SSH2 ENCRYPTED PRIVATE KEY", UnreadForm::SshComPrivate),
        ("BEGIN DSA PRIVATE KEY", UnreadForm::DsaPrivate),
        ("(private-key", UnreadForm::AgentKey),
        ("(11:private-key", UnreadForm::AgentKey),
        ("protected-private-key", UnreadForm::AgentKey),
        ("BEGIN PGP ARMORED FILE", UnreadForm::ArmoredFile),
        ("BEGIN SSH2 PUBLIC KEY ---- Comment:", UnreadForm::FoldedRfc4716),
        ("BEGIN CERTIFICATE-", UnreadForm::X509),
    ];
    let (_, form) = MARKERS.into_iter().find(|(marker, _)| text.contains(marker))?;
    // Beside a private key that cannot be read, a public block is not the cause.
    (form.is_private() || !is_private(text)).then_some(form)
}
