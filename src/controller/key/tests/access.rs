//! One reconcile's access to the model.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use super::history::{LATE_REFUSED_TITLE, REFUSED_TITLE};
use super::invariants;
use super::world::{GitLabWrite, World, declared_key, generates, is_copy, is_staging};
use crate::api::declaration::{Source, UserSelector};
use crate::api::names::KEY_FINALIZER;
use crate::api::time::after;
use crate::api::view::{HostKeys, KeyResource, Meta, Name, Presence};
use crate::api::{Account, Failure, KeyRecord, KeyStatus, Problem, Reason, RecordState};
use crate::cluster::Abort;
use crate::controller::key::access::{ClusterAccess, GitLabAccess, Writer};
use crate::gitlab::{Error, User};
use crate::keys::{NewKey, PublicKey, Recipe, RegisteredKey, RemovalMethod, Removed};
use crate::plan::clock::Skew;
use crate::plan::key::evidence::{Reading, Request};
use crate::plan::key::peers::peer;
use crate::plan::key::{Add, Consistency, Peers, Query, ReadPurpose, Removal};
use crate::plan::secret::{Action, KeyOrder, Original, SecretWrite};

#[derive(Clone, Copy)]
pub struct Access<'a> {
    pub world: &'a RefCell<World>,
    pub index: usize,
    pub resource: &'a KeyResource,
}

impl Access<'_> {
    fn write<T>(&self, work: impl FnOnce(&mut World) -> T) -> Result<T, Failure> {
        let world = &mut *self.world.borrow_mut();
        world.writes += 1;
        let result = world.request(work);
        invariants::check(world);
        result
    }

    fn write_resource(&self, meta: &Meta, edit: impl FnOnce(&mut KeyResource)) -> Result<Meta, Abort> {
        let work = |world: &mut World| {
            let version = world.next_number().to_string();
            let slot = &mut world.resources[self.index];
            let resource =
                slot.as_mut().filter(|resource| resource.meta.version == meta.version).ok_or(Abort::Stale)?;
            edit(resource);
            resource.meta.version = version;
            let meta = resource.meta.clone();
            if meta.deleted.is_some() && !meta.has_finalizer(KEY_FINALIZER) {
                *slot = None;
            }
            Ok(meta)
        };
        self.write(work).map_err(kubernetes_problem)?
    }
}

fn kubernetes_problem(failure: Failure) -> Problem {
    Problem { stalled: failure == Failure::Forbidden, ..Problem::new(Reason::KubernetesError, "") }
}

fn gitlab_error(failure: Failure) -> Error {
    // Only Kubernetes denies in this model.
    Error::new(if failure == Failure::Forbidden { Failure::Unavailable } else { failure }, "")
}

