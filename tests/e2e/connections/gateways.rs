//! Firewalls, gates and proxies in front of GitLab, and replies that are not about the token or the key.

use base64::{Engine, engine::general_purpose::STANDARD};
use pgp::composed::{ArmorOptions, KeyType as Algorithm, SecretKeyParamsBuilder};

use crate::prelude::*;

#[test]
fn a_firewalls_reply_to_an_edit_is_retried_and_blames_nothing() {
    let (env, _operator) = TestEnv::running();
    let key = TestKey::ssh();
    env.place("key", &key, json!({}));
    let replies = [400, 401, 403, 429, 500].map(|status| Reply::text(status, "<html>Blocked</html>"));
    for (days, reply) in (20..).zip(replies.into_iter().chain([Reply::message(403, "Forbidden")])) {
        env.gitlab.state().inject(move |request| is_add(request).then(|| Fault::Reply(reply.clone())));
        env.edit(SSH, "key", json!({"expiresAt": in_days(days)}));
        let failed = env.reason(SSH, "key", "GitLabUnavailable");
        assert!(message(&failed).contains("gateway") && failed["status"]["refusedChange"].is_null(), "{failed}");
        env.gitlab.state().heal();
        env.ready(SSH, "key");
    }
    assert_eq!(env.mails(), 7);
}

#[test]
fn a_blocked_address_or_a_read_only_organization_is_no_verdict_on_the_token() {
    let (env, operator) = TestEnv::running();
    let key = TestKey::ssh();
    let before = env.place("key", &key, json!({}));
    env.gitlab.state().settings.address_is_blocked = true;
    operator.wait_for_passes(3);
    assert_eq!(env.get(SSH, "key").unwrap(), before);
    env.gitlab.state().settings = Settings { read_only_organization: true, ..Settings::default() };
    env.edit(SSH, "key", json!({"title": "new"}));
    env.wait_for(SSH, "key", |object| {
        has_reason(object, "GitLabUnavailable") && message(object).contains("schreibgeschützt")
    });
    env.gitlab.state().settings.read_only_organization = false;
    env.ready(SSH, "key");
}

#[test]
fn a_limit_on_one_read_route_holds_back_no_write() {
    let (env, _operator) = TestEnv::running();
    let key = TestKey::ssh();
    let slow = json!({"interval": "1h"});
    env.place("key", &key, slow.clone());
    let limited = Reply::message(429, json!({"error": "Too many"})).with("retry-after", 600);
    env.gitlab
        .state()
        .inject(move |request| request.line().starts_with("GET /users/3/").then(|| Fault::Reply(limited.clone())));
    env.declare("held", &TestKey::ssh(), json!({"username": "bob"}));
    env.reason(SSH, "held", "RateLimited");
    env.place("key", &key, merged(slow.clone(), json!({"title": "new"})));
    env.place("other", &TestKey::new(KeyType::Gpg), slow);
    assert_eq!(env.gitlab.state().log.iter().filter(|entry| entry.status == 429).count(), 1);
}

#[test]
fn a_gpg_key_is_called_taken_only_when_it_is() {
    let (env, _operator) = TestEnv::running();
    env.gitlab.state().user(ROOT).language = Language::German;
    let mut params = SecretKeyParamsBuilder::default();
    params
        .version(pgp::types::KeyVersion::V6)
        .key_type(Algorithm::Ed25519)
        .can_certify(true)
        .primary_user_id("<a@example.com>".into());
    let unreadable = params.build().unwrap().generate(rand::rngs::OsRng).unwrap().to_public_key();
    env.apply(GPG, "unreadable", json!({"key": unreadable.to_armored_string(ArmorOptions::default()).unwrap()}));
    assert_says(message(&env.reason(GPG, "unreadable", "Rejected")), "cannot read this key");

    let keyring = Keyring::with_key("ed25519", "never");
    let second = TestKey::new(KeyType::Gpg);
    let first = keyring.export();
    keyring.gpg(&["--import"], &second.public).ok();
    let block = env.gitlab.state().plant(ALICE, &keyring.export().public, "");
    assert_eq!(env.place("first", &first, json!({}))["status"]["keyID"], block.id);
    env.declare("bobs", &first, json!({"username": "bob"}));
    env.reason(GPG, "bobs", "KeyTaken");
    env.place("second", &second, json!({}));
    assert_eq!(env.mails(), 1);
}

#[test]
fn a_401_names_the_mistake_that_the_tokens_form_shows() {
    let (env, _operator) = TestEnv::running();
    for (token, cause) in
        [("glcbt-64_not-a-real-token".into(), "CI job token"), (STANDARD.encode(ROOT_TOKEN), "base64")]
    {
        env.set_secret("default", &[("token", token.as_bytes())]);
        env.wait_for(CONNECTION, "default", |object| {
            has_reason(object, "Unauthorized") && message(object).contains(cause)
        });
    }
}

