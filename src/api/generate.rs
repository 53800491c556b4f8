//! The `generate` section of both kinds of key.

use std::borrow::Cow;
use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rules;
use crate::keys::Encoding;

pub(crate) const ARGO_CD_LABEL: &str = "argocd.argoproj.io/secret-type";
pub(crate) const KNOWN_HOSTS_ENTRY: &str = "known_hosts";

/// How to make, store and rotate an SSH key pair.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::generate()))]
#[non_exhaustive]
pub struct SSHGenerate {
    /// The fields that both kinds of generated key have.
    #[serde(flatten)]
    pub common: CommonGenerate,
    /// ed25519, ecdsa (P-256) or rsa (4096 bits). Editing it rotates the key.
    #[serde(default)]
    pub algorithm: Algorithm,
    /// The layout of the Secret: SSHAuth (ssh-privatekey, ssh-publickey), Flux (identity,
    /// identity.pub) or ArgoCD (sshPrivateKey). Editing it keeps the key.
    #[serde(default)]
    pub format: SSHSecretFormat,
    /// How the private key is written: OpenSSH or PKCS8. OpenSSH if absent. Editing it keeps the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<KeyEncoding>,
    /// Puts the connection's host keys in the entry known_hosts of an SSHAuth Secret. A Flux Secret always
    /// has them. Editing it keeps the key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub include_known_hosts: bool,
}

/// How to make, store and rotate a GPG key pair.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = rules::generate()))]
#[non_exhaustive]
pub struct GPGGenerate {
    /// The fields that both kinds of generated key have.
    #[serde(flatten)]
    pub common: CommonGenerate,
    /// ed25519 or rsa (4096 bits). Editing it rotates the key.
    #[serde(default)]
    #[schemars(with = "String", extend("enum" = ["ed25519", "rsa"]))]
    pub algorithm: Algorithm,
    /// The layout of the Secret: Armored (private.asc, public.asc) or Flux (git.asc). Editing it keeps the key.
    #[serde(default)]
    pub format: GPGSecretFormat,
    /// The name in the key's user id; the account's if absent. Another name rotates the key.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 255), pattern(rules::PERSON_NAME))]
    pub name: String,
    /// The address in the key's user id; the account's if absent. GitLab verifies commits only if it is
    /// a verified address of the account. Another address rotates the key.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 254), pattern(rules::EMAIL))]
    pub email: String,
}

/// The fields that both kinds of generated key have.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct CommonGenerate {
    /// The Secret to keep the key in. One that exists is taken over only if its annotation
    /// gitlabkeys.dev/generated-for names this resource. Editing the name moves the key.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub secret_name: String,
    /// Other names for the Secret's entries than the format gives them. Editing it keeps the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entries: Option<SecretEntries>,
    /// Labels, annotations and further entries for the Secret. Editing it keeps the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_template: Option<SecretTemplate>,
    /// How long each key is valid, such as 90d. Absent means no expiry and no timed rotation.
    /// Editing it rotates the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 40), extend("x-kubernetes-validations" = rules::positive_duration()))]
    pub duration: Option<String>,
    /// How long before its expiry a key is rotated. A third of duration if absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 40), extend("x-kubernetes-validations" = rules::positive_duration()))]
    pub renew_before: Option<String>,
    /// How long the previous key stays in GitLab after the Secret changes. If absent, 1h or
    /// renewBefore, whichever is shorter.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 40), extend("x-kubernetes-validations" = rules::duration()))]
    pub overlap: Option<String>,
}

/// The names of the entries that hold a generated key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::entries()))]
#[non_exhaustive]
pub struct SecretEntries {
    /// The entry for the private key. With the format SSHAuth, another name makes the Secret's type Opaque.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::DATA_KEY))]
    pub private_key: Option<String>,
    /// The entry for the public key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::DATA_KEY))]
    pub public_key: Option<String>,
}

