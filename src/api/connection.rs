//! `GitLabConnection` and `ClusterGitLabConnection`, and the reference by which a resource names one.

use std::collections::BTreeMap;
use std::fmt;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ConnectionStatus, ServiceAccounts, TokenRotation, rules};

pub(crate) const DEFAULT_URL: &str = "https://gitlab.com";
pub(crate) const DEFAULT_USER_READS_PER_MINUTE: i32 = 120;

/// A GitLab instance and a token, for the keys of one namespace.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "gitlabkeys.dev", version = "v1", kind = "GitLabConnection", namespaced, category = "gitlabkeys")]
#[kube(status = "ConnectionStatus", doc = "A GitLab instance and a token, for the keys of one namespace.")]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::connection_spec()))]
#[non_exhaustive]
pub struct GitLabConnectionSpec {
    /// The fields that both kinds of connection have.
    #[serde(flatten)]
    pub common: CommonConnectionSpec,
    /// The access token, in the entry `token` unless key says otherwise. Surrounding whitespace is ignored.
    pub token_secret_ref: SecretEntryRef,
    /// PEM certificates to trust beside the system's, in the entry `ca.crt` unless key says otherwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_secret_ref: Option<SecretEntryRef>,
    /// The same from a ConfigMap, as trust-manager and OpenShift hand out bundles.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_config_map_ref: Option<ConfigMapEntryRef>,
    /// A client certificate, in the entries `tls.crt` and `tls.key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_cert_secret_ref: Option<SecretRef>,
    /// Headers for a gateway in front of GitLab: each entry's name and value is one header.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub headers_secret_ref: Option<SecretRef>,
    /// The secret token or signing token of GitLab's system hook, in the entry `token` unless key says otherwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hook_secret_ref: Option<SecretEntryRef>,
}

/// A GitLab instance and a token, lent to the namespaces that its grants name.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "gitlabkeys.dev", version = "v1", kind = "ClusterGitLabConnection", category = "gitlabkeys")]
#[kube(
    status = "ConnectionStatus",
    doc = "A GitLab instance and a token, lent to the namespaces that its grants name."
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::connection_spec()))]
#[non_exhaustive]
pub struct ClusterGitLabConnectionSpec {
    /// The fields that both kinds of connection have.
    #[serde(flatten)]
    pub common: CommonConnectionSpec,
    /// The access token, in the entry `token` unless key says otherwise. Surrounding whitespace is ignored.
    pub token_secret_ref: Namespaced<SecretEntryRef>,
    /// PEM certificates to trust beside the system's, in the entry `ca.crt` unless key says otherwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_secret_ref: Option<Namespaced<SecretEntryRef>>,
    /// The same from a ConfigMap, as trust-manager and OpenShift hand out bundles.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ca_config_map_ref: Option<Namespaced<ConfigMapEntryRef>>,
    /// A client certificate, in the entries `tls.crt` and `tls.key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_cert_secret_ref: Option<Namespaced<SecretRef>>,
    /// Headers for a gateway in front of GitLab: each entry's name and value is one header.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub headers_secret_ref: Option<Namespaced<SecretRef>>,
    /// The secret token or signing token of GitLab's system hook, in the entry `token` unless key says otherwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hook_secret_ref: Option<Namespaced<SecretEntryRef>>,
    /// Which namespaces may manage the keys of which accounts. No grant, no access.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub grants: Vec<Grant>,
}

/// The fields that both kinds of connection have.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct CommonConnectionSpec {
    /// The address of GitLab. A sub-path, a final / and a final /api/v4 all work.
    #[schemars(length(max = 2048), pattern(rules::URL))]
    pub url: String,
    /// Allows an http:// address, which sends the token unencrypted. Loopback addresses may use http:// without it.
    #[serde(rename = "insecureHTTP")]
    pub insecure_http: bool,
    /// The most requests that the operator makes through this connection in any minute. No ceiling if absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 2, max = 1_000_000))]
    pub requests_per_minute: Option<i32>,
    /// The instance's limit on each route that reads another user's keys; 0 if it is off.
    #[schemars(range(min = 0, max = 1_000_000))]
    pub user_reads_per_minute: i32,
    /// How long one request to GitLab may take, from 1s to 2m. 10s if absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 40), extend("x-kubernetes-validations" = rules::timeout()))]
    pub timeout: Option<String>,
    /// The instance's SSH host keys, as lines of a known_hosts file, for the generated Secrets that include them.
    /// Those of GitLab.com are built in.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32768), pattern(rules::NOT_BLANK))]
    pub known_hosts: Option<String>,
    /// Rotates the token before it expires. The token in tokenSecretRef is then only the first, and stops working.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_rotation: Option<TokenRotation>,
    /// Manages the keys of one group's or project's service accounts, and of no other user.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service_accounts: Option<ServiceAccounts>,
    /// Keys that must not be in GitLab, whatever declares them, by the fingerprints that `ssh-keygen -l` and `gpg` print.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 5000), inner(length(max = 128), pattern(rules::FINGERPRINT)))]
    pub denied_fingerprints: Vec<String>,
}

