//! The connections among the inputs, and the checks of what they refer to.

use std::collections::HashSet;
use std::rc::Rc;

use super::referents::Referents;
use super::sources::{Lookup, Reference, Sources};
use super::yaml::Node;
use super::{Diagnostics, Place, Severity};
use crate::api::url::BaseUrl;
use crate::api::view::{Fingerprints, HostKeys, Input, Name, Settings};
use crate::api::{ConnectionKind, ConnectionRef, Grant};
use crate::keys::PublicKey;

/// Stands in for the namespace of a manifest that names none. No real one is spelled so.
pub const UNSTATED_NAMESPACE: &str = "?";

pub struct Connection {
    pub place: Place,
    pub settings: Settings,
    /// Only a cluster connection has any.
    pub grants: Vec<Grant>,
    pub denied: Fingerprints,
    pub(super) document: Rc<Node>,
}

#[derive(Default)]
pub struct Connections {
    all: Vec<Rc<Connection>>,
    namespaced: Referents<Rc<Connection>>,
    cluster_wide: Referents<Rc<Connection>>,
    secrets: HashSet<Reference>,
    with_deny_list: Vec<Rc<Connection>>,
}

impl Connections {
    pub fn insert(&mut self, kind: ConnectionKind, connection: Connection) {
        for input in connection.settings.inputs() {
            if let Input::Secret(name) = input {
                self.secrets.insert(reference("Secret", &name));
            }
        }
        if let Some(entry) = &connection.settings.hook_secret {
            self.secrets.insert(reference("Secret", &entry.object));
        }
        let connection = Rc::new(connection);
        let of_its_kind = match kind {
            ConnectionKind::ClusterGitLabConnection => &mut self.cluster_wide,
            _ => &mut self.namespaced,
        };
        of_its_kind.insert(&connection.place, connection.clone());
        if !connection.denied.is_empty() {
            self.with_deny_list.push(connection.clone());
        }
        self.all.push(connection);
    }

    /// A connection to the instance at `url` that denies `key`.
    pub fn denying(&self, url: &BaseUrl, key: &PublicKey) -> Option<&Rc<Connection>> {
        self.with_deny_list
            .iter()
            .find(|connection| connection.settings.url == *url && connection.denied.names_part_of(key))
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn find(&self, reference: &ConnectionRef, from: &Place) -> Option<&Rc<Connection>> {
        let of_its_kind = match reference.kind {
            ConnectionKind::ClusterGitLabConnection => &self.cluster_wide,
            _ => &self.namespaced,
        };
        let found = of_its_kind.find(&reference.name, from.namespace.as_deref());
        found.candidates.last()
    }

    /// Whether any connection reads `secret`.
    pub fn read_from(&self, secret: &Reference) -> bool {
        self.secrets.contains(secret)
    }

    pub fn check(&self, sources: &Sources, diagnostics: &mut Diagnostics) {
        let mut names = HashSet::new();
        let mut token_secrets = HashSet::new();
        let mut first_tokens = HashSet::new();
        for Connection { place, settings, document, .. } in self.all.iter().map(Rc::as_ref) {
            let mut report = |severity, path: &str, message: &str| {
                diagnostics.report(severity, place.on_line(document.line_of(path)), format!("{path}: {message}"));
            };
            let is_repeated = !names.insert(place.resource());
            if is_repeated {
                let message = "an earlier connection has this name, and the last applied would win; rename one";
                report(Severity::Warning, "metadata.name", message);
            }
            if let HostKeys::Faulty(message) = &settings.host_keys {
                report(Severity::Error, "spec.knownHosts", message);
            }
            if let Some(caution) = settings.host_keys.caution() {
                report(Severity::Warning, "spec.knownHosts", &caution);
            }
            if let Some(rotation) = &settings.rotation {
                let at = reference("Secret", &rotation.secret);
                let path = "spec.tokenRotation.secretName";
                let found = sources.find(&at);
                if let Some(secret) = found.last_applied() {
                    let message = format!(
                        "this Secret is declared at {}, so applying it could overwrite the only live token; choose another name",
                        secret.place.location()
                    );
                    report(Severity::Error, path, &message);
                } else if !token_secrets.insert(at) && !is_repeated {
                    report(
                        Severity::Error,
                        path,
                        "another connection keeps its token in this Secret; choose another name",
                    );
                }
                let first = (reference("Secret", &settings.token.object), &settings.token.key);
                if !first_tokens.insert(first) && !is_repeated {
                    let message = "another connection rotates this same token, and then it works for that one only; give each its own";
                    report(Severity::Warning, "spec.tokenSecretRef", message);
                }
            }
            for (path, at, key) in entries(settings) {
                match sources.look_up(&at, key) {
                    Lookup::Faulty(message) => report(Severity::Error, path, &message),
                    Lookup::Entry(bytes) if bytes.trim_ascii().is_empty() => {
                        let message = format!("the entry {key} of the {} {} is empty; fill it in", at.kind, at.name);
                        report(Severity::Error, path, &message);
                    }
                    Lookup::Entry(_) | Lookup::Unknown(_) => {}
                }
            }
        }
    }
}

/// Each entry that a connection needs, with the field that asks for it.
fn entries(settings: &Settings) -> Vec<(&'static str, Reference, &str)> {
    let named = [
        ("spec.tokenSecretRef", "Secret", Some(&settings.token)),
        ("spec.caSecretRef", "Secret", settings.ca_in_secret.as_ref()),
        ("spec.hookSecretRef", "Secret", settings.hook_secret.as_ref()),
        ("spec.caConfigMapRef", "ConfigMap", settings.ca_in_config_map.as_ref()),
    ];
    let mut entries = Vec::new();
    for (path, kind, entry) in named {
        if let Some(entry) = entry {
            entries.push((path, reference(kind, &entry.object), entry.key.as_str()));
        }
    }
    if let Some(secret) = &settings.client_certificate {
        for key in ["tls.crt", "tls.key"] {
            entries.push(("spec.clientCertSecretRef", reference("Secret", secret), key));
        }
    }
    entries
}

fn reference(kind: &'static str, object: &Name) -> Reference {
    let namespace = Some(object.namespace.to_string()).filter(|namespace| namespace != UNSTATED_NAMESPACE);
    Reference { kind, namespace, name: object.name.to_string() }
}
