//! Tells private keys from public ones.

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

/// For an entry beside the declared key, as after `kubectl create configmap --from-file ~/.ssh`.
pub fn exposed_entry(name: &str) -> String {
    format!(
        "the entry {name} of the ConfigMap holds a private key, and ConfigMaps are not kept secret, so remove it \
         and replace that key"
    )
}

pub fn is_private(text: &str) -> bool {
    PRIVATE_MARKERS.iter().any(|mark| text.contains(mark))
}