#[test]
fn headers_open_a_gate_and_stay_secret() {
    let env = TestEnv::new();
    let key = TestKey::ssh();
    let password = "Basic Z2F0ZTpvcGVu";
    env.gitlab.state().inject(move |request| {
        let given = request.headers.get("authorization").map(|value| value.to_str().unwrap()).unwrap_or_default();
        let is_open = given == password && request.headers.get("x-team").is_some_and(|team| team == "keys");
        let echo = format!("{} is wrong", given.strip_prefix("Basic ").unwrap_or("it"));
        (!is_open).then(|| Fault::Reply(Reply::message(401, echo)))
    });
    let operator = Operator::spawn(&Login::to(env.cluster), |command| {
        command.args(["--namespace", &env.namespace]).env("RUST_LOG", "trace")
    });
    env.declare("key", &key, json!({"interval": "1h"}));
    assert_says(message(&env.reason(CONNECTION, "default", "GitLabUnavailable")), "gateway");
    env.set_secret("gate", &[("Authorization", b"Basic classified"), ("Sudo", b"classified")]);
    env.edit(CONNECTION, "default", json!({"headersSecretRef": {"name": "gate"}}));
    assert_says(message(&env.reason(CONNECTION, "default", "InvalidSpec")), "the header Sudo cannot be set");
    env.set_secret("gate", &[("Authorization", b"Basic classified")]);
    env.wait_for(CONNECTION, "default", |object| message(object).contains("[header] is wrong"));
    env.set_secret("gate", &[("Authorization", format!("{password}\n").as_bytes()), ("X-Team", &utf16(" keys\r\n"))]);
    env.ready(SSH, "key");
    assert_eq!(env.get("Secret", "gate").unwrap()["metadata"]["finalizers"], json!(["gitlabkeys.dev/in-use"]));
    let everything = format!("{}{}", operator.log(), json!(env.list("Event")));
    assert!(!everything.contains("classified") && !everything.contains(&password[6..]));

    let folder = scratch();
    std::fs::write(
        folder.path().join("headers"),
        format!("# The gate\r\nAuthorization: {password}\r\n\r\nx-team:keys"),
    )
    .unwrap();
    let mut export = program();
    export
        .args(["export", "--url", &env.gitlab.url, "--user", "alice", "--headers-file"])
        .arg(folder.path().join("headers"));
    assert_says(&run(export.env("GITLAB_TOKEN", ROOT_TOKEN), "").ok(), "kind: UserSSHKey");
}

#[test]
fn the_timeout_bounds_a_request_and_the_wait_for_an_unanswered_add() {
    let (env, _operator) = TestEnv::running();
    let key = TestKey::ssh();
    for (timeout, is_accepted) in [("2m", true), ("2m1s", false), ("0s", false), ("soon", false)] {
        let connection = manifest(
            CONNECTION,
            "trial",
            json!({"url": env.gitlab.url, "tokenSecretRef": {"name": "x"}, "timeout": timeout}),
        );
        let ran = [
            env.kubectl(&["apply", "--dry-run=server", "-f", "-"], &connection.to_string()),
            run(program().args(["validate", "-"]), connection.to_string()),
        ];
        assert!(
            ran.iter().all(
                |ran| (ran.code == Some(0)) == is_accepted && (is_accepted || ran.stderr.contains("from 1s to 2m"))
            ),
            "{ran:?}"
        );
    }
    env.edit(CONNECTION, "default", json!({"timeout": "1s"}));
    env.gitlab.state().inject(|request| request.is_list().then_some(Fault::Hang));
    env.ready(CONNECTION, "default");
    env.declare("key", &key, json!({}));
    assert_says(message(&env.reason(SSH, "key", "GitLabUnavailable")), "within 1 s");
    let export = run(program().args(["export", "--url", &env.gitlab.url, "--user", "alice", "--timeout", "2s"]), "");
    assert_says(&export.stderr, "within 2 s");

    env.edit(CONNECTION, "default", json!({"timeout": "16s"}));
    {
        let mut gitlab = env.gitlab.state();
        gitlab.heal();
        gitlab.inject(once(is_add, Fault::Late(Duration::from_secs(21))));
        gitlab.inject(|request| is_add(request).then(|| Fault::Reply(Reply::text(502, ""))));
    }
    env.wait_for(SSH, "key", |object| object["status"]["keys"][0]["openAdds"].is_array());
    env.remove(SSH, "key");
    assert_eq!(env.mails(), 1);
    assert_eq!(env.held(&key), None);
}

