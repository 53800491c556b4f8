//! Goes through the files and their documents, and sorts out what each is.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use super::connections::Connections;
use super::diagnostics::Identity;
use super::files::{Contents, MAX_FILE_MIB, Tree};
use super::owners::{OwnerCheck, OwnerPattern};
use super::resources::Resources;
use super::schema::suggestion;
use super::sources::Sources;
use super::triage::{self, SOURCE_KINDS};
use super::yaml::{self, Document, Node, SyntaxError};
use super::{Diagnostics, KeyManifest, Place, PolicyManifest, Severity, base, keys, policies};
use crate::api::declaration::Source;
use crate::api::names::{API_VERSION, GROUP, digest};
use crate::api::view::ResourceKind;
use crate::keys::text;

/// How many are reported for each file. A file with more is hardly YAML at all.
const MAX_SYNTAX_ERRORS: usize = 100;

pub struct Manifests {
    /// How many resources of our kinds were found.
    pub checked: usize,
    pub keys: Vec<KeyManifest>,
    pub policies: Vec<PolicyManifest>,
    pub has_connections: bool,
    pub(super) connections: Connections,
    pub diagnostics: Diagnostics,
    /// Digests of what each resource says, and of its key if that is in a source. A name may be used several times.
    pub digests: HashMap<Identity, Vec<String>>,
    pub(super) file_digests: HashMap<String, String>,
    pub(super) unreadable: HashSet<Place>,
}

/// The manifests, and those before the change if there is a base.
pub struct Inputs {
    pub manifests: Manifests,
    pub base: Option<Manifests>,
}

impl Inputs {
    pub fn load(paths: &[PathBuf], base: &[PathBuf], owners: Option<&OwnerPattern>) -> Result<Self, String> {
        let mut inputs = if base.is_empty() {
            Self { manifests: Manifests::load(&Tree::of(paths), owners), base: None }
        } else {
            let (after, before) = base::trees(paths, base)?;
            if owners.is_some() && after.shares_a_root_with(&before) {
                return Err("--base leads to the very files that are checked, which would excuse every refusal of \
                            --owner-from-path; give a checkout of the target branch"
                    .into());
            }
            let mut manifests = Manifests::load(&after, owners);
            let base = Manifests::load(&before, owners);
            base::compare_diagnostics(&mut manifests, &base);
            Self { manifests, base: Some(base) }
        };
        let checked = inputs.manifests.checked + inputs.base.as_ref().map_or(0, |base| base.checked);
        let diagnostics = &mut inputs.manifests.diagnostics;
        if checked == 0 && diagnostics.count(Severity::Error) == 0 {
            let message = format!(
                "no {GROUP} resource was found; check the paths (in folders, .yaml, .yml and .json files are read)"
            );
            diagnostics.report(Severity::Error, Place::default(), message);
        }
        Ok(inputs)
    }
}

impl Manifests {
    /// Whether a connection among these manifests denies the key of `manifest`, which may be from before a change.
    pub fn denies(&self, manifest: &KeyManifest) -> bool {
        let connection = self.connections.find(&manifest.declaration.connection, &manifest.place);
        connection.zip(manifest.key.as_ref()).is_some_and(|(connection, key)| connection.denied.names_part_of(key))
    }

    fn load(tree: &Tree, owners: Option<&OwnerPattern>) -> Self {
        let mut loader = Loader::default();
        let mut owner_check = owners.map(|pattern| OwnerCheck::new(pattern, tree));
        let mut order = HashMap::new();
        tree.each_file(|path, name, contents| {
            order.insert(name.clone(), order.len());
            let place = Place { file: Some(name), ..Place::default() };
            if let Some(check) = &mut owner_check
                && let Ok(contents) = &contents
            {
                check.check_file(path, &place, contents);
            }
            loader.take_file(place, contents);
        });
        let mut manifests = loader.finish();
        if let Some(check) = owner_check {
            manifests.file_digests.extend(check.refused_files());
            check.finish(&mut manifests.keys, &mut manifests.diagnostics);
        }
        manifests.diagnostics.sort(&order);
        manifests
    }
}

