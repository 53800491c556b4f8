//! Plays a history.

use std::cell::RefCell;
use std::time::Duration;

use futures::FutureExt;
use jiff::Timestamp;
use kube::ResourceExt;

use super::access::Access;
use super::history::{Event, Faults, Spec};
use super::invariants;
use super::world::{BYSTANDER, Held, World};
use crate::api::declaration::Declaration;
use crate::api::names::KEY_FINALIZER;
use crate::api::time::after;
use crate::api::view::{KeyId, KeyResource, Meta, Name};
use crate::api::{KeyStatus, Reason};
use crate::controller::key::object::Object;
use crate::controller::key::reconcile::reconcile;
use crate::keys::{Kind, RegisteredKey};
use crate::plan::key::Progress;
use crate::plan::status::requeue::Priority;

const ROUNDS_TO_SETTLE: usize = 5;

pub struct Model(pub RefCell<World>);

/// A key in GitLab. A generated one is named for the Secret that holds it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub name: String,
    pub user: i64,
    pub title: Option<String>,
}

impl Model {
    pub fn new() -> Self {
        Self(RefCell::new(World::new()))
    }

    pub fn play(&self, events: impl IntoIterator<Item = Event>) {
        for event in events {
            match event {
                Event::Reconcile(index, faults) => self.reconcile(index, faults),
                event => happen(&mut self.0.borrow_mut(), event),
            }
            invariants::check(&mut self.0.borrow_mut());
        }
    }

    fn reconcile(&self, index: usize, faults: Faults) {
        let (resource, now) = {
            let world = &mut *self.0.borrow_mut();
            (world.faults, world.has_crashed) = (faults, false);
            (world.resources[index].clone(), world.now)
        };
        let Some(resource) = &resource else { return };
        let (mut access, mut progress) = (Access { world: &self.0, index, resource }, Progress::new(resource, now));
        _ = reconcile(&mut Object::new(access, resource), &mut access, &mut progress, Priority::Change)
            .now_or_never()
            .unwrap();
        assert!(progress.events.iter().all(|event| event.reason != "KeyOrphaned" || !resource.status.keys_complete));
    }

    /// Reconciles without faults until nothing more changes, and returns the reason of each resource that is left.
    pub fn settle(&self) -> [Option<Reason>; 2] {
        self.0.borrow_mut().stale_lists = None;
        let round = || {
            let writes = self.0.borrow().writes;
            self.play([Event::Wait(3600), Event::Reconcile(0, Vec::new()), Event::Reconcile(1, Vec::new())]);
            self.0.borrow().writes - writes
        };
        (0..ROUNDS_TO_SETTLE).for_each(|_| _ = round());
        let writes = round();
        let reasons =
            self.0.borrow().resources.each_ref().map(|resource| resource.as_ref().map(|left| left.reason().unwrap()));
        // An add that GitLab refuses is retried, and each retry is on record while it lasts.
        let retries = reasons.iter().any(|reason| matches!(reason, Some(Reason::KeyTaken | Reason::Rejected)));
        assert!(writes == 0 || retries, "it still writes, with {reasons:?}");
        reasons
    }

    pub fn keys(&self) -> Vec<Entry> {
        let world = self.0.borrow();
        let entry = |(fingerprint, held): (&String, &Held)| {
            let secret = world.secrets.values().find(|secret| world.key_in(secret) == Some(fingerprint));
            let name = secret.map_or_else(|| fingerprint.clone(), |secret| secret.name_any());
            Entry { name, user: held.user, title: held.key.title.clone() }
        };
        let mut entries: Vec<Entry> = world.gitlab.iter().map(entry).collect();
        entries.sort();
        entries
    }

    pub fn secret_names(&self) -> Vec<String> {
        self.0.borrow().secrets.keys().cloned().collect()
    }
}

fn happen(world: &mut World, event: Event) {
    let (now, number) = (world.now, world.next_number());
    let nth_key = |world: &World, n: usize| world.gitlab.keys().filter(|key| *key != BYSTANDER).nth(n).cloned();
    match event {
        Event::Edit(index, spec) => edit(world, index, spec),
        Event::Delete(index) => {
            world.resources[index].take_if(|resource| !resource.meta.has_finalizer(KEY_FINALIZER));
            if let Some(resource) = world.resources[index].as_mut().filter(|resource| resource.meta.deleted.is_none()) {
                (resource.meta.deleted, resource.meta.generation) = (Some(now), resource.meta.generation + 1);
            }
        }
        Event::RequestRotation(index) => {
            world.resources[index]
                .iter_mut()
                .for_each(|resource| resource.meta.requests.rotate = Some(number.to_string()));
        }
        Event::RemoveOutside(n) => {
            if let Some(fingerprint) = nth_key(world, n) {
                world.gitlab.remove(&fingerprint);
                world.given_up.insert(fingerprint);
            }
        }
        Event::RetitleOutside(n) => {
            if let Some(fingerprint) = nth_key(world, n) {
                let Held { user, key } = world.gitlab[&fingerprint].clone();
                world.insert_key(user, &fingerprint, RegisteredKey { title: Some("theirs".into()), ..key });
            }
        }
        Event::FreezeLists => world.stale_lists = Some(world.gitlab.clone()),
        Event::Wait(seconds) => world.now = after(now, Duration::from_secs(seconds)),
        Event::Reconcile(..) => unreachable!(),
    }
}

/// Creates the resource if it does not exist.
fn edit(world: &mut World, index: usize, spec: Spec) {
    let created = after(Timestamp::UNIX_EPOCH, Duration::from_secs(world.next_number().unsigned_abs()));
    let resource = world.resources[index].get_or_insert_with(|| {
        world.published[index] = None;
        KeyResource {
            id: KeyId { kind: Kind::Ssh, name: Name::new("home", &format!("key-{index}")) },
            meta: Meta { created, ..Meta::default() },
            declaration: Declaration::default(),
            status: KeyStatus::default(),
        }
    });
    resource.declaration = Declaration::read(Kind::Ssh, &spec.manifest(index));
    resource.meta.generation += 1;
}
