//! The checks that the controller makes of key resources, each alone and all together.

use std::collections::HashMap;
use std::rc::Rc;

use base64::{Engine, engine::general_purpose::STANDARD};
use jiff::Timestamp;

use super::referents::{Referent, Referents};
use super::yaml::Node;
use super::{Diagnostics, Place, Severity};
use crate::api::declaration::{Declaration, Source};
use crate::api::time::{EXPIRY_WARNING, after};
use crate::api::url::BaseUrl;
use crate::api::{EntryRef, Problem, Reason};
use crate::keys::{Kind, Origin, PublicKey, read_public_key};

/// Client-side apply copies the manifest into an annotation, and annotations end at 256 KiB.
const MAX_FOR_CLIENT_SIDE_APPLY: usize = 250 * 1024;

pub struct KeyManifest {
    pub place: Place,
    pub kind: Kind,
    pub declaration: Declaration,
    /// Whether `declaration` holds all that the manifest says.
    pub is_well_formed: bool,
    /// Absent if it is generated, faulty, or kept outside the inputs.
    pub key: Option<PublicKey>,
    /// The address of its connection, if that is among the inputs.
    pub url: Option<BaseUrl>,
    /// The first of its errors.
    pub refusal: Option<Problem>,
    pub(super) document: Rc<Node>,
}

/// Runs once every file is read, since a key may refer to something in a later one.
pub fn check(keys: &mut [KeyManifest], referents: &Referents, diagnostics: &mut Diagnostics) {
    let mut checker = Checker { referents, diagnostics };
    for manifest in keys.iter_mut() {
        let reference = &manifest.declaration.connection;
        if let Some(Referent::Connection(url)) =
            referents.find(&format!("{:?}", reference.kind), &reference.name, &manifest.place)
        {
            manifest.url = Some(url.clone());
        }
        checker.read_material(manifest);
        checker.check_expiry(manifest);
    }
    checker.check_clashes(keys);
}

struct Checker<'a> {
    referents: &'a Referents,
    diagnostics: &'a mut Diagnostics,
}

