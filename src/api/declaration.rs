//! One checked view of the spec of either kind of key.

use std::{fmt, time::Duration};

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::time::{DATE_HELP, DURATION_HELP, parse_date, parse_duration};
use super::{
    Algorithm, CommonGenerate, CommonKeySpec, ConnectionRef, DeletionPolicy, DriftPolicy, EntryRef, KeyFrom,
    SSHSecretFormat, SecretLayout, SecretTemplate, UsageType, UserGPGKeySpec, UserSSHKeySpec, names, rules,
};
use crate::api::view::ResourceKind;
use crate::keys::{Recipe, UserId};

pub const DEFAULT_INTERVAL: Duration = Duration::from_secs(600);
const DEFAULT_OVERLAP: Duration = Duration::from_secs(3600);

/// What a key resource asks for.
#[derive(Clone, Debug, Default)]
pub struct Declaration {
    pub connection: ConnectionRef,
    pub user: UserSelector,
    pub source: Source,
    pub title: Option<String>,
    pub usage: Option<UsageType>,
    pub expires_at: Option<Timestamp>,
    pub deletion: DeletionPolicy,
    pub drift: DriftPolicy,
    pub interval: Duration,
    pub suspend: bool,
    /// If there is a fault, the other fields are good only for deleting the resource.
    pub faults: Vec<Fault>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum UserSelector {
    #[default]
    TokenOwner,
    /// In lower case, without an `@`.
    Name(String),
    Id(i64),
}

#[derive(Clone, Debug, Default)]
pub enum Source {
    #[default]
    Invalid,
    Inline(String),
    Secret(EntryRef),
    ConfigMap(EntryRef),
    Generate(Box<Generation>),
}

#[derive(Clone, Debug)]
pub struct Generation {
    pub secret_name: String,
    pub layout: SecretLayout,
    pub template: SecretTemplate,
    pub recipe: Recipe,
    pub duration: Option<Duration>,
    pub renew_before: Duration,
    pub overlap: Duration,
}

/// A mistake in a spec: the path below `spec`, and the cause with its fix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub field: &'static str,
    pub message: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dot = if self.field.is_empty() { "" } else { "." };
        write!(formatter, "spec{dot}{}: {}", self.field, self.message)
    }
}

impl fmt::Display for UserSelector {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TokenOwner => write!(formatter, "the token's owner"),
            Self::Name(name) => write!(formatter, "user {name}"),
            Self::Id(id) => write!(formatter, "user id {id}"),
        }
    }
}

impl UserSelector {
    pub fn named(name: &str) -> Self {
        Self::Name(plain_username(name))
    }
}

pub fn plain_username(name: &str) -> String {
    name.trim_start_matches('@').to_ascii_lowercase()
}

/// All that differs between the specs of the two kinds.
trait KeySpec: DeserializeOwned {
    fn declare(self, declaration: &mut Declaration);
}

impl KeySpec for UserSSHKeySpec {
    fn declare(self, declaration: &mut Declaration) {
        let generation = self.generate.map(|generate| {
            let recipe = match generate.algorithm {
                Algorithm::Ed25519 => Recipe::SshEd25519,
                Algorithm::Ecdsa => Recipe::SshEcdsa,
                Algorithm::Rsa => Recipe::SshRsa,
            };
            declaration.check(
                !generate.include_known_hosts || generate.format != SSHSecretFormat::ArgoCD,
                "generate.includeKnownHosts",
                "Argo CD reads host keys only from its ConfigMap argocd-ssh-known-hosts-cm; remove this field",
            );
            let layout = generate.layout();
            declaration.read_generate(generate.common, recipe, layout)
        });
        declaration.check(generation.is_none() || self.expires_at.is_none(), "expiresAt", rules::EXPIRY_OF_GENERATED);
        declaration.read_common(self.common, self.key, generation);

        declaration.expires_at = self.expires_at.as_deref().and_then(parse_date);
        declaration.check(self.expires_at.is_some() == declaration.expires_at.is_some(), "expiresAt", DATE_HELP);
        let is_title =
            |title: &String| !title.trim().is_empty() && title.chars().count() <= 255 && !title.contains('\0');
        declaration.check(
            self.title.iter().all(is_title),
            "title",
            "must be text of 1 to 255 characters, not all blank",
        );
        declaration.check(self.deletion_policy != DeletionPolicy::Revoke, "deletionPolicy", "must be Delete or Orphan");
        declaration.title = self.title;
        declaration.usage = Some(self.usage_type);
    }
}

