//! The checks that the controller makes of key resources, each alone and all together.

use std::collections::HashMap;
use std::rc::Rc;

use jiff::Timestamp;

use super::connections::{Connection, Connections};
use super::sources::{Lookup, Reference, Sources};
use super::yaml::Node;
use super::{Diagnostics, Place, Severity};
use crate::api::declaration::{Declaration, Source};
use crate::api::url::BaseUrl;
use crate::api::view::{KeyId, Name, ResourceKind, Settings};
use crate::api::{EntryRef, KNOWN_HOSTS_ENTRY, Problem, Reason};
use crate::keys::{KeyError, Origin, PublicKey, exposed_entry, read_public_key};
use crate::plan::key::denial::denied_subkey;
use crate::plan::secret::companions;
use crate::plan::status::key::is_expiring_soon;

/// Client-side apply copies the manifest into an annotation, and annotations end at 256 KiB.
const MAX_FOR_CLIENT_SIDE_APPLY: usize = 250 * 1024;

pub struct KeyManifest {
    pub place: Place,
    pub kind: ResourceKind,
    pub declaration: Declaration,
    /// Whether `declaration` holds all that the manifest says.
    pub is_well_formed: bool,
    /// Absent if it is generated, faulty, or kept outside the inputs.
    pub key: Option<Rc<PublicKey>>,
    /// Its connection, if that is among the inputs.
    pub connection: Option<Rc<Connection>>,
    /// The first of its errors.
    pub refusal: Option<Problem>,
    pub(super) document: Rc<Node>,
}

impl KeyManifest {
    pub fn url(&self) -> Option<&BaseUrl> {
        Some(&self.connection.as_ref()?.settings.url)
    }
}

/// Runs once every file is read, since a key may refer to something in a later one.
pub fn check(keys: &mut [KeyManifest], connections: &Connections, sources: &Sources, diagnostics: &mut Diagnostics) {
    let mut checker = Checker { connections, sources, diagnostics, readings: HashMap::new() };
    for manifest in keys.iter_mut() {
        let connection = connections.find(&manifest.declaration.connection, &manifest.place);
        manifest.connection = connection.cloned();
        checker.check_companions(manifest, connection.map(|connection| &connection.settings));
        checker.check_generated_secret(manifest);
        checker.read_material(manifest);
        checker.check_not_denied(manifest);
        checker.check_expiry(manifest);
    }
    checker.check_clashes(keys);
}

struct Checker<'a> {
    connections: &'a Connections,
    sources: &'a Sources,
    /// What an entry of a source has been read as, by its address. Many resources may refer to one large entry.
    readings: HashMap<(*const u8, ResourceKind), Result<Rc<PublicKey>, KeyError>>,
    diagnostics: &'a mut Diagnostics,
}

