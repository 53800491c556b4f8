//! Why a value is not a usable key. Each message gives the fix, and none quotes the value.

use super::unread::UnreadForm;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("the value is empty; give the contents of the public key file")]
    Empty,
    #[error("the value is over the limit of {kib} KiB; give one key (for GPG, use --export-options export-minimal)")]
    TooLarge { kib: usize },
    #[error(
        "this is a private key: treat it as leaked and make a new one; then give the public key here, \
         or keep the private key in a Secret and use keyFrom"
    )]
    Private,
    #[error(
        "this private key cannot be read; give its public key, which `ssh-keygen -y -f FILE` prints, or if that \
         fails too, copy the whole file again"
    )]
    PrivateFormat,
    #[error("this is {}, a form that this operator does not read; give what `{}` prints", .0.name(), .0.command())]
    Unread(UnreadForm),
    #[error(
        "this private key is encrypted, its public half included; give the public key that \
         `openssl pkey -pubout -in FILE` prints"
    )]
    Encrypted,
    #[error("this is a variable or a template, not a key; have it filled in before the manifest is applied")]
    Placeholder,
    #[error(
        "OpenSSH cannot use this key, since {0}; copy the .pub file again, or make a key with `ssh-keygen -t ed25519`"
    )]
    Unusable(&'static str),
    #[error("the armor's checksum is wrong, so the key has changed since it was exported; export it again")]
    Checksum,
    #[error(
        "a subkey or user id has no valid self-signature, so the key may be damaged; \
         export it again with `gpg --armor --export ADDRESS`"
    )]
    DeadPart,
    #[error("this is a version 3 key, which GnuPG and GitLab no longer read; make a new one")]
    Version3,
    #[error(
        "this is a version 5 key, which this operator cannot read and GitLab may not; make a version 4 key \
         with `gpg --quick-generate-key ADDRESS ed25519`"
    )]
    Version5,
    #[error(
        "this is an SSH certificate, which GitLab cannot hold; give the key it was made from (the .pub without -cert)"
    )]
    Certificate,
    #[error(
        "the key is preceded by authorized_keys options or a host name, which GitLab refuses; begin with the algorithm"
    )]
    Options,
    #[error("something is joined to the start of the key, such as a quote; begin with the algorithm")]
    Prefix,
    #[error(
        "the value holds several keys, or a key and some other block; give one alone, and use one resource for each key"
    )]
    Several,
    #[error("this is a GPG key; declare it in a UserGPGKey")]
    GpgForSsh,
    #[error("this is an SSH key; declare it in a UserSSHKey")]
    SshForGpg,
    #[error(
        "this is a fingerprint or key id, not a key; give the .pub file's contents, or those of `gpg --armor --export`"
    )]
    Fingerprint,
    #[error("this is a file path, not a key; give the file's contents, or use keyFrom")]
    Path,
    #[error("GitLab does not support this key's algorithm; make a key with `ssh-keygen -t ed25519`")]
    Algorithm,
    #[error("the algorithm at the start does not match the key after it; copy the .pub file again")]
    AlgorithmMismatch,
    #[error("this is not a whole SSH public key; copy all of the .pub file, which begins with a name like ssh-ed25519")]
    NotSsh,
    #[error("this is not a whole GPG public key; copy all that `gpg --armor --export ADDRESS` prints")]
    NotGpg,
    #[error("the GPG key has no user id with a valid self-signature; export it from the keyring that made it")]
    NoUserId,
    #[error("the GPG key has too many signatures; export it with --export-options export-minimal")]
    TooManySignatures,
    #[error("the GPG key has been revoked, and GitLab refuses such keys; make a new one")]
    Revoked,
    #[error("the key pair could not be made: {0}")]
    Generation(String),
}

impl KeyError {
    /// Names what `text` is instead of a key, where that can be told.
    pub(super) fn instead_of_key(text: &str, otherwise: Self) -> Self {
        let text = text.trim();
        let digits: String = text.trim_start_matches("0x").chars().filter(|c| !matches!(c, ' ' | ':')).collect();
        let is_hex = (8..=64).contains(&digits.len()) && digits.chars().all(|c| c.is_ascii_hexdigit());
        let is_path = !text.contains('\n')
            && (["/", "~", "./", "../", "$HOME"].iter().any(|start| text.starts_with(start))
                || [".pub", ".asc", ".gpg"].iter().any(|end| text.ends_with(end))
                || text.get(1..3) == Some(":\\"));
        if text.is_empty() {
            Self::Empty
        } else if super::text::has_placeholder(text) || (text.starts_with('$') && !is_path) {
            Self::Placeholder
        } else if is_hex || text.contains("SHA256:") || text.contains("MD5:") {
            Self::Fingerprint
        } else if is_path {
            Self::Path
        } else {
            otherwise
        }
    }
}
