//! Goes through the files and their documents, and checks each resource by itself.

use std::collections::HashMap;
use std::path::PathBuf;
use std::rc::Rc;

use serde_json::Value;

use super::diagnostics::terminal_safe;
use super::referents::{Referent, Referents};
use super::schema::{Checked, Finding, Schemas, suggestion};
use super::yaml::{self, Node, Stream};
use super::{Diagnostics, KeyManifest, Place, Severity, files, keys};
use crate::api::declaration::{Declaration, Fault, UNDECODABLE};
use crate::api::grants::grant_fault;
use crate::api::names::{API_VERSION, GROUP};
use crate::api::view::Settings;
use crate::api::{Grant, Problem, Reason, rules};
use crate::keys::{Kind, text};

/// For each file. Past this many, it is hardly YAML at all.
const MAX_SYNTAX_ERRORS: usize = 100;
const MAX_ANNOTATIONS: usize = 256 * 1024;

#[derive(Default)]
pub struct Manifests {
    /// How many resources of our kinds were found.
    pub checked: usize,
    pub keys: Vec<KeyManifest>,
    pub diagnostics: Diagnostics,
    referents: Referents,
}

impl Manifests {
    pub fn load(paths: &[PathBuf]) -> Self {
        let (mut manifests, mut schemas, mut order) = (Self::default(), Schemas::new(), HashMap::new());
        files::each(paths, |file, bytes| {
            order.insert(file.clone(), order.len());
            let place = Place { file: Some(file), ..Place::default() };
            match bytes {
                Ok(bytes) => manifests.read_file(&mut schemas, &place, &bytes),
                Err(error) => manifests.diagnostics.report(Severity::Error, place, format!("cannot be read: {error}")),
            }
        });
        keys::check(&mut manifests.keys, &manifests.referents, &mut manifests.diagnostics);
        if manifests.checked == 0 && manifests.diagnostics.iter().next().is_none() {
            let message = format!(
                "no {GROUP} resource was found; check the paths (in folders, .yaml, .yml and .json files are read)"
            );
            manifests.diagnostics.report(Severity::Error, Place::default(), message);
        }
        manifests.diagnostics.sort(&order);
        manifests
    }

    fn read_file(&mut self, schemas: &mut Schemas, place: &Place, bytes: &[u8]) {
        let text = text::decode(bytes);
        // A file that cannot be parsed is passed over, unless it seems to be meant for us.
        let is_ours = |text: &str| text.contains(GROUP) || Kind::ALL.iter().any(|kind| text.contains(kind.resource()));
        if text.contains('\0') {
            if is_ours(&text.replace('\0', "")) {
                self.diagnostics.report(
                    Severity::Error,
                    place.clone(),
                    "holds NUL bytes, as UTF-32 does; save it as UTF-8",
                );
            }
            return;
        }
        let Stream { documents, errors } = yaml::parse(&text);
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
            self.diagnostics.report(Severity::Error, place.on_line(error.line), error.message + hint);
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
            self.referents.insert(&place, Referent::Source(document.clone()));
        } else if is_our_kind && (!version.contains('/') || suggestion(group, [GROUP].into_iter()).is_some()) {
            self.checked += 1;
            self.diagnostics.report(
                Severity::Error,
                place.on_line(document.line_of("apiVersion")),
                format!("apiVersion: must be {API_VERSION}"),
            );
        } else if group == GROUP {
            self.checked += 1;
            let near = suggestion(kind, schemas.kinds()).unwrap_or(Kind::Ssh.resource());
            self.diagnostics.report(
                Severity::Error,
                place.on_line(document.line_of("kind")),
                format!("kind: unknown kind; did you mean {near}?"),
            );
        } else if document.items().iter().any(|item| item.text(&["apiVersion"]) == Some(API_VERSION)) {
            self.diagnostics.report(
                Severity::Error,
                place,
                "kubectl takes no bare list; separate the resources with ---, or use kind: List",
            );
        }
    }

    fn read_resource(&mut self, schemas: &mut Schemas, place: Place, document: &Rc<Node>) {
        let kind = place.kind.clone().unwrap_or_default();
        let Checked { value, mut findings } = schemas.check(&kind, document);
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
        let schema_error =
            findings.iter().find(|finding| finding.severity == Severity::Error).map(|finding| finding.message.clone());
        for finding in findings {
            self.diagnostics.report(finding.severity, place.on_line(finding.line), finding.message);
        }
        match Kind::ALL.into_iter().find(|key_kind| key_kind.resource() == kind) {
            Some(kind) => self.read_key(kind, place, document, &value["spec"], schema_error),
            None => self.read_connection(place, document, &value["spec"], schema_error.as_deref()),
        }
    }

    /// Leaves out the faults that the schema has already told of, or that come of a faulty field having been dropped.
    fn report_faults(&mut self, place: &Place, document: &Node, faults: &[Fault], schema_error: Option<&str>) {
        let is_echo = |fault: &Fault| {
            schema_error.is_some() && [UNDECODABLE, rules::ONE_SOURCE, rules::ONE_REFERENCE].contains(&&*fault.message)
        };
        for fault in faults.iter().filter(|fault| !is_echo(fault)) {
            let path = format!("spec.{}", fault.field);
            if !self.diagnostics.mentions(place, &path) {
                self.diagnostics.report(Severity::Error, place.on_line(document.line_of(&path)), fault.to_string());
            }
        }
    }

    fn read_key(&mut self, kind: Kind, place: Place, document: &Rc<Node>, spec: &Value, schema_error: Option<String>) {
        let declaration = Declaration::read(kind, spec);
        self.report_faults(&place, document, &declaration.faults, schema_error.as_deref());
        let error = schema_error.or_else(|| declaration.faults.first().map(ToString::to_string));
        self.keys.push(KeyManifest {
            is_well_formed: error.is_none(),
            refusal: error.map(|message| Problem::new(Reason::InvalidSpec, message)),
            document: document.clone(),
            key: None,
            url: None,
            place,
            kind,
            declaration,
        });
    }

    fn read_connection(&mut self, mut place: Place, document: &Node, spec: &Value, schema_error: Option<&str>) {
        let is_cluster_wide = place.kind.as_deref() == Some("ClusterGitLabConnection");
        place.namespace.take_if(|_| is_cluster_wide);
        let grants: Vec<Grant> = serde_json::from_value(spec["grants"].clone()).unwrap_or_default();
        let mut faults: Vec<Fault> = grants.iter().filter(|_| schema_error.is_none()).filter_map(grant_fault).collect();
        match Settings::read(if is_cluster_wide { "" } else { "any" }, spec) {
            Ok(settings) if schema_error.is_none() => self.referents.insert(&place, Referent::Connection(settings.url)),
            Ok(_) => {}
            Err(fault) => faults.push(fault),
        }
        self.report_faults(&place, document, &faults, schema_error);
    }
}