impl Checker<'_> {
    fn remark(&mut self, severity: Severity, manifest: &KeyManifest, path: &str, message: &str) {
        let place = manifest.place.on_line(manifest.document.line_of(path));
        self.diagnostics.report(severity, place, format!("{path}: {message}"));
    }

    fn refuse(&mut self, manifest: &mut KeyManifest, reason: Reason, path: &str, message: &str) {
        self.remark(Severity::Error, manifest, path, message);
        manifest.refusal.get_or_insert_with(|| Problem::new(reason, message));
    }

    fn read_material(&mut self, manifest: &mut KeyManifest) {
        let path = material_path(manifest);
        let (bytes, origin) = match manifest.declaration.source.clone() {
            Source::Inline(text) => (Some(text.as_bytes().into()), Origin::Inline),
            Source::Secret(entry) => (self.follow(manifest, "Secret", &entry), Origin::Stored),
            Source::ConfigMap(entry) => (self.follow(manifest, "ConfigMap", &entry), Origin::ConfigMap),
            Source::Generate(_) => return,
            // The spec has other faults, which must not hide a leaked or broken key.
            Source::Invalid => {
                let text = manifest.document.text(&["spec", "key"]);
                let text = text.filter(|text| (1..=manifest.kind.format().size_limit()).contains(&text.len()));
                (text.map(|text| text.as_bytes().into()), Origin::Inline)
            }
        };
        let Some(bytes) = bytes else { return };
        let read = || read_public_key(manifest.kind.format(), &bytes, origin).map(Rc::new);
        let reading = match origin {
            Origin::Inline => read(),
            _ => self.readings.entry((bytes.as_ptr(), manifest.kind)).or_insert_with(read).clone(),
        };
        let key = match reading {
            Ok(key) => key,
            Err(error) => {
                self.refuse(manifest, Reason::InvalidKey, path, &error.to_string());
                return;
            }
        };
        let now = Timestamp::now();
        for weakness in key.weaknesses_at(now) {
            let message = format!("{weakness}; GitLab may refuse it, so prefer Ed25519");
            self.remark(Severity::Warning, manifest, path, &message);
        }
        for note in key.cautions_at(now).iter().chain(&key.note_on_expired_signers(now)) {
            self.remark(Severity::Warning, manifest, path, note);
        }
        if origin == Origin::Inline && bytes.len() > MAX_FOR_CLIENT_SIDE_APPLY {
            self.remark(Severity::Warning, manifest, path, "is too large for plain kubectl apply; use --server-side");
        }
        manifest.key = Some(key);
    }

    fn follow(&mut self, manifest: &mut KeyManifest, kind: &'static str, entry: &EntryRef) -> Option<Rc<[u8]>> {
        let at = Reference { kind, namespace: manifest.place.namespace.clone(), name: entry.name.clone() };
        match self.sources.look_up(&at, &entry.key) {
            Lookup::Entry(bytes) => {
                let source = self.sources.find(&at).candidates.last();
                if let Some(name) = source.and_then(|source| source.private_entry_beside(&entry.key)) {
                    self.remark(Severity::Warning, manifest, "spec.keyFrom", &exposed_entry(name));
                }
                return Some(bytes);
            }
            Lookup::Unknown(cause) => {
                self.remark(Severity::Note, manifest, "spec.keyFrom", &format!("{cause}, so the key was not checked"));
            }
            Lookup::Faulty(message) => self.refuse(manifest, Reason::SourceNotFound, "spec.keyFrom", &message),
        }
        None
    }

    fn check_companions(&mut self, manifest: &KeyManifest, connection: Option<&Settings>) {
        let Some(generation) = manifest.declaration.generation() else { return };
        let Some(entry) = generation.layout.companion else { return };
        let at = Reference {
            kind: "Secret",
            namespace: manifest.place.namespace.clone(),
            name: generation.secret_name.clone(),
        };
        let stored = match self.sources.look_up(&at, entry) {
            Lookup::Entry(bytes) => Some(bytes),
            Lookup::Unknown(_) | Lookup::Faulty(_) => None,
        };
        let host_keys = connection.map(|settings| settings.host_keys.clone()).unwrap_or_default();
        if let Some(mut caution) = companions::caution(generation, &host_keys, stored.as_deref()) {
            if connection.is_none()
                && entry == KNOWN_HOSTS_ENTRY
                && !generation.template.string_data.contains_key(entry)
            {
                caution += ". If the connection supplies it, include the connection among the inputs";
            }
            self.remark(Severity::Warning, manifest, "spec.generate.format", &caution);
        }
    }

    fn check_generated_secret(&mut self, manifest: &mut KeyManifest) {
        let Some(name) = manifest.declaration.generation().map(|spec| spec.secret_name.clone()) else { return };
        let at = Reference { kind: "Secret", namespace: manifest.place.namespace.clone(), name };
        let name = Name::new("", manifest.place.name.as_deref().unwrap_or_default());
        let owner = KeyId { kind: manifest.kind, name }.as_owner();
        let found = self.sources.find(&at);
        let cause = match found.last_applied() {
            Some(secret) if secret.generated_for.as_ref() == Some(&owner) => return,
            Some(secret) => format!("is declared at {}", secret.place.location()),
            None if self.connections.read_from(&at) => "is one that a connection reads".into(),
            None => return,
        };
        let message = format!(
            "this Secret {cause}, and the operator never overwrites another's; choose another name, or see \
             \"Taking over a Secret\" in docs/generated-keys.md"
        );
        self.refuse(manifest, Reason::SecretConflict, "spec.generate.secretName", &message);
    }

    fn check_not_denied(&mut self, manifest: &mut KeyManifest) {
        let (Some(key), Some(connection)) = (&manifest.key, &manifest.connection) else { return };
        if !connection.denied.names_part_of(key) {
            if let Some(other) = self.connections.denying(&connection.settings.url, key) {
                let message = format!(
                    "{} denies this key on the same instance, but this resource's connection does not, so the key \
                     would be put back; deny it on both",
                    other.place.resource()
                );
                self.remark(Severity::Warning, manifest, material_path(manifest), &message);
            }
            return;
        }
        let denier = format!("{} ({})", connection.place.resource(), connection.place.location());
        let message = match denied_subkey(&connection.denied, key) {
            Some(subkey) => format!(
                "{denier} denies {subkey}, a subkey of {}; export the key without that subkey, replace the key, or \
                 remove this resource",
                key.fingerprint
            ),
            None => format!("{denier} denies the key {}; replace the key, or remove this resource", key.fingerprint),
        };
        self.refuse(manifest, Reason::KeyDenied, material_path(manifest), &message);
    }

    fn check_expiry(&mut self, manifest: &mut KeyManifest) {
        let (path, expiry) = match manifest.declaration.expires_at {
            Some(expiry) => ("spec.expiresAt", Some(expiry)),
            None => (material_path(manifest), manifest.key.as_deref().and_then(PublicKey::expires_at)),
        };
        let now = Timestamp::now();
        match expiry {
            Some(expiry) if expiry <= now => {
                let message = format!("the key expired at {expiry}; give it a later expiry, or declare a new key");
                self.refuse(manifest, Reason::Expired, path, &message);
            }
            Some(expiry) if is_expiring_soon(expiry, now) => {
                let message = format!("the key expires soon, at {expiry}; extend or replace it");
                self.remark(Severity::Warning, manifest, path, &message);
            }
            _ => {}
        }
        if let Some(end) = manifest.key.as_deref().and_then(|key| key.signing_ends_at(now))
            && is_expiring_soon(end, now)
        {
            let message = format!("the key's last signing subkey expires soon, at {end}; extend it or add another");
            self.remark(Severity::Warning, manifest, path, &message);
        }
    }

    fn check_clashes(&mut self, keys: &mut [KeyManifest]) {
        let mut names = HashMap::new();
        let mut secrets = HashMap::new();
        let mut fingerprints: HashMap<String, Vec<(Option<String>, String)>> = HashMap::new();
        for manifest in keys {
            let here = format!("{} ({})", manifest.place.resource(), manifest.place.location());
            // A faulty manifest may be a kustomize patch, which has the name of what it changes.
            if manifest.is_well_formed
                && let Some(first) = names.insert(manifest.place.resource(), here.clone())
            {
                let message = format!("this name is also that of {first}, and the last applied would win; rename one");
                self.refuse(manifest, Reason::InvalidSpec, "metadata.name", &message);
            }
            if let Some(generation) = manifest.declaration.generation() {
                let secret = (manifest.place.namespace.clone(), generation.secret_name.clone());
                if let Some(first) = secrets.insert(secret, here.clone()) {
                    let message = format!("{first} generates into the same Secret; choose another name");
                    self.refuse(manifest, Reason::SecretConflict, "spec.generate.secretName", &message);
                }
            }
            let Some(key) = &manifest.key else { continue };
            let earlier = fingerprints.entry(key.fingerprint.clone()).or_insert_with(|| Vec::with_capacity(1));
            let url = manifest.url().map(ToString::to_string);
            // A manifest whose address is unknown may share an instance with any other.
            let rival = earlier.iter().find(|(other, _)| url.is_none() || other.is_none() || *other == url);
            match rival {
                Some((_, first)) => {
                    let message = format!(
                        "{first} declares the same key, and GitLab allows a key once; remove one or, if they are for \
                         two instances, include their connections among the inputs"
                    );
                    self.refuse(manifest, Reason::Conflict, material_path(manifest), &message);
                }
                None => earlier.push((url, here)),
            }
        }
    }
}

fn material_path(manifest: &KeyManifest) -> &'static str {
    if matches!(manifest.declaration.source, Source::Secret(_) | Source::ConfigMap(_)) {
        "spec.keyFrom"
    } else {
        "spec.key"
    }
}
