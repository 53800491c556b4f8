//! A denied key is the one exception to every protection.

use super::*;

fn deny(env: &TestEnv, keys: &[&TestKey]) {
    let fingerprints: Vec<&str> = keys.iter().map(|key| key.fingerprint.as_str()).collect();
    env.edit(CONNECTION, "default", json!({"deniedFingerprints": fingerprints}));
}

#[test]
fn a_denied_key_goes_from_any_covered_account_past_every_protection() {
    let (env, _operator) = TestEnv::running();
    let bot = env.gitlab.state().add_bot("bot");
    env.gitlab.state().add_group("bots", &[bot]);
    let allowed = stray(&env, ALICE, KeyType::Ssh);
    let declared = stray(&env, BOB, KeyType::Ssh);
    let of_root = stray(&env, ROOT, KeyType::Gpg);
    let of_bot = stray(&env, bot, KeyType::Ssh);
    let bystander = stray(&env, ALICE, KeyType::Ssh);
    env.connect("other", &env.gitlab.url, ROOT_TOKEN, json!({}));
    let elsewhere = json!({"username": "bob", "title": "stray", "connectionRef": {"name": "other"}, "interval": "1h"});
    env.place("key", &declared, elsewhere);
    let spec = json!({
        "usernames": [], "allUsers": true, "groups": ["bots"], "allowedFingerprints": [allowed.fingerprint],
        "gracePeriod": "1h", "maxRemovals": 0, "interval": "1h",
    });
    enforce(&env, spec);
    env.reason(POLICY, "policy", "TooManyRemovals");

    let unseen = stray(&env, BOB, KeyType::Ssh);
    let denied = [&allowed, &declared, &of_root, &of_bot, &unseen];
    deny(&env, &denied);
    for key in denied {
        wait_for_removal(&env, key);
    }
    wait_for_findings(&env, 1);
    assert_eq!(env.fingerprints(), [bystander.fingerprint]);
    assert_eq!(env.writes().iter().filter(|write| *write == "POST 202").count(), 1);
}

#[test]
fn under_report_a_denied_key_is_a_finding_until_it_is_no_longer_denied() {
    let (env, operator) = TestEnv::running();
    stray(&env, ALICE, KeyType::Ssh);
    let key = stray(&env, BOB, KeyType::Ssh);
    police(&env, json!({"usernames": ["alice", "bob"], "allowedFingerprints": [key.fingerprint]}));
    wait_for_findings(&env, 1);
    deny(&env, &[&key]);
    let first = &wait_for_findings(&env, 2)["status"]["undeclared"][0];
    assert_eq!(first["fingerprint"], key.fingerprint);
    assert_eq!(first["denied"], true);
    env.wait_for_event("KeyDenied");
    wait_for_checks(&operator);
    deny(&env, &[]);
    wait_for_findings(&env, 1);
    assert_eq!(env.writes(), NO_WRITES);
}

#[test]
fn a_known_key_goes_though_the_read_limit_holds_the_round_back() {
    let (env, _operator) = TestEnv::running();
    let key = stray(&env, ALICE, KeyType::Ssh);
    for number in 0..30 {
        env.gitlab.state().add_user(&format!("user-{number}"));
    }
    env.edit(CONNECTION, "default", json!({"userReadsPerMinute": 8}));
    env.ready(CONNECTION, "default");
    enforce(&env, json!({"allUsers": true, "allowedFingerprints": [key.fingerprint], "interval": "1h"}));
    assert_says(message(&env.reason(POLICY, "policy", "RateLimited")), "status.checkedCount");
    deny(&env, &[&key]);
    wait_within(Duration::from_secs(30), || "the key's removal".into(), || env.held(&key).is_none().then_some(()));
}

#[test]
fn an_excluded_account_is_not_covered() {
    let (env, operator) = TestEnv::running();
    let keys = [ALICE, BOB].map(|user| stray(&env, user, KeyType::Ssh));
    deny(&env, &[&keys[0], &keys[1]]);
    enforce(&env, json!({"allUsers": true, "excludeUsernames": ["alice"]}));
    wait_for_removal(&env, &keys[1]);
    wait_for_checks(&operator);
    assert!(env.held(&keys[0]).is_some());
}

