//! Tokens, addresses, certificates and proxies.

mod gateways;
pub mod grants;
pub mod service_accounts;
mod tls;

use crate::prelude::*;

#[test]
fn resources_may_come_in_any_order_and_a_new_token_is_picked_up_by_watch() {
    let env = TestEnv::bare(&SHARED);
    let key = TestKey::ssh();
    let _operator = env.start();
    env.gitlab.state().settings.sub_path = "/a/gitlab".into();
    env.gitlab.state().token(ALICE_TOKEN).expires_on = Some("2099-01-01".into());
    env.declare("key", &key, json!({"interval": "1h"}));
    assert_says(message(&env.reason(SSH, "key", "ConnectionNotReady")), "GitLabConnection/default does not exist");
    let url = format!("{}/a/gitlab/", env.gitlab.url);
    env.apply(CONNECTION, "default", json!({"url": url, "tokenSecretRef": {"name": "gitlab", "key": "pat"}}));
    env.reason(CONNECTION, "default", "SourceNotFound");

    env.set_secret("gitlab", &[("pat", b"wrong")]);
    env.reason(CONNECTION, "default", "Unauthorized");
    env.reason(SSH, "key", "Unauthorized");
    env.set_secret("gitlab", &[("pat", &utf16(&format!(" {ALICE_TOKEN}\r\n")))]);
    env.ready(SSH, "key");
    let status = &env.ready(CONNECTION, "default")["status"];
    assert_eq!(
        [&status["username"], &status["version"], &status["tokenExpiresAt"]],
        ["alice", "19.2.0", "2099-01-01T00:00:00Z"]
    );

    env.gitlab.state().token(ALICE_TOKEN).is_revoked = true;
    assert!(has_reason(&env.check_now(SSH, "key"), "Unauthorized"));
    env.reason(CONNECTION, "default", "Unauthorized");
    env.gitlab.state().token(ALICE_TOKEN).is_revoked = false;
    assert!(has_reason(&env.check_now(CONNECTION, "default"), "Synced"));
    env.ready(SSH, "key");
}

#[test]
fn a_private_ca_and_a_client_certificate_are_used_and_watched() {
    let env = TestEnv::bare(&SHARED);
    let authority = Authority::new();
    let https = env.gitlab.also(Some(authority.server(true)));
    let _operator = env.start();
    env.set_secret("ca", &[("ca.crt", b"not a certificate")]);
    env.connect("default", &https.url, ROOT_TOKEN, json!({"caSecretRef": {"name": "ca"}}));
    env.declare("key", &TestKey::ssh(), json!({"interval": "1h"}));
    assert_says(message(&env.reason(CONNECTION, "default", "InvalidSpec")), "not a PEM certificate");
    env.set_secret("ca", &[("ca.crt", Authority::new().pem().as_bytes())]);
    assert_says(message(&env.reason(CONNECTION, "default", "GitLabUnavailable")), "UnknownIssuer");
    env.set_secret("ca", &[("ca.crt", authority.pem().as_bytes())]);
    env.wait_for(CONNECTION, "default", |object| !message(object).contains("UnknownIssuer"));
    assert!(env.requests().is_empty());

    let (certificate, key) = authority.issue();
    env.set_secret("mtls", &[("tls.crt", certificate.pem().as_bytes()), ("tls.key", key.serialize_pem().as_bytes())]);
    env.edit(CONNECTION, "default", json!({"clientCertSecretRef": {"name": "mtls"}}));
    env.ready(SSH, "key");
    for secret in ["ca", "mtls"] {
        assert_eq!(env.get("Secret", secret).unwrap()["metadata"]["finalizers"], json!(["gitlabkeys.dev/in-use"]));
    }
}

#[test]
fn https_proxy_and_no_proxy_are_honoured() {
    let authority = Authority::new();
    for is_exempt in [false, true] {
        let env = TestEnv::bare(&SHARED);
        let proxy = Simulator::start();
        let cluster = Proxy::to(&SHARED);
        let https = env.gitlab.also(Some(authority.server(false)));
        env.set_secret("ca", &[("ca.crt", authority.pem().as_bytes())]);
        // The cluster is reached as localhost, so that NO_PROXY can exempt it without exempting GitLab.
        let login = Login { server: cluster.login.server.replace("127.0.0.1", "localhost"), ..cluster.login.clone() };
        let exempt = if is_exempt { "localhost,127.0.0.1" } else { "localhost" };
        env.connect("default", &https.url, ROOT_TOKEN, json!({"caSecretRef": {"name": "ca"}}));
        let _operator = Operator::spawn(&login, |command| {
            command.args(["--namespace", &env.namespace]).env("HTTPS_PROXY", &proxy.url).env("NO_PROXY", exempt)
        });
        env.reason(CONNECTION, "default", if is_exempt { "Synced" } else { "GitLabUnavailable" });
        assert_eq!(proxy.state().log.iter().any(|entry| entry.request.method == "CONNECT"), !is_exempt);
        assert_eq!(env.requests().is_empty(), !is_exempt);
    }
}

#[test]
fn allowed_urls_compares_parts_and_not_prefixes() {
    let env = TestEnv::bare(&SHARED);
    let other = Simulator::start();
    env.gitlab.state().settings.sub_path = "/git".into();
    let allowed = format!("{}/git", env.gitlab.url);
    let _operator = env.spawn(&Login::to(env.cluster), &["--allowed-urls", &format!("https://127.0.0.1:1,{allowed}/")]);
    for url in [
        format!("{allowed}lab"),
        format!("{allowed}/../other"),
        format!("{}/git", other.url),
        allowed.replace("http:", "https:"),
    ] {
        env.connect("default", &url, ROOT_TOKEN, json!({}));
        env.reason(CONNECTION, "default", "URLNotAllowed");
    }
    assert!(env.requests().is_empty() && other.state().log.is_empty());
    env.connect("default", &format!("{allowed}/api/v4"), ROOT_TOKEN, json!({}));
    env.ready(CONNECTION, "default");
}

#[test]
fn connections_that_share_an_administrators_token_do_not_take_their_checks_for_an_outage() {
    let env = TestEnv::bare(&SHARED);
    // With a delay, the checks of all the connections are answered together.
    env.gitlab.state().settings.latency = Duration::from_millis(100);
    for n in 0..6 {
        let name = format!("connection-{n}");
        env.connect(&name, &env.gitlab.url, ROOT_TOKEN, json!({}));
        env.declare(&name, &TestKey::ssh(), json!({"username": "bob", "connectionRef": {"name": name}}));
    }
    let _operator = env.start();
    env.wait_all(SSH, 6, "Synced");
    wait_until("the events", || env.count_events("KeyAdded") == 6);
    assert_eq!(env.count_events("GitLabUnavailable"), 0);
}

#[test]
fn a_connection_says_what_its_token_cannot_do() {
    let env = TestEnv::bare(&SHARED);
    env.gitlab.state().settings.admin_mode = true;
    env.gitlab.state().token(ALICE_TOKEN).scopes = vec!["read_api"];
    for (name, token) in [("reader", ALICE_TOKEN), ("root", ROOT_TOKEN), ("writer", BOB_TOKEN)] {
        env.connect(name, &env.gitlab.url, token, json!({}));
    }
    let _operator = env.start();
    assert_says(message(&env.ready(CONNECTION, "reader")), "it can only read");
    assert_says(message(&env.ready(CONNECTION, "root")), "lacks the admin_mode scope");
    assert_eq!(message(&env.ready(CONNECTION, "writer")), "GitLab accepts the token.");
}