impl KeySpec for UserGPGKeySpec {
    fn declare(self, declaration: &mut Declaration) {
        let generation = self.generate.map(|generate| {
            declaration.check(generate.algorithm != Algorithm::Ecdsa, "generate.algorithm", "must be ed25519 or rsa");
            let user_id = UserId { name: generate.name, email: generate.email };
            let recipe = match generate.algorithm {
                Algorithm::Rsa => Recipe::GpgRsa { user_id },
                _ => Recipe::GpgEd25519 { user_id },
            };
            declaration.read_generate(generate.common, recipe, generate.format.layout())
        });
        declaration.read_common(self.common, self.key, generation);
    }
}

impl Declaration {
    /// Never fails: a resource must be deletable whatever its spec holds.
    pub fn read(kind: ResourceKind, spec: &Value) -> Self {
        let mut declaration = Self {
            connection: serde_json::from_value(spec["connectionRef"].clone()).unwrap_or_default(),
            deletion: match &spec["deletionPolicy"] {
                Value::Null => DeletionPolicy::Delete,
                // A policy that we cannot read does not permit us to remove anything.
                policy => serde_json::from_value(policy.clone()).unwrap_or(DeletionPolicy::Orphan),
            },
            interval: DEFAULT_INTERVAL,
            ..Self::default()
        };
        match kind {
            ResourceKind::UserSSHKey => declaration.read_as::<UserSSHKeySpec>(spec),
            ResourceKind::UserGPGKey => declaration.read_as::<UserGPGKeySpec>(spec),
        }
        declaration
    }

    pub fn generation(&self) -> Option<&Generation> {
        match &self.source {
            Source::Generate(generation) => Some(generation),
            _ => None,
        }
    }

    fn read_as<S: KeySpec>(&mut self, spec: &Value) {
        match S::deserialize(spec) {
            Ok(spec) => spec.declare(self),
            // The decoder's own message would quote the value, which may be a private key.
            Err(_) => self.check(false, "", UNDECODABLE),
        }
    }

    fn check(&mut self, holds: bool, field: &'static str, message: &str) {
        if !holds {
            self.faults.push(Fault { field, message: message.into() });
        }
    }

    fn duration(&mut self, field: &'static str, text: Option<&str>) -> Option<Duration> {
        let duration = parse_duration(text?);
        self.check(duration.is_some(), field, DURATION_HELP);
        duration
    }

    fn positive_duration(&mut self, field: &'static str, text: Option<&str>) -> Option<Duration> {
        let duration = self.duration(field, text)?;
        self.check(!duration.is_zero(), field, rules::AT_LEAST_A_SECOND);
        if duration.is_zero() { None } else { Some(duration) }
    }

    fn read_common(&mut self, common: CommonKeySpec, key: Option<String>, generation: Option<Generation>) {
        self.check(common.username.is_none() || common.user_id.is_none(), "userID", rules::ONE_USER);
        self.user = match (common.username, common.user_id) {
            (Some(name), _) => UserSelector::named(&name),
            (None, Some(id)) => UserSelector::Id(id),
            (None, None) => UserSelector::TokenOwner,
        };
        self.drift = common.drift_policy;
        self.suspend = common.suspend;
        self.interval = self.positive_duration("interval", common.interval.as_deref()).unwrap_or(DEFAULT_INTERVAL);
        match (key, common.key_from, generation) {
            (Some(key), None, None) => self.source = Source::Inline(key),
            (None, None, Some(generation)) => self.source = Source::Generate(Box::new(generation)),
            (None, Some(KeyFrom { secret_key_ref, config_map_key_ref }), None) => {
                match (secret_key_ref, config_map_key_ref) {
                    (Some(entry), None) => self.source = Source::Secret(entry),
                    (None, Some(entry)) => self.source = Source::ConfigMap(entry),
                    _ => self.check(false, "keyFrom", rules::ONE_REFERENCE),
                }
            }
            _ => self.check(false, "", rules::ONE_SOURCE),
        }
    }

