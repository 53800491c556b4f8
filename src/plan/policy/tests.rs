//! Which keys count as declared, and which of the others a pass removes.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::*;
use crate::api::names::KEY_FINALIZER;
use crate::api::view::{
    Connection, KeyCollection, KeyId, KeyResource, Labels, Meta, Name, Policy, PolicyRules, ResourceKind,
};
use crate::api::{Account, Problem, Reason};
use crate::keys::RegisteredKey;
use crate::plan::tests::fixtures::{Connections, NOW, ago, desired};

const URL: &str = "https://gitlab.test";

fn key(id: i64) -> RegisteredKey {
    RegisteredKey { id, key: desired(2, &format!("key-{id}")).key, ..RegisteredKey::default() }
}

/// For a policy in `home`, on the account of alice.
fn no_claims() -> Claims {
    let account = Account { url: URL.into(), user_id: Some(2), username: Some("alice".into()), ..Account::default() };
    Claims::new("home", "alice", &account, false)
}

fn connections() -> Connections {
    let connection = |(namespace, name, url): (&str, &str, &str)| {
        let grants = json!([{"namespaces": ["granted"], "usernames": ["alice"]}]);
        let spec = json!({"url": url, "tokenSecretRef": {"namespace": "a", "name": "a"}, "grants": grants});
        Connection::read(Name::new(namespace, name), Meta::default(), Labels::default(), &json!({"spec": spec}))
    };
    let all = [
        ("home", "default", URL),
        ("other", "default", URL),
        ("", "lent", URL),
        ("abroad", "default", "https://a.test"),
    ];
    Connections(all.map(connection).into())
}

/// What one resource, whose source holds `declared`, means for `key-1`.
fn judge(namespace: &str, spec: Value, status: Value, declared: Option<&str>) -> String {
    judge_with(Meta::default(), namespace, spec, status, declared)
}

fn judge_with(meta: Meta, namespace: &str, spec: Value, status: Value, declared: Option<&str>) -> String {
    let id = KeyId { kind: ResourceKind::UserSSHKey, name: Name::new(namespace, "bot") };
    let resource = KeyResource::read(id, meta, &json!({"spec": spec, "status": status}));
    let mut claims = no_claims();
    claims.add(&resource, declared, &connections());
    format!("{:?}{}", claims.verdict(&key(1)), if claims.awaited().is_some() { ", waiting" } else { "" })
}

#[test]
fn a_claim_counts_as_far_as_its_namespace_may_manage_the_account() {
    let from = |user: &str| json!({"username": user, "keyFrom": {"secretKeyRef": {"name": "a", "key": "b"}}});
    let lent =
        json!({"username": "alice", "key": "?", "connectionRef": {"kind": "ClusterGitLabConnection", "name": "lent"}});
    let generated = json!({"userID": 2, "generate": {"secretName": "a"}});
    let record = |url: &str, state: &str| {
        let account = json!({"connectionRef": {}, "url": url, "userID": 2});
        json!({"keys": [{"fingerprint": "key-1", "account": account, "state": state, "keyID": 1, "accountDigest": ""}]})
    };
    let without_secret = json!({"generate": {"secretName": "missing"}, "suspend": true});
    let none = || json!({});
    for (name, judged, expected) in [
        ("wanted", judge("home", from("@Alice"), none(), Some("key-1")), "Declared"),
        ("another key", judge("home", from("alice"), none(), Some("key-2")), "Undeclared"),
        ("another account", judge("home", from("bob"), none(), Some("key-1")), "Protected"),
        ("a missing source", judge("home", from("alice"), none(), None), "Undeclared, waiting"),
        ("a missing source of another account", judge("home", from("bob"), none(), None), "Undeclared"),
        ("a generated key without status", judge("home", generated.clone(), none(), None), "Undeclared, waiting"),
        ("a missing connection", judge("restored", generated, none(), None), "Undeclared, waiting"),
        ("on its way out", judge("home", from("bob"), record(URL, "Removing"), None), "Leaving"),
        ("replaced in the spec", judge("home", from("alice"), record(URL, "Managed"), Some("key-2")), "Leaving"),
        (
            "on record while its source is missing",
            judge("home", from("alice"), record(URL, "Managed"), None),
            "Declared, waiting",
        ),
        ("no Secret to have a key in", judge("restored", without_secret, none(), None), "Undeclared"),
        ("neither a source nor a connection", judge("restored", from("alice"), none(), None), "Undeclared"),
        ("granted", judge("granted", lent.clone(), none(), Some("key-1")), "Declared"),
        ("not granted", judge("other", lent.clone(), none(), Some("key-1")), "Undeclared"),
        ("not granted and unreadable", judge("other", lent, none(), None), "Undeclared"),
        ("an untried token", judge("other", from("alice"), none(), Some("key-1")), "Protected"),
        ("another server's word", judge("abroad", from("bob"), record("https://a.test", "Managed"), None), "Protected"),
    ] {
        assert_eq!(judged, expected, "{name}");
    }
}

