//! What a generated Secret holds beside the key, under which names, and whom a generated GPG key names.

use std::process::Command;

use crate::generated::{fingerprint, generate, started, successor};
use crate::prelude::*;

fn host_key(host: &str) -> String {
    format!("{host} {}\n", TestKey::ssh().public)
}

#[test]
fn known_hosts_comes_from_the_template_then_from_others_then_from_the_connection() {
    let (env, operator, first) = started(SSH, json!({"format": "Flux"}));
    let becomes = |text: &str| {
        wait_until(text, || env.secret_entry("bot", "known_hosts").unwrap_or_default() == text);
        env.check_now(SSH, "bot");
        assert_eq!(env.secret_entry("bot", "known_hosts").unwrap_or_default(), text);
    };
    let by_hand = |patch: Value| env.cluster.patch(&env.path("Secret", "bot"), &patch);
    let [one, two, theirs, template] = ["one", "two", "theirs", "template"].map(host_key);
    assert_says(message(&env.ready(SSH, "bot")), "no known_hosts, which Flux and ssh need");
    env.wait_for_event("KeyWarning");

    for text in [&one, &two] {
        env.edit(CONNECTION, "default", json!({"knownHosts": text}));
        becomes(text);
    }
    assert!(!message(&env.ready(SSH, "bot")).contains("known_hosts"));
    env.edit(CONNECTION, "default", json!({"knownHosts": "two ssh-ed25519 AAAA..."}));
    env.wait_for(SSH, "bot", |object| message(object).contains("knownHosts is not used, because line 1"));
    becomes(&two);
    env.edit(CONNECTION, "default", json!({"knownHosts": null}));
    becomes("");

    env.edit(CONNECTION, "default", json!({"knownHosts": one}));
    becomes(&one);
    by_hand(json!({"stringData": {"known_hosts": theirs}}));
    env.annotate(SSH, "bot", "rotate-requested-at", "now");
    successor(&env, SSH, &first);
    becomes(&theirs);
    by_hand(json!({"data": {"known_hosts": null}}));
    becomes(&one);
    generate(&env, SSH, json!({"format": "Flux", "secretTemplate": {"stringData": {"known_hosts": template}}}));
    becomes(&template);
    generate(&env, SSH, json!({"format": "Flux"}));
    becomes(&one);
    env.assert_at_rest(&operator, 2);
    assert_eq!(env.mails(), 2);
}

#[test]
fn the_default_secret_has_host_keys_only_on_request_and_keeps_its_key() {
    let env = TestEnv::new();
    let sshd = Sshd::serving(&env);
    env.edit(CONNECTION, "default", json!({"knownHosts": sshd.known_hosts()}));
    let operator = env.start();
    let secret_with = |fields: Value| {
        generate(&env, SSH, fields);
        env.ready(SSH, "bot");
        env.get("Secret", "bot").unwrap()
    };
    let plain = secret_with(json!({}));
    assert!(plain["data"]["known_hosts"].is_null());

    let with_host_keys = secret_with(json!({"includeKnownHosts": true}));
    for path in ["/type", "/metadata/uid", "/data/ssh-privatekey"] {
        assert_eq!(with_host_keys.pointer(path), plain.pointer(path));
    }
    let private = env.secret_entry("bot", "ssh-privatekey").unwrap();
    sshd.ls_remote_trusting(&private, &env.secret_entry("bot", "known_hosts").unwrap()).ok();
    assert_says(&sshd.ls_remote_trusting(&private, "").stderr, "Host key verification failed");
    env.assert_at_rest(&operator, 2);

    assert_eq!(secret_with(json!({"includeKnownHosts": false}))["data"], plain["data"]);
    assert_eq!(env.writes(), ["POST 201"]);
    generate(&env, SSH, json!({"includeKnownHosts": true, "format": "ArgoCD"}));
    assert_says(message(&env.reason(SSH, "bot", "InvalidSpec")), "argocd-ssh-known-hosts-cm");
}

#[test]
fn a_secret_that_its_consumer_would_refuse_draws_a_warning() {
    let (env, _operator, _) = started(SSH, json!({"format": "ArgoCD"}));
    assert_says(message(&env.ready(SSH, "bot")), "the Secret has no url");
    env.wait_for_event("KeyWarning");

    let https = json!({"url": "https://gitlab.example.com/platform"});
    generate(&env, SSH, json!({"format": "ArgoCD", "secretTemplate": {"stringData": https}}));
    assert_says(message(&env.ready(SSH, "bot")), "only for an SSH address");

    let key = |format: &str, data: Value| {
        let generate = json!({"secretName": "bot", "format": format, "secretTemplate": {"stringData": data}});
        manifest(SSH, "bot", json!({"generate": generate}))
    };
    let connection = |spec| manifest(CONNECTION, "default", merged(json!({"tokenSecretRef": {"name": "a"}}), spec));
    let flux = key("Flux", json!({}));
    let own = json!({"url": "https://gitlab.example.com"});
    let with_hosts = |text: &str| connection(merged(own.clone(), json!({"knownHosts": text})));
    let folded = (host_key("a") + &host_key("a")).replace('\n', " ");
    for (manifests, words) in [
        (vec![key("ArgoCD", json!({}))], "the Secret has no url"),
        (vec![key("ArgoCD", https)], "Argo CD uses an SSH key only for an SSH address"),
        (vec![key("ArgoCD", json!({"url": "git@example.com:"}))], "0 errors, 0 warnings"),
        (vec![flux.clone()], "include the connection among the inputs"),
        (vec![flux.clone(), connection(own.clone())], "the Secret has no known_hosts"),
        (vec![flux.clone(), connection(json!({}))], "0 errors, 0 warnings"),
        (vec![flux.clone(), with_hosts(&host_key("a"))], "0 errors, 0 warnings"),
        (vec![with_hosts(&format!("# A comment {folded}"))], "spec.knownHosts: line 1 has several host keys"),
        (vec![key("Flux", json!({"known_hosts": folded}))], "takes | in place of >"),
        (vec![with_hosts("a b c")], "spec.knownHosts: line 1 is not a host key"),
        (vec![key("Flux", json!({"known_hosts": "a ssh-ed25519 AAAA..."}))], "the Secret's known_hosts will not work"),
    ] {
        assert_says(&run(program().args(["validate", "-"]), documents(&manifests)).stderr, words);
    }
}