impl ClusterAccess for Access<'_> {
    fn now(&self) -> Timestamp {
        self.world.borrow().operators_time()
    }

    fn is_namespace_terminating(&self) -> bool {
        false
    }

    fn host_keys(&self) -> HostKeys {
        HostKeys::Lines("host keys".into())
    }

    async fn declared_key(&mut self) -> Result<PublicKey, Problem> {
        let Source::Inline(fingerprint) = &self.resource.declaration.source else { unreachable!() };
        Ok(declared_key(fingerprint))
    }

    /// The model runs one reconcile at a time.
    async fn take_turn(&mut self, _: &Account, _: &str) {}

    async fn take_turn_on_secret(&mut self, _: &str) {}

    async fn peers(&mut self, fingerprint: &str, consistency: Consistency) -> Result<Peers, Abort> {
        let world = &mut *self.world.borrow_mut();
        if consistency == Consistency::Complete {
            world.stale_cache = None;
        }
        let is_cached = world.stale_cache.is_none_or(|known| known[1 - self.index]);
        let other = world.resources[1 - self.index].iter().take(usize::from(is_cached));
        Ok(Peers {
            holders: other.map(|other| peer(self.resource, other, fingerprint, |_| None)).collect(),
            undecided: false,
        })
    }

    async fn read_resource(&mut self) -> Result<Option<KeyResource>, Problem> {
        self.world.borrow_mut().request(|world| world.resources[self.index].clone()).map_err(kubernetes_problem)
    }

    async fn write_status(&mut self, meta: &Meta, status: &KeyStatus) -> Result<Meta, Abort> {
        self.write_resource(meta, |resource| resource.status = status.clone())
    }

    async fn write_finalizer(&mut self, meta: &Meta, presence: Presence) -> Result<Meta, Abort> {
        let finalizers = if presence == Presence::Present { vec![KEY_FINALIZER.into()] } else { Vec::new() };
        self.write_resource(meta, |resource| resource.meta.finalizers = finalizers)
    }

    async fn protect(&mut self, _: &Name) -> Result<(), Abort> {
        Ok(())
    }

    fn marked_secrets(&self) -> Vec<String> {
        self.world.borrow().secrets_of(self.resource).map(Secret::name_any).collect()
    }

    fn secret_rivals(&self, name: &str) -> Vec<Arc<KeyResource>> {
        let world = self.world.borrow();
        let is_rival = |other: &&KeyResource| {
            other.declaration.generation().is_some_and(|spec| spec.secret_name == name)
                && world.secrets_of(other).any(is_staging)
        };
        world.resources[1 - self.index].iter().filter(is_rival).cloned().map(Arc::new).collect()
    }

    async fn read_secret(&mut self, name: &str) -> Result<Option<Secret>, Problem> {
        self.world.borrow_mut().request(|world| world.secrets.get(name).cloned()).map_err(kubernetes_problem)
    }

    async fn write_secret(&mut self, write: &SecretWrite) -> Result<Option<Secret>, Abort> {
        let secret = &write.secret;
        let name = secret.name_any();
        let work = |world: &mut World| {
            let old = world.secrets.get(&name);
            if old.and_then(Secret::resource_version) != secret.resource_version() {
                return Err(Abort::Stale);
            }
            assert!(!old.is_some_and(is_copy), "a copy is written");
            if world.frozen_secrets.contains(&name) {
                return Err(kubernetes_problem(Failure::Forbidden).into());
            }
            if write.action() == Action::Delete {
                world.secrets.remove(&name);
                if !generates(self.resource) {
                    world.published[self.index] = None;
                }
                return Ok(None);
            }
            assert!(old.is_none_or(|old| old.type_ == secret.type_), "a Secret's type cannot change");
            if !is_staging(secret) {
                world.published[self.index] = world.key_in(secret).map(Into::into);
            }
            Ok(Some(world.store_secret(secret.clone())))
        };
        self.write(work).map_err(kubernetes_problem)?
    }

    async fn dry_run(&mut self, secret: &Secret) -> Result<Option<Secret>, Problem> {
        let admit = |world: &mut World| {
            if world.frozen_secrets.contains(&secret.name_any()) {
                Err(Failure::Forbidden)
            } else {
                Ok(Some(secret.clone()))
            }
        };
        self.world.borrow_mut().request(admit).flatten().map_err(kubernetes_problem)
    }

    fn original(&self, _: &str, _: Option<&str>) -> Original {
        Original::InUse
    }

    fn make_key(&mut self, _: Recipe, lifetime: Option<Duration>, skew: Skew) -> Result<KeyOrder, Problem> {
        let world = &mut *self.world.borrow_mut();
        let expires_at = lifetime.map(|duration| after(skew.latest(world.operators_time()), duration));
        Ok(KeyOrder::Made(Box::new(NewKey { pair: world.next_pair(), expires_at })))
    }

    /// The model makes every key at once.
    fn forget_made_key(&mut self) {}
}

impl GitLabAccess for Access<'_> {
    async fn desired_account(&mut self) -> Result<Account, Problem> {
        let UserSelector::Id(id) = self.resource.declaration.user else { unreachable!() };
        let account = self.world.borrow_mut().request(|_| Account { user_id: Some(id), ..Account::default() });
        account.map_err(|failure| gitlab_error(failure).problem("look up the user"))
    }

    fn user(&self) -> Option<&User> {
        None
    }

    fn skew(&self) -> Skew {
        Skew::of(-self.world.borrow().clock_error)
    }

    async fn verified_addresses(&mut self, _: &Account) -> Option<Vec<String>> {
        None
    }

    async fn connection_account(&mut self) -> Option<Account> {
        None
    }

    async fn ask(&mut self, query: &Query, request: Request) -> Result<Option<Reading>, Problem> {
        let read = |world: &mut World| {
            let is_cached = matches!(request, Request::List(purpose) if purpose < ReadPurpose::Proof);
            let keys = match &world.stale_lists {
                Some(stale) if is_cached => stale,
                _ => &world.replica.keys,
            };
            let held = keys.get(&query.fingerprint).filter(|held| query.account.user_id == Some(held.user));
            let held = held.filter(|held| !matches!(request, Request::Id(id) if id != held.key.id));
            let key = held.map(|held| Arc::new(held.key.clone()));
            world.shown.extend(key.as_ref().map(|key| key.id));
            Some(Reading { key, vanished: world.shown.iter().copied().collect(), ..Reading::default() })
        };
        self.world.borrow_mut().request(read).map_err(|failure| gitlab_error(failure).problem("read"))
    }

    async fn list(&mut self, account: &Account, _: ReadPurpose) -> Result<Vec<Arc<RegisteredKey>>, Problem> {
        let read = |world: &mut World| {
            let own = world.replica.keys.values().filter(|held| account.user_id == Some(held.user));
            own.map(|held| Arc::new(held.key.clone())).collect()
        };
        self.world.borrow_mut().request(read).map_err(|failure| gitlab_error(failure).problem("list"))
    }

    async fn prepare(&mut self, _: Option<&Removal>, _: Option<&Add>) -> Result<impl Writer, Problem> {
        Ok(*self)
    }
}

