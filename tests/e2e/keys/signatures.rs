//! What our writes do to signed commits, and what happens to a key that may be stolen.

use crate::generated::{fingerprint, generate, started, successor};
use crate::prelude::*;

const ADDRESS: &str = "test@example.com";

fn is_verified(env: &TestEnv, commit: usize) -> bool {
    env.gitlab.state().commits[commit].is_verified
}

fn note_of(env: &TestEnv, reason: &str) -> String {
    env.wait_for_event(reason);
    let event = env.list("Event").into_iter().find(|event| event["reason"] == reason).unwrap();
    assert_eq!(event["type"], "Warning");
    event["message"].as_str().unwrap().into()
}

fn command(words: &[&str], manifests: &[Value]) -> Ran {
    run(program().args(words).env("GITLAB_TOKEN", ROOT_TOKEN), documents(manifests))
}

#[test]
fn a_new_subkey_keeps_the_commits_of_an_expired_one_verified() {
    let (env, operator) = TestEnv::running();
    let keyring = Keyring::with_key("ed25519", "never");
    keyring.edit("--quick-add-key", &["cv25519", "encr", "seconds=8"]);
    let before = keyring.edit("--quick-add-key", &["ed25519", "sign", "seconds=8"]);
    let planted = env.gitlab.state().plant(ALICE, &before.public, "");
    let [encrypter, signer] = planted.subkeys.try_into().unwrap();
    let commit = env.gitlab.state().push_commit(ALICE, &signer.fingerprint, ADDRESS);
    env.place("key", &before, json!({}));
    wait_until("the expiry", || jiff::Timestamp::now() > signer.expires_at.unwrap());
    env.assert_at_rest(&operator, 2);
    assert!(is_verified(&env, commit) && env.writes().is_empty());

    let after = keyring.edit("--quick-add-key", &["ed25519", "sign", "1y"]);
    let validated = command(&["validate", "-"], &[manifest(GPG, "key", json!({"key": after.public}))]);
    assert!(validated.code == Some(0) && validated.stderr.contains(&signer.fingerprint), "{validated:?}");
    env.place("key", &after, json!({}));
    assert_says(&note_of(&env, "SubkeysLeftOut"), &signer.fingerprint);
    env.assert_at_rest(&operator, 2);
    let held = env.held(&after).unwrap();
    let reader = Keyring::empty();
    reader.gpg(&["--import"], &held.text).ok();
    assert!(held.subkeys.len() == 2 && held.subkeys[0] == encrypter && !held.subkeys.contains(&signer));
    assert!(is_verified(&env, commit) && env.mails() == 1);

    // A revoked subkey is published, since its commits should then fail.
    keyring.gpg(&["--command-fd=0", "--edit-key", &after.fingerprint], "key 2\nrevkey\ny\n1\n\ny\nsave\n").ok();
    env.place("key", &keyring.export(), json!({}));
    assert!(env.held(&after).unwrap().subkeys.len() == 3 && env.mails() == 2);
}

#[test]
fn the_end_of_the_last_signing_subkey_is_warned_of_and_costs_no_write() {
    let (env, operator) = TestEnv::running();
    let keyring = Keyring::empty();
    keyring.gpg(&["--quick-gen-key", "Test <test@example.com>", "ed25519", "cert", "never"], "").ok();
    let validate = |key: &TestKey, words: &str| {
        let ran = command(&["validate", "-"], &[manifest(GPG, "key", json!({"key": key.public}))]);
        assert_says(&ran.stderr, words);
        assert_eq!(ran.code, Some(0));
    };
    validate(&keyring.export(), "no part of the key can sign");

    let key = keyring.edit("--quick-add-key", &["ed25519", "sign", "seconds=12"]);
    let end = jiff::Timestamp::from_second(keyring.listed("sub", 6).parse().unwrap()).unwrap();
    validate(&key, "last signing subkey expires soon");
    assert_eq!(env.place("key", &key, json!({"interval": "1h"}))["status"]["expiresAt"], end.to_string());
    assert_says(&note_of(&env, "ExpiringSoon"), "last signing subkey");
    assert_says(&note_of(&env, "KeyWarning"), &format!("last signing subkey expired at {end}"));
    validate(&key, "last signing subkey expired");
    env.edit(GPG, "key", json!({"interval": "1s"}));
    env.ready(GPG, "key");
    env.assert_at_rest(&operator, 2);
    assert_eq!(env.writes(), ["POST 201"]);

    // A repair leaves the expired subkey out, and status still has its time.
    env.gitlab.state().remove(&key.fingerprint);
    wait_until("the repair", || env.held(&key).is_some());
    let id = env.held(&key).unwrap().id;
    let repaired = env.wait_for(GPG, "key", |object| object["status"]["keyID"] == id && has_reason(object, "Synced"));
    assert_eq!(repaired["status"]["expiresAt"], end.to_string());

    let renewed = keyring.edit("--quick-add-key", &["ed25519", "sign", "never"]);
    let ready = env.place("key", &renewed, json!({}));
    assert!(ready["status"]["expiresAt"].is_null() && !message(&ready).contains("sign"), "{ready}");
}

