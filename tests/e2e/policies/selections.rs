//! A policy on everyone, or on the members of groups.

use super::*;
use crate::connections::grants::{CLUSTER_CONNECTION, Lender};

const ALL: &str = "allUsers";

/// `selection` replaces the policy's usual `usernames`.
fn selecting(selection: Value) -> Value {
    merged(json!({"usernames": []}), selection)
}

fn wait_for_coverage(env: &TestEnv, count: usize) -> Value {
    env.wait_for(POLICY, "policy", |policy| {
        let status = &policy["status"];
        status["coveredCount"] == count && status["checkedCount"] == count && has_reason(policy, "Synced")
    })
}

fn count_requests(env: &TestEnv, part: &str) -> usize {
    env.requests().iter().filter(|request| request.contains(part)).count()
}

fn break_member_lists(env: &TestEnv) {
    let is_list = |request: &Request| request.path.ends_with("/members/all");
    env.gitlab.state().inject(move |request| is_list(request).then(|| Fault::Reply(Reply::message(500, "500"))));
}

#[test]
fn a_policy_must_name_or_select_someone() {
    let env = TestEnv::new();
    for spec in [json!({}), json!({"usernames": [], ALL: false}), json!({"excludeUsernames": ["alice"]})] {
        let text = documents(&[manifest(POLICY, "policy", spec)]);
        for ran in [env.kubectl(&["apply", "-f", "-"], &text), run(program().args(["validate", "-"]), &text)] {
            assert_eq!(ran.code, Some(1));
            assert_says(&(ran.stdout + &ran.stderr), "set at least one of usernames, groups and allUsers");
        }
    }
}

#[test]
fn everyone_means_people_and_a_selection_spares_administrators_auditors_and_bots() {
    let (env, operator) = TestEnv::running();
    let auditor = env.gitlab.state().add_auditor("auditor");
    let bot = env.gitlab.state().add_bot("bot");
    let outsider = env.gitlab.state().add_bot("outsider");
    env.gitlab.state().add_internal_users();
    env.gitlab.state().add_group("team", &[ROOT, ALICE, auditor, bot]);
    env.gitlab.state().user(BOB).is_blocked = true;
    let [of_root, _, _, _] = [ROOT, auditor, bot, outsider].map(|user| stray(&env, user, KeyType::Ssh));

    for (selection, covered, spared) in [(json!({"groups": ["team"]}), 4, 3), (json!({ALL: true}), 4, 2)] {
        let of_alice = stray(&env, ALICE, KeyType::Gpg);
        enforce(&env, selecting(selection));
        wait_for_removal(&env, &of_alice);
        wait_for_coverage(&env, covered);
        assert_says(&compliance(&wait_for_findings(&env, spared)), "root is an administrator or an auditor");
    }
    wait_for_removal(&env, &stray(&env, BOB, KeyType::Ssh));
    wait_for_checks(&operator);
    assert_eq!(env.fingerprints().len(), 4);

    enforce(&env, json!({"usernames": ["root"], ALL: true}));
    wait_for_removal(&env, &of_root);
    assert_eq!(wait_for_findings(&env, 1)["status"]["accounts"].as_array().unwrap().len(), 1);
}

#[test]
fn without_an_administrators_token_a_selection_only_reports() {
    let env = TestEnv::bare(&SHARED).connected(BOB_TOKEN);
    let operator = env.start();
    for user in [ALICE, BOB] {
        stray(&env, user, KeyType::Ssh);
    }
    enforce(&env, selecting(json!({ALL: true})));
    assert_says(message(&wait_for_coverage(&env, 3)), "blocked users may be missing");
    assert_says(&compliance(&wait_for_findings(&env, 2)), "shows only to an administrator");
    wait_for_checks(&operator);
    assert_eq!(env.writes(), NO_WRITES);
}

#[test]
fn a_joiner_is_covered_by_the_next_round_and_the_policy_stays_ready() {
    let (env, _operator) = TestEnv::running();
    let id = env.gitlab.state().add_group("team", &[ALICE]);
    stray(&env, BOB, KeyType::Ssh);
    police(&env, selecting(json!({"groups": [id]})));
    let before = wait_for_coverage(&env, 1);
    // A transition shows in its time, which has whole seconds.
    let since = condition(&before, "Ready")["lastTransitionTime"].clone();
    env.gitlab.state().add_member("team", BOB);
    wait_for_findings(&env, 1);
    env.gitlab.state().remove_member("team", BOB);
    wait_for_findings(&env, 0);
    assert_eq!(condition(&wait_for_coverage(&env, 1), "Ready")["lastTransitionTime"], since);
    assert_eq!(env.count_events("Progressing"), 0);
}

