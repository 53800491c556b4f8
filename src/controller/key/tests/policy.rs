//! A policy's real steps beside the resources, among stray keys, restores, restarts, edits, renames and hooks.
//! The policy names user 1, and either names user 2 or selects them through a group.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use proptest::prelude::*;
use serde_json::json;

use super::history::{self, Event, Sources};
use super::play::Model;
use super::world::{BYSTANDER, NAMESPACE, World};
use crate::api::declaration::{Source, UserSelector};
use crate::api::time::after;
use crate::api::view::{Fingerprints, KeyCollection, KeyResource, Meta, Name, Policy, PolicyRules};
use crate::api::{
    Account, Condition, DeletionPolicy, Problem, Reason, RecordState, UndeclaredKey, UndeclaredKeyAction,
};
use crate::keys::RegisteredKey;
use crate::plan::policy::{
    AccountCheck, Claims, Coverage, FoundUser, KeyList, Pass, RemovalResult, Role, Step, Survey, next_step, report,
};
use crate::plan::tests::fixtures::Connections;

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
    /// A pass begins, for a hook about this user or for a whole round.
    Begin(Option<i64>),
    /// Anything may happen between two steps.
    Steps(usize),
    Restart,
    Edit {
        action: UndeclaredKeyAction,
        max_removals: usize,
    },
    Rename(i64),
    /// GitLab hides the user's name, or shows it again.
    Block(i64, bool),
    /// User 2 joins the group, or leaves it.
    Join(bool),
    SetRole(Role),
    /// User 2 is excluded by their present name, or no longer.
    Exclude(bool),
    BreakMemberList(bool),
    /// The policy's connection denies the key, or no longer. The resources have another connection.
    Deny(u8, bool),
}

pub fn histories() -> impl Strategy<Value = Vec<PolicyEvent>> {
    let actions = prop_oneof![1 => Just(UndeclaredKeyAction::Report), 4 => Just(UndeclaredKeyAction::Remove)];
    let own = prop_oneof![
        6 => (1..3i64, 0..6u8).prop_map(|(user, key)| PolicyEvent::Plant { user, key }),
        2 => (0..2usize).prop_map(PolicyEvent::Restore),
        6 => prop::option::of(1..3i64).prop_map(PolicyEvent::Begin),
        14 => (1..8usize).prop_map(PolicyEvent::Steps),
        2 => Just(PolicyEvent::Restart),
        2 => (actions, 0..4usize).prop_map(|(action, max_removals)| PolicyEvent::Edit { action, max_removals }),
        1 => (1..3i64).prop_map(PolicyEvent::Rename),
        1 => (1..3i64, any::<bool>()).prop_map(|(user, is_blocked)| PolicyEvent::Block(user, is_blocked)),
        2 => prop::bool::weighted(0.7).prop_map(PolicyEvent::Join),
        2 => prop::sample::select(&[Role::Person, Role::Person, Role::Privileged, Role::Bot, Role::Unknown][..]).prop_map(PolicyEvent::SetRole),
        1 => any::<bool>().prop_map(PolicyEvent::Exclude),
        1 => prop::bool::weighted(0.4).prop_map(PolicyEvent::BreakMemberList),
        2 => (0..6u8, prop::bool::weighted(0.7)).prop_map(|(key, is_denied)| PolicyEvent::Deny(key, is_denied)),
    ];
    let between = prop::collection::vec(prop::collection::vec(own, 0..5), 40);
    (history::histories(2, Sources::Both), between).prop_map(|(others, between)| {
        let runs = others.into_iter().zip(between);
        runs.flat_map(|(other, own)| own.into_iter().chain([PolicyEvent::Other(other)])).collect()
    })
}

/// What the last check of an account could see, worked out from the whole world.
#[derive(Clone, Default)]
struct Seen {
    /// The ids of the keys that no resource named.
    strays: BTreeSet<i64>,
    is_compliant: bool,
}

