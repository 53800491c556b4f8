//! Plays a history.

use std::cell::RefCell;

use futures::FutureExt;
use kube::ResourceExt;

use super::access::Access;
use super::actors::{happen, stop_interfering};
use super::history::{Event, Faults};
use super::invariants;
use super::replica::Held;
use super::world::World;
use crate::api::Reason;
use crate::api::view::Fingerprints;
use crate::controller::key::object::KeyObject;
use crate::controller::key::reconcile::{Completed, Reconciliation};
use crate::plan::key::{DenyLists, Progress};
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
        {
            let world = &mut *self.0.borrow_mut();
            world.faults = faults.clone();
            world.has_crashed = false;
        }
        let resource = self.0.borrow().resources[index].clone();
        let Some(resource) = &resource else { return };
        let access = Access { world: &self.0, index, resource };
        let mut progress = Progress::new(resource, self.0.borrow().operators_time());
        let denied = Fingerprints::read(&self.0.borrow().denied);
        progress.observed.denied = DenyLists::of(resource, |_| Some(&denied));
        let mut reconciliation = Reconciliation { object: KeyObject::new(access, resource), gitlab: access, progress };
        let result = reconciliation.run(Priority::Change).now_or_never().unwrap();
        let progress = reconciliation.progress;
        let world = &mut *self.0.borrow_mut();
        world.is_unprotected[index] &= faults.iter().any(Option::is_some);
        if let (Ok(Completed::Reported(_)), Some(reported)) = (result, &world.resources[index]) {
            invariants::ready_is_true(world, reported, &faults);
            invariants::late_removals_are_watched_for(world, index, reported);
        }
        assert!(progress.events.iter().all(|event| event.reason != "KeyOrphaned" || !resource.status.keys_complete));
    }

    /// Reconciles without faults until nothing more changes, and returns the reason of each resource that is left.
    pub fn settle(&self) -> [Option<Reason>; 2] {
        stop_interfering(&mut self.0.borrow_mut());
        let round = || {
            let writes = self.0.borrow().writes;
            self.play([Event::Wait(3600), Event::Reconcile(0, Vec::new()), Event::Reconcile(1, Vec::new())]);
            self.0.borrow().writes - writes
        };
        for _ in 0..ROUNDS_TO_SETTLE {
            round();
        }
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
