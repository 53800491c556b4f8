use std::sync::Arc;

use serde_json::{Value, json};

use super::*;
use crate::api::view::{Connection, KeyId, KeyResource, Labels, Meta, Name, Policy, PolicyRules};
use crate::api::{Account, Problem, Reason};
use crate::keys::{Kind, RegisteredKey};
use crate::plan::fixtures::{Connections, NOW, ago, desired};

const URL: &str = "https://gitlab.test";

fn key(id: i64) -> RegisteredKey {
    RegisteredKey { id, key: desired(2, &format!("key-{id}")).key, ..RegisteredKey::default() }
}

/// For a policy in `home`, on the account of alice.
fn no_claims() -> Claims {
    let account = Account { url: URL.into(), user_id: Some(2), username: Some("alice".into()), ..Account::default() };
    Claims::new("home", &account, false)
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
    let id = KeyId { kind: Kind::Ssh, name: Name::new(namespace, "bot") };
    let (resource, mut claims) =
        (KeyResource::read(id, Meta::default(), &json!({"spec": spec, "status": status})), no_claims());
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
    let none = || json!({});
    for (name, judged, expected) in [
        ("wanted", judge("home", from("@Alice"), none(), Some("key-1")), "Declared"),
        ("another key", judge("home", from("alice"), none(), Some("key-2")), "Undeclared"),
        ("another account", judge("home", from("bob"), none(), Some("key-1")), "Undeclared"),
        ("a missing source", judge("home", from("alice"), none(), None), "Undeclared, waiting"),
        ("a missing source of another account", judge("home", from("bob"), none(), None), "Undeclared"),
        ("a generated key without status", judge("home", generated.clone(), none(), None), "Undeclared, waiting"),
        ("a missing connection", judge("restored", generated, none(), None), "Undeclared, waiting"),
        ("on its way out", judge("home", from("bob"), record(URL, "Removing"), None), "Declared"),
        ("on standby elsewhere", judge("other", from("bob"), record(URL, "Standby"), None), "Declared"),
        ("granted", judge("granted", lent.clone(), none(), Some("key-1")), "Declared"),
        ("not granted", judge("other", lent.clone(), none(), Some("key-1")), "Undeclared"),
        ("not granted and unreadable", judge("other", lent, none(), None), "Undeclared"),
        ("an untried token", judge("other", from("alice"), none(), Some("key-1")), "Doubtful"),
        ("another server's word", judge("abroad", from("bob"), record("https://a.test", "Managed"), None), "Doubtful"),
    ] {
        assert_eq!(judged, expected, "{name}");
    }
}

fn rules(max_removals: usize) -> PolicyRules {
    PolicyRules::read(&json!({"usernames": ["alice", "bob"], "kinds": ["SSH"], "undeclaredKeys": "Remove", "maxRemovals": max_removals}))
        .unwrap()
}

/// Each of alice's keys was first seen so many seconds ago.
fn survey(rules: &PolicyRules, ages: &[i64]) -> Survey {
    let (mut survey, mut keys) = (Survey::default(), Vec::new());
    survey.begin_anew(&Policy::read(Name::default(), Meta::default(), &Value::Null), rules);
    survey.account("bob").update(
        "bob",
        rules,
        &[Judged { kind: Kind::Ssh, keys: Vec::new(), claims: no_claims() }],
        NOW,
    );
    for (age, id) in ages.iter().zip(1..) {
        keys.push(Arc::new(key(id)));
        let judged = Judged { kind: Kind::Ssh, keys: keys.clone(), claims: no_claims() };
        survey.account("alice").update("alice", rules, &[judged], ago(*age));
    }
    survey
}

fn due(survey: &Survey, rules: &PolicyRules) -> Result<Vec<i64>, usize> {
    match survey.due(rules, NOW) {
        Due::Keys(keys) => Ok(keys.iter().map(|key| key.key_id).collect()),
        Due::TooMany(count) => Err(count),
    }
}

#[test]
fn keys_are_due_after_the_grace_period_unless_too_many_come_due_together() {
    for (max_removals, ages, expected) in [
        (2, &[3599][..], Ok(vec![])),
        (2, &[3600, 3600, 10], Ok(vec![1, 2])),
        (2, &[3600, 3600, 3600], Err(3)),
        (2, &[3600, 3599, 3598], Err(3)),
        (0, &[3600], Err(1)),
    ] {
        assert_eq!(due(&survey(&rules(max_removals), ages), &rules(max_removals)), expected, "{ages:?}");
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
    for (kind, is_checked) in [(Kind::Gpg, false), (Kind::Gpg, false), (Kind::Ssh, true)] {
        read_empty_list(&mut account, &rules, kind);
        account.fail(Problem::new(Reason::RateLimited, ""));
        assert_eq!((account.checked_at.is_some(), account.fault().is_none()), (is_checked, is_checked));
    }
}

fn read_empty_list(account: &mut AccountSurvey, rules: &PolicyRules, kind: Kind) {
    account.update("alice", rules, &[Judged { kind, keys: Vec::new(), claims: no_claims() }], NOW);
}

#[test]
fn a_failed_list_is_a_fault_until_that_list_is_read() {
    let rules = PolicyRules::read(&json!({"usernames": ["alice"]})).unwrap();
    let mut account = AccountSurvey::default();
    for round in 1..=3 {
        account.fail_to_list(&[Kind::Gpg].into(), Problem::new(Reason::GitLabUnavailable, ""));
        read_empty_list(&mut account, &rules, Kind::Ssh);
        account.fail(Problem::new(Reason::RateLimited, ""));
        assert_eq!((account.failures, account.fault().unwrap().reason), (round, Reason::GitLabUnavailable));
    }
    read_empty_list(&mut account, &rules, Kind::Gpg);
    assert_eq!((account.failures, account.fault()), (0, None));
}

#[test]
fn a_failed_list_holds_up_the_removals_of_its_own_kind_only() {
    for (kind, expected) in [(Kind::Gpg, vec![1]), (Kind::Ssh, vec![])] {
        let mut survey = survey(&rules(1), &[3600]);
        survey.account("alice").fail_to_list(&[kind].into(), Problem::new(Reason::GitLabUnavailable, ""));
        assert_eq!(due(&survey, &rules(1)), Ok(expected));
    }
}

#[test]
fn an_account_whose_findings_were_dropped_counts_as_unchecked() {
    for reason in [Reason::UserNotFound, Reason::UserChanged, Reason::NotGranted] {
        let mut survey = survey(&rules(1), &[3600]);
        let account = survey.account("alice");
        account.fail(Problem::new(reason, ""));
        account.fail(Problem::new(Reason::RateLimited, ""));
        assert_eq!((account.findings.len(), account.checked_at, account.fault().is_some()), (0, None, true));
    }
}

#[test]
fn while_accounts_take_turns_every_key_in_its_grace_period_counts_towards_the_limit() {
    let mut survey = survey(&rules(2), &[3600, 1800, 10]);
    assert_eq!(due(&survey, &rules(2)), Ok(vec![1]));
    survey.account("bob").fail(Problem::new(Reason::RateLimited, ""));
    assert_eq!([2, 3].map(|most| due(&survey, &rules(most))), [Err(3), Ok(vec![1])]);
}