impl Checker<'_> {
    fn remark(&mut self, severity: Severity, manifest: &KeyManifest, path: &str, message: &str) {
        self.diagnostics.report(
            severity,
            manifest.place.on_line(manifest.document.line_of(path)),
            format!("{path}: {message}"),
        );
    }

    fn refuse(&mut self, manifest: &mut KeyManifest, reason: Reason, path: &str, message: &str) {
        self.remark(Severity::Error, manifest, path, message);
        manifest.refusal.get_or_insert_with(|| Problem::new(reason, message));
    }

    fn read_material(&mut self, manifest: &mut KeyManifest) {
        let path = material_path(manifest);
        let (bytes, origin) = match manifest.declaration.source.clone() {
            Source::Inline(text) => (Some(text.into_bytes()), Origin::Inline),
            Source::Secret(entry) => (self.follow(manifest, "Secret", &entry), Origin::Stored),
            Source::ConfigMap(entry) => (self.follow(manifest, "ConfigMap", &entry), Origin::ConfigMap),
            Source::Generate(_) => return,
            // The spec has other faults, which must not hide a leaked or broken key.
            Source::Invalid => {
                let text = manifest
                    .document
                    .text(&["spec", "key"])
                    .filter(|text| (1..=manifest.kind.size_limit()).contains(&text.len()));
                (text.map(Into::into), Origin::Inline)
            }
        };
        let Some(bytes) = bytes else { return };
        match read_public_key(manifest.kind, &bytes, origin) {
            Err(error) => self.refuse(manifest, Reason::InvalidKey, path, &error.to_string()),
            Ok(key) => {
                if let Some(weakness) = &key.weakness {
                    self.remark(
                        Severity::Warning,
                        manifest,
                        path,
                        &format!("{weakness}; GitLab may refuse it, so prefer Ed25519"),
                    );
                }
                for note in key.cautions.iter().chain(&key.note_on_expired_signers(Timestamp::now())) {
                    self.remark(Severity::Warning, manifest, path, note);
                }
                if origin == Origin::Inline && bytes.len() > MAX_FOR_CLIENT_SIDE_APPLY {
                    self.remark(
                        Severity::Warning,
                        manifest,
                        path,
                        "is too large for plain kubectl apply; use --server-side",
                    );
                }
                manifest.key = Some(key);
            }
        }
    }

    fn follow(&mut self, manifest: &mut KeyManifest, kind: &str, EntryRef { name, key }: &EntryRef) -> Option<Vec<u8>> {
        let source = match self.referents.find(kind, name, &manifest.place) {
            Some(Referent::Source(source)) if source.at(&["sops"]).is_none() => source.clone(),
            found => {
                let cause = if found.is_some() { "is encrypted" } else { "is not among the inputs" };
                self.remark(
                    Severity::Note,
                    manifest,
                    "spec.keyFrom",
                    &format!("the {kind} {name} {cause}, so the key was not checked"),
                );
                return None;
            }
        };
        let (plain, encoded) = if kind == "Secret" { ("stringData", "data") } else { ("data", "binaryData") };
        let result = match (source.text(&[plain, key]), source.text(&[encoded, key])) {
            (Some(text), _) => Ok(text.into()),
            (None, Some(text)) => STANDARD.decode(text.replace(['\r', '\n'], "")).map_err(|_| {
                format!("the entry {key} of the {kind} {name} is not base64; encode it, or put it under {plain}")
            }),
            (None, None) => Err(format!("the {kind} {name} has no entry {key}; add it, or correct the reference")),
        };
        result.map_err(|message| self.refuse(manifest, Reason::SourceNotFound, "spec.keyFrom", &message)).ok()
    }

    fn check_expiry(&mut self, manifest: &mut KeyManifest) {
        let (path, expiry) = match manifest.declaration.expires_at {
            Some(expiry) => ("spec.expiresAt", Some(expiry)),
            None => (material_path(manifest), manifest.key.as_ref().and_then(PublicKey::expires_at)),
        };
        match expiry {
            Some(expiry) if expiry <= Timestamp::now() => {
                let message = format!("the key expired at {expiry}; give it a later expiry, or declare a new key");
                self.refuse(manifest, Reason::Expired, path, &message);
            }
            Some(expiry) if expiry <= after(Timestamp::now(), EXPIRY_WARNING) => {
                self.remark(
                    Severity::Warning,
                    manifest,
                    path,
                    &format!("the key expires soon, at {expiry}; extend or replace it"),
                );
            }
            _ => {}
        }
    }

    fn check_clashes(&mut self, keys: &mut [KeyManifest]) {
        let (mut names, mut secrets) = (HashMap::new(), HashMap::new());
        let mut fingerprints: HashMap<String, Vec<(Option<BaseUrl>, String)>> = HashMap::new();
        for manifest in keys {
            let here = format!("{} ({})", manifest.place.resource(), manifest.place.location());
            if let Some(first) =
                names.insert(manifest.place.resource(), here.clone()).filter(|_| manifest.place.name.is_some())
            {
                let message = format!("this name is also that of {first}, and the last applied would win; rename one");
                self.refuse(manifest, Reason::InvalidSpec, "metadata.name", &message);
            }
            let secret =
                manifest.declaration.generation().map(|g| (manifest.place.namespace.clone(), g.secret_name.clone()));
            if let Some(first) = secret.and_then(|secret| secrets.insert(secret, here.clone())) {
                let message = format!("{first} generates into the same Secret; choose another name");
                self.refuse(manifest, Reason::SecretConflict, "spec.generate.secretName", &message);
            }
            let Some(key) = &manifest.key else { continue };
            let earlier = fingerprints.entry(key.fingerprint.clone()).or_default();
            let may_share_instance =
                |url: &Option<BaseUrl>| url.is_none() || manifest.url.is_none() || *url == manifest.url;
            match earlier.iter().find(|(url, _)| may_share_instance(url)) {
                Some((_, first)) => {
                    let message = format!(
                        "{first} declares the same key, and GitLab allows a key once; remove one or, if they are for \
                         two instances, include their connections among the inputs"
                    );
                    self.refuse(manifest, Reason::Conflict, material_path(manifest), &message);
                }
                None => earlier.push((manifest.url.clone(), here)),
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