    fn read_generate(&mut self, common: CommonGenerate, recipe: Recipe, layout: SecretLayout) -> Generation {
        let duration = self.positive_duration("generate.duration", common.duration.as_deref());
        let renew_before = self.positive_duration("generate.renewBefore", common.renew_before.as_deref());
        let overlap = self.duration("generate.overlap", common.overlap.as_deref());
        let is_shorter = |part: Option<Duration>| part.zip(duration).is_none_or(|(part, whole)| part < whole);
        let has_needed_duration = renew_before.is_none() || common.duration.is_some();
        self.check(has_needed_duration && is_shorter(renew_before), "generate.renewBefore", rules::RENEW_BEFORE);
        self.check(is_shorter(overlap), "generate.overlap", rules::OVERLAP);
        self.check(names::is_object_name(&common.secret_name), "generate.secretName", "must be a Secret's name");
        let template = common.secret_template.unwrap_or_default();
        let layout = layout.renamed(common.entries.unwrap_or_default());
        self.check_entries(&layout);
        self.check_template(&template, &layout);

        let renew_before = renew_before.or(duration.map(|whole| Duration::from_secs(whole.as_secs() / 3)));
        let default_overlap = renew_before.map_or(DEFAULT_OVERLAP, |time| time.min(DEFAULT_OVERLAP));
        Generation {
            secret_name: common.secret_name,
            layout,
            template,
            recipe,
            duration,
            renew_before: renew_before.unwrap_or_default(),
            overlap: overlap.unwrap_or(default_overlap),
        }
    }

    fn check_entries(&mut self, layout: &SecretLayout) {
        let field = "generate.entries";
        let are_distinct = layout.public_entry.as_ref() != Some(&layout.private_entry);
        self.check(are_distinct, field, rules::DISTINCT_ENTRIES);
        self.check(layout.key_entries().all(names::is_data_key), field, "a name may not be '.' or begin with '..'");
        if let Some(companion) = layout.companion {
            let message = format!("this Secret needs the entry {companion} for something else; choose another name");
            self.check(layout.key_entries().all(|entry| entry != companion), field, &message);
        }
    }

    /// Kubernetes would refuse such a Secret only after the key had been added to GitLab.
    fn check_template(&mut self, template: &SecretTemplate, layout: &SecretLayout) {
        let is_free = |key: &str| names::is_metadata_key(key) && !key.starts_with("gitlabkeys.dev/");
        self.check(
            template.labels.iter().all(|(key, value)| is_free(key) && names::is_label_value(value)),
            "generate.secretTemplate.labels",
            "must be valid Kubernetes labels, and none may begin with gitlabkeys.dev/",
        );
        self.check(
            template.annotations.keys().all(|key| is_free(&key.to_lowercase())),
            "generate.secretTemplate.annotations",
            "must have valid Kubernetes keys, and none may begin with gitlabkeys.dev/",
        );
        let holds_key = |entry: &str| layout.key_entries().any(|name| name == entry);
        self.check(
            template.string_data.keys().all(|entry| names::is_data_key(entry) && !holds_key(entry)),
            "generate.secretTemplate.stringData",
            "entries must be named in letters, digits, '-', '_' and '.', and not like the entries that hold the key",
        );
    }
}

pub const UNDECODABLE: &str = "a field has a type or a value that this version of the operator cannot read; \
    find it with `gitlab-keys-operator validate`, and check that the CRDs match the operator";
