//! Reads manifests, and finds all that the API server or the controller would refuse in them.

mod files;
mod keys;
mod schema;
mod yaml;

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;
use std::rc::Rc;

use serde::Serialize;
use serde_json::Value;

pub use self::keys::KeyManifest;
use self::schema::{Finding, Schemas, suggestion};
use self::yaml::Node;
use super::terminal::{self, Severity};
use crate::api::declaration::{Fault, UNDECODABLE};
use crate::api::grants::grant_fault;
use crate::api::names::{API_VERSION, GROUP};
use crate::api::url::BaseUrl;
use crate::api::view::Settings;
use crate::api::{Grant, rules};
use crate::keys::{Kind, is_private, text};

/// For each file. Past this many, it is hardly YAML at all.
const MAX_SYNTAX_ERRORS: usize = 100;
const MAX_ANNOTATIONS: usize = 256 * 1024;

#[derive(Default)]
pub struct Manifests {
    /// How many resources of our kinds were found.
    pub checked: usize,
    pub keys: Vec<KeyManifest>,
    pub diagnostics: Vec<Diagnostic>,
    /// Everything that a key can refer to, by kind and name, each with its namespace.
    others: HashMap<(String, String), Vec<Located>>,
}

type Located = (Option<String>, Other);

enum Other {
    Connection(BaseUrl),
    Source(Rc<Node>),
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Place {
    pub file: Option<String>,
    pub line: Option<usize>,
    pub kind: Option<String>,
    pub namespace: Option<String>,
    pub name: Option<String>,
}

#[derive(Serialize)]
pub struct Diagnostic {
    severity: Severity,
    #[serde(flatten)]
    place: Place,
    message: String,
}

impl Place {
    pub fn resource(&self) -> String {
        let name = [&self.namespace, &self.name].into_iter().flatten().cloned().collect::<Vec<_>>().join("/");
        format!("{} {name}", self.kind.as_deref().unwrap_or_default()).trim().into()
    }

    fn location(&self) -> String {
        self.file.iter().cloned().chain(self.line.map(|line| line.to_string())).collect::<Vec<_>>().join(":")
    }

    fn on_line(&self, line: usize) -> Self {
        Self { line: Some(line), ..self.clone() }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [self.place.location(), self.place.resource(), self.message.clone()];
        formatter.write_str(&parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(": "))
    }
}

/// Names are the only text of a manifest that is ever printed.
fn terminal_safe(name: &str) -> String {
    if is_private(name) { "…".into() } else { text::one_line(name, 253) }
}

impl Manifests {
    pub fn load(paths: &[PathBuf]) -> Self {
        let (mut manifests, mut schemas, mut order) = (Self::default(), Schemas::new(), HashMap::new());
        files::each(paths, |file, bytes| {
            order.insert(Some(file.clone()), order.len());
            let place = Place { file: Some(file), ..Place::default() };
            match bytes {
                Ok(bytes) => manifests.read_file(&mut schemas, &place, &bytes),
                Err(error) => manifests.report(Severity::Error, place, format!("cannot be read: {error}")),
            }
        });
        manifests.check_keys();
        if manifests.checked == 0 && manifests.diagnostics.is_empty() {
            let message = format!(
                "no {GROUP} resource was found; check the paths (in folders, .yaml, .yml and .json files are read)"
            );
            manifests.report(Severity::Error, Place::default(), message);
        }
        manifests.diagnostics.sort_by_key(|diagnostic| (order.get(&diagnostic.place.file), diagnostic.place.line));
        manifests
    }

    pub fn count(&self, severity: Severity) -> usize {
        self.diagnostics.iter().filter(|diagnostic| diagnostic.severity == severity).count()
    }

    pub fn print_diagnostics(&self) {
        self.diagnostics.iter().for_each(|diagnostic| terminal::diagnose(diagnostic.severity, &diagnostic.to_string()));
    }

    fn report(&mut self, severity: Severity, place: Place, message: impl Into<String>) {
        self.diagnostics.push(Diagnostic { severity, place, message: message.into() });
    }

    fn read_file(&mut self, schemas: &mut Schemas, place: &Place, bytes: &[u8]) {
        let text = text::decode(bytes);
        // A file that cannot be parsed is passed over, unless it seems to be meant for us.
        let is_ours = |text: &str| text.contains(GROUP) || Kind::ALL.iter().any(|kind| text.contains(kind.resource()));
        if text.contains('\0') {
            if is_ours(&text.replace('\0', "")) {
                self.report(Severity::Error, place.clone(), "holds NUL bytes, as UTF-32 does; save it as UTF-8");
            }
            return;
        }
        let (documents, errors) = yaml::parse(&text);
        for document in documents {
            self.read_document(schemas, place, &document);
        }
        if !is_ours(&text) {
            return;
        }
        for error in errors.into_iter().take(MAX_SYNTAX_ERRORS) {
            // It looks just like a space, and comes with text copied from a web page.
            let mut nearby = text.lines().skip(error.line.saturating_sub(2)).take(2);
            let hint = if nearby.any(|line| line.contains('\u{A0}')) {
                "; replace the no-break space here or on the line above"
            } else {
                ""
            };
            self.report(Severity::Error, place.on_line(error.line), error.message + hint);
        }
    }