fn rules(max_removals: usize) -> PolicyRules {
    PolicyRules::read(&json!({"usernames": ["alice", "bob"], "kinds": ["SSH"], "undeclaredKeys": "Remove", "maxRemovals": max_removals}))
        .unwrap()
}

fn checked(id: i64, username: &str, kind: KeyCollection, keys: Vec<Arc<RegisteredKey>>) -> AccountCheck {
    let user = FoundUser { id, username: username.into(), ..FoundUser::default() };
    AccountCheck { user, lists: vec![KeyList { kind, keys, claims: no_claims() }], obstacle: None }
}

/// Each of alice's keys was first seen so many seconds ago, and `Remove` was turned on long before.
fn survey(rules: &PolicyRules, ages: &[i64]) -> Survey {
    let mut survey = Survey { brake: Brake::Released(ago(86_400)), ..Survey::default() };
    survey.begin_anew(&Policy::read(Name::default(), Meta::default(), &Value::Null), rules);
    survey.account("bob").update("bob", rules, checked(3, "bob", KeyCollection::Ssh, Vec::new()), NOW);
    let mut keys = Vec::new();
    for (age, id) in ages.iter().zip(1..) {
        keys.push(Arc::new(key(id)));
        survey.account("alice").update(
            "alice",
            rules,
            checked(2, "alice", KeyCollection::Ssh, keys.clone()),
            ago(*age),
        );
    }
    survey
}

/// The ids of the keys that a pass removes, or the number that it holds back.
fn due(survey: &Survey, rules: &PolicyRules) -> Result<Vec<i64>, usize> {
    let mut survey = survey.clone();
    let mut pass = Pass::default();
    let mut removed = Vec::new();
    loop {
        let step = next_step(rules, &survey, &pass, NOW);
        match (&step, survey.brake) {
            (Step::SetBrake(brake), _) => survey.brake = *brake,
            (Step::Remove(keys), _) => removed.extend(keys.iter().map(|key| key.key_id)),
            (Step::Done, Brake::Held(count)) => return Err(count),
            (Step::Done, _) => return Ok(removed),
            _ => {}
        }
        pass.note(step, NOW);
    }
}

#[test]
fn keys_are_due_after_the_grace_period_unless_too_many_could_be_removed() {
    for (max_removals, ages, expected) in [
        (2, &[3599][..], Ok(vec![])),
        (3, &[3600, 3600, 10], Ok(vec![1, 2])),
        (2, &[3600, 3600, 10], Err(3)),
        (2, &[10, 10, 10], Err(3)),
        (0, &[3600], Err(1)),
    ] {
        assert_eq!(due(&survey(&rules(max_removals), ages), &rules(max_removals)), expected, "{ages:?}");
    }
}

