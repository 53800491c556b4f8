//! A connection's deny list.

use crate::connections::grants::{CLUSTER_CONNECTION, Lender};
use crate::generated::{fingerprint, generate, started, successor};
use crate::prelude::*;

fn deny(env: &TestEnv, fingerprints: &[&str]) {
    env.edit(CONNECTION, "default", json!({"deniedFingerprints": fingerprints}));
}

fn removal_of(kind: &str) -> &'static str {
    if kind == GPG { "POST 202" } else { "DELETE 204" }
}

#[track_caller]
fn wait_until_gone(env: &TestEnv, fingerprint: &str) {
    wait_until("the denied key to go", || env.gitlab.state().key(fingerprint).is_none());
}

/// With this interval, only a wake-up can make the resource act.
fn rarely_checked(extra: Value) -> Value {
    merged(json!({"interval": "1h"}), extra)
}

#[test]
fn a_denied_key_goes_and_stays_out_until_it_is_taken_off_the_list() {
    for key_type in BOTH {
        let (env, operator) = TestEnv::running();
        let key = TestKey::new(key_type);
        let kind = key.kind();
        let lenient = json!({"driftPolicy": "Report", "deletionPolicy": "Orphan"});
        env.place("key", &key, lenient.clone());
        deny(&env, &[&key.fingerprint]);
        let denied = env.reason(kind, "key", "KeyDenied");
        assert_says(message(&denied), &format!("GitLabConnection/default denies the key {}", key.fingerprint));
        assert_eq!(condition(&denied, "Stalled")["status"], "True");
        assert!(denied["status"]["keyID"].is_null() && denied["status"]["keys"].is_null());
        env.wait_for_event("DeniedKeyRemoved");
        env.assert_at_rest(&operator, 2);
        assert_eq!(env.writes(), ["POST 201", removal_of(kind)]);

        env.gitlab.state().plant(ALICE, &key.public, "by hand");
        wait_until_gone(&env, &key.fingerprint);
        env.remove(kind, "key");
        env.declare("key", &key, rarely_checked(lenient));
        env.reason(kind, "key", "KeyDenied");
        assert_eq!(env.writes(), ["POST 201", removal_of(kind), removal_of(kind)]);
        assert_eq!(env.mails(), 1);

        deny(&env, &[]);
        env.ready(kind, "key");
        assert!(env.held(&key).is_some() && env.mails() == 2);
    }
}

#[test]
fn a_denied_key_is_not_adopted_and_a_sound_one_makes_the_resource_ready() {
    let (env, _operator) = TestEnv::running();
    let stolen = TestKey::ssh();
    env.gitlab.state().plant(ALICE, &stolen.public, "laptop");
    deny(&env, &[&stolen.fingerprint]);
    env.ready(CONNECTION, "default");
    env.declare("key", &stolen, rarely_checked(json!({})));
    env.reason(SSH, "key", "KeyDenied");
    let sound = TestKey::ssh();
    env.place("key", &sound, json!({}));
    assert_eq!(env.writes(), ["DELETE 204", "POST 201"]);
    assert_eq!(env.fingerprints(), [sound.fingerprint]);
    assert_eq!(env.count_events("KeyAdopted"), 0);
}

#[test]
fn no_state_of_its_resource_keeps_a_denied_key_live() {
    let (env, _operator) = TestEnv::running();
    let names = ["suspended", "sourceless", "refused", "doubled"];
    let keys = names.map(|_| TestKey::ssh());
    for (name, key) in names.iter().zip(&keys) {
        env.place(name, key, rarely_checked(json!({})));
    }
    env.edit(SSH, "suspended", json!({"suspend": true}));
    env.edit(SSH, "sourceless", json!({"key": null, "keyFrom": {"secretKeyRef": {"name": "missing", "key": "a"}}}));
    env.reason(SSH, "sourceless", "SourceNotFound");
    let taken = TestKey::ssh();
    env.gitlab.state().plant(BOB, &taken.public, "bob's");
    env.edit(SSH, "refused", json!({"key": taken.public}));
    env.reason(SSH, "refused", "KeyTaken");
    env.declare("standby", &keys[3], rarely_checked(json!({})));
    env.reason(SSH, "standby", "Conflict");

    deny(&env, &keys.each_ref().map(|key| key.fingerprint.as_str()));
    for name in ["suspended", "doubled", "standby"] {
        env.reason(SSH, name, "KeyDenied");
    }
    wait_until("every denied key to go", || env.fingerprints() == [taken.fingerprint.as_str()]);
    assert_eq!(env.mails(), 4);

    // A suspended resource goes on removing its denied key, and does not add a sound one.
    env.gitlab.state().plant(ALICE, &keys[0].public, "by hand");
    env.check_now(SSH, "suspended");
    assert!(env.held(&keys[0]).is_none());
    env.edit(SSH, "suspended", json!({"key": TestKey::ssh().public}));
    env.wait_for(SSH, "suspended", |object| object["status"]["observedGeneration"] == object["metadata"]["generation"]);
    assert_eq!(env.mails(), 4);
}

