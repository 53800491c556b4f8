//! Metrics, health checks, and what must never show in them or in logs.

use std::process::Command;

use crate::install::{objects, rendered};
use crate::prelude::*;
use crate::project::manual::{anchors, read};

#[test]
fn metrics_follow_the_resources_and_carry_no_title_or_path() {
    let env = TestEnv::new();
    env.gitlab.state().token(ROOT_TOKEN).expires_on = Some("2099-01-01".into());
    env.connect("rotating", &env.gitlab.url, ALICE_TOKEN, json!({"tokenRotation": {"secretName": "live"}}));
    let operator = env.start();
    env.wait_for(CONNECTION, "rotating", |object| object["status"]["tokenSecretName"] == "live");
    env.place("dated", &TestKey::ssh(), json!({"title": "a-title", "expiresAt": "2099-01-02"}));
    env.apply(SSH, "generated", json!({"generate": {"secretName": "generated", "duration": "90d"}}));
    env.declare("stalled", &TestKey::new(KeyType::Gpg), json!({"username": "nobody"}));
    crate::policies::police(&env, json!({}));
    env.ready(POLICY, "policy");
    let series = |name: &str, labels: &str| operator.metric(&[&format!("gitlabkeys_{name}{{{labels}")]);
    let dated = format!(r#"kind="UserSSHKey",namespace="{}",name="dated""#, env.namespace);
    wait_until("the series", || {
        series("keys", r#"kind="UserSSHKey",reason="Synced""#) == 2.0
            && series("keys", r#"kind="UserGPGKey",reason="UserNotFound""#) == 1.0
            && series("passes_total", r#"kind="UserGPGKey",outcome="stalled""#) >= 1.0
            && series("pass_duration_seconds_count", r#"kind="UserSSHKey",outcome="ready""#) >= 2.0
            && series(
                "token_expiry_timestamp_seconds",
                &format!(r#"kind="GitLabConnection",namespace="{}",name="default""#, env.namespace),
            ) == 4_070_908_800.0
    });
    assert_eq!(series("key_expiry_timestamp_seconds", &dated), 4_070_995_200.0);
    assert_eq!(series("gitlab_requests_total", r#"method="POST",route="/users/:id/keys",status="201""#), 1.0);

    let (_, text) = operator.fetch("/metrics");
    assert!(!text.contains("a-title") && !text.contains("/users/2") && !text.contains("127.0.0.1"));
    let queries = read("deploy/chart/alerts.yaml") + &read("deploy/chart/dashboard.json");
    let manual = read("docs/monitoring.md");
    let names = regex_lite::Regex::new("gitlabkeys_[a-z_]+").unwrap();
    for name in names.find_iter(&queries).map(|name| name.as_str()) {
        assert!(text.lines().any(|line| line.split(['{', ' ']).next() == Some(name)), "{name}");
    }
    let declared = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    for name in declared {
        assert_says(&manual, name);
    }
    env.remove(SSH, "dated");
    wait_until("the series to go", || !operator.fetch("/metrics").1.contains("dated"));
}

#[test]
fn only_what_is_not_ready_has_a_series_with_its_reason() {
    let (env, operator) = TestEnv::running();
    env.place("sound", &TestKey::ssh(), json!({}));
    env.declare("paused", &TestKey::ssh(), json!({"suspend": true}));
    env.reason(SSH, "paused", "Suspended");
    env.declare("key", &TestKey::ssh(), json!({"username": "nobody"}));
    env.connect("wrong", &env.gitlab.url, "not-a-token", json!({}));
    crate::policies::police(&env, json!({"connectionRef": {"name": "missing"}}));
    let series = || {
        let (_, text) = operator.fetch("/metrics");
        text.lines().filter(|line| line.starts_with("gitlabkeys_not_ready")).map(String::from).collect::<Vec<_>>()
    };
    let namespace = &env.namespace;
    let line = |kind: &str, name: &str, reason: &str| {
        format!(r#"gitlabkeys_not_ready{{kind="{kind}",namespace="{namespace}",name="{name}",reason="{reason}"}} 1"#)
    };
    let expected = [
        line(SSH, "key", "UserNotFound"),
        line(POLICY, "policy", "ConnectionNotReady"),
        line(CONNECTION, "wrong", "Unauthorized"),
    ];
    wait_until("the three series", || series() == expected);

    env.edit(SSH, "key", json!({"username": "alice"}));
    env.delete(POLICY, "policy");
    env.set_secret("wrong", &[("token", ROOT_TOKEN.as_bytes())]);
    wait_until("the series to go", || series().is_empty());
}

#[test]
fn every_alert_links_to_an_entry_of_the_page_that_the_chart_is_given() {
    let known = anchors(&read("docs/troubleshooting.md"));
    let reasons = schemars::schema_for!(gitlab_keys_operator::api::Reason).to_value();
    for (value, page) in [("null", "docs/troubleshooting.md"), ("https://a.test/b?c", "https://a.test/b?c")] {
        let settings = format!("alerts.enabled=true,serviceMonitor.enabled=true,alerts.runbookURL={value}");
        let all = objects(&rendered(&["--set", &settings]).ok());
        let rules = &all["PrometheusRule gitlab-keys-operator"]["spec"]["groups"][0]["rules"];
        assert_says(&rules.to_string(), r#"absent(gitlabkeys_active{job=\"gitlab-keys-operator\","#);
        for rule in rules.as_array().unwrap() {
            let (base, anchor) = rule["annotations"]["runbook_url"].as_str().unwrap().split_once('#').unwrap();
            assert_eq!(base, page);
            for reason in reasons["oneOf"].as_array().unwrap() {
                let reason = reason["const"].as_str().unwrap().to_lowercase();
                let anchor = anchor.replace("{{ $labels.reason | toLower }}", &reason);
                assert!(known.contains(&anchor), "{anchor}");
            }
        }
    }
}

#[test]
fn promtool_tests_every_alert_and_reads_every_panel() {
    let promtool = |words: &[&str]| run(Command::new("promtool").current_dir(root()).args(words), "").ok();
    promtool(&["test", "rules", "tests/alerts.yaml"]);
    let yaml = |path: &str| serde_saphyr::from_str::<Value>(&read(path)).unwrap();
    let tests = yaml("tests/alerts.yaml");
    let cases =
        || tests["tests"].as_array().unwrap().iter().flat_map(|test| test["alert_rule_test"].as_array().unwrap());
    for rule in yaml("deploy/chart/alerts.yaml")["groups"][0]["rules"].as_array().unwrap() {
        for fires in [true, false] {
            assert!(
                cases().any(|case| case["alertname"] == rule["alert"] && case["exp_alerts"].is_array() == fires),
                "{rule}"
            );
        }
        assert_says(&read("docs/monitoring.md"), rule["alert"].as_str().unwrap());
    }

    let dashboard = serde_json::from_str::<Value>(&read("deploy/chart/dashboard.json")).unwrap();
    let folder = scratch();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<Value> =
        targets.zip(0..).map(|(target, n)| json!({"record": format!("panel{n}"), "expr": target["expr"]})).collect();
    let file = folder.path().join("panels.json");
    std::fs::write(&file, json!({"groups": [{"name": "panels", "rules": rules}]}).to_string()).unwrap();
    assert_says(&promtool(&["check", "rules", file.to_str().unwrap()]), &format!("{} rules found", rules.len()));
}

#[test]
fn no_token_or_private_key_shows_anywhere_at_the_most_verbose_level() {
    let env = TestEnv::new();
    let key = TestKey::ssh();
    let gpg = TestKey::new(KeyType::Gpg);
    let operator = Operator::spawn(&Login::to(env.cluster), |command| {
        command.args(["--namespace", &env.namespace]).env("RUST_LOG", "trace")
    });
    let damaged = key.private.replace("-----END", "");
    env.set_secret(
        "source",
        &[("ssh", key.private.as_bytes()), ("gpg", gpg.private.as_bytes()), ("damaged", damaged.as_bytes())],
    );
    for (kind, entry, reason) in
        [(SSH, "ssh", "Synced"), (GPG, "gpg", "Synced"), (SSH, "damaged", "InvalidKey"), (SSH, "gpg", "InvalidKey")]
    {
        env.apply(kind, entry, json!({"keyFrom": {"secretKeyRef": {"name": "source", "key": entry}}}));
        env.reason(kind, entry, reason);
    }
    crate::generated::generate(&env, SSH, json!({}));
    env.ready(SSH, "bot");
    env.connect("misplaced", &env.gitlab.url, &key.private, json!({}));
    env.reason(CONNECTION, "misplaced", "InvalidSpec");
    env.gitlab
        .state()
        .inject(|request| Some(Fault::Reply(Reply::message(401, format!("{:?} is refused", request.token)))));
    assert_says(message(&env.check_now(SSH, "ssh")), "[token]");
    env.wait_for_event("Unauthorized");

    let objects = [SSH, GPG, CONNECTION, "Event"].map(|kind| json!(env.list(kind)).to_string());
    let everything = format!("{}{}{}", operator.log(), operator.fetch("/metrics").1, objects.concat());
    assert_says(&everything, "GitLab request");
    let generated = env.secret_entry("bot", "ssh-privatekey").unwrap();
    let secret_lines =
        [key.private.lines().nth(4), generated.lines().nth(4), gpg.private.lines().nth(3)].map(Option::unwrap);
    for secret in secret_lines.into_iter().chain([ROOT_TOKEN, &env.cluster.operator_token, "PRIVATE KEY"]) {
        let encoded = base64::Engine::encode(&base64::engine::general_purpose::STANDARD_NO_PAD, &secret[..9]);
        assert!(!everything.contains(secret) && !everything.contains(&encoded), "{secret}");
    }
}

#[test]
fn flux_and_argo_cd_judge_real_statuses_as_intended() {
    let env = TestEnv::new();
    let key = TestKey::ssh();
    let verdicts = |object: Value| {
        let judge =
            |words: &[&str]| run(Command::new(tool("judge")).current_dir(root()).args(words), object.to_string()).ok();
        format!("{} {}", judge(&["kstatus"]).trim(), judge(&["argocd", "deploy/argocd/health.lua"]).trim())
    };
    env.declare("key", &key, json!({}));
    assert_eq!(verdicts(env.get(SSH, "key").unwrap()), "InProgress Progressing");
    let operator = env.start();
    assert_eq!(verdicts(env.ready(SSH, "key")), "Current Healthy");
    assert_eq!(verdicts(env.ready(CONNECTION, "default")), "Current Healthy");
    crate::policies::stray(&env, BOB, KeyType::Ssh);
    crate::policies::police(&env, json!({"usernames": ["bob"]}));
    assert_eq!(verdicts(crate::policies::wait_for_findings(&env, 1)), "Current Healthy");
    crate::policies::enforce(&env, json!({"usernames": ["bob"], "maxRemovals": 0}));
    assert_eq!(verdicts(env.reason(POLICY, "policy", "TooManyRemovals")), "Failed Degraded");
    env.declare("key", &key, json!({"connectionRef": {"name": "missing"}}));
    assert_eq!(verdicts(env.reason(SSH, "key", "ConnectionNotReady")), "InProgress Progressing");
    env.declare("key", &key, json!({"username": "nobody"}));
    assert_eq!(verdicts(env.reason(SSH, "key", "UserNotFound")), "Failed Degraded");
    env.place("key", &key, json!({"driftPolicy": "Report"}));
    env.declare("standby", &key, json!({}));
    assert_eq!(verdicts(env.reason(SSH, "standby", "Conflict")), "Failed Healthy");
    let removed = env.remove_in_gitlab(&key.fingerprint);
    assert_eq!(
        verdicts(env.wait_for(SSH, "standby", |object| object["status"]["keys"][0]["keyID"].is_null())),
        "Failed Degraded"
    );
    env.gitlab.state().insert(removed);
    env.remove(SSH, "standby");
    env.check_now(SSH, "key");
    env.edit(SSH, "key", json!({"suspend": true}));
    assert_eq!(
        verdicts(env.wait_for(SSH, "key", |object| object["status"]["observedGeneration"] == 5)),
        "Current Suspended"
    );
    drop(operator);
    env.declare("key", &key, json!({"suspend": false, "title": "new"}));
    assert_eq!(verdicts(env.get(SSH, "key").unwrap()), "InProgress Progressing");
}