/// What GitLab says of user 2.
struct Group {
    has_member: bool,
    role: Role,
    is_broken: bool,
    /// Whether the present pass has listed the members, and found user 2 among them.
    has_shown_member: bool,
    /// The policy has found out whom `excludeUsernames` means.
    has_found_excluded: bool,
}

pub struct Policed {
    pub model: Model,
    policy: Policy,
    rules: PolicyRules,
    survey: Survey,
    pass: Option<Pass>,
    renames: HashMap<i64, usize>,
    blocked: BTreeSet<i64>,
    group: Group,
    denied: BTreeSet<String>,
    first_seen: HashMap<String, Timestamp>,
    /// When `Remove` was last turned on, or a hold was last in status.
    last_disturbed: Timestamp,
    seen: BTreeMap<i64, Seen>,
    /// The same, as far as it has reached status.
    stored_seen: BTreeMap<i64, Seen>,
}

impl Policed {
    pub fn new(grace_seconds: u64, has_group: bool) -> Self {
        let spec = json!({
            "usernames": if has_group { json!(["1"]) } else { json!(["1", "2"]) },
            "groups": if has_group { json!(["team"]) } else { json!([]) },
            "kinds": ["SSH"],
            "undeclaredKeys": "Remove",
            "gracePeriod": format!("{grace_seconds}s"),
            "maxRemovals": 2,
        });
        let policy = Policy::read(Name::new(NAMESPACE, "policy"), Meta::default(), &json!({"spec": spec}));
        let rules = PolicyRules { allowed: Fingerprints::read(&[BYSTANDER.into()]), ..policy.rules.clone().unwrap() };
        let mut policed = Self {
            model: Model::new(),
            policy,
            rules,
            survey: Survey::default(),
            pass: None,
            renames: HashMap::new(),
            blocked: BTreeSet::new(),
            group: Group {
                has_member: true,
                role: Role::Person,
                is_broken: false,
                has_shown_member: false,
                has_found_excluded: false,
            },
            denied: BTreeSet::new(),
            first_seen: HashMap::new(),
            last_disturbed: Timestamp::MIN,
            seen: BTreeMap::new(),
            stored_seen: BTreeMap::new(),
        };
        policed.play(PolicyEvent::Restart);
        policed.run_round();
        policed
    }

    pub fn play(&mut self, event: PolicyEvent) {
        match event {
            PolicyEvent::Other(event) => self.model.play([event]),
            PolicyEvent::Plant { user, key } => plant(self.model.0.get_mut(), user, &key.to_string()),
            PolicyEvent::Restore(index) => restore(self.model.0.get_mut(), index),
            PolicyEvent::Begin(hooked) => self.begin_pass(hooked),
            PolicyEvent::Steps(count) => {
                for _ in 0..count {
                    self.step();
                }
            }
            PolicyEvent::Restart => {
                self.survey = Survey::of(&self.policy);
                self.seen = self.stored_seen.clone();
                self.group.has_found_excluded &= !self.policy.status.excluded_accounts.is_empty();
                self.begin_anew();
            }
            PolicyEvent::Edit { action, max_removals } => {
                // An operator that never stored the earlier spec's status cannot know that Remove was off.
                if self.policy.status.removing_since.is_none() && self.survey.brake == Default::default() {
                    self.last_disturbed = self.now();
                }
                self.rules.action = action;
                self.rules.max_removals = max_removals;
                self.policy.meta.generation += 1;
                self.begin_anew();
            }
            PolicyEvent::Rename(user) => *self.renames.entry(user).or_default() += 1,
            PolicyEvent::Block(user, true) => _ = self.blocked.insert(user),
            PolicyEvent::Block(user, false) => _ = self.blocked.remove(&user),
            PolicyEvent::Join(has_member) => self.group.has_member = has_member,
            PolicyEvent::SetRole(role) => self.group.role = role,
            PolicyEvent::BreakMemberList(is_broken) => self.group.is_broken = is_broken,
            PolicyEvent::Exclude(_) if !self.rules.has_selection() => {}
            PolicyEvent::Exclude(is_excluded) => {
                self.rules.excluded = if is_excluded { [self.name_of(2)].into() } else { BTreeSet::new() };
                self.group.has_found_excluded = false;
                self.play(PolicyEvent::Edit { action: self.rules.action, max_removals: self.rules.max_removals });
            }
            PolicyEvent::Deny(key, is_denied) => {
                self.denied.remove(&key.to_string());
                if is_denied {
                    self.denied.insert(key.to_string());
                }
                self.rules.denied = Fingerprints::read(&Vec::from_iter(self.denied.clone()));
                self.survey.take_deny_list(&self.rules, is_denied);
                // No key goes by a connection that has been edited.
                self.pass = None;
            }
        }
    }