#[test]
fn no_key_goes_until_a_grace_period_after_the_brake_is_released() {
    for (brake, expected) in [
        (Brake::Off, vec![]),
        (Brake::Held(20), vec![]),
        (Brake::Released(ago(3599)), vec![]),
        (Brake::Released(ago(3600)), vec![1]),
    ] {
        let mut survey = survey(&rules(1), &[86_400]);
        survey.brake = brake;
        assert_eq!(due(&survey, &rules(1)), Ok(expected), "{brake:?}");
    }
}

#[test]
fn a_hold_lasts_until_every_account_has_been_counted_again() {
    let mut survey = survey(&rules(1), &[3600]);
    survey.brake = Brake::Held(150);
    survey.account("bob").checked_at = None;
    for _ in 0..5 {
        survey.account("bob").fail(Problem::new(Reason::GitLabUnavailable, ""));
    }
    assert_eq!(due(&survey, &rules(1)), Err(150));
}

#[test]
fn times_from_a_clock_that_was_ahead_begin_again() {
    let mut survey = survey(&rules(1), &[-86_400]);
    survey.account("alice").update(
        "alice",
        &rules(1),
        checked(2, "alice", KeyCollection::Ssh, vec![Arc::new(key(1))]),
        NOW,
    );
    survey.brake = Brake::Released(ago(-86_400));
    assert_eq!(survey.findings().next().unwrap().undeclared_since, Some(NOW));
    assert_eq!(next_step(&rules(1), &survey, &Pass::default(), NOW), Step::SetBrake(Brake::Released(NOW)));
}

#[test]
fn a_user_under_a_new_name_loses_keys_only_if_a_known_key_shows_that_it_is_the_same_person() {
    for (ids, expected) in [(&[1, 2][..], vec![1]), (&[2], vec![])] {
        let mut survey = survey(&rules(5), &[3600]);
        for _ in 0..2 {
            let keys = ids.iter().map(|id| Arc::new(key(*id))).collect();
            survey.account("alice").update("alice", &rules(5), checked(2, "other", KeyCollection::Ssh, keys), NOW);
        }
        assert_eq!(survey.findings().count(), ids.len());
        assert_eq!(survey.account("alice").obstacle.is_some(), expected.is_empty());
        assert_eq!(due(&survey, &rules(5)), Ok(expected));
    }
}

#[test]
fn a_resource_that_is_being_deleted_vouches_for_nothing_and_protects_only_what_it_will_not_delete() {
    for (policy, expected) in [("Delete", "Undeclared"), ("Orphan", "Protected")] {
        let meta = Meta { deleted: Some(NOW), finalizers: vec![KEY_FINALIZER.into()], ..Meta::default() };
        let spec = json!({"username": "alice", "key": "?", "deletionPolicy": policy});
        assert_eq!(judge_with(meta, "home", spec, json!({}), Some("key-1")), expected);
    }
}

#[test]
fn an_account_that_is_still_to_be_checked_holds_up_the_others_but_a_missing_one_does_not() {
    for (reason, expected) in [(Reason::RateLimited, vec![]), (Reason::UserNotFound, vec![1])] {
        let mut survey = survey(&rules(1), &[3600]);
        survey.account("bob").checked_at = None;
        survey.account("bob").fail(Problem::new(reason, ""));
        assert_eq!(due(&survey, &rules(1)), Ok(expected));
    }
}

#[test]
fn an_account_is_checked_once_each_kind_has_been_read_however_far_apart() {
    let rules = PolicyRules::read(&json!({"usernames": ["alice"]})).unwrap();
    let mut account = AccountSurvey::default();
    for (kind, is_checked) in [(KeyCollection::Gpg, false), (KeyCollection::Gpg, false), (KeyCollection::Ssh, true)] {
        read_empty_list(&mut account, &rules, kind);
        account.fail(Problem::new(Reason::RateLimited, ""));
        assert_eq!(account.checked_at.is_some(), is_checked);
        assert_eq!(account.fault().is_none(), is_checked);
    }
}

fn read_empty_list(account: &mut AccountSurvey, rules: &PolicyRules, kind: KeyCollection) {
    account.update("alice", rules, checked(2, "alice", kind, Vec::new()), NOW);
}

