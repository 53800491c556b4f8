//! Checks each resource of ours by itself.

use std::collections::HashMap;
use std::rc::Rc;

use serde_json::Value;

use super::connections::{Connection, Connections, UNSTATED_NAMESPACE};
use super::diagnostics::Identity;
use super::schema::{Checked, Finding, PLACEHOLDER, Schemas};
use super::yaml::Node;
use super::{Diagnostics, KeyManifest, Place, PolicyManifest, Severity};
use crate::api::declaration::{Declaration, Fault, UNDECODABLE};
use crate::api::grants::grant_fault;
use crate::api::names::digest;
use crate::api::view::{Fingerprints, PolicyRules, ResourceKind, Settings};
use crate::api::{ConnectionKind, Grant, Problem, Reason, rules};

const MAX_ANNOTATIONS: usize = 256 * 1024;
const PATCH_HINT: &str = ". If this is a kustomize patch, check what `kustomize build` prints instead";

#[derive(Default)]
pub struct Resources {
    pub keys: Vec<KeyManifest>,
    pub policies: Vec<PolicyManifest>,
    pub connections: Connections,
    pub digests: HashMap<Identity, Vec<String>>,
    /// The file that is being read has bytes that are not UTF-8.
    pub has_lost_bytes: bool,
    pub schemas: Schemas,
}

impl Resources {
    pub fn read(&mut self, mut place: Place, document: &Rc<Node>, diagnostics: &mut Diagnostics) {
        let kind = place.kind.clone().unwrap_or_default();
        let Checked { value, mut findings } = self.schemas.check(&kind, document, self.has_lost_bytes);
        let annotations = value["metadata"]["annotations"].as_object().into_iter().flatten();
        let size: usize = annotations.map(|(key, text)| key.len() + text.as_str().map_or(0, str::len)).sum();
        // Client-side apply copies the manifest into one more annotation.
        if size > MAX_ANNOTATIONS / 2 {
            let (severity, problem) = if size > MAX_ANNOTATIONS {
                (Severity::Error, "are over the limit of 256 KiB; shorten them")
            } else {
                (Severity::Warning, "are too large for plain kubectl apply; use --server-side")
            };
            let line = document.line_of("metadata.annotations");
            let message = format!("metadata.annotations: {problem}");
            findings.push(Finding { severity, line, message });
        }
        match ResourceKind::named(&kind) {
            Some(kind) => self.read_key(kind, &place, document, &value["spec"], &mut findings),
            None if kind == "UserKeyPolicy" => self.read_policy(&place, document, &value["spec"], &mut findings),
            None => self.read_connection(&mut place, document, &value["spec"], &mut findings),
        }
        self.digests.entry(place.identity()).or_default().push(digest([value.to_string()]));
        for Finding { severity, line, message } in findings {
            let hint = if seems_a_patch(document, &message) { PATCH_HINT } else { "" };
            diagnostics.report(severity, place.on_line(line), message + hint);
        }
    }

    fn read_key(
        &mut self,
        kind: ResourceKind,
        place: &Place,
        document: &Rc<Node>,
        spec: &Value,
        findings: &mut Vec<Finding>,
    ) {
        let declaration = Declaration::read(kind, spec);
        add_faults(findings, document, &declaration.faults);
        let error = first_error(findings);
        self.keys.push(KeyManifest {
            is_well_formed: error.is_none(),
            refusal: error.map(|message| Problem::new(Reason::InvalidSpec, message)),
            document: document.clone(),
            key: None,
            connection: None,
            place: place.clone(),
            kind,
            declaration,
        });
    }

    fn read_policy(&mut self, place: &Place, document: &Node, spec: &Value, findings: &mut Vec<Finding>) {
        match PolicyRules::read(spec) {
            Ok(rules) if first_error(findings).is_none() => {
                self.policies.push(PolicyManifest { place: place.clone(), rules, connection: None })
            }
            Ok(_) => {}
            Err(fault) => add_faults(findings, document, &[fault]),
        }
    }

    fn read_connection(&mut self, place: &mut Place, document: &Rc<Node>, spec: &Value, findings: &mut Vec<Finding>) {
        let kind = match place.kind.as_deref() {
            Some("ClusterGitLabConnection") => ConnectionKind::ClusterGitLabConnection,
            _ => ConnectionKind::GitLabConnection,
        };
        let is_cluster_wide = kind == ConnectionKind::ClusterGitLabConnection;
        if is_cluster_wide {
            place.namespace = None;
        }
        let fits_schema = first_error(findings).is_none();
        let mut faults = Vec::new();
        let grants: Vec<Grant> = serde_json::from_value(spec["grants"].clone()).unwrap_or_default();
        if fits_schema {
            faults.extend(grants.iter().filter_map(grant_fault));
        }
        let namespace = if is_cluster_wide { "" } else { place.namespace.as_deref().unwrap_or(UNSTATED_NAMESPACE) };
        match Settings::read(namespace, spec) {
            Ok(settings) if fits_schema => {
                let denied = Fingerprints::denied_by(spec);
                let connection =
                    Connection { place: place.clone(), settings, grants, denied, document: document.clone() };
                self.connections.insert(kind, connection);
            }
            Ok(_) => {}
            Err(fault) => faults.push(fault),
        }
        add_faults(findings, document, &faults);
    }
}

fn first_error(findings: &[Finding]) -> Option<&str> {
    findings.iter().find(|finding| finding.severity == Severity::Error).map(|finding| &*finding.message)
}

/// Leaves out the faults that the schema has already told of, or that come of a faulty field having been dropped.
fn add_faults(findings: &mut Vec<Finding>, document: &Node, faults: &[Fault]) {
    let has_schema_error = first_error(findings).is_some();
    let is_echo = |fault: &Fault| {
        has_schema_error
            && [UNDECODABLE, rules::ONE_SOURCE, rules::ONE_REFERENCE, rules::ONE_OWNER].contains(&&*fault.message)
    };
    for fault in faults.iter().filter(|fault| !is_echo(fault)) {
        let path = format!("spec.{}", fault.field);
        let is_told =
            |told: &Finding| told.severity == Severity::Error && told.message.starts_with(&format!("{path}:"));
        if !findings.iter().any(is_told) {
            let is_placeholder = document.at(&path.split('.').collect::<Vec<_>>()).is_some_and(Node::is_placeholder);
            let message = if is_placeholder { format!("{path}: {PLACEHOLDER}") } else { fault.to_string() };
            findings.push(Finding { severity: Severity::Error, line: document.line_of(&path), message });
        }
    }
}

/// A patch has only the fields that it changes.
fn seems_a_patch(document: &Node, message: &str) -> bool {
    let has_source = ["key", "keyFrom", "generate"].iter().any(|field| document.at(&["spec", field]).is_some());
    let is_missing = message.contains(": is required") || (message.ends_with(rules::ONE_SOURCE) && !has_source);
    (is_missing && message.starts_with("spec")) || message.contains("$patch: ")
}
