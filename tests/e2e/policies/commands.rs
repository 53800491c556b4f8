//! Policies in `plan` and `export`.

use super::*;

fn command(env: &TestEnv, words: &[&str], input: &str) -> Ran {
    run(program().args(words).args(["--url", &env.gitlab.url]).env("GITLAB_TOKEN", ROOT_TOKEN), input)
}

#[test]
fn plan_shows_what_the_controller_then_removes() {
    let env = TestEnv::new();
    let [declared, allowed, removed] = [(); 3].map(|()| stray(&env, ALICE, KeyType::Ssh));
    let of_bob = stray(&env, BOB, KeyType::Gpg);
    let manifests = |extra: Value| {
        let spec = json!({"usernames": ["alice", "bob"], "undeclaredKeys": "Remove", "gracePeriod": "0s", "allowedFingerprints": [allowed.fingerprint]});
        let key = manifest(SSH, "key", json!({"username": "alice", "key": declared.public, "title": "stray"}));
        documents(&[key, manifest(POLICY, "policy", merged(spec, extra))])
    };
    for (extra, code, actions) in [
        (json!({}), 2, ["allow", "remove", "remove"]),
        (json!({"undeclaredKeys": "Report"}), 0, ["allow", "report", "report"]),
        (json!({"maxRemovals": 1}), 1, ["allow", "refuse", "refuse"]),
    ] {
        let ran = command(&env, &["plan", "-", "--detailed-exitcode", "-o", "json"], &manifests(extra));
        let report: Value = serde_json::from_str(&ran.stdout).unwrap();
        let action = |key: &TestKey| {
            let mut undeclared = report["undeclared"].as_array().unwrap().iter();
            undeclared.find(|found| found["fingerprint"] == key.fingerprint).unwrap()["action"].as_str().unwrap()
        };
        assert_eq!(ran.code, Some(code));
        assert_eq!([&allowed, &removed, &of_bob].map(action), actions);
    }
    assert_says(&command(&env, &["plan", "-"], &manifests(json!({}))).ok(), "UserKeyPolicy policy would remove it");
    assert_eq!(env.writes(), NO_WRITES);

    env.kubectl(&["apply", "-f", "-"], &manifests(json!({}))).ok();
    let _operator = env.start();
    for key in [&removed, &of_bob] {
        wait_for_removal(&env, key);
    }
    assert_eq!(env.fingerprints(), [declared.fingerprint, allowed.fingerprint]);
}

#[test]
fn an_exported_policy_finds_its_accounts_compliant() {
    let (env, _operator) = TestEnv::running();
    for key_type in BOTH {
        stray(&env, ALICE, key_type);
    }
    let text = command(&env, &["export", "--user", "@Alice", "--user", "bob", "--policy"], "").ok();
    run(program().args(["validate", "-"]), &text).ok();
    env.kubectl(&["apply", "-f", "-"], &text).ok();
    env.kubectl(&["wait", "--for=condition=Compliant", "userkeypolicies", "--all"], "").ok();
    let spec = &env.list(POLICY)[0]["spec"];
    assert_eq!(spec["usernames"], json!(["alice", "bob"]));
    assert_eq!(spec["undeclaredKeys"], json!("Report"));
    assert_eq!(env.writes(), NO_WRITES);
}

#[test]
fn an_exported_policy_keeps_a_selection_and_names_only_those_given_by_name() {
    let (env, _operator) = TestEnv::running();
    let id = env.gitlab.state().add_group("team", &[ROOT, ALICE]).to_string();
    for (words, field, value, usernames) in [
        (&["--all-users"][..], "allUsers", json!(true), Value::Null),
        (&["--group", &id, "--user", "@Bob"], "groups", json!([id]), json!(["bob"])),
    ] {
        let text = command(&env, &[&["export", "--policy"], words].concat(), "").ok();
        env.kubectl(&["apply", "-f", "-"], &text).ok();
        let name = env.names(POLICY).remove(0);
        let policy = env.ready(POLICY, &name);
        assert_eq!(policy["spec"][field], value);
        assert_eq!(policy["spec"]["usernames"], usernames);
        assert_eq!(policy["status"]["coveredCount"], 3);
        env.remove(POLICY, &name);
    }
}