#[test]
fn a_failed_list_is_a_fault_until_that_list_is_read() {
    let rules = PolicyRules::read(&json!({"usernames": ["alice"]})).unwrap();
    let mut account = AccountSurvey::default();
    for round in 1..=3 {
        account.fail_to_list(&[KeyCollection::Gpg].into(), Problem::new(Reason::GitLabUnavailable, ""));
        read_empty_list(&mut account, &rules, KeyCollection::Ssh);
        account.fail(Problem::new(Reason::RateLimited, ""));
        assert_eq!(account.keeps_failing(), round == 3);
        assert_eq!(account.fault().unwrap().reason, Reason::GitLabUnavailable);
    }
    read_empty_list(&mut account, &rules, KeyCollection::Gpg);
    assert!(!account.keeps_failing());
    assert_eq!(account.fault(), None);
}

#[test]
fn a_failed_list_holds_up_the_removals_of_its_own_kind_only() {
    for (kind, expected) in [(KeyCollection::Gpg, vec![1]), (KeyCollection::Ssh, vec![])] {
        let mut survey = survey(&rules(1), &[3600]);
        survey.account("alice").fail_to_list(&[kind].into(), Problem::new(Reason::GitLabUnavailable, ""));
        assert_eq!(due(&survey, &rules(1)), Ok(expected));
    }
}

#[test]
fn an_account_whose_findings_were_dropped_counts_as_unchecked() {
    for reason in [Reason::UserNotFound, Reason::NotGranted] {
        let mut survey = survey(&rules(1), &[3600]);
        let account = survey.account("alice");
        account.fail(Problem::new(reason, ""));
        account.fail(Problem::new(Reason::RateLimited, ""));
        assert!(account.findings.is_empty());
        assert_eq!(account.checked_at, None);
        assert!(account.fault().is_some());
    }
}

/// A policy on everyone whose `count` accounts have each been found with one undeclared key.
fn everyone(count: i64) -> (Policy, PolicyRules, Survey) {
    let spec = json!({"allUsers": true, "kinds": ["SSH"], "undeclaredKeys": "Remove"});
    let policy = Policy::read(Name::default(), Meta::default(), &json!({"spec": spec}));
    let rules = policy.rules.clone().unwrap();
    let mut survey = Survey::default();
    survey.begin_anew(&policy, &rules);
    survey.take_members(&rules, (0..count).map(person).collect(), NOW);
    for user in (0..count).map(person) {
        let username = user.username.clone();
        let check = checked(user.id, &username, KeyCollection::Ssh, vec![Arc::new(key(user.id))]);
        survey.account(&username).update(&username, &rules, AccountCheck { user, ..check }, NOW);
    }
    (policy, rules, survey)
}

fn person(id: i64) -> FoundUser {
    FoundUser { id, username: format!("user-{id}"), role: Role::Person, ..FoundUser::default() }
}

#[test]
fn the_status_of_20_000_accounts_stays_small() {
    let (policy, rules, survey) = everyone(20_000);
    let status = report::report(&policy, &rules, &survey, None, NOW).status;
    assert_eq!([status.covered_count, status.checked_count, status.undeclared_count], [Some(20_000); 3]);
    assert!(serde_json::to_string(&status).unwrap().len() < 32 * 1024);
}

#[test]
fn a_joiner_who_is_still_to_be_checked_holds_up_neither_readiness_nor_removals() {
    let (mut policy, rules, mut survey) = everyone(2);
    survey.brake = Brake::Released(ago(86_400));
    policy.status = report::report(&policy, &rules, &survey, None, NOW).status;
    survey.take_members(&rules, (0..3).map(person).collect(), NOW);
    policy.status = report::report(&policy, &rules, &survey, None, NOW).status;
    assert!(policy.is_ready());
    assert_eq!([policy.status.covered_count, policy.status.checked_count], [Some(3), Some(2)]);
    assert_eq!(due(&survey, &PolicyRules { grace: Duration::ZERO, ..rules }), Ok(vec![0, 1]));
}
