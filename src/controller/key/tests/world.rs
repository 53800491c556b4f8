//! The state of the modelled GitLab and cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use secrecy::ExposeSecret;

use super::history::{Fault, Faults};
use super::replica::{Held, Keys, Replica};
use crate::api::Failure;
use crate::api::names::GENERATED_FOR_ANNOTATION;
use crate::api::time::after;
use crate::api::view::KeyResource;
use crate::keys::{KeyPair, PublicKey, Recipe, RegisteredKey};
use crate::plan::secret::KeyState;

pub const NAMESPACE: &str = "home";
pub const BYSTANDER: &str = "BYSTANDER";

/// Made once, since every history may use the same ones.
pub static PAIRS: LazyLock<Vec<KeyPair>> =
    LazyLock::new(|| (0..128).map(|_| Recipe::SshEd25519.make(None, Default::default()).unwrap().pair).collect());

#[derive(Clone, Debug)]
pub enum GitLabWrite {
    Add { user: i64, fingerprint: String, fields: Box<RegisteredKey> },
    Remove { fingerprint: String, key_id: i64 },
}

/// A write that GitLab has not answered, and has yet to carry out.
pub struct LateWrite {
    pub lands_at: Timestamp,
    /// The index of the resource that sent it.
    pub sender: usize,
    pub write: GitLabWrite,
}

#[derive(Default)]
pub struct World {
    /// The true time, which GitLab has too.
    pub now: Timestamp,
    pub clock_error: SignedDuration,
    pub gitlab: Keys,
    pub replica: Replica,
    pub late_writes: Vec<LateWrite>,
    /// The ids that reads have shown to the operator since it last crashed.
    pub shown: BTreeSet<i64>,
    pub stale_lists: Option<Keys>,
    pub resources: [Option<KeyResource>; 2],
    /// The resources that the cache knows to exist, while its watch lags.
    pub stale_cache: Option<[bool; 2]>,
    pub secrets: BTreeMap<String, Secret>,
    /// Keys that left GitLab through someone else, or because their resource no longer wanted them.
    pub given_up: BTreeSet<String>,
    /// Keys that may be on no record, because someone else added them or a restore lost their record.
    pub strays: BTreeSet<String>,
    /// The connection's deny list.
    pub denied: Vec<String>,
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
        world.wait(Duration::ZERO);
        world
    }

    pub fn operators_time(&self) -> Timestamp {
        self.now + self.clock_error
    }

    /// For ids and versions.
    pub fn next_number(&mut self) -> i64 {
        self.last_number += 1;
        self.last_number
    }

    /// Does `work` or not, as the next fault says. After a crash nothing has any effect.
    pub fn request<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> Result<T, Failure> {
        let fault = if self.has_crashed { Some(Fault::Refused) } else { self.faults.pop().flatten() };
        let result = match fault {
            None => Ok(work(self)),
            Some(Fault::Refused) => Err(Failure::Unavailable),
            Some(Fault::Denied) => Err(Failure::Forbidden),
            Some(Fault::Silent { works: true } | Fault::Crash { works: true }) => {
                work(self);
                Err(Failure::NoAnswer)
            }
            Some(Fault::Silent { .. } | Fault::Crash { .. } | Fault::Late { .. }) => Err(Failure::NoAnswer),
        };
        if matches!(fault, Some(Fault::Crash { .. } | Fault::Late { crashes: true, .. })) {
            self.has_crashed = true;
            self.shown.clear();
        }
        self.replica.follow(&self.gitlab, self.now);
        result
    }

    /// Puts `write` off, if the next request is to land late.
    pub fn delay_if_late(&mut self, sender: usize, write: GitLabWrite) {
        if let Some(Some(Fault::Late { seconds, .. })) = self.faults.last()
            && !self.has_crashed
        {
            let lands_at = after(self.now, Duration::from_secs(*seconds));
            self.late_writes.push(LateWrite { lands_at, sender, write });
            self.late_writes.sort_by_key(|late| late.lands_at);
        }
    }

    pub fn wait(&mut self, duration: Duration) {
        let end = after(self.now, duration);
        self.replica.follow(&self.gitlab, self.now);
        while self.late_writes.first().is_some_and(|late| late.lands_at <= end) {
            let late = self.late_writes.remove(0);
            self.now = late.lands_at;
            self.land(late.write);
            self.replica.follow(&self.gitlab, self.now);
        }
        self.now = end;
        self.replica.follow(&self.gitlab, self.now);
    }

    fn land(&mut self, write: GitLabWrite) {
        match write {
            GitLabWrite::Add { fingerprint, .. } if self.gitlab.contains_key(&fingerprint) => {}
            GitLabWrite::Add { user, fingerprint, fields } => {
                self.adds += 1;
                self.unknowable_changes += 1;
                self.insert_key(user, &fingerprint, *fields);
            }
            GitLabWrite::Remove { fingerprint, key_id } => {
                self.gitlab.retain(|_, held| held.key.id != key_id);
                self.given_up.insert(fingerprint);
            }
        }
    }

    /// Whether a removal of this key by this resource is still under way.
    pub fn has_late_removal(&self, sender: usize, key: &RegisteredKey) -> bool {
        let mut sent = self.late_writes.iter().filter(|late| late.sender == sender);
        sent.any(|late| matches!(late.write, GitLabWrite::Remove { key_id, .. } if key_id == key.id))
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