    /// Lifts the limit, lets the grace period pass, and returns the keys that are left although nobody names them.
    /// Before that, one round must remove every denied key, with the brake on and whatever the role.
    pub fn finish(mut self) -> Vec<String> {
        self.play(PolicyEvent::Join(true));
        self.play(PolicyEvent::BreakMemberList(false));
        self.play(PolicyEvent::Exclude(false));
        self.play(PolicyEvent::Edit { action: UndeclaredKeyAction::Remove, max_removals: 0 });
        self.run_round();
        for fingerprint in &self.denied {
            assert!(!self.model.0.borrow().gitlab.contains_key(fingerprint), "the denied key {fingerprint} stays");
        }
        self.play(PolicyEvent::SetRole(Role::Person));
        self.play(PolicyEvent::Edit { action: UndeclaredKeyAction::Remove, max_removals: 1000 });
        self.run_round();
        self.model.play([Event::Wait(self.rules.grace.as_secs())]);
        self.run_round();
        let world = self.model.0.into_inner();
        world.gitlab.keys().filter(|fingerprint| !is_protected(&world, fingerprint)).cloned().collect()
    }

    fn now(&self) -> Timestamp {
        self.model.0.borrow().now
    }

    fn begin_anew(&mut self) {
        self.survey.begin_anew(&self.policy, &self.rules);
        self.survey.take_deny_list(&self.rules, false);
        self.pass = None;
    }

    fn name_of(&self, id: i64) -> String {
        self.renames.get(&id).map_or(id.to_string(), |count| format!("{id}-{count}"))
    }

    fn look_up(&self, id: i64) -> FoundUser {
        let role = if id == 2 { self.group.role } else { Role::Privileged };
        FoundUser { id, username: self.name_of(id), created_at: Some(Timestamp::UNIX_EPOCH), role, namesake: None }
    }

    fn begin_pass(&mut self, hooked: Option<i64>) {
        let mut pass = Pass::default();
        self.group.has_shown_member = false;
        if let Some(user) = hooked {
            pass.hinted.push_back(user.to_string());
        } else {
            if self.survey.membership.is_due(&self.rules, self.now()) {
                self.list_members();
                pass.note(Step::ListMembers, self.now());
            }
            pass.round = self.survey.usernames_to_check();
        }
        let suspects = self.survey.covered().filter(|(_, account)| account.has_denied_key());
        pass.suspects = suspects.map(|(username, _)| username.clone()).collect();
        self.pass = Some(pass);
    }

    fn list_members(&mut self) {
        self.group.has_shown_member = self.group.has_member && !self.group.is_broken;
        if self.group.is_broken {
            let found = self.survey.findings().count();
            self.survey.fail_to_list_members(Problem::new(Reason::GitLabUnavailable, ""));
            assert_eq!(self.survey.findings().count(), found, "a failed list has dropped a finding");
            return;
        }
        for username in self.survey.exclusions.to_look_up(&self.rules) {
            let found = if username == self.name_of(2) { Ok(2) } else { Err(Problem::new(Reason::UserNotFound, "")) };
            self.group.has_found_excluded |= found.is_ok();
            self.survey.exclusions.note_lookup(&username, found).unwrap();
        }
        let ids: &[i64] = if self.group.has_member { &[1, 2] } else { &[1] };
        // User 1 is an administrator, and the list of a group shows no role.
        let listed = ids.iter().map(|id| FoundUser { role: Role::Unknown, ..self.look_up(*id) }).collect();
        self.survey.take_members(&self.rules, listed, self.now());
        if !self.survey.accounts.values().any(|account| account.user_id() == Some(2)) {
            self.seen.remove(&2);
        }
    }

