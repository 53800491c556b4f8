//! A generating resource's Secrets, as read past any cache, each in its role.

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use super::ownership::{is_marked_for, is_owned_by, staging_name};
use super::render::STAGING_LAYOUT;
use super::state::{KeyState, StoredKey};
use crate::api::declaration::Generation;
use crate::api::view::KeyResource;
use crate::api::{Problem, Reason, SecretLayout};
use crate::keys::{KeyPair, Kind};

#[derive(Clone, Debug)]
pub struct KeySecret {
    pub secret: Secret,
    /// Absent if the Secret holds no key that can be read.
    pub key: Option<StoredKey>,
}

impl KeySecret {
    pub(super) fn read(kind: Kind, secret: Secret, layout: SecretLayout) -> Self {
        let state = KeyState::of(&secret);
        let entry = state.owned.entries.first().map_or(layout.private_entry, String::as_str);
        let text = secret.data.as_ref().and_then(|entries| str::from_utf8(&entries.get(entry)?.0).ok());
        let pair = text.and_then(|text| KeyPair::from_private(kind, text).ok());
        Self { key: pair.map(|pair| StoredKey { pair, state }), secret }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Secrets {
    /// Holds the next key until GitLab has it.
    pub(super) staging: Option<KeySecret>,
    /// The one that the spec names.
    pub(super) target: Option<KeySecret>,
    /// The target as it was, between its deletion and its creation with another type.
    pub(super) deleted_target: Option<KeySecret>,
    /// Left from an earlier `secretName`.
    pub(super) former: Vec<KeySecret>,
}

impl Secrets {
    /// Fails if a Secret that the resource needs is not its own to write.
    pub fn sort(resource: &KeyResource, generation: &Generation, found: Vec<Secret>) -> Result<Self, Problem> {
        let (id, mut secrets) = (&resource.id, Self::default());
        for secret in found {
            let name = secret.name_any();
            let (is_staging, is_target) = (name == staging_name(id), name == generation.secret_name);
            if (is_staging || is_target) && !is_marked_for(id, &secret) {
                let message = format!(
                    "The Secret {name} was not made for this resource, and is never overwritten. Delete it, or choose another secretName."
                );
                return Err(Problem::new(Reason::SecretConflict, message));
            }
            if is_staging {
                secrets.staging = Some(KeySecret::read(id.kind, secret, STAGING_LAYOUT));
            } else if is_target && secret.metadata.deletion_timestamp.is_some() {
                let message = format!("Waiting for the Secret {name} to go; a finalizer holds it.");
                return Err(Problem::new(Reason::Progressing, message));
            } else if is_target {
                secrets.target = Some(KeySecret::read(id.kind, secret, generation.layout));
            } else if is_owned_by(resource, &secret) {
                secrets.former.push(KeySecret::read(id.kind, secret, generation.layout));
            }
        }
        Ok(secrets)
    }

    /// The key that consumers have.
    pub(super) fn current(&self) -> Option<&StoredKey> {
        self.target.iter().chain(&self.deleted_target).chain(&self.former).find_map(|held| held.key.as_ref())
    }

    pub(super) fn staged(&self) -> Option<&StoredKey> {
        self.staging.as_ref()?.key.as_ref()
    }

    /// The staged key, unless it is only a copy of the current one.
    pub(super) fn next(&self) -> Option<&StoredKey> {
        self.staged().filter(|staged| self.current().is_none_or(|current| current.pair.public != staged.pair.public))
    }

    pub fn current_fingerprint(&self) -> Option<&str> {
        self.current().map(StoredKey::fingerprint)
    }

    /// Every key that the Secrets know of, and that may thus be in GitLab.
    pub fn fingerprints(&self) -> Vec<String> {
        let retiring = self.current().into_iter().flat_map(|key| &key.state.retiring).map(|key| &*key.fingerprint);
        self.current()
            .into_iter()
            .chain(self.next())
            .map(StoredKey::fingerprint)
            .chain(retiring)
            .map(Into::into)
            .collect()
    }
}
