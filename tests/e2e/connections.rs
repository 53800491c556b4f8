//! Tokens, addresses, certificates and proxies.

use crate::prelude::*;

#[test]
fn resources_may_come_in_any_order_and_a_new_token_is_picked_up_by_watch() {
    let (bed, key) = (Bed::bare(&SHARED), TestKey::ssh());
    let _operator = bed.start();
    bed.gitlab.state().settings.sub_path = "/a/gitlab".into();
    bed.gitlab.state().token(ALICE_TOKEN).expires_on = Some("2099-01-01".into());
    bed.declare("key", &key, json!({"interval": "1h"}));
    assert_says(message(&bed.reason(SSH, "key", "ConnectionNotReady")), "GitLabConnection/default does not exist");
    let url = format!("{}/a/gitlab/", bed.gitlab.url);
    bed.apply(CONNECTION, "default", json!({"url": url, "tokenSecretRef": {"name": "gitlab", "key": "pat"}}));
    bed.reason(CONNECTION, "default", "SourceNotFound");

    bed.set_secret("gitlab", &[("pat", b"wrong")]);
    bed.reason(CONNECTION, "default", "Unauthorized");
    bed.reason(SSH, "key", "Unauthorized");
    bed.set_secret("gitlab", &[("pat", &utf16(&format!(" {ALICE_TOKEN}\r\n")))]);
    bed.ready(SSH, "key");
    let status = &bed.ready(CONNECTION, "default")["status"];
    assert_eq!(
        [&status["username"], &status["version"], &status["tokenExpiresAt"]],
        ["alice", "19.2.0", "2099-01-01T00:00:00Z"]
    );

    bed.gitlab.state().token(ALICE_TOKEN).is_revoked = true;
    assert!(has_reason(&bed.check_now(SSH, "key"), "Unauthorized"));
    bed.reason(CONNECTION, "default", "Unauthorized");
    bed.gitlab.state().token(ALICE_TOKEN).is_revoked = false;
    assert!(has_reason(&bed.check_now(CONNECTION, "default"), "Synced"));
    bed.ready(SSH, "key");
}

#[test]
fn a_private_ca_and_a_client_certificate_are_used_and_watched() {
    let (bed, authority) = (Bed::bare(&SHARED), Authority::new());
    let (https, _operator) = (bed.gitlab.also(Some(authority.server(true))), bed.start());
    bed.set_secret("ca", &[("ca.crt", b"not a certificate")]);
    bed.connect("default", &https.url, ROOT_TOKEN, json!({"caSecretRef": {"name": "ca"}}));
    bed.declare("key", &TestKey::ssh(), json!({"interval": "1h"}));
    assert_says(message(&bed.reason(CONNECTION, "default", "InvalidSpec")), "not a PEM certificate");
    bed.set_secret("ca", &[("ca.crt", Authority::new().pem().as_bytes())]);
    assert_says(message(&bed.reason(CONNECTION, "default", "GitLabUnavailable")), "UnknownIssuer");
    bed.set_secret("ca", &[("ca.crt", authority.pem().as_bytes())]);
    bed.wait_for(CONNECTION, "default", |object| !message(object).contains("UnknownIssuer"));
    assert!(bed.requests().is_empty());

    let (certificate, key) = authority.issue();
    bed.set_secret("mtls", &[("tls.crt", certificate.pem().as_bytes()), ("tls.key", key.serialize_pem().as_bytes())]);
    bed.edit(CONNECTION, "default", json!({"clientCertSecretRef": {"name": "mtls"}}));
    bed.ready(SSH, "key");
    for secret in ["ca", "mtls"] {
        assert_eq!(bed.get("Secret", secret).unwrap()["metadata"]["finalizers"], json!(["gitlabkeys.dev/in-use"]));
    }
}

#[test]
fn https_proxy_and_no_proxy_are_honoured() {
    let authority = Authority::new();
    for is_exempt in [false, true] {
        let (bed, proxy, cluster) = (Bed::bare(&SHARED), Simulator::start(), Proxy::to(&SHARED));
        let https = bed.gitlab.also(Some(authority.server(false)));
        bed.set_secret("ca", &[("ca.crt", authority.pem().as_bytes())]);
        // The cluster goes by another name, so that it alone can be exempted.
        let login = Login { server: cluster.login.server.replace("127.0.0.1", "localhost"), ..cluster.login.clone() };
        let exempt = if is_exempt { "localhost,127.0.0.1" } else { "localhost" };
        bed.connect("default", &https.url, ROOT_TOKEN, json!({"caSecretRef": {"name": "ca"}}));
        let _operator = Operator::spawn(&login, |command| {
            command.args(["--namespace", &bed.namespace]).env("HTTPS_PROXY", &proxy.url).env("NO_PROXY", exempt)
        });
        bed.reason(CONNECTION, "default", if is_exempt { "Synced" } else { "GitLabUnavailable" });
        assert_eq!(proxy.state().log.iter().any(|entry| entry.request.method == "CONNECT"), !is_exempt);
        assert_eq!(bed.requests().is_empty(), !is_exempt);
    }
}

#[test]
fn allowed_urls_compares_parts_and_not_prefixes() {
    let (bed, other) = (Bed::bare(&SHARED), Simulator::start());
    bed.gitlab.state().settings.sub_path = "/git".into();
    let allowed = format!("{}/git", bed.gitlab.url);
    let _operator = bed.spawn(&Login::to(bed.cluster), &["--allowed-urls", &format!("https://127.0.0.1:1,{allowed}/")]);
    for url in [
        format!("{allowed}lab"),
        format!("{allowed}/../other"),
        format!("{}/git", other.url),
        allowed.replace("http:", "https:"),
    ] {
        bed.connect("default", &url, ROOT_TOKEN, json!({}));
        bed.reason(CONNECTION, "default", "URLNotAllowed");
    }
    assert!(bed.requests().is_empty() && other.state().log.is_empty());
    bed.connect("default", &format!("{allowed}/api/v4"), ROOT_TOKEN, json!({}));
    bed.ready(CONNECTION, "default");
}