#[test]
fn entries_and_encoding_change_the_secret_and_keep_the_key() {
    let (env, operator) = TestEnv::running();
    for algorithm in ["ed25519", "ecdsa", "rsa"] {
        generate(&env, SSH, json!({"algorithm": algorithm, "overlap": "0s"}));
        let first = fingerprint(&env.ready(SSH, "bot"));
        let entries = json!({"privateKey": "id", "publicKey": "id.pub"});
        generate(&env, SSH, json!({"algorithm": algorithm, "encoding": "PKCS8", "entries": entries}));
        assert_eq!(fingerprint(&env.ready(SSH, "bot")), first);
        let secret = env.get("Secret", "bot").unwrap();
        let private = env.secret_entry("bot", "id").unwrap();
        assert!(secret["data"].as_object().unwrap().keys().eq(["id", "id.pub"]) && secret["type"] == "Opaque");
        assert_eq!(run(Command::new("openssl").arg("pkey"), &private).ok(), private);
        env.assert_at_rest(&operator, 1);

        generate(&env, SSH, json!({"algorithm": algorithm}));
        assert_eq!(fingerprint(&env.ready(SSH, "bot")), first);
        let private = env.secret_entry("bot", "ssh-privatekey").unwrap();
        assert!(private.contains("OPENSSH") && ssh_fingerprint(&ssh_public_half(&private)) == first);
    }
    generate(&env, GPG, json!({"secretName": "gpg", "format": "Flux", "entries": {"publicKey": "public"}}));
    env.ready(GPG, "bot");
    assert!(env.get("Secret", "gpg").unwrap()["data"].as_object().unwrap().keys().eq(["git.asc", "public"]));
    assert_eq!(env.mails(), 4);

    for (entries, words) in [
        (json!({"privateKey": "identity.pub"}), "entries of different names"),
        (json!({"publicKey": "known_hosts"}), "needs the entry known_hosts"),
        (json!({"privateKey": ".."}), "may not be '.'"),
    ] {
        generate(&env, SSH, json!({"format": "Flux", "entries": entries}));
        assert_says(message(&env.reason(SSH, "bot", "InvalidSpec")), words);
    }
}

#[test]
fn a_gpg_key_takes_the_accounts_name_and_address_and_does_not_follow_them() {
    let from_profile = json!({"name": null, "email": null});
    let (env, operator, first) = started(GPG, from_profile.clone());
    assert_eq!(env.ready(GPG, "bot")["status"]["emails"], json!(["alice@example.com"]));
    env.gitlab.state().user(ALICE).email = "new@example.com".into();
    env.gitlab.state().user(ALICE).name = "A <new> name".into();
    drop(operator);
    let operator = env.start();
    env.assert_at_rest(&operator, 2);
    generate(&env, GPG, json!({"name": null, "email": "alice@example.com"}));
    assert_eq!(fingerprint(&env.ready(GPG, "bot")), first);
    assert_eq!(env.count_events("UnverifiedAddress"), 0);

    generate(&env, GPG, from_profile);
    env.annotate(GPG, "bot", "rotate-requested-at", "now");
    successor(&env, GPG, &first);
    let keyring = Keyring::empty();
    keyring.gpg(&["--import"], &env.secret_entry("bot", "public.asc").unwrap()).ok();
    assert_eq!(keyring.listed("uid", 9), "A new name <new@example.com>");
}

#[test]
fn a_token_that_cannot_read_the_address_needs_it_in_the_spec() {
    let env = TestEnv::bare(&SHARED).connected(ALICE_TOKEN);
    env.gitlab.state().token(ALICE_TOKEN).is_fine_grained = true;
    let _operator = env.start();
    env.apply(GPG, "bot", json!({"generate": {"secretName": "bot", "name": "Bot"}}));
    assert_says(message(&env.reason(GPG, "bot", "InvalidSpec")), "spec.generate.email is not set");
    env.edit(GPG, "bot", json!({"generate": {"email": "bot@example.com"}}));
    env.ready(GPG, "bot");
    assert_eq!(env.mails(), 1);
    assert_eq!(env.count_events("UnverifiedAddress"), 0);
}

#[test]
fn a_gpg_key_with_no_verified_address_is_warned_of_at_no_cost_per_interval() {
    for token in [ROOT_TOKEN, ALICE_TOKEN] {
        let env = TestEnv::bare(&SHARED).connected(token);
        env.gitlab.state().user(ALICE).other_emails =
            vec![("test@example.com".into(), false), ("Bot@example.com".into(), true)];
        let operator = env.start();
        for email in ["bot@example.com", "2-alice@users.noreply.gitlab.example.com"] {
            generate(&env, GPG, json!({"email": email}));
            env.ready(GPG, "bot");
        }
        env.place("key", &TestKey::new(KeyType::Gpg), json!({}));
        env.wait_for_event("UnverifiedAddress");
        env.assert_at_rest(&operator, 4);
        drop(operator);
        env.start().wait_for_passes(4);
        let reads = env.requests().into_iter().filter(|line| line.ends_with("/emails")).count();
        assert!(reads <= 2 && env.count_events("UnverifiedAddress") == 1, "{reads} reads");
    }
}
