//! One checked view of either kind of connection.

use serde::Deserialize;
use serde_json::Value;

use super::{Fingerprints, Input, Labels, Meta, Name, Rotation, Settings};
use crate::api::declaration::Fault;
use crate::api::hint::RelayedHint;
use crate::api::names::digest;
use crate::api::{Condition, ConnectionStatus, Grant};

pub struct Connection {
    pub name: Name,
    pub meta: Meta,
    pub labels: Labels,
    pub settings: Result<Settings, Fault>,
    pub grants: Vec<Grant>,
    /// This is apart from the settings, so that a fault in those never lifts a denial.
    pub denied: Fingerprints,
    /// A digest of the spec without `deniedFingerprints`, whose edits concern only the keys that they name.
    pub spec_digest: String,
    pub status: ConnectionStatus,
    pub relayed_hints: Vec<RelayedHint>,
}

impl Connection {
    pub fn read(name: Name, meta: Meta, labels: Labels, body: &Value) -> Self {
        Self {
            settings: Settings::read(&name.namespace, &body["spec"]),
            grants: Vec::deserialize(&body["spec"]["grants"]).unwrap_or_default(),
            status: ConnectionStatus::deserialize(&body["status"]).unwrap_or_default(),
            denied: Fingerprints::denied_by(&body["spec"]),
            spec_digest: digest_without_deny_list(&body["spec"]),
            relayed_hints: Vec::new(),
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

    pub fn rotation(&self) -> Option<&Rotation> {
        self.settings.as_ref().ok()?.rotation.as_ref()
    }

    /// How the Secret of its live token names it.
    pub fn as_owner(&self) -> String {
        let kind = if self.is_cluster_wide() { "ClusterGitLabConnection" } else { "GitLabConnection" };
        format!("{kind}/{}", self.name.name)
    }

    pub fn inputs(&self) -> Vec<Input> {
        self.settings.as_ref().map(Settings::inputs).unwrap_or_default()
    }
}

fn digest_without_deny_list(spec: &Value) -> String {
    let fields = spec.as_object().into_iter().flatten().filter(|(name, _)| *name != "deniedFingerprints");
    digest(fields.map(|(name, value)| format!("{name}={value}")))
}
