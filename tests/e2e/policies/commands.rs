//! Policies in `plan` and `export`.

use super::*;

fn command(bed: &Bed, words: &[&str], input: &str) -> Ran {
    run(program().args(words).args(["--url", &bed.gitlab.url]).env("GITLAB_TOKEN", ROOT_TOKEN), input)
}

#[test]
fn plan_shows_what_the_controller_then_removes() {
    let bed = Bed::new();
    let [declared, allowed, removed] = [(); 3].map(|()| stray(&bed, ALICE, KeyType::Ssh));
    let of_bob = stray(&bed, BOB, KeyType::Gpg);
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
        let ran = command(&bed, &["plan", "-", "--detailed-exitcode", "-o", "json"], &manifests(extra));
        let report: Value = serde_json::from_str(&ran.stdout).unwrap();
        let action = |key: &TestKey| {
            let mut undeclared = report["undeclared"].as_array().unwrap().iter();
            undeclared.find(|found| found["fingerprint"] == key.fingerprint).unwrap()["action"].as_str().unwrap()
        };
        assert_eq!((ran.code, [&allowed, &removed, &of_bob].map(action)), (Some(code), actions));
    }
    assert_says(&command(&bed, &["plan", "-"], &manifests(json!({}))).ok(), "UserKeyPolicy policy would remove it");
    assert_eq!(bed.writes(), NO_WRITES);

    bed.kubectl(&["apply", "-f", "-"], &manifests(json!({}))).ok();
    let _operator = bed.start();
    [&removed, &of_bob].iter().for_each(|key| wait_for_removal(&bed, key));
    assert_eq!(bed.fingerprints(), [declared.fingerprint, allowed.fingerprint]);
}

#[test]
fn an_exported_policy_finds_its_accounts_compliant() {
    let (bed, _operator) = Bed::running();
    BOTH.into_iter().for_each(|key_type| _ = stray(&bed, ALICE, key_type));
    let text = command(&bed, &["export", "--user", "@Alice", "--user", "bob", "--policy"], "").ok();
    run(program().args(["validate", "-"]), &text).ok();
    bed.kubectl(&["apply", "-f", "-"], &text).ok();
    bed.kubectl(&["wait", "--for=condition=Compliant", "userkeypolicies", "--all"], "").ok();
    let spec = &bed.list(POLICY)[0]["spec"];
    assert_eq!((&spec["usernames"], &spec["undeclaredKeys"]), (&json!(["alice", "bob"]), &json!("Report")));
    assert_eq!(bed.writes(), NO_WRITES);
}