#[test]
fn a_resource_that_has_always_been_suspended_removes_the_denied_key_that_it_declares() {
    let (env, _operator) = TestEnv::running();
    let key = TestKey::ssh();
    env.gitlab.state().plant(ALICE, &key.public, "laptop");
    env.set_secret("source", &[("key", key.public.as_bytes())]);
    let source = json!({"secretKeyRef": {"name": "source", "key": "key"}});
    env.declare("key", &key, json!({"key": null, "keyFrom": source, "suspend": true}));
    env.reason(SSH, "key", "Suspended");
    deny(&env, &[&key.fingerprint]);
    env.reason(SSH, "key", "KeyDenied");
    assert_eq!(env.writes(), ["DELETE 204"]);
}

#[test]
fn a_failed_removal_is_reported_and_orphaning_does_not_end_it() {
    let (env, _operator) = TestEnv::running();
    let key = TestKey::ssh();
    env.place("key", &key, json!({"deletionPolicy": "Orphan"}));
    let outage = || Fault::Reply(Reply::message(503, "503 Service Unavailable"));
    env.gitlab.state().inject(move |request| is_removal(request).then(outage));
    deny(&env, &[&key.fingerprint]);
    assert_says(message(&env.reason(SSH, "key", "DeleteFailed")), "The connection denies it");
    env.delete(SSH, "key");
    env.reason(SSH, "key", "DeleteFailed");
    env.gitlab.state().heal();
    env.wait_gone(SSH, "key");
    assert!(env.held(&key).is_none());
}

#[test]
fn an_edit_of_the_list_costs_other_resources_nothing_and_needs_no_room_for_drift_checks() {
    let (env, operator) = TestEnv::running();
    env.edit(CONNECTION, "default", json!({"userReadsPerMinute": 12}));
    env.gitlab.state().reset_read_limit(12);
    let stolen = TestKey::ssh();
    env.place("stolen", &stolen, rarely_checked(json!({})));
    for n in 0..20 {
        env.declare(&format!("other-{n}"), &TestKey::ssh(), rarely_checked(json!({})));
    }
    env.wait_all(SSH, 21, "Synced");
    env.place("busy", &TestKey::ssh(), json!({"username": "bob"}));
    wait_until("drift checks to use up their share", || operator.metric(&["rate_limited_seconds_total"]) > 0.0);
    env.edit(SSH, "busy", json!({"suspend": true}));
    env.wait_for(SSH, "busy", |object| object["status"]["observedGeneration"] == 2);

    let passes = operator.key_passes();
    let cluster_writes = || {
        env.cluster
            .audit
            .find(|entry| entry.namespace == env.namespace && entry.resource == "usersshkeys" && entry.is_write())
            .len()
    };
    let writes_before = cluster_writes();
    env.gitlab.state().log.clear();
    deny(&env, &[&stolen.fingerprint, &TestKey::ssh().fingerprint]);
    env.reason(SSH, "stolen", "KeyDenied");
    env.ready(CONNECTION, "default");
    let methods: Vec<String> = env.gitlab.state().log.iter().map(|entry| entry.request.method.to_string()).collect();
    assert_eq!(methods, ["GET", "DELETE", "GET"]);
    assert!(operator.key_passes() <= passes + 2, "{} passes", operator.key_passes() - passes);
    assert!(cluster_writes() <= writes_before + 3, "{} writes", cluster_writes() - writes_before);
}