#[test]
fn a_socks_proxy_carries_whatever_no_proxy_does_not_exempt() {
    let port = |url: &str| url.rsplit(':').next().unwrap().parse::<u16>().unwrap();
    let files = OpenSsl::new();
    files.self_signed("server", "");
    for (exempts_gitlab, exempts_cluster) in [(false, false), (true, false), (false, true), (true, true)] {
        let env = TestEnv::bare(&SHARED);
        let socks = Socks::start();
        let gateway = files.gateway("server", "verify=0", &env.gitlab.url);
        let exempt =
            |is_exempt: bool, url: &str| if is_exempt { url.replace("https://", "") } else { "127.0.0.1:1".into() };
        let no_proxy = match exempts_gitlab && exempts_cluster {
            true => "other, *".into(),
            false => {
                format!("{},,{},", exempt(exempts_gitlab, &gateway.url), exempt(exempts_cluster, &env.cluster.server))
            }
        };
        env.set_secret("ca", &[("ca.crt", &files.read("server.crt"))]);
        env.connect("default", &gateway.url, ROOT_TOKEN, json!({"caSecretRef": {"name": "ca"}}));
        let _operator = Operator::spawn(&Login::to(env.cluster), |command| {
            command.args(["--namespace", &env.namespace]).env("HTTPS_PROXY", &socks.url).env("NO_PROXY", &no_proxy)
        });
        env.place("key", &TestKey::ssh(), json!({}));
        let is_direct = |url| !socks.ports.lock().contains(&port(url));
        assert_eq!(is_direct(&gateway.url), exempts_gitlab, "{no_proxy}");
        assert_eq!(is_direct(&env.cluster.server), exempts_cluster, "{no_proxy}");
    }
}

#[test]
fn every_write_passes_a_load_balancer_that_demands_a_length() {
    let (env, _operator) = TestEnv::running();
    env.gitlab.state().inject(|request| {
        let is_refused = request.is_write() && !request.headers.contains_key("content-length");
        is_refused.then(|| Fault::Reply(Reply::text(411, "<html>Length Required</html>")))
    });
    env.place("key", &TestKey::new(KeyType::Gpg), json!({"deletionPolicy": "Revoke"}));
    env.remove(GPG, "key");
    env.place("key", &TestKey::ssh(), json!({}));
    env.remove(SSH, "key");
    assert_eq!(env.writes(), ["POST 201", "POST 202", "POST 201", "DELETE 204"]);
    for entry in &env.gitlab.state().log {
        assert_eq!(entry.request.headers["cache-control"], "no-cache");
        assert_eq!(entry.request.headers["accept-encoding"], "identity");
    }
}

#[test]
fn a_denied_gpg_key_that_a_gateway_shields_is_reported_and_then_deleted() {
    let (env, operator) = TestEnv::running();
    let key = TestKey::new(KeyType::Gpg);
    env.place("key", &key, json!({}));
    let refusal = || Fault::Reply(Reply::text(405, "<html>Not Allowed</html>"));
    env.gitlab.state().inject(move |request| request.is_write().then(refusal));
    env.edit(CONNECTION, "default", json!({"deniedFingerprints": [key.fingerprint]}));
    env.wait_for(GPG, "key", |object| {
        has_reason(object, "DeleteFailed") && message(object).contains("proxy probably refuses this method")
    });
    wait_until("the series", || operator.metric(&["gitlabkeys_not_ready", "DeleteFailed"]) == 1.0);
    {
        let mut gitlab = env.gitlab.state();
        gitlab.heal();
        gitlab.inject(move |request| request.path.ends_with("/revoke").then(refusal));
    }
    env.reason(GPG, "key", "KeyDenied");
    env.wait_for_event("NotRevoked");
    assert_eq!(env.held(&key), None);
}

#[test]
fn a_proxy_that_decodes_a_slash_is_named() {
    let (env, _) = super::service_accounts::with_service_account();
    let no_route = || Fault::Reply(Reply::error(404, "404 Not Found"));
    env.gitlab.state().inject(move |request| request.path.contains("%2F").then(no_route));
    let _operator = env.start();
    assert_says(message(&env.reason(CONNECTION, "default", "Forbidden")), "decoded or refused the %2F");
}

#[test]
fn a_command_names_the_cause_of_a_refusal() {
    let gitlab = Simulator::start();
    let export = || {
        let mut command = program();
        command.args(["export", "--url", &gitlab.url]).env("GITLAB_TOKEN", ALICE_TOKEN);
        command
    };
    gitlab.state().token(ALICE_TOKEN).scopes = vec!["read_repository"];
    assert_says(&run(&mut export(), "").stderr, "needs the read_api scope");
    gitlab.state().user(ALICE).is_blocked = true;
    assert_says(&run(&mut export(), "").stderr, "owner is blocked or banned");

    gitlab.state().inject(|_| Some(Fault::Reply(Reply::text(200, "packed").with("content-encoding", "gzip"))));
    assert_says(&run(&mut export(), "").stderr, "honour Accept-Encoding");

    let proxy = Simulator::start();
    proxy.state().inject(|_| Some(Fault::Cut { does_work: false, then: Box::new(|| {}) }));
    let through_proxy = run(export().env("HTTP_PROXY", &proxy.url).env("NO_PROXY", "other.test"), "");
    assert_says(&through_proxy.stderr, "went to the proxy");
}
