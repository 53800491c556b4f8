//! A policy at work beside the resources, among stray keys and restores.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use proptest::prelude::*;
use serde_json::json;

use super::history::{self, Event, Sources};
use super::play::Model;
use super::world::{BYSTANDER, NAMESPACE, World};
use crate::api::Account;
use crate::api::declaration::{Source, UserSelector};
use crate::api::time::after;
use crate::api::view::{KeyResource, Meta, Name, Policy, PolicyRules};
use crate::keys::{Kind, RegisteredKey};
use crate::plan::fixtures::Connections;
use crate::plan::policy::{Claims, Due, Judged, Survey, report};

const USERS: [i64; 2] = [1, 2];

#[derive(Clone, Debug)]
pub enum PolicyEvent {
    Other(Event),
    /// Someone adds a key by hand. A resource may come to declare one of the first three.
    Plant {
        user: i64,
        key: u8,
    },
    /// The resource comes back from a backup, without its status.
    Restore(usize),
    Check(i64),
    /// Anything may have happened since the check.
    RemoveDue,
    Restart,
}

pub fn histories() -> impl Strategy<Value = Vec<PolicyEvent>> {
    let own = prop_oneof![
        2 => (1..3i64, 0..5u8).prop_map(|(user, key)| PolicyEvent::Plant { user, key }),
        1 => (0..2usize).prop_map(PolicyEvent::Restore),
        6 => (1..3i64).prop_map(PolicyEvent::Check),
        4 => Just(PolicyEvent::RemoveDue),
        1 => Just(PolicyEvent::Restart),
    ];
    let between = prop::collection::vec(prop::collection::vec(own, 0..4), 40);
    (history::histories(2, Sources::Both), between).prop_map(|(others, between)| {
        let runs = others.into_iter().zip(between);
        runs.flat_map(|(other, own)| own.into_iter().chain([PolicyEvent::Other(other)])).collect()
    })
}

pub struct Policed {
    pub model: Model,
    policy: Policy,
    rules: PolicyRules,
    survey: Survey,
    first_seen: HashMap<String, Timestamp>,
}

impl Policed {
    pub fn new(grace_seconds: u64) -> Self {
        let spec = json!({
            "usernames": ["1", "2"],
            "kinds": ["SSH"],
            "undeclaredKeys": "Remove",
            "gracePeriod": format!("{grace_seconds}s"),
            "maxRemovals": 1000,
        });
        let policy = Policy::read(Name::new(NAMESPACE, "policy"), Meta::default(), &json!({"spec": spec}));
        let rules = PolicyRules { allowed: [BYSTANDER.into()].into(), ..policy.rules.clone().unwrap() };
        let mut policed =
            Self { model: Model::new(), policy, rules, survey: Survey::default(), first_seen: HashMap::new() };
        policed.play(PolicyEvent::Restart);
        policed
    }

    pub fn play(&mut self, event: PolicyEvent) {
        match event {
            PolicyEvent::Other(event) => self.model.play([event]),
            PolicyEvent::Plant { user, key } => plant(self.model.0.get_mut(), user, &key.to_string()),
            PolicyEvent::Restore(index) => restore(self.model.0.get_mut(), index),
            PolicyEvent::Check(user) => self.check(user),
            PolicyEvent::RemoveDue => self.remove_due(),
            PolicyEvent::Restart => {
                self.survey = Survey::of(&self.policy);
                self.survey.begin_anew(&self.policy, &self.rules);
            }
        }
    }

    /// Lets the grace period pass, and returns the keys that are left on no record.
    pub fn finish(mut self) -> Vec<String> {
        USERS.into_iter().for_each(|user| self.check(user));
        self.model.play([Event::Wait(self.rules.grace.as_secs())]);
        self.remove_due();
        let world = self.model.0.into_inner();
        world.gitlab.keys().filter(|fingerprint| !is_declared(&world, fingerprint)).cloned().collect()
    }

    fn check(&mut self, user: i64) {
        let (world, username) = (&*self.model.0.get_mut(), user.to_string());
        let listed = world.stale_lists.as_ref().unwrap_or(&world.gitlab).values().filter(|held| held.user == user);
        let keys: Vec<_> = listed.map(|held| Arc::new(held.key.clone())).collect();
        keys.iter().for_each(|key| _ = self.first_seen.entry(key.key.fingerprint.clone()).or_insert(world.now));
        let judged = Judged { kind: Kind::Ssh, keys, claims: claims(world, user) };
        self.survey.account(&username).update(&username, &self.rules, &[judged], world.now);
        self.policy.status = report::report(&self.policy, &self.rules, &self.survey, None, world.now).status;
    }

    fn remove_due(&mut self) {
        let world = self.model.0.get_mut();
        let Due::Keys(due) = self.survey.due(&self.rules, world.now) else { unreachable!() };
        for key in due {
            let (fingerprint, user) = (key.fingerprint.unwrap(), key.username.parse().unwrap());
            let held = world.gitlab.get(&fingerprint).filter(|held| held.user == user && held.key.id == key.key_id);
            if held.is_some_and(|held| claims(world, user).allows_removal_of(&held.key)) {
                assert!(!is_declared(world, &fingerprint), "the declared key {fingerprint} is removed");
                assert!(after(self.first_seen[&fingerprint], self.rules.grace) <= world.now, "the grace was cut short");
                world.gitlab.remove(&fingerprint);
                world.given_up.insert(fingerprint);
            }
        }
    }
}

fn claims(world: &World, user: i64) -> Claims {
    let mut claims = Claims::new(NAMESPACE, &Account { user_id: Some(user), ..Account::default() }, false);
    for resource in world.resources.iter().flatten() {
        let inline = if let Source::Inline(key) = &resource.declaration.source { Some(key.as_str()) } else { None };
        let declared = inline.filter(|_| claims.needs_key_of(resource, &Connections::default()));
        claims.add(resource, declared, &Connections::default());
    }
    claims
}

/// Worked out from the whole world, which the policy cannot see.
fn is_declared(world: &World, fingerprint: &str) -> bool {
    let user = world.gitlab[fingerprint].user;
    let wants = |resource: &KeyResource| match &resource.declaration.source {
        _ if resource.declaration.user != UserSelector::Id(user) || resource.meta.deleted.is_some() => false,
        Source::Inline(key) => key == fingerprint,
        _ => world.key_in_target(resource) == Some(fingerprint) && !world.given_up.contains(fingerprint),
    };
    world.resources.iter().flatten().any(|resource| {
        let mut records = resource.records().iter();
        wants(resource)
            || records.any(|record| record.fingerprint == fingerprint && record.account.user_id == Some(user))
    })
}

fn plant(world: &mut World, user: i64, fingerprint: &str) {
    if !world.gitlab.contains_key(fingerprint) {
        world.insert_key(user, fingerprint, RegisteredKey { title: Some("a".into()), ..RegisteredKey::default() });
        world.strays.insert(fingerprint.into());
    }
}

fn restore(world: &mut World, index: usize) {
    let Some(resource) = world.resources[index].as_mut().filter(|resource| resource.meta.deleted.is_none()) else {
        return;
    };
    let lost = std::mem::take(&mut resource.status).ledger.keys;
    world.published[index] = None;
    for fingerprint in lost.into_iter().map(|record| record.fingerprint) {
        if !world.gitlab.contains_key(&fingerprint) {
            world.given_up.insert(fingerprint.clone());
        }
        world.strays.insert(fingerprint);
    }
}