#[test]
fn a_round_on_everyone_costs_two_reads_an_account_and_no_look_up() {
    let (env, operator) = TestEnv::running();
    for number in 0..150 {
        env.gitlab.state().add_user(&format!("user-{number}"));
    }
    env.edit(CONNECTION, "default", json!({"userReadsPerMinute": 0}));
    env.gitlab.state().reset_read_limit(0);
    env.ready(CONNECTION, "default");
    let before = env.requests().len();
    police(&env, selecting(json!({ALL: true, "interval": "1h"})));
    wait_for_coverage(&env, 153);
    assert_eq!(env.requests().len() - before, 2 * 153 + 2);

    drop(operator);
    let writes = env.cluster_writes();
    let operator = env.start();
    wait_until("a pass", || operator.metric(&["gitlabkeys_passes_total", POLICY]) > 0.0);
    assert_eq!(env.cluster_writes(), writes);
}

#[test]
fn status_and_events_stay_bounded_and_point_to_audit() {
    let (env, _operator) = TestEnv::running();
    for _ in 0..130 {
        stray(&env, ALICE, KeyType::Ssh);
    }
    police(&env, selecting(json!({ALL: true})));
    let policy = wait_for_findings(&env, 130);
    assert_eq!(policy["status"]["undeclared"].as_array().unwrap().len(), 100);
    assert_eq!(policy["status"]["accounts"], Value::Null);
    assert_says(&compliance(&policy), "audit");
    wait_until("the events", || env.count_events("UndeclaredKey") == 101);
}

#[test]
fn a_failed_list_of_members_pauses_removal_and_drops_no_finding_even_in_a_restart() {
    let (env, operator) = TestEnv::running();
    env.gitlab.state().add_group("team", &[BOB]);
    let keys = [ALICE, BOB].map(|user| stray(&env, user, KeyType::Ssh));
    enforce(&env, json!({"groups": ["team"], "gracePeriod": "1h"}));
    let before = wait_for_findings(&env, 2);
    drop(operator);
    break_member_lists(&env);
    enforce(&env, json!({"groups": ["team"]}));
    let operator = env.start();
    let paused = env.reason(POLICY, "policy", "GitLabUnavailable");
    assert_says(message(&paused), "members of the group team");
    assert_eq!(paused["status"]["undeclared"], before["status"]["undeclared"]);
    wait_for_checks(&operator);
    assert_eq!(env.writes(), NO_WRITES);

    env.gitlab.state().heal();
    for key in &keys {
        wait_for_removal(&env, key);
    }
}

#[test]
fn someone_who_has_left_the_group_since_its_last_list_keeps_their_key() {
    let env = TestEnv::new();
    let (_operator, _) = env.start_with_hooks(&[]);
    env.gitlab.state().add_group("team", &[ALICE, BOB]);
    enforce(&env, selecting(json!({"groups": ["team"], "interval": "1h"})));
    wait_for_coverage(&env, 2);
    env.gitlab.state().remove_member("team", BOB);
    let of_bob = stray(&env, BOB, KeyType::Ssh);
    wait_for_coverage(&env, 1);
    let reads_of_alice = count_requests(&env, &format!("/users/{ALICE}/"));
    assert_eq!(reads_of_alice, 2, "a changed list of members has had the others read again");

    wait_for_removal(&env, &stray(&env, ALICE, KeyType::Ssh));
    assert_eq!(env.fingerprints(), [of_bob.fingerprint]);
}

#[test]
fn an_excluded_user_stays_excluded_after_a_rename_and_a_namesake_is_only_reported() {
    let (env, operator) = TestEnv::running();
    let selection = json!({ALL: true, "excludeUsernames": ["@Alice", "root", "alcie"]});
    enforce(&env, selecting(selection));
    assert_says(message(&wait_for_coverage(&env, 1)), "no user for alcie");
    env.wait_for_event("SelectionIncomplete");
    drop(operator);
    env.gitlab.state().rename(ALICE, "former");
    let namesake = env.gitlab.state().add_user("alice");
    let [_, _, of_bob] = [ALICE, namesake, BOB].map(|user| stray(&env, user, KeyType::Ssh));
    let operator = env.start();
    wait_for_removal(&env, &of_bob);
    wait_for_checks(&operator);
    assert_eq!(wait_for_findings(&env, 1)["status"]["undeclared"][0]["username"], "alice");
    assert_eq!(env.fingerprints().len(), 2);
}

#[test]
fn a_selected_user_keeps_their_grace_period_under_a_new_name_and_may_be_deleted() {
    let (env, _operator) = TestEnv::running();
    stray(&env, ALICE, KeyType::Ssh);
    enforce(&env, selecting(json!({ALL: true, "gracePeriod": "1h"})));
    let before = wait_for_findings(&env, 1);
    env.gitlab.state().rename(ALICE, "other");
    env.gitlab.state().users.remove(&BOB);
    env.wait_for(POLICY, "policy", |policy| policy["status"]["undeclared"][0]["username"] == "other");
    let since = |policy: &Value| policy["status"]["undeclared"][0]["undeclaredSince"].clone();
    assert_eq!(since(&wait_for_coverage(&env, 2)), since(&before));
    assert_eq!(env.count_events("UserNotFound"), 0);
}