impl Writer for Access<'_> {
    async fn remove(&mut self, removal: &Removal) -> Result<Removed, Error> {
        let work = |world: &mut World| {
            let is_revoked = |record: &KeyRecord| record.revoke && record.fingerprint == removal.fingerprint;
            // Unless it is revoked or is the very key that must make way, an old key goes only once the new one is there.
            if let (Source::Inline(wanted), UserSelector::Id(user), None) =
                (&self.resource.declaration.source, &self.resource.declaration.user, self.resource.meta.deleted)
                && *wanted != removal.fingerprint
                && !world.resources[self.index].iter().flat_map(KeyResource::records).any(is_revoked)
            {
                let successor = world.gitlab.get(wanted).filter(|held| held.user == *user);
                let is_loss_hidden = world.replica.is_behind() && world.given_up.contains(wanted);
                assert!(successor.is_some() || is_loss_hidden, "access is lost");
                assert!(
                    successor.is_none_or(|held| !world.has_late_removal(self.index, &held.key)),
                    "access will be lost"
                );
            }
            let is_wanted = |record: &KeyRecord| {
                record.is(&removal.account, &removal.fingerprint) && record.state != RecordState::Removing
            };
            let mut own = world.resources[self.index].iter().flat_map(KeyResource::records);
            let is_let_go = own.any(|record| {
                record.is(&removal.account, &removal.fingerprint)
                    && record.state == RecordState::Removing
                    && !record.revoke
            });
            let mut theirs = world.resources[1 - self.index]
                .iter()
                .filter(|other| other.meta.deleted.is_none())
                .flat_map(KeyResource::records);
            assert!(!(is_let_go && theirs.any(is_wanted)), "a key that the other resource wants is removed");
            let count = world.gitlab.len();
            world.gitlab.retain(|_, held| held.key.id != removal.key_id);
            if !generates(self.resource) {
                world.given_up.insert(removal.fingerprint.clone());
            }
            if world.gitlab.len() < count { Removed::Accepted } else { Removed::AlreadyGone }
        };
        let write = GitLabWrite::Remove { fingerprint: removal.fingerprint.clone(), key_id: removal.key_id };
        self.world.borrow_mut().delay_if_late(self.index, write);
        self.write(work).map_err(gitlab_error)
    }

    async fn remove_denied(&mut self, removal: &Removal) -> Result<(Removed, RemovalMethod), Error> {
        assert!(self.world.borrow().denied.contains(&removal.fingerprint), "a key is taken for denied");
        Ok((self.remove(removal).await?, removal.method))
    }

    async fn add(&mut self, add: &Add) -> Result<Arc<RegisteredKey>, Error> {
        assert!(!self.world.borrow().denied.contains(&add.fingerprint), "a denied key is added");
        let user = add.account.user_id.unwrap();
        let title = add.draft.title.as_deref();
        let fields = RegisteredKey {
            title: add.draft.title.clone(),
            expires_at: add.draft.expires_at,
            ..RegisteredKey::default()
        };
        if !matches!(title, Some(REFUSED_TITLE | LATE_REFUSED_TITLE)) {
            let write =
                GitLabWrite::Add { user, fingerprint: add.fingerprint.clone(), fields: Box::new(fields.clone()) };
            self.world.borrow_mut().delay_if_late(self.index, write);
        }
        let work = |world: &mut World| match title {
            Some(REFUSED_TITLE) => Err(Failure::Rejected),
            _ if world.gitlab.contains_key(&add.fingerprint) => Err(Failure::Taken),
            Some(LATE_REFUSED_TITLE) => Err(Failure::Rejected),
            _ => {
                world.adds += 1;
                // A record that is being removed no longer says which spec its key once matched.
                let was_given_up =
                    |record: &KeyRecord| record.fingerprint == add.fingerprint && record.state == RecordState::Removing;
                let is_taken_back = add.replaces.is_some() && self.resource.status.ledger.keys.iter().any(was_given_up);
                world.unknowable_changes += usize::from(is_taken_back);
                Ok(Arc::new(world.insert_key(user, &add.fingerprint, fields)))
            }
        };
        self.write(work).flatten().map_err(gitlab_error)
    }
}
