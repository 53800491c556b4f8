//! TLS, with certificates from the real `openssl` and a server that runs on it.

use crate::prelude::*;

const NO_CLIENT_CHECK: &str = "verify=0";

fn export(url: &str, arguments: &[&str], files: &OpenSsl) -> Ran {
    let mut command = program();
    command.args(["export", "--url", url]).args(arguments).current_dir(files.path("")).env("GITLAB_TOKEN", ROOT_TOKEN);
    run(&mut command, "")
}

#[test]
fn a_server_certificate_that_is_itself_configured_is_trusted() {
    let gitlab = Simulator::start();
    let files = OpenSsl::new();
    files.self_signed("plain", "");
    files.self_signed("named", "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -addext subjectAltName=IP:127.0.0.1");
    files.self_signed("edwards", "-newkey ed25519");
    files.version_1("old", "-signkey old.key");
    for (name, other) in [("plain", "old"), ("named", "plain"), ("edwards", "plain"), ("old", "plain")] {
        for version in ["TLS1.2", "TLS1.3"] {
            let gateway =
                files.gateway(name, &format!("{NO_CLIENT_CHECK},openssl-max-proto-version={version}"), &gitlab.url);
            export(&gateway.url, &["--ca-file", &format!("{name}.crt")], &files).ok();
            let refused = export(&gateway.url, &["--ca-file", &format!("{other}.crt")], &files);
            assert_eq!(refused.code, Some(1));
            assert_says(&refused.stderr, "is not trusted. Give this very certificate as the CA");
        }
    }
}

#[test]
fn a_server_with_the_certificate_but_not_its_key_is_refused() {
    use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
    use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
    use tokio_rustls::rustls::{ServerConfig, crypto::aws_lc_rs, version};

    let gitlab = Simulator::start();
    let files = OpenSsl::new();
    for name in ["real", "impostor"] {
        files.self_signed(name, "");
    }
    for version in [&version::TLS12, &version::TLS13] {
        let key = PrivateKeyDer::from_pem_slice(&files.read("impostor.key")).unwrap();
        let key = aws_lc_rs::default_provider().key_provider.load_private_key(key).unwrap();
        let stolen = CertifiedKey::new(vec![CertificateDer::from_pem_slice(&files.read("real.crt")).unwrap()], key);
        let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_protocol_versions(&[version])
            .unwrap()
            .with_no_client_auth();
        let impostor =
            gitlab.also(Some(config.with_cert_resolver(std::sync::Arc::new(SingleCertAndKey::from(stolen)))));
        assert_says(&export(&impostor.url, &["--ca-file", "real.crt"], &files).stderr, "does not verify");
    }
    assert!(gitlab.state().log.is_empty());
}

#[test]
fn tls_errors_are_in_plain_words() {
    let gitlab = Simulator::start();
    let files = OpenSsl::new();
    files.self_signed("ca", "");
    files.self_signed(
        "elsewhere",
        "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:elsewhere.test",
    );
    files.self_signed(
        "good",
        "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1",
    );
    files.version_1("expired", "-signkey expired.key -days 0");
    let made = jiff::Timestamp::now().as_second();
    wait_until("the expiry", || jiff::Timestamp::now().as_second() > made);
    for (name, options, trusted, words) in [
        ("elsewhere", NO_CLIENT_CHECK, "ca.crt", "subjectAltName"),
        ("good", NO_CLIENT_CHECK, "expired.crt", "not signed by a trusted authority"),
        ("expired", NO_CLIENT_CHECK, "expired.crt", "has expired"),
        ("good", "cafile=ca.crt", "ca.crt", "--client-cert-file"),
    ] {
        let gateway = files.gateway(name, &format!("{options},openssl-max-proto-version=TLS1.2"), &gitlab.url);
        assert_says(&export(&gateway.url, &["--ca-file", trusted], &files).stderr, words);
    }
    assert_says(
        &export(&gitlab.url.replace("http:", "https:"), &["--ca-file", "ca.crt"], &files).stderr,
        "does not speak TLS",
    );
    assert!(gitlab.state().log.is_empty());
}