#[test]
fn a_missing_group_and_everyone_on_gitlab_com_are_refused_with_the_fix() {
    let (env, _operator) = TestEnv::running();
    police(&env, selecting(json!({"groups": ["absent"]})));
    assert_says(message(&env.reason(POLICY, "policy", "UserNotFound")), "Correct the group's full path");

    // Only files are read here, since no test may reach GitLab.com.
    let connection = json!({"url": "https://gitlab.com", "tokenSecretRef": {"name": "token"}});
    let text = documents(&[manifest(CONNECTION, "default", connection), manifest(POLICY, "all", json!({ALL: true}))]);
    let ran = run(program().args(["validate", "-"]), &text);
    assert_eq!(ran.code, Some(1));
    assert_says(&(ran.stdout + &ran.stderr), "list your groups in groups");
}

#[test]
fn grants_apply_to_each_selected_account_and_status_names_no_other() {
    let lender = Lender::new();
    let team = lender.home.neighbour();
    for user in [ROOT, ALICE, BOB] {
        stray(&team, user, KeyType::Ssh);
    }
    let reference = json!({"kind": CLUSTER_CONNECTION, "name": lender.home.namespace});
    let mut policy = manifest(POLICY, "policy", json!({"connectionRef": reference, ALL: true}));
    policy["metadata"]["labels"] = json!({"lender": lender.home.namespace});
    lender.grant(json!([]));
    team.cluster.apply(&team.path(POLICY, "policy"), &policy);
    team.reason(POLICY, "policy", "NotGranted");
    assert_eq!(count_requests(&team, "/users"), 0);

    lender.grant(json!([{"namespaces": [team.namespace], "usernames": ["a*", "r*"]}]));
    let policy = wait_for_coverage(&team, 1);
    assert_says(message(&policy), "2 of the selected accounts");
    assert_eq!(policy["status"]["undeclaredCount"], 1);
    let status = policy["status"].to_string();
    assert!(!status.contains("bob") && !status.contains("root"), "{status}");

    lender.grant(json!([{"namespaces": [team.namespace], "usernames": ["nobody"]}]));
    assert_eq!(team.reason(POLICY, "policy", "NotGranted")["status"]["undeclaredCount"], 0);
}

#[test]
fn plan_shows_what_a_selection_would_remove() {
    let env = TestEnv::new();
    let excluded = env.gitlab.state().add_user("excluded");
    env.gitlab.state().add_group("team", &[ROOT, ALICE, excluded]);
    let [of_root, denied, of_alice, of_bob, _] =
        [ROOT, ROOT, ALICE, BOB, excluded].map(|user| stray(&env, user, KeyType::Ssh));
    let connection =
        json!({"url": env.gitlab.url, "tokenSecretRef": {"name": "token"}, "deniedFingerprints": [denied.fingerprint]});
    let in_group = vec![(&of_root, "report"), (&denied, "remove"), (&of_alice, "remove")];
    let everyone = [in_group.clone(), vec![(&of_bob, "remove")]].concat();
    for (selection, expected) in [(json!({"groups": ["team"]}), in_group), (json!({ALL: true}), everyone)] {
        let spec = merged(json!({"undeclaredKeys": "Remove", "excludeUsernames": ["excluded"]}), selection);
        let text = documents(&[manifest(CONNECTION, "default", connection.clone()), manifest(POLICY, "policy", spec)]);
        let words = ["plan", "-", "-o", "json", "--url", &env.gitlab.url];
        let report: Value =
            serde_json::from_str(&run(program().args(words).env("GITLAB_TOKEN", ROOT_TOKEN), &text).ok()).unwrap();
        let found = report["undeclared"].as_array().unwrap();
        assert_eq!(found.len(), expected.len(), "{report}");
        for (key, action) in expected {
            assert!(
                found.iter().any(|row| row["fingerprint"] == key.fingerprint && row["action"] == action),
                "{report}"
            );
        }
    }
}

#[test]
fn a_user_who_takes_an_excluded_name_during_a_grace_period_keeps_their_key() {
    let (env, _operator) = TestEnv::running();
    let [of_bob, of_alice] = [BOB, ALICE].map(|user| stray(&env, user, KeyType::Ssh));
    // The name changes just before the look-up that precedes the removal, and so after the list of members.
    let by_id = Reply::json(200, json!({"id": BOB, "username": "spare", "is_admin": false, "bot": false}));
    env.gitlab.state().inject(move |request| match request.query.get("username") {
        Some(name) if name == "bob" => Some(Fault::Reply(Reply::json(200, json!([])))),
        _ => (request.line() == format!("GET /users/{BOB}")).then(|| Fault::Reply(by_id.clone())),
    });
    enforce(&env, selecting(json!({ALL: true, "excludeUsernames": ["spare"], "interval": "1h"})));
    wait_for_removal(&env, &of_alice);
    env.wait_for(POLICY, "policy", |policy| compliance(policy).contains("has taken a name in excludeUsernames"));
    assert!(env.held(&of_bob).is_some());
}