    fn run_round(&mut self) {
        self.play(PolicyEvent::Begin(None));
        self.play(PolicyEvent::Steps(80));
        assert!(self.pass.is_none(), "the pass does not end");
    }

    fn step(&mut self) {
        let Some(mut pass) = self.pass.take() else { return };
        let step = next_step(&self.rules, &self.survey, &pass, self.now());
        match &step {
            Step::Check(username) | Step::CheckHinted(username, _) | Step::CheckSuspect(username) => {
                self.check(username)
            }
            Step::ListMembers => self.list_members(),
            Step::SetBrake(brake) => self.survey.brake = *brake,
            Step::Store => self.store(),
            Step::ReadResources(_) => {}
            Step::Remove(keys) => self.remove(keys),
            Step::Yield | Step::Done => return,
        }
        pass.note(step, self.now());
        self.pass = Some(pass);
    }

    fn check(&mut self, username: &str) {
        let id = id_in(username);
        let user = self.look_up(id);
        let Some(account) = self.survey.accounts.get_mut(username) else { return };
        if account.coverage == Coverage::Unconfirmed {
            return;
        }
        if user.username != username || self.blocked.contains(&id) {
            assert_eq!(account.id_to_follow(Err(&Problem::new(Reason::UserNotFound, ""))), Some(id));
        }
        let is_exempt = account.coverage != Coverage::Named && user.role != Role::Person;

        let world = &*self.model.0.get_mut();
        let listed = world.stale_lists.as_ref().unwrap_or(&world.gitlab).values().filter(|held| held.user == id);
        let keys: Vec<_> = listed.map(|held| Arc::new(held.key.clone())).collect();
        let mut seen = Seen { is_compliant: true, ..Seen::default() };
        for key in keys.iter().filter(|key| key.key.fingerprint != BYSTANDER) {
            let fingerprint = &key.key.fingerprint;
            self.first_seen.entry(fingerprint.clone()).or_insert(world.now);
            let is_denied = self.denied.contains(fingerprint);
            seen.is_compliant &= is_vouched_for(world, id, fingerprint) && !is_denied;
            if !is_protected(world, fingerprint) && !is_denied && !is_exempt {
                seen.strays.insert(key.id);
            }
        }
        self.seen.insert(id, seen);
        let lists = vec![KeyList { kind: KeyCollection::Ssh, keys, claims: claims(world, id) }];
        account.update(username, &self.rules, AccountCheck { user, lists, obstacle: None }, world.now);
    }

    fn store(&mut self) {
        self.policy.status = report::report(&self.policy, &self.rules, &self.survey, None, self.now()).status;
        self.stored_seen = self.seen.clone();
        if self.policy.status.held_removals.is_some() {
            self.last_disturbed = self.now();
        }
        if Condition::is_true(&self.policy.status.conditions, "Compliant") {
            let world = self.model.0.borrow();
            let is_live = |id: &i64| world.gitlab.values().any(|held| held.key.id == *id);
            assert!(self.seen.values().all(|seen| seen.is_compliant && !seen.strays.iter().any(is_live)));
        }
    }