#[test]
fn dropping_an_address_or_moving_a_gpg_key_says_what_it_does_to_history() {
    let keyring = Keyring::with_key("ed25519", "never");
    let both = keyring.edit("--quick-add-uid", &["Old <old@example.com>"]);
    let one = keyring.edit("--quick-revoke-uid", &["Old <old@example.com>"]);
    for (key, username, words) in [(&one, "alice", "old@example.com"), (&both, "bob", "become unverified")] {
        let (env, _operator) = TestEnv::running();
        env.place("key", &both, json!({}));
        let commit = env.gitlab.state().push_commit(ALICE, &both.fingerprint, "old@example.com");
        assert!(is_verified(&env, commit));
        let manifests = [
            manifest(GPG, "key", json!({"username": username, "key": key.public})),
            manifest(SSH, "other", json!({"username": "alice", "key": TestKey::ssh().public})),
        ];
        let planned = command(&["plan", "-", "--url", &env.gitlab.url], &manifests).stdout;
        assert_says(planned.lines().next().unwrap(), words);
        env.place("key", key, json!({"username": username}));
        assert_says(&note_of(&env, "CommitsUnverified"), words);
        assert!(!is_verified(&env, commit));
    }
}

#[test]
fn a_revocation_takes_the_present_and_the_retiring_keys_at_once() {
    for kind in [SSH, GPG] {
        let (env, operator, first) = started(kind, json!({}));
        env.annotate(kind, "bot", "rotate-requested-at", "now");
        let second = successor(&env, kind, &first);
        let forged = [&first, &second].map(|key| env.gitlab.state().push_commit(ALICE, key, "bot@example.com"));
        env.gitlab.state().log.clear();
        env.annotate(kind, "bot", "revoke-requested-at", "now");
        let third = successor(&env, kind, &second);
        env.assert_at_rest(&operator, 2);
        let removal = if kind == GPG { "POST 202" } else { "DELETE 204" };
        assert_eq!(env.writes(), ["POST 201", removal, removal]);
        assert_eq!(env.fingerprints(), [third.as_str()]);
        assert!(forged.iter().all(|commit| is_verified(&env, *commit) == (kind == SSH)));

        // A later rotation revokes nothing, although the annotation that asked for the revocation is still there.
        env.annotate(kind, "bot", "rotate-requested-at", "again");
        let fourth = successor(&env, kind, &third);
        assert_eq!(env.fingerprints(), [third, fourth]);
    }
}

#[test]
fn a_revocation_does_not_wait_for_an_add_that_keeps_failing() {
    let faults: [fn() -> Fault; 2] =
        [|| Fault::Reply(Reply::message(500, "500 Internal Server Error")), || Fault::Hang];
    for fault in faults {
        let (env, _operator, first) = started(GPG, json!({}));
        env.edit(CONNECTION, "default", json!({"timeout": "2s"}));
        env.gitlab.state().inject(move |request| request.line().eq("POST /users/2/gpg_keys").then(fault));
        env.annotate(GPG, "bot", "revoke-requested-at", "now");
        wait_until("the revocation", || env.gitlab.state().revoked == [&*first]);
        env.wait_for(GPG, "bot", |object| {
            has_reason(object, "GitLabUnavailable") && message(object).contains("no successor")
        });
        env.gitlab.state().heal();
        assert_eq!(vec![successor(&env, GPG, &first)], env.fingerprints());
    }
}

#[test]
fn a_revocation_that_cannot_be_made_is_never_quiet() {
    let env = TestEnv::bare(&SHARED).connected(ALICE_TOKEN);
    env.gitlab.state().token(ALICE_TOKEN).is_fine_grained = true;
    let _operator = env.start();
    env.apply(GPG, "bot", json!({"generate": {"secretName": "bot", "name": "Bot", "email": "bot@example.com"}}));
    let first = fingerprint(&env.ready(GPG, "bot"));
    env.annotate(GPG, "bot", "revoke-requested-at", "now");
    assert_says(message(&env.reason(GPG, "bot", "DeleteFailed")), &format!("{first} is still live"));

    env.place("declared", &TestKey::ssh(), json!({"username": null}));
    env.annotate(SSH, "declared", "revoke-requested-at", "now");
    assert_says(&note_of(&env, "NotRevoked"), "only to generated keys");
}