#[derive(Default)]
struct Loader {
    checked: usize,
    resources: Resources,
    sources: Sources,
    diagnostics: Diagnostics,
    file_digests: HashMap<String, String>,
    unreadable: HashSet<Place>,
}

/// The `apiVersion` and `kind` of a document.
#[derive(Clone, Copy, Default, PartialEq)]
struct TypeMeta<'a> {
    version: &'a str,
    kind: &'a str,
}

impl Loader {
    fn finish(self) -> Manifests {
        let Self { checked, resources, sources, mut diagnostics, file_digests, unreadable } = self;
        let Resources { mut keys, mut policies, connections, mut digests, .. } = resources;
        connections.check(&sources, &mut diagnostics);
        keys::check(&mut keys, &connections, &sources, &mut diagnostics);
        policies::check(&mut policies, &connections, &mut diagnostics);
        for manifest in keys.iter().filter(|manifest| !matches!(manifest.declaration.source, Source::Inline(_))) {
            if let Some(key) = &manifest.key {
                digests.entry(manifest.place.identity()).or_default().push(digest([&key.text]));
            }
        }
        let has_connections = !connections.is_empty();
        Manifests {
            checked,
            keys,
            policies,
            has_connections,
            connections,
            diagnostics,
            digests,
            file_digests,
            unreadable,
        }
    }

    fn take_file(&mut self, place: Place, contents: io::Result<Contents>) {
        match contents {
            Ok(Contents::Whole(bytes)) => {
                self.file_digests.insert(place.file.clone().unwrap_or_default(), digest([&bytes]));
                self.read_file(&place, &bytes);
            }
            Ok(Contents::LargeAndForeign) => {
                let message = format!(
                    "is over the limit of {MAX_FILE_MIB} MiB and has no resource of ours, so it is passed over; \
                     split it if it holds a Secret or a ConfigMap that they refer to"
                );
                self.diagnostics.report(Severity::Warning, place, message);
            }
            Err(error) => {
                self.diagnostics.report(Severity::Error, place.clone(), format!("cannot be read: {error}"));
                // What does not exist declares nothing, so nothing is unknown about it.
                if error.kind() != io::ErrorKind::NotFound {
                    self.unreadable.insert(place);
                }
            }
        }
    }

    fn read_file(&mut self, file: &Place, bytes: &[u8]) {
        let text = text::decode(bytes);
        let has_mark = bytes.starts_with(&[0xFF, 0xFE]) || bytes.starts_with(&[0xFE, 0xFF]);
        if text.contains('\0') || (bytes.contains(&0) && !has_mark) {
            let message = "holds NUL bytes, as UTF-32 and UTF-16 without a byte-order mark do; save it as UTF-8";
            let text = text.replace('\0', "");
            self.sources.note_unreadable(&text, file, message);
            if triage::declares_ours(&text) {
                self.diagnostics.report(Severity::Error, file.clone(), message);
            }
            return;
        }
        if !triage::may_matter(&text) {
            return;
        }
        self.resources.has_lost_bytes = !has_mark && str::from_utf8(bytes).is_err();
        let checked_before = self.checked;
        let mut errors = Vec::new();
        let mut seems_ours = false;
        for Document { text, tree } in yaml::parse(&text) {
            let (error, text) = match tree {
                Ok(None) => continue,
                Ok(Some(tree)) => match self.read_document(file, &tree, TypeMeta::default()) {
                    Ok(()) => continue,
                    Err(error) => (error, Cow::Owned(triage::headings(&tree))),
                },
                Err(error) => (error, Cow::Borrowed(text)),
            };
            self.sources.note_unreadable(&text, &file.on_line(error.line), &error.message);
            seems_ours |= triage::declares_ours(&text);
            errors.push(error);
        }
        // One such error makes kubectl refuse the whole file, which is our business only if it holds something of ours.
        if seems_ours || self.checked > checked_before {
            for error in errors.into_iter().take(MAX_SYNTAX_ERRORS) {
                self.report_syntax_error(file, &text, error);
            }
        }
    }

