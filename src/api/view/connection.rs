//! One checked view of either kind of connection.

use serde::Deserialize;
use serde_json::Value;

use super::{Labels, Meta, Name};
use crate::api::declaration::{Fault, UNDECODABLE};
use crate::api::url::BaseUrl;
use crate::api::{
    ClusterGitLabConnectionSpec, CommonConnectionSpec, Condition, ConnectionStatus, GitLabConnectionSpec, Grant,
    Namespaced, SecretEntryRef, rules,
};

pub struct Connection {
    pub name: Name,
    pub meta: Meta,
    pub labels: Labels,
    pub settings: Result<Settings, Fault>,
    pub grants: Vec<Grant>,
    pub status: ConnectionStatus,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub url: BaseUrl,
    pub limits: Limits,
    pub token: SecretEntry,
    pub ca: Option<SecretEntry>,
    pub client_certificate: Option<Name>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub requests_per_minute: Option<u32>,
    pub user_reads_per_minute: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct SecretEntry {
    pub secret: Name,
    pub key: String,
}

impl Connection {
    pub fn read(name: Name, meta: Meta, labels: Labels, body: &Value) -> Self {
        Self {
            settings: Settings::read(&name.namespace, &body["spec"]),
            grants: Vec::deserialize(&body["spec"]["grants"]).unwrap_or_default(),
            status: ConnectionStatus::deserialize(&body["status"]).unwrap_or_default(),
            name,
            meta,
            labels,
        }
    }

    /// Whether it is a `ClusterGitLabConnection`.
    pub fn is_cluster_wide(&self) -> bool {
        self.name.namespace.is_empty()
    }

    /// Whether the annotation asks for a reconcile that has not been made yet.
    pub fn asks_for_check(&self) -> bool {
        self.meta.requests.reconcile.is_some() && self.meta.requests.reconcile != self.status.last_handled_reconcile_at
    }

    pub fn is_ready(&self) -> bool {
        Condition::is_true(&self.status.conditions, "Ready")
    }

    pub fn secrets(&self) -> Vec<Name> {
        let Ok(Settings { token, ca, client_certificate, .. }) = &self.settings else {
            return Vec::new();
        };
        [Some(&token.secret), ca.as_ref().map(|ca| &ca.secret), client_certificate.as_ref()]
            .into_iter()
            .flatten()
            .cloned()
            .collect()
    }
}

impl Settings {
    /// An empty namespace means a `ClusterGitLabConnection`.
    pub fn read(namespace: &str, spec: &Value) -> Result<Self, Fault> {
        let undecodable = |_| Fault { field: "", message: UNDECODABLE.into() };
        if namespace.is_empty() {
            let spec = ClusterGitLabConnectionSpec::deserialize(spec).map_err(undecodable)?;
            let certificate = spec.client_cert_secret_ref.map(|at| Name::new(&at.namespace, &at.reference.name));
            Self::check(&spec.common, spec.token_secret_ref, spec.ca_secret_ref, certificate)
        } else {
            let spec = GitLabConnectionSpec::deserialize(spec).map_err(undecodable)?;
            let here = |reference| Namespaced { namespace: namespace.into(), reference };
            let certificate = spec.client_cert_secret_ref.map(|reference| Name::new(namespace, &reference.name));
            Self::check(&spec.common, here(spec.token_secret_ref), spec.ca_secret_ref.map(here), certificate)
        }
    }

    fn check(
        common: &CommonConnectionSpec,
        token: Namespaced<SecretEntryRef>,
        ca: Option<Namespaced<SecretEntryRef>>,
        client_certificate: Option<Name>,
    ) -> Result<Self, Fault> {
        let bad_url = |message: &str| Fault { field: "url", message: message.into() };
        let url: BaseUrl = common.url.parse().map_err(bad_url)?;
        if url.exposes_token() && !common.insecure_http {
            return Err(bad_url(rules::PLAIN_HTTP));
        }
        let entry = |at: Namespaced<SecretEntryRef>, default: &str| SecretEntry {
            secret: Name::new(&at.namespace, &at.reference.name),
            key: at.reference.key.unwrap_or_else(|| default.into()),
        };
        let positive = |limit: i32| u32::try_from(limit).ok().filter(|limit| *limit > 0);
        Ok(Self {
            url,
            limits: Limits {
                requests_per_minute: common.requests_per_minute.and_then(positive),
                user_reads_per_minute: positive(common.user_reads_per_minute),
            },
            token: entry(token, "token"),
            ca: ca.map(|ca| entry(ca, "ca.crt")),
            client_certificate,
        })
    }
}