#[test]
fn no_trouble_with_the_secret_and_no_change_of_source_holds_up_a_revocation() {
    let changes: [fn(&TestEnv) -> Value; 3] = [
        |env| {
            env.set_secret("other", &[("a", b"b")]);
            json!({"generate": {"secretName": "other"}})
        },
        |_| json!({"generate": {"secretTemplate": {"labels": {"not a label": "a"}}}}),
        |_| json!({"generate": null, "key": TestKey::new(KeyType::Gpg).public}),
    ];
    let request = json!({"annotations": {"gitlabkeys.dev/revoke-requested-at": "now"}});
    for change in changes {
        let (env, _operator, first) = started(GPG, json!({}));
        env.cluster.patch(&env.path(GPG, "bot"), &json!({"metadata": request, "spec": change(&env)}));
        wait_until("the revocation", || env.gitlab.state().revoked == [&*first]);
    }

    let (env, _operator) = TestEnv::running();
    let declared = TestKey::new(KeyType::Gpg);
    env.place("bot", &declared, json!({}));
    let spec = json!({"key": null, "generate": {"secretName": "bot", "name": "Bot", "email": "bot@example.com"}});
    env.cluster.patch(&env.path(GPG, "bot"), &json!({"metadata": request, "spec": spec}));
    successor(&env, GPG, &declared.fingerprint);
    assert_eq!(env.gitlab.state().revoked, [declared.fingerprint]);
}

#[test]
fn a_revoked_key_is_not_put_back_by_a_resource_that_stood_by() {
    let (env, operator, first) = started(GPG, json!({}));
    env.apply(
        GPG,
        "twin",
        json!({"username": "alice", "interval": "1s", "key": env.secret_entry("bot", "public.asc")}),
    );
    env.reason(GPG, "twin", "Conflict");
    env.annotate(GPG, "bot", "revoke-requested-at", "now");
    let second = successor(&env, GPG, &first);
    assert_says(message(&env.reason(GPG, "twin", "InvalidKey")), "revoked through UserGPGKey/bot");
    env.assert_at_rest(&operator, 2);
    assert_eq!(env.fingerprints(), [second]);
    assert_eq!(env.mails(), 2);
}

#[test]
fn a_restore_without_status_does_not_forget_a_key_that_has_yet_to_be_revoked() {
    let (env, operator, first) = started(GPG, json!({}));
    env.gitlab
        .state()
        .inject(|request| request.line().ends_with("/revoke").then(|| Fault::Reply(Reply::message(500, "500"))));
    env.annotate(GPG, "bot", "revoke-requested-at", "now");
    env.reason(GPG, "bot", "DeleteFailed");
    drop(operator);
    env.cluster.patch(&format!("{}/status", env.path(GPG, "bot")), &json!({"status": null}));
    env.gitlab.state().heal();
    let _operator = env.start();
    let second = successor(&env, GPG, &first);
    assert_eq!(env.fingerprints(), [second]);
    assert_eq!(env.mails(), 2);
    assert_eq!(env.gitlab.state().revoked, [first]);
}

#[test]
fn an_edit_does_not_hide_that_a_removed_key_is_put_back() {
    let (env, _operator) = TestEnv::running();
    let key = TestKey::ssh();
    env.place("key", &key, json!({"interval": "1h"}));
    env.remove_in_gitlab(&key.fingerprint);
    env.edit(SSH, "key", json!({"title": "other"}));
    assert_says(&note_of(&env, "KeyRepaired"), "Someone removed");
}

#[test]
fn a_revocation_that_comes_with_the_deletion_is_honoured() {
    let (env, operator, first) = started(GPG, json!({}));
    drop(operator);
    env.annotate(GPG, "bot", "revoke-requested-at", "now");
    env.delete(GPG, "bot");
    let _operator = env.start();
    env.wait_gone(GPG, "bot");
    assert_eq!(env.gitlab.state().revoked, [first]);
}

#[test]
fn putting_a_removed_key_back_is_loud() {
    let (env, operator) = TestEnv::running();
    let key = TestKey::ssh();
    let series = r#"gitlabkeys_repairs_total{kind="UserSSHKey",cause="removed"}"#;
    env.place("key", &key, json!({}));
    generate(&env, GPG, json!({}));
    let generated = fingerprint(&env.ready(GPG, "bot"));
    assert_says(&operator.fetch("/metrics").1, &format!("{series} 0"));
    env.gitlab.state().inject(once(is_add, Fault::ReplyInstead(Reply::text(502, ""))));
    env.remove_in_gitlab(&key.fingerprint);
    assert_says(&note_of(&env, "KeyRepaired"), &format!("Someone removed {}", key.fingerprint));
    env.remove_in_gitlab(&generated);
    successor(&env, GPG, &generated);
    env.assert_at_rest(&operator, 2);
    assert_eq!([series, "cause=\"new_pair\""].map(|series| operator.metric(&[series])), [1.0, 1.0]);
}
