//! The state of the modelled GitLab and cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use secrecy::ExposeSecret;

use super::history::{Fault, Faults};
use crate::api::Failure;
use crate::api::names::GENERATED_FOR_ANNOTATION;
use crate::api::view::KeyResource;
use crate::keys::{KeyPair, PublicKey, Recipe, RegisteredKey};
use crate::plan::secret::KeyState;

pub const NAMESPACE: &str = "home";
pub const BYSTANDER: &str = "bystander";

/// Made once, since every history may use the same ones.
pub static PAIRS: LazyLock<Vec<KeyPair>> =
    LazyLock::new(|| (0..128).map(|_| Recipe::SshEd25519.make(None).unwrap().pair).collect());

#[derive(Clone, Debug)]
pub struct Held {
    pub user: i64,
    pub key: RegisteredKey,
}

pub type Keys = BTreeMap<String, Held>;

#[derive(Default)]
pub struct World {
    pub now: Timestamp,
    pub gitlab: Keys,
    pub stale_lists: Option<Keys>,
    pub resources: [Option<KeyResource>; 2],
    pub secrets: BTreeMap<String, Secret>,
    /// Keys that left GitLab through someone else, or because their resource no longer wanted them.
    pub given_up: BTreeSet<String>,
    /// Keys that may be on no record, because someone else added them or a restore lost their record.
    pub strays: BTreeSet<String>,
    /// The key that each resource last put into a Secret for consumers.
    pub published: [Option<String>; 2],
    pub saved_secrets: BTreeMap<String, Secret>,
    pub frozen_secrets: BTreeSet<String>,
    /// The resource has lost its finalizer, and the operator has not had an undisturbed reconcile since.
    pub is_unprotected: [bool; 2],
    pub adds: usize,
    /// Changes to a key that is not on record as having matched the spec. Nobody can tell those from a failed add.
    pub unknowable_changes: usize,
    pub faults: Faults,
    pub has_crashed: bool,
    pub pairs_made: usize,
    pub writes: usize,
    last_number: i64,
}

impl World {
    pub fn new() -> Self {
        let mut world = Self { now: Timestamp::constant(1_800_000_000, 0), ..Self::default() };
        world.insert_key(1, BYSTANDER, RegisteredKey::default());
        world
    }

    /// For ids and versions.
    pub fn next_number(&mut self) -> i64 {
        self.last_number += 1;
        self.last_number
    }

    /// Does `work` or not, as the next fault says. After a crash nothing has any effect.
    pub fn request<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> Result<T, Failure> {
        let fault = if self.has_crashed { Some(Fault::Refused) } else { self.faults.pop().flatten() };
        match fault {
            None => Ok(work(self)),
            Some(Fault::Refused) => Err(Failure::Unavailable),
            Some(Fault::Denied) => Err(Failure::Forbidden),
            Some(Fault::Silent { works } | Fault::Crash { works }) => {
                _ = works.then(|| work(self));
                self.has_crashed = matches!(fault, Some(Fault::Crash { .. }));
                Err(Failure::NoAnswer)
            }
        }
    }

    pub fn insert_key(&mut self, user: i64, fingerprint: &str, fields: RegisteredKey) -> RegisteredKey {
        let key = RegisteredKey { id: self.next_number(), key: declared_key(fingerprint), ..fields };
        self.gitlab.insert(fingerprint.into(), Held { user, key: key.clone() });
        key
    }

    pub fn next_pair(&mut self) -> KeyPair {
        self.pairs_made += 1;
        PAIRS[self.pairs_made - 1].clone()
    }

    pub fn store_secret(&mut self, mut secret: Secret) -> Secret {
        secret.metadata.resource_version = Some(self.next_number().to_string());
        self.secrets.insert(secret.name_any(), secret.clone());
        secret
    }

    /// The fingerprint of the private key in `secret`.
    pub fn key_in(&self, secret: &Secret) -> Option<&'static str> {
        let holds = |pair: &&KeyPair| {
            secret.data.iter().flatten().any(|(_, value)| value.0 == pair.private.expose_secret().as_bytes())
        };
        PAIRS[..self.pairs_made].iter().find(holds).map(|pair| &*pair.public.fingerprint)
    }

    pub fn secrets_of(&self, resource: &KeyResource) -> impl Iterator<Item = &Secret> {
        let owner = resource.id.as_owner();
        self.secrets.values().filter(move |secret| secret.annotations().get(GENERATED_FOR_ANNOTATION) == Some(&owner))
    }

    /// The key in the Secret that the resource's spec names.
    pub fn key_in_target(&self, resource: &KeyResource) -> Option<&'static str> {
        self.key_in(self.secrets.get(&resource.declaration.generation()?.secret_name)?)
    }
}

pub fn declared_key(fingerprint: &str) -> PublicKey {
    PublicKey { fingerprint: fingerprint.into(), text: fingerprint.into(), ..PublicKey::default() }
}

pub fn is_copy(secret: &Secret) -> bool {
    KeyState::of(secret).owned.namespace.as_deref() != Some(NAMESPACE)
}

pub fn is_staging(secret: &Secret) -> bool {
    secret.name_any().starts_with("gitlabkeys-next-")
}

/// Whether the resource exists and wants a generated key.
pub fn generates(resource: &KeyResource) -> bool {
    resource.meta.deleted.is_none() && resource.declaration.generation().is_some()
}