/// How a generated SSH key is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum KeyEncoding {
    #[default]
    OpenSSH,
    PKCS8,
}

/// What a generated Secret holds beside the key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SecretTemplate {
    /// Labels for the Secret.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64, "additionalProperties" = rules::text_map(63)))]
    pub labels: BTreeMap<String, String>,
    /// Annotations for the Secret.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 32, "additionalProperties" = rules::text_map(4096)))]
    pub annotations: BTreeMap<String, String>,
    /// Further entries, such as known_hosts for Flux or url for Argo CD.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 16, "additionalProperties" = rules::text_map(32768)))]
    pub string_data: BTreeMap<String, String>,
}

/// The algorithm of a generated key. ECDSA is for SSH only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Algorithm {
    #[default]
    Ed25519,
    Ecdsa,
    Rsa,
}

/// The layout of the Secret that holds a generated SSH key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum SSHSecretFormat {
    #[default]
    SSHAuth,
    Flux,
    ArgoCD,
}

/// The layout of the Secret that holds a generated GPG key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum GPGSecretFormat {
    #[default]
    Armored,
    Flux,
}

/// What a format, with its entries and its encoding, means for the Secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SecretLayout {
    pub secret_type: &'static str,
    pub private_entry: Cow<'static, str>,
    pub public_entry: Option<Cow<'static, str>>,
    pub encoding: Encoding,
    /// Set unless the template sets it.
    pub label: Option<(&'static str, &'static str)>,
    /// The entry that the Secret's consumer needs beside the key.
    pub companion: Option<&'static str>,
}

impl SecretLayout {
    pub const fn opaque(private_entry: &'static str, public_entry: Option<&'static str>) -> Self {
        let public_entry = match public_entry {
            Some(entry) => Some(Cow::Borrowed(entry)),
            None => None,
        };
        Self {
            secret_type: "Opaque",
            private_entry: Cow::Borrowed(private_entry),
            public_entry,
            encoding: Encoding::OpenSsh,
            label: None,
            companion: None,
        }
    }

    pub fn renamed(mut self, entries: SecretEntries) -> Self {
        // Kubernetes demands that a Secret of the type for SSH has the usual entry.
        if let Some(entry) = entries.private_key.filter(|entry| *entry != self.private_entry) {
            self.secret_type = "Opaque";
            self.private_entry = entry.into();
        }
        Self { public_entry: entries.public_key.map(Cow::Owned).or(self.public_entry), ..self }
    }

    pub fn key_entries(&self) -> impl Iterator<Item = &str> {
        [&*self.private_entry].into_iter().chain(self.public_entry.as_deref())
    }
}

impl SSHGenerate {
    pub(crate) fn layout(&self) -> SecretLayout {
        let layout = match self.format {
            SSHSecretFormat::SSHAuth => SecretLayout {
                secret_type: "kubernetes.io/ssh-auth",
                companion: self.include_known_hosts.then_some(KNOWN_HOSTS_ENTRY),
                ..SecretLayout::opaque("ssh-privatekey", Some("ssh-publickey"))
            },
            SSHSecretFormat::Flux => SecretLayout {
                companion: Some(KNOWN_HOSTS_ENTRY),
                ..SecretLayout::opaque("identity", Some("identity.pub"))
            },
            SSHSecretFormat::ArgoCD => SecretLayout {
                label: Some((ARGO_CD_LABEL, "repo-creds")),
                companion: Some("url"),
                ..SecretLayout::opaque("sshPrivateKey", None)
            },
        };
        let encoding = if self.encoding == Some(KeyEncoding::PKCS8) { Encoding::Pkcs8 } else { Encoding::OpenSsh };
        SecretLayout { encoding, ..layout }
    }
}

impl GPGSecretFormat {
    pub(crate) fn layout(self) -> SecretLayout {
        match self {
            Self::Armored => SecretLayout::opaque("private.asc", Some("public.asc")),
            Self::Flux => SecretLayout::opaque("git.asc", None),
        }
    }
}