#[test]
fn a_version_1_client_certificate_works() {
    let env = TestEnv::bare(&SHARED);
    let files = OpenSsl::new();
    files.self_signed("server", "");
    files.version_1("client", "-CA server.crt -CAkey server.key");
    let gateway = files.gateway("server", "cafile=server.crt", &env.gitlab.url);
    let with_key = |key| ["--ca-file", "server.crt", "--client-cert-file", "client.crt", "--client-key-file", key];
    export(&gateway.url, &with_key("client.key"), &files).ok();
    assert_says(&export(&gateway.url, &with_key("server.key"), &files).stderr, "does not match its key");

    env.set_secret("ca", &[("ca.crt", &files.read("server.crt"))]);
    env.set_secret("client", &[("tls.crt", &files.read("client.crt")), ("tls.key", &files.read("client.key"))]);
    env.connect(
        "default",
        &gateway.url,
        ROOT_TOKEN,
        json!({"caSecretRef": {"name": "ca"}, "clientCertSecretRef": {"name": "client"}}),
    );
    let _operator = env.start();
    env.place("key", &TestKey::ssh(), json!({}));
}

#[test]
fn a_ca_in_a_config_map_is_watched_and_outlasts_its_keys() {
    let env = TestEnv::bare(&SHARED);
    let files = OpenSsl::new();
    for name in ["server", "other"] {
        files.self_signed(name, "");
    }
    let gateway = files.gateway("server", NO_CLIENT_CHECK, &env.gitlab.url);
    let operator = env.start();
    let set_bundle = |names: &str| {
        let data = json!({"bundle.pem": files.sh(&format!("echo '# A comment'; cat {names}"))});
        let bundle = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "trust"}, "data": data});
        env.cluster.apply(&env.path("ConfigMap", "trust"), &bundle);
    };
    env.connect("default", &gateway.url, ROOT_TOKEN, json!({"caConfigMapRef": {"name": "trust", "key": "bundle.pem"}}));
    env.declare("key", &TestKey::ssh(), json!({"interval": "1h"}));
    assert_says(message(&env.reason(CONNECTION, "default", "SourceNotFound")), "ConfigMap");
    set_bundle("other.crt");
    env.reason(SSH, "key", "GitLabUnavailable");
    set_bundle("other.crt server.crt");
    env.ready(SSH, "key");

    drop(operator);
    let everything = [("ConfigMap", "trust"), ("Secret", "default"), (CONNECTION, "default"), (SSH, "key")];
    for (kind, name) in everything {
        env.delete(kind, name);
    }
    let _operator = env.start();
    for (kind, name) in everything {
        env.wait_gone(kind, name);
    }
    assert!(env.fingerprints().is_empty());
}