    fn remove(&mut self, due: &[UndeclaredKey]) {
        let found = self.look_up(id_in(&due[0].username));
        let user = found.id;
        let is_selected = user == 2 && self.rules.has_selection();
        let account = self.survey.accounts.get_mut(&due[0].username).unwrap();
        if !account.confirm_user(&self.rules, &found) {
            return account.fail(Problem::new(Reason::Progressing, ""));
        }
        let world = self.model.0.get_mut();
        for key in due {
            let fingerprint = key.fingerprint.as_deref().unwrap();
            if let Some(held) =
                world.gitlab.get(fingerprint).filter(|held| held.user == user && held.key.id == key.key_id)
            {
                if !account.confirm_removal(&self.rules, key, &held.key, &claims(world, user)) {
                    continue;
                }
                assert_eq!(self.rules.action, UndeclaredKeyAction::Remove);
                assert!(!is_selected || self.group.has_shown_member, "a key goes without a list that has its user");
                assert!(!is_selected || !self.group.has_found_excluded, "an excluded user loses a key");
                if !self.denied.contains(fingerprint) {
                    let is_removable = |id: &&i64| {
                        let mut all = world.gitlab.iter();
                        all.any(|(fingerprint, held)| held.key.id == **id && !is_protected(world, fingerprint))
                    };
                    let known = self.seen.values().flat_map(|seen| &seen.strays).filter(is_removable).count();
                    let quiet_since = self.first_seen[fingerprint].max(self.last_disturbed);
                    assert!(!is_protected(world, fingerprint), "the protected key {fingerprint} is removed");
                    assert!(known <= self.rules.max_removals, "a key goes while {known} are known");
                    assert!(after(quiet_since, self.rules.grace) <= world.now, "the grace was cut short");
                    assert!(!is_selected || found.role == Role::Person, "{:?} loses a key", found.role);
                }
                world.gitlab.remove(fingerprint);
                world.given_up.insert(fingerprint.into());
            }
            account.note_removal(key, RemovalResult::Gone);
            let seen = self.seen.entry(user).or_default();
            seen.strays.remove(&key.key_id);
            seen.is_compliant = seen.strays.is_empty();
        }
    }
}

fn id_in(username: &str) -> i64 {
    username[..1].parse().unwrap()
}

fn claims(world: &World, user: i64) -> Claims {
    let account = Account { user_id: Some(user), ..Account::default() };
    let mut claims = Claims::new(NAMESPACE, &user.to_string(), &account, false);
    for resource in world.resources.iter().flatten() {
        let inline = if let Source::Inline(key) = &resource.declaration.source { Some(key.as_str()) } else { None };
        let declared = if claims.needs_key_of(resource, &Connections::default()) { inline } else { None };
        claims.add(resource, declared, &Connections::default());
    }
    claims
}

fn names(resource: &KeyResource, fingerprint: &str) -> bool {
    let is_in_spec = matches!(&resource.declaration.source, Source::Inline(key) if key == fingerprint);
    is_in_spec || resource.records().iter().any(|record| record.fingerprint == fingerprint)
}

/// Worked out from the whole world, which the policy cannot see.
fn is_protected(world: &World, fingerprint: &str) -> bool {
    world.resources.iter().flatten().any(|resource| {
        if resource.meta.deleted.is_some() && resource.declaration.deletion == DeletionPolicy::Delete {
            return resource.records().iter().any(|record| record.revoke && record.fingerprint == fingerprint);
        }
        let is_on_its_account = |user| resource.declaration.user == UserSelector::Id(user);
        let is_in_secret = world.key_in_target(resource) == Some(fingerprint)
            && resource.declaration.generation().is_some()
            && !world.given_up.contains(fingerprint)
            && world.gitlab.get(fingerprint).is_some_and(|held| is_on_its_account(held.user));
        is_in_secret || names(resource, fingerprint)
    })
}

fn is_vouched_for(world: &World, user: i64, fingerprint: &str) -> bool {
    let mut live = world.resources.iter().flatten().filter(|resource| resource.meta.deleted.is_none());
    live.any(|resource| match &resource.declaration.source {
        Source::Inline(key) => key == fingerprint && resource.declaration.user == UserSelector::Id(user),
        _ => resource.records().iter().any(|record| {
            let is_it = record.fingerprint == fingerprint && record.account.user_id == Some(user);
            is_it && record.state != RecordState::Removing
        }),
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