    fn report_syntax_error(&mut self, file: &Place, text: &str, SyntaxError { line, mut message }: SyntaxError) {
        // A no-break space looks just like a space, and comes with text copied from a web page.
        if text.lines().skip(line.saturating_sub(2)).take(2).any(|line| line.contains('\u{A0}')) {
            message += "; replace the no-break space here or on the line above";
        }
        self.diagnostics.report(Severity::Error, file.on_line(line), message);
    }

    /// `inherited` is the type that a list gives to items that state none.
    fn read_document(&mut self, file: &Place, document: &Rc<Node>, inherited: TypeMeta) -> Result<(), SyntaxError> {
        check_is_one_object(document)?;
        let text = |path: &[&str]| document.text(path).unwrap_or_default();
        let stated = TypeMeta { version: text(&["apiVersion"]), kind: text(&["kind"]) };
        let TypeMeta { version, kind } = if stated == TypeMeta::default() { inherited } else { stated };
        let place = file.of_document(kind, document);
        let error = |path: &str, message: &str| SyntaxError { line: document.line_of(path), message: message.into() };
        let is_our_kind = self.resources.schemas.kinds().any(|known| known == kind);
        let group = version.split('/').next().unwrap_or_default();
        let is_core = !version.contains('/') || group == "core";
        let source_kind = SOURCE_KINDS.into_iter().find(|source| is_core && source.eq_ignore_ascii_case(kind));
        if version == API_VERSION && is_our_kind {
            self.checked += 1;
            self.resources.read(place, document, &mut self.diagnostics);
        } else if !is_our_kind && let Some(items) = document.at(&["items"]) {
            if inherited != TypeMeta::default() {
                return Err(error("items", "kubectl takes no list within a list; move its items to the outer one"));
            }
            let of_items = TypeMeta { version, kind: kind.strip_suffix("List").unwrap_or(kind) };
            // Every item is read, even after one has failed.
            let results: Vec<_> = items.items().iter().map(|item| self.read_document(file, item, of_items)).collect();
            if !items.fields().is_empty() {
                return Err(error("items", "items: must be a list; begin each item with '- '"));
            }
            results.into_iter().collect::<Result<(), _>>()?;
        } else if let Some(source_kind) = source_kind {
            if (version, kind) != ("v1", source_kind) {
                return Err(error("apiVersion", &format!("apiVersion: must be v1, and kind: {source_kind}")));
            }
            if place.name.is_none() {
                return Err(error("metadata", "metadata.name: is required; add it, or check its indentation"));
            }
            let fault = self.resources.schemas.source_fault(kind, document);
            self.sources.insert(kind, place, document, fault);
        } else if is_our_kind && (!version.contains('/') || suggestion(group, [GROUP].into_iter()).is_some()) {
            self.report_wrong_type(
                place.on_line(document.line_of("apiVersion")),
                format!("apiVersion: must be {API_VERSION}"),
            );
            return Ok(());
        } else if group == GROUP {
            let near = suggestion(kind, self.resources.schemas.kinds()).unwrap_or(ResourceKind::UserSSHKey.name());
            self.report_wrong_type(
                place.on_line(document.line_of("kind")),
                format!("kind: unknown kind; did you mean {near}?"),
            );
            return Ok(());
        }
        if version.is_empty() || kind.is_empty() { Err(error("", NO_TYPE)) } else { Ok(()) }
    }

    fn report_wrong_type(&mut self, place: Place, message: String) {
        self.checked += 1;
        self.diagnostics.report(Severity::Error, place, message);
    }
}

const NO_TYPE: &str = "this document needs an apiVersion and a kind; add them, or remove the --- before it";

fn check_is_one_object(document: &Node) -> Result<(), SyntaxError> {
    let second = |name: &str| document.fields().iter().filter(|field| &*field.name == name && !field.is_merged).nth(1);
    let repeated_type = ["apiVersion", "kind"].into_iter().filter_map(second).map(|field| field.line).min();
    if let Some(line) = repeated_type
        && second("metadata").is_some()
    {
        let message = "a second resource begins here, and kubectl would drop the first; put a line of --- before it";
        return Err(SyntaxError { line, message: message.into() });
    }
    if !document.items().is_empty() {
        let message = "kubectl takes no bare list; separate the resources with ---, or use kind: List";
        return Err(SyntaxError { line: document.line, message: message.into() });
    }
    Ok(())
}