/// Makes `issuer` with these extensions under `root`, and `server` under it. `server.crt` holds both, and `own.crt`
/// only the server's.
fn company_chain(files: &OpenSsl, issuer_extensions: &str, server_extensions: &str) {
    files.sh(&format!(
        "printf '[req]\\ndistinguished_name=company\\n[company]\\nO=Company\\n' > config
         make() {{ openssl req -x509 -config config -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 \"$@\"; }}
         authority='-addext basicConstraints=critical,CA:TRUE'
         make -subj /O=Company/CN=root -keyout root.key -out root.crt $authority
         make -subj /O=Company/CN=issuer -keyout issuer.key -out issuer.crt -CA root.crt -CAkey root.key \
           $authority {issuer_extensions}
         make -subj /O=Company/CN=server -keyout server.key -out own.crt -CA issuer.crt -CAkey issuer.key \
           -addext subjectAltName=IP:127.0.0.1 {server_extensions}
         cat own.crt issuer.crt > server.crt"
    ));
}

#[test]
fn an_extension_that_cannot_be_checked_is_named_and_the_servers_own_certificate_works() {
    let gitlab = Simulator::start();
    let files = OpenSsl::new();
    let policies = "-addext certificatePolicies=critical,2.5.29.32.0";
    for (of_issuer, of_server, named, issuer_works) in [
        (policies, "", "critical certificatePolicies", true),
        ("", policies, "critical certificatePolicies", false),
        ("-addext policyConstraints=critical,inhibitPolicyMapping:0", "", "critical policyConstraints", true),
        ("-addext inhibitAnyPolicy=critical,0", "", "critical inhibitAnyPolicy", true),
        ("-addext 'nameConstraints=critical,permitted;dirName:company'", "", "with a directory name", false),
    ] {
        company_chain(&files, of_issuer, of_server);
        files.sh("openssl verify -CAfile root.crt -untrusted issuer.crt own.crt");
        for version in ["TLS1.2", "TLS1.3"] {
            let options = format!("{NO_CLIENT_CHECK},openssl-max-proto-version={version}");
            let gateway = files.gateway("server", &options, &gitlab.url);
            let with_ca = |file| export(&gateway.url, &["--ca-file", file], &files);
            let refused = with_ca("root.crt");
            assert_says(&refused.stderr, named);
            assert_says(&refused.stderr, "the server's own certificate as the CA works");
            with_ca("own.crt").ok();
            assert_eq!(with_ca("issuer.crt").code == Some(0), issuer_works, "{named}");
        }
    }
    company_chain(&files, "-addext 'nameConstraints=critical,permitted;IP:10.0.0.0/255.0.0.0'", "");
    let gateway = files.gateway("server", NO_CLIENT_CHECK, &gitlab.url);
    assert_says(&export(&gateway.url, &["--ca-file", "root.crt"], &files).stderr, "nameConstraints do not allow");
}

#[test]
fn a_bundles_trust_settings_count_and_no_block_is_skipped_in_silence() {
    let gitlab = Simulator::start();
    let files = OpenSsl::new();
    company_chain(&files, "", "");
    files.self_signed("other", "");
    let gateway = files.gateway("server", NO_CLIENT_CHECK, &gitlab.url);
    for (script, works, warning) in [
        ("openssl x509 -in root.crt -trustout", true, ""),
        ("openssl x509 -in root.crt -addtrust serverAuth -addreject emailProtection -setalias Root", true, ""),
        ("openssl x509 -in root.crt -addtrust anyExtendedKeyUsage", true, ""),
        ("openssl x509 -in root.crt -addtrust emailProtection", false, "only for other purposes"),
        ("openssl x509 -in root.crt -addtrust serverAuth -addreject serverAuth", false, "marked as rejected"),
        ("openssl x509 -in root.crt -addreject anyExtendedKeyUsage; cat root.crt", false, "marked as rejected"),
        ("openssl x509 -in issuer.crt -addreject serverAuth; cat root.crt", false, "marked as rejected"),
        ("openssl x509 -in own.crt -addreject serverAuth; cat root.crt", false, "marked as rejected"),
        ("openssl x509 -in root.crt -trustout | sed 3d", false, "it is damaged"),
        ("cat other.key root.crt", true, "neither a CERTIFICATE"),
        ("printf x; cat root.crt", false, "a line of its own"),
        ("sed 's/^/# /' root.crt", false, ""),
    ] {
        files.sh(&format!("(cat other.crt; {script}) > bundle.pem"));
        let ran = export(&gateway.url, &["--ca-file", "bundle.pem"], &files);
        assert_eq!(ran.code == Some(0), works, "{script}: {ran:?}");
        assert_eq!(ran.stderr.contains("of the CA is not used"), !warning.is_empty(), "{script}: {ran:?}");
        assert_says(&ran.stderr, warning);
    }
}

#[test]
fn a_connection_tells_of_a_block_that_it_does_not_use() {
    let env = TestEnv::bare(&SHARED);
    let files = OpenSsl::new();
    company_chain(&files, "", "");
    let gateway = files.gateway("server", NO_CLIENT_CHECK, &env.gitlab.url);
    let bundle = files.sh("openssl pkey -in root.key -pubout; openssl x509 -in root.crt -trustout");
    env.set_secret("ca", &[("ca.crt", bundle.as_bytes())]);
    env.connect("default", &gateway.url, ROOT_TOKEN, json!({"caSecretRef": {"name": "ca"}}));
    let _operator = env.start();
    assert_says(message(&env.ready(CONNECTION, "default")), "The block on line 1 of the CA is not used");
    env.wait_for_event("CABlockUnused");
}