#[test]
fn a_denied_gpg_key_that_the_token_may_not_revoke_is_deleted_with_a_warning() {
    let (env, _operator) = TestEnv::running();
    let key = stray(&env, ALICE, KeyType::Gpg);
    let refusal = Reply::message(403, "403 Forbidden");
    env.gitlab.state().inject(move |request| request.path.ends_with("/revoke").then(|| Fault::Reply(refusal.clone())));
    deny(&env, &[&key]);
    enforce(&env, json!({"gracePeriod": "1h"}));
    env.wait_for_event("NotRevoked");
    assert_eq!(env.writes(), ["POST 403", "DELETE 204"]);
}

#[test]
fn a_finding_that_was_denied_during_a_restart_does_not_wait_for_its_turn() {
    let (env, operator) = TestEnv::running();
    let users: Vec<i64> = (0..30).map(|number| env.gitlab.state().add_user(&format!("user-{number:02}"))).collect();
    let key = stray(&env, users[29], KeyType::Ssh);
    enforce(&env, json!({"allUsers": true, "gracePeriod": "1h", "interval": "1h"}));
    wait_for_findings(&env, 1);
    drop(operator);
    env.edit(CONNECTION, "default", json!({"userReadsPerMinute": 8, "deniedFingerprints": [key.fingerprint]}));
    let _operator = env.start();
    wait_within(Duration::from_secs(30), || "the key's removal".into(), || env.held(&key).is_none().then_some(()));
}

#[test]
fn a_denied_key_that_gitlab_will_not_remove_shows_in_status() {
    let (env, _operator) = TestEnv::running();
    let key = stray(&env, ALICE, KeyType::Ssh);
    let refusal = Reply::message(403, "403 Forbidden");
    env.gitlab
        .state()
        .inject(move |request| request.line().starts_with("DELETE").then(|| Fault::Reply(refusal.clone())));
    enforce(&env, json!({"gracePeriod": "1h", "interval": "1h"}));
    wait_for_findings(&env, 1);
    deny(&env, &[&key]);
    wait_until("a second attempt", || env.writes().len() >= 2);
    let policy = env.get(POLICY, "policy").unwrap();
    assert!(has_reason(&policy, "Forbidden"), "{policy}");
    assert_says(&compliance(&policy), "Could not remove");
    env.gitlab.state().heal();
    env.check_now(POLICY, "policy");
    wait_for_removal(&env, &key);
    env.ready(POLICY, "policy");
}

#[test]
fn validate_warns_of_a_key_that_only_another_connection_denies() {
    let key = TestKey::ssh();
    let connection = json!({"url": "https://gitlab.test", "tokenSecretRef": {"name": "token"}});
    let text = documents(&[
        manifest(CONNECTION, "default", connection.clone()),
        manifest(CONNECTION, "strict", merged(connection, json!({"deniedFingerprints": [key.fingerprint]}))),
        manifest(SSH, "key", json!({"username": "alice", "key": key.public})),
    ]);
    let ran = run(program().args(["validate", "-"]), &text);
    assert_eq!(ran.code, Some(0));
    assert_says(&(ran.stdout + &ran.stderr), "deny it on both");
}

#[test]
fn a_denial_reaches_a_joiner_whom_no_list_has_shown_yet() {
    let (env, _operator) = TestEnv::running();
    enforce(&env, json!({"allUsers": true, "interval": "1h"}));
    env.ready(POLICY, "policy");
    let joiner = env.gitlab.state().add_user("joiner");
    let key = stray(&env, joiner, KeyType::Ssh);
    deny(&env, &[&key]);
    wait_for_removal(&env, &key);
}

#[test]
fn a_finding_shows_as_denied_while_the_policy_cannot_check() {
    let (env, _operator) = TestEnv::running();
    let key = stray(&env, ALICE, KeyType::Ssh);
    police(&env, json!({}));
    wait_for_findings(&env, 1);
    let change = json!({"tokenSecretRef": {"name": "missing"}, "deniedFingerprints": [key.fingerprint]});
    env.edit(CONNECTION, "default", change);
    assert_says(&compliance(&env.reason(POLICY, "policy", "ConnectionNotReady")), "1 key is denied");
}

#[test]
fn an_account_whose_lists_time_out_keeps_no_denied_key_on_another() {
    let (env, _operator) = TestEnv::running();
    let key = stray(&env, BOB, KeyType::Ssh);
    env.gitlab.state().inject(|request| request.path.contains(&format!("/users/{ALICE}/")).then_some(Fault::Hang));
    env.edit(CONNECTION, "default", json!({"timeout": "1s", "deniedFingerprints": [key.fingerprint]}));
    enforce(&env, json!({"usernames": [], "allUsers": true, "interval": "1h"}));
    wait_within(Duration::from_secs(150), || "the key's removal".into(), || env.held(&key).is_none().then_some(()));
}