#[test]
fn a_key_that_is_denied_while_its_add_is_under_way_goes_again() {
    let (env, _operator) = TestEnv::running();
    let keyring = Keyring::with_key("ed25519", "never");
    let key = keyring.edit("--quick-add-key", &["ed25519", "sign", "never"]);
    let subkey = env.gitlab.state().plant(ALICE, &key.public, "").subkeys.remove(0);
    env.gitlab.state().remove(&key.fingerprint);
    env.gitlab.state().inject(once(is_add, Fault::Slow(Duration::from_secs(2))));
    env.declare("key", &key, rarely_checked(json!({})));
    env.wait_for(GPG, "key", |object| object["status"]["keys"][0]["openAdds"].is_array());
    deny(&env, &[&subkey.fingerprint]);
    env.reason(GPG, "key", "KeyDenied");
    assert_eq!(env.writes(), ["POST 201", "POST 202"]);
}

#[test]
fn a_denied_subkey_revokes_its_key_until_the_owner_leaves_it_out() {
    let (env, _operator) = TestEnv::running();
    let keyring = Keyring::with_key("ed25519", "never");
    let without_subkey = keyring.export();
    let key = keyring.edit("--quick-add-key", &["ed25519", "sign", "never"]);
    env.place("key", &key, rarely_checked(json!({})));
    let subkey = env.held(&key).unwrap().subkeys.remove(0).fingerprint;
    let honest = env.gitlab.state().push_commit(ALICE, &key.fingerprint, "test@example.com");
    let forged = env.gitlab.state().push_commit(ALICE, &subkey, "test@example.com");
    let is_verified = |commit: usize| env.gitlab.state().commits[commit].is_verified;

    deny(&env, &[&subkey.to_lowercase()]);
    assert_says(message(&env.reason(GPG, "key", "KeyDenied")), &format!("{subkey}, a subkey of {}", key.fingerprint));
    assert!(!is_verified(honest) && !is_verified(forged));
    env.place("key", &without_subkey, json!({}));
    assert!(is_verified(honest) && !is_verified(forged));

    // An outdated manifest cannot bring the subkey back, and costs the sound key nothing.
    env.declare("key", &key, json!({}));
    env.reason(GPG, "key", "KeyDenied");
    assert_eq!(env.writes(), ["POST 201", "POST 202", "POST 201"]);
}

#[test]
fn a_denied_gpg_key_is_deleted_with_a_warning_if_the_token_may_not_revoke() {
    let env = TestEnv::bare(&SHARED).connected(ALICE_TOKEN);
    env.gitlab.state().token(ALICE_TOKEN).is_fine_grained = true;
    let _operator = env.start();
    let key = TestKey::new(KeyType::Gpg);
    env.place("key", &key, json!({"username": null}));
    env.gitlab.state().log.clear();
    deny(&env, &[&key.fingerprint]);
    env.reason(GPG, "key", "KeyDenied");
    env.wait_for_event("NotRevoked");
    assert_eq!(env.writes(), ["POST 403", "DELETE 204"]);
    assert_eq!(env.count_events("KeyRevoked"), 0);
}

#[test]
fn a_denied_generated_key_is_replaced_and_a_restored_secret_does_not_bring_it_back() {
    for kind in [SSH, GPG] {
        let (env, operator, first) = started(kind, json!({}));
        let backup = env.get("Secret", "bot").unwrap();
        let text = env.gitlab.state().key(&first).unwrap().text;
        deny(&env, &[&first]);
        let second = successor(&env, kind, &first);
        env.assert_at_rest(&operator, 2);
        assert_eq!(env.writes(), ["POST 201", removal_of(kind), "POST 201"]);
        assert_ne!(env.get("Secret", "bot").unwrap()["data"], backup["data"]);

        env.gitlab.state().plant(ALICE, &text, "by hand");
        wait_until_gone(&env, &first);
        env.cluster.patch(&env.path("Secret", "bot"), &json!({"data": backup["data"]}));
        let third = successor(&env, kind, &second);
        assert_ne!(third, first);
        wait_until("only the new key to be left", || env.fingerprints() == [third.as_str()]);
        assert_eq!(env.mails(), 3);
    }
}