impl Default for CommonConnectionSpec {
    fn default() -> Self {
        Self {
            url: DEFAULT_URL.into(),
            insecure_http: false,
            requests_per_minute: None,
            user_reads_per_minute: DEFAULT_USER_READS_PER_MINUTE,
            timeout: None,
            known_hosts: None,
            token_rotation: None,
            service_accounts: None,
            denied_fingerprints: Vec::new(),
        }
    }
}

/// Names a Secret.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SecretRef {
    /// The Secret's name.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub name: String,
}

/// Names one entry of a Secret.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SecretEntryRef {
    /// The Secret's name.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub name: String,
    /// The entry's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::DATA_KEY))]
    pub key: Option<String>,
}

/// Names one entry of a ConfigMap.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ConfigMapEntryRef {
    /// The ConfigMap's name.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub name: String,
    /// The entry's name; `ca.crt` if absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(rules::DATA_KEY))]
    pub key: Option<String>,
}

/// A reference that also says which namespace to look in.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Namespaced<T> {
    /// The object's namespace.
    #[schemars(length(max = 63), pattern(rules::NAMESPACE))]
    pub namespace: String,
    /// The rest of the reference.
    #[serde(flatten)]
    pub reference: T,
}

/// Lets some namespaces manage the keys of some accounts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::grant()))]
#[non_exhaustive]
pub struct Grant {
    /// The namespaces, by name. Set this or namespaceSelector.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1000), inner(length(max = 63), pattern(rules::NAMESPACE)))]
    pub namespaces: Option<Vec<String>>,
    /// The namespaces, by label. An empty selector matches every namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<NamespaceSelector>,
    /// The accounts, by name or by a pattern in which * stands for any text. A pattern never matches
    /// an administrator or an auditor; only the exact name does.
    #[schemars(length(min = 1, max = 1000), inner(length(max = 255), pattern(rules::USERNAME_PATTERN)))]
    pub usernames: Vec<String>,
}

/// A Kubernetes label selector. A namespace must meet every part.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct NamespaceSelector {
    /// Labels that the namespace must have.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 32, "additionalProperties" = rules::text_map(63)))]
    pub match_labels: BTreeMap<String, String>,
    /// Conditions on the namespace's labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub match_expressions: Vec<SelectorRequirement>,
}

/// A condition on one label.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = rules::selector_requirement()))]
#[non_exhaustive]
pub struct SelectorRequirement {
    /// The label's key.
    #[schemars(length(min = 1, max = 317))]
    pub key: String,
    /// How the label relates to values.
    pub operator: SelectorOperator,
    /// The values, for In and NotIn.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 63)))]
    pub values: Vec<String>,
}

/// How a label relates to a list of values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum SelectorOperator {
    #[default]
    In,
    NotIn,
    Exists,
    DoesNotExist,
}

/// Names a connection.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct ConnectionRef {
    /// GitLabConnection (in the resource's namespace) or ClusterGitLabConnection.
    pub kind: ConnectionKind,
    /// The connection's name.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub name: String,
}

impl Default for ConnectionRef {
    fn default() -> Self {
        Self { kind: ConnectionKind::default(), name: "default".into() }
    }
}

impl fmt::Display for ConnectionRef {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}/{}", self.kind, self.name)
    }
}

/// The two kinds of connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum ConnectionKind {
    #[default]
    GitLabConnection,
    ClusterGitLabConnection,
}