    fn read_document(&mut self, schemas: &mut Schemas, file: &Place, document: &Rc<Node>) {
        let text = |path: &[&str]| document.text(path).map(terminal_safe);
        let place = Place {
            kind: text(&["kind"]),
            namespace: text(&["metadata", "namespace"]).filter(|namespace| !namespace.is_empty()),
            name: text(&["metadata", "name"]),
            ..file.on_line(document.line)
        };
        let (kind, version) =
            (document.text(&["kind"]).unwrap_or_default(), document.text(&["apiVersion"]).unwrap_or_default());
        let is_our_kind = schemas.kinds().any(|known| known == kind);
        let group = version.split('/').next().unwrap_or_default();
        if let Some(items) = document.at(&["items"]).filter(|_| kind.ends_with("List")) {
            items.items().iter().for_each(|item| self.read_document(schemas, file, item));
        } else if version == API_VERSION && is_our_kind {
            self.checked += 1;
            self.read_resource(schemas, place, document);
        } else if version == "v1" && matches!(kind, "Secret" | "ConfigMap") {
            self.keep(&place, Other::Source(document.clone()));
        } else if is_our_kind && (!version.contains('/') || suggestion(group, [GROUP].into_iter()).is_some()) {
            self.checked += 1;
            self.report(
                Severity::Error,
                place.on_line(document.line_of("apiVersion")),
                format!("apiVersion: must be {API_VERSION}"),
            );
        } else if group == GROUP {
            self.checked += 1;
            let near = suggestion(kind, schemas.kinds()).unwrap_or(Kind::Ssh.resource());
            self.report(
                Severity::Error,
                place.on_line(document.line_of("kind")),
                format!("kind: unknown kind; did you mean {near}?"),
            );
        } else if document.items().iter().any(|item| item.text(&["apiVersion"]) == Some(API_VERSION)) {
            self.report(
                Severity::Error,
                place,
                "kubectl takes no bare list; separate the resources with ---, or use kind: List",
            );
        }
    }

    fn read_resource(&mut self, schemas: &mut Schemas, place: Place, document: &Rc<Node>) {
        let kind = place.kind.clone().unwrap_or_default();
        let (value, mut findings) = schemas.check(&kind, document);
        let annotations = value["metadata"]["annotations"].as_object().into_iter().flatten();
        if annotations.map(|(key, text)| key.len() + text.as_str().map_or(0, str::len)).sum::<usize>() > MAX_ANNOTATIONS
        {
            let message = "metadata.annotations: are over the limit of 256 KiB; shorten them".into();
            findings.push(Finding {
                severity: Severity::Error,
                line: document.line_of("metadata.annotations"),
                message,
            });
        }
        let first_error =
            findings.iter().find(|finding| finding.severity == Severity::Error).map(|finding| finding.message.clone());
        for finding in findings {
            self.report(finding.severity, place.on_line(finding.line), finding.message);
        }
        match Kind::ALL.into_iter().find(|key_kind| key_kind.resource() == kind) {
            Some(kind) => self.read_key(kind, place, document, &value["spec"], first_error),
            None => self.read_connection(place, document, &value["spec"], first_error.is_some()),
        }
    }

    /// Leaves out the faults that the schema has already told of, or that come of a faulty field having been dropped.
    fn report_faults(&mut self, place: &Place, document: &Node, faults: &[Fault], has_errors: bool) {
        let is_echo = |fault: &Fault| {
            has_errors && [UNDECODABLE, rules::ONE_SOURCE, rules::ONE_REFERENCE].contains(&&*fault.message)
        };
        for fault in faults.iter().filter(|fault| !is_echo(fault)) {
            let path = format!("spec.{}", fault.field);
            let mut own = self
                .diagnostics
                .iter()
                .rev()
                .take_while(|told| told.place.file == place.file && told.place.line >= place.line);
            if !own.any(|told| told.message.starts_with(&format!("{path}:")) && told.place.name == place.name) {
                self.report(Severity::Error, place.on_line(document.line_of(&path)), fault.to_string());
            }
        }
    }

    fn read_connection(&mut self, mut place: Place, document: &Node, spec: &Value, has_errors: bool) {
        let is_cluster_wide = place.kind.as_deref() == Some("ClusterGitLabConnection");
        place.namespace.take_if(|_| is_cluster_wide);
        let grants: Vec<Grant> = serde_json::from_value(spec["grants"].clone()).unwrap_or_default();
        let mut faults: Vec<Fault> = grants.iter().filter(|_| !has_errors).filter_map(grant_fault).collect();
        match Settings::read(if is_cluster_wide { "" } else { "any" }, spec) {
            Ok(settings) if !has_errors => self.keep(&place, Other::Connection(settings.url)),
            Ok(_) => {}
            Err(fault) => faults.push(fault),
        }
        self.report_faults(&place, document, &faults, has_errors);
    }

    fn keep(&mut self, place: &Place, other: Other) {
        if let (Some(kind), Some(name)) = (&place.kind, &place.name) {
            self.others.entry((kind.clone(), name.clone())).or_default().push((place.namespace.clone(), other));
        }
    }

    /// A manifest without a namespace may end up in any.
    fn find(&self, kind: &str, name: &str, from: &Place) -> Option<&Other> {
        let candidates = self.others.get(&(kind.into(), name.into()))?;
        let exact = candidates.iter().rev().find(|(namespace, _)| *namespace == from.namespace);
        let loose = || candidates.iter().rev().find(|(namespace, _)| namespace.is_none() || from.namespace.is_none());
        exact.or_else(loose).map(|(_, other)| other)
    }
}