#[test]
fn a_denied_key_has_no_overlap_and_its_successor_stays() {
    let (env, operator, first) = started(SSH, json!({}));
    env.annotate(SSH, "bot", "rotate-requested-at", "now");
    let second = successor(&env, SSH, &first);
    deny(&env, &[&first]);
    wait_until_gone(&env, &first);
    env.assert_at_rest(&operator, 2);
    assert_eq!(fingerprint(&env.ready(SSH, "bot")), second);
    assert_eq!(env.writes(), ["POST 201", "POST 201", "DELETE 204"]);
}

#[test]
fn a_denied_key_in_a_secret_that_is_taken_over_goes_first() {
    let (env, _operator) = TestEnv::running();
    let stolen = TestKey::ssh();
    env.gitlab.state().plant(ALICE, &stolen.public, "flux");
    env.set_secret("bot", &[("identity", stolen.private.as_bytes())]);
    env.annotate("Secret", "bot", "generated-for", "UserSSHKey/bot");
    deny(&env, &[&stolen.fingerprint]);
    env.ready(CONNECTION, "default");
    generate(&env, SSH, json!({"format": "Flux"}));
    let new = successor(&env, SSH, &stolen.fingerprint);
    assert_eq!(ssh_fingerprint(&env.secret_entry("bot", "identity.pub").unwrap()), new);
    assert_eq!(env.writes(), ["DELETE 204", "POST 201"]);
}

#[test]
fn a_suspended_resource_loses_its_denied_generated_key_and_gets_the_next_when_it_resumes() {
    let (env, operator, first) = started(SSH, json!({}));
    env.edit(SSH, "bot", json!({"suspend": true}));
    env.wait_for(SSH, "bot", |object| object["status"]["observedGeneration"] == 2);
    deny(&env, &[&first]);
    assert_says(message(&env.reason(SSH, "bot", "KeyDenied")), "while suspend is true");
    env.assert_at_rest(&operator, 2);
    assert_eq!(env.writes(), ["POST 201", "DELETE 204"]);
    env.edit(SSH, "bot", json!({"suspend": false}));
    let second = successor(&env, SSH, &first);
    assert_eq!(env.fingerprints(), [second]);
}

#[test]
fn a_denial_gives_a_namespace_no_way_to_an_account_that_it_is_not_granted() {
    let lender = Lender::new();
    let team = lender.home.neighbour();
    let granted = TestKey::ssh();
    let other = TestKey::ssh();
    team.gitlab.state().plant(BOB, &other.public, "bob's");
    lender.grant(json!([{"namespaces": [team.namespace], "usernames": ["alice"]}]));
    lender.declare(&team, "granted", &granted, json!({"username": "alice"}));
    team.ready(SSH, "granted");
    let list = json!({"deniedFingerprints": [granted.fingerprint, other.fingerprint]});
    lender.home.edit(CLUSTER_CONNECTION, &lender.home.namespace, list);
    team.reason(SSH, "granted", "KeyDenied");
    lender.declare(&team, "other", &other, json!({"username": "bob"}));
    team.reason(SSH, "other", "NotGranted");
    assert_eq!(team.fingerprints(), [other.fingerprint]);
}

#[test]
fn a_suspended_replacement_that_arrives_before_the_denial_still_has_the_stolen_key_revoked() {
    let (env, _operator) = TestEnv::running();
    let [stolen, new] = [(); 2].map(|()| TestKey::new(KeyType::Gpg));
    env.place("key", &stolen, json!({}));
    env.declare("key", &new, json!({"suspend": true}));
    env.wait_for(GPG, "key", |key| key["status"]["observedGeneration"] == key["metadata"]["generation"]);
    deny(&env, &[&stolen.fingerprint]);
    env.wait_for_event("DeniedKeyRemoved");
    env.place("key", &new, json!({}));
    assert_eq!(env.writes(), ["POST 201", "POST 202", "POST 201"]);
}
