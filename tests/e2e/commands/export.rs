//! The `export` command.

use crate::prelude::*;

fn export(gitlab: &Simulator, token: &str, flags: &[&str]) -> Ran {
    run(program().args(["export", "--url", &gitlab.url]).args(flags).env("GITLAB_TOKEN", token), "")
}

#[test]
fn an_exported_account_is_adopted_with_no_write() {
    let env = TestEnv::new();
    let long = "é".repeat(255);
    let titles = [
        "2024",
        "no",
        "null",
        "a: b # c",
        " padded ",
        "\"quoted\\",
        "line\nbreak\t\u{85}\u{2028}",
        "😀",
        "---",
        "same",
        "same",
        &long,
    ];
    env.gitlab.state().settings.zone_hours = 9;
    for (n, title) in titles.iter().cycle().take(104).enumerate() {
        let key = TestKey::ssh();
        env.gitlab.state().plant(ALICE, &key.public, title);
        env.gitlab.state().tamper(&key.fingerprint, |key| {
            key.usage = ["auth", "signing", "auth_and_signing"][n % 3].into();
            key.expires_at = ["2099-01-01T10:11:12.345Z", "9999-12-30T21:00:00Z", "never"][n % 5 % 3].parse().ok();
        });
    }
    let [expired, unreadable] = [(); 2].map(|()| TestKey::ssh());
    for key in [&expired, &unreadable, &TestKey::new(KeyType::Gpg), &Keyring::with_key("rsa2048", "1y").export()] {
        env.gitlab.state().plant(ALICE, &key.public, "title");
    }
    env.gitlab.state().tamper(&expired.fingerprint, |key| key.expires_at = "2020-01-01T00:00:00Z".parse().ok());
    env.gitlab.state().tamper(&unreadable.fingerprint, |key| key.text = "?".into());

    let flags = [
        "--user",
        "@Alice",
        "--user",
        "alice",
        "--user",
        "bob",
        "--namespace",
        &env.namespace,
        "--connection",
        "default",
        "--deletion-policy",
        "Orphan",
    ];
    let ran = export(&env.gitlab, "", &flags);
    for warning in ["it expired at 2020", "it cannot be read", "Exported 106 keys."] {
        assert_says(&ran.stderr, warning);
    }
    let text = ran.ok();
    assert_eq!(export(&env.gitlab, ROOT_TOKEN, &flags).ok(), text);
    run(program().args(["validate", "-"]), &text).ok();

    let _operator = env.start();
    env.cluster.kubectl(&["apply", "-f", "-"], &text).ok();
    env.wait_all(SSH, 104, "Synced");
    env.wait_all(GPG, 2, "Synced");
    assert!(
        env.list(SSH).iter().all(|key| key["spec"]["deletionPolicy"] == "Orphan"
            && titles.iter().any(|title| key["spec"]["title"] == *title))
    );
    assert_eq!(env.writes(), NO_WRITES);
}

#[test]
fn a_private_ca_is_used_and_a_rate_limit_waited_out() {
    let gitlab = Simulator::start();
    let authority = Authority::new();
    let folder = scratch();
    let https = gitlab.also(Some(authority.server(false)));
    let ca_file = folder.path().join("ca.pem");
    std::fs::write(&ca_file, authority.pem()).unwrap();
    gitlab.state().plant(ALICE, &TestKey::ssh().public, "laptop");
    assert_says(&export(&https, ALICE_TOKEN, &[]).stderr, "UnknownIssuer");
    gitlab.state().inject(once(Request::is_list, Fault::Reply(Reply::text(429, "Retry later").with("retry-after", 1))));
    let ran = export(&https, ALICE_TOKEN, &["--ca-file", ca_file.to_str().unwrap()]);
    assert_says(&ran.stderr, "waiting 1 s");
    assert_says(&ran.ok(), "name: \"alice-laptop-");
}

#[test]
fn a_failure_prints_no_partial_export() {
    let gitlab = Simulator::start();
    gitlab.state().plant(ALICE, &TestKey::ssh().public, "laptop");
    for (flags, cause) in
        [(&["--user", "alice", "--user", "nobody"][..], "no user of that name"), (&[], "GITLAB_TOKEN")]
    {
        let ran = export(&gitlab, "", flags);
        assert_eq!(ran.code, Some(1));
        assert_eq!(ran.stdout, "");
        assert_says(&ran.stderr, cause);
    }
}

#[test]
fn the_warning_about_a_key_that_is_left_out_says_how_to_make_the_policy_compliant() {
    let (env, _operator) = TestEnv::running();
    let expired = TestKey::ssh();
    env.gitlab.state().plant(ALICE, &TestKey::ssh().public, "laptop");
    env.gitlab.state().plant(ALICE, &expired.public, "old");
    env.gitlab.state().tamper(&expired.fingerprint, |key| key.expires_at = "2020-01-01T00:00:00Z".parse().ok());
    let ran = export(&env.gitlab, "", &["--user", "alice", "--policy", "--namespace", &env.namespace]);
    assert_says(&ran.stderr, "will not be Compliant");
    assert_says(&ran.stderr, &format!("add {} to the policy's allowedFingerprints", expired.fingerprint));

    env.cluster.kubectl(&["apply", "-f", "-"], &ran.ok()).ok();
    let kind = "UserKeyPolicy";
    let name = &env.names(kind)[0];
    let policy = env.wait_for(kind, name, |policy| policy["status"]["undeclaredCount"] == 1);
    assert_eq!(policy["status"]["undeclared"][0]["fingerprint"], expired.fingerprint);
    env.edit(kind, name, json!({"allowedFingerprints": [expired.fingerprint]}));
    env.wait_for(kind, name, |policy| condition(policy, "Compliant")["status"] == "True");
}

#[test]
fn a_group_or_everyone_is_exported_as_if_each_had_been_named() {
    let gitlab = Simulator::start();
    let bot = gitlab.state().add_bot("project_7_bot");
    gitlab.state().add_group("platform/web", &[ALICE, BOB]);
    for owner in [ROOT, ALICE, BOB, bot] {
        gitlab.state().plant(owner, &TestKey::ssh().public, "laptop");
    }
    for (selection, names) in [("--group=platform/web", "alice,bob"), ("--all-users", "root,alice,bob")] {
        gitlab.state().log.clear();
        let selected = export(&gitlab, ROOT_TOKEN, &[selection]).ok();
        assert!(gitlab.state().log.iter().all(|entry| !entry.request.query.contains_key("username")));
        assert_eq!(selected, export(&gitlab, ROOT_TOKEN, &["--user", names]).ok());
    }
}
