//! `deploy/`, with the real `kubectl` and `helm`.

mod image;
mod packaging;
mod sources;
mod upgrade;

use std::collections::BTreeMap;
use std::fs;

use crate::prelude::*;
use crate::project::manual::read;

pub const CHART: &str = "deploy/chart";

pub fn objects(yaml: &str) -> BTreeMap<String, Value> {
    let objects: Vec<Value> = serde_saphyr::from_multiple(yaml).unwrap();
    objects
        .into_iter()
        .map(|object| (format!("{} {}", object["kind"], object["metadata"]["name"]).replace('"', ""), object))
        .collect()
}

pub fn rendered(settings: &[&str]) -> Ran {
    SHARED.helm(&[&["template", "gitlab-keys-operator", CHART, "--namespace", SYSTEM_NAMESPACE], settings].concat())
}

#[test]
fn the_committed_crds_are_those_of_the_types() {
    assert!(run(program().arg("crds"), "").ok() == read("crds/gitlabkeys.dev.yaml"), "run `make crds`");
    assert!(read("deploy/chart/crds.yaml") == read("crds/gitlabkeys.dev.yaml"));
    assert_eq!(fs::read_dir(root().join("crds")).unwrap().count(), 1);
    assert_says(&SHARED.kubectl(&["explain", "usersshkey.spec.generate.overlap"], "").ok(), "previous key stays");
}

#[test]
fn the_chart_and_the_kustomization_install_the_same() {
    let mut kustomized = objects(&SHARED.kubectl(&["kustomize", "deploy/"], "").ok());
    kustomized.remove(&format!("Namespace {SYSTEM_NAMESPACE}")).unwrap();
    assert_eq!(objects(&rendered(&[]).ok()), kustomized);
    let image = &kustomized["Deployment gitlab-keys-operator"]["spec"]["template"]["spec"]["containers"][0]["image"];
    assert_eq!(*image, format!("gitlab-keys-operator:{}", env!("CARGO_PKG_VERSION")));
}

#[test]
fn the_charts_options_render_and_mistakes_in_them_are_refused() {
    let settings = "replicas=2,podDisruptionBudget.enabled=true,serviceMonitor.enabled=true,alerts.enabled=true,concurrency=4,\
        proxy.httpsProxy=http://127.0.0.1:3128,labelSelector=shard=a,allowedURLs={https://a.test,https://b.test},nodeSelector.a=b";
    let all = objects(&rendered(&["--set", settings]).ok());
    for kind in ["PodDisruptionBudget", "ServiceMonitor", "PrometheusRule"] {
        assert!(all.contains_key(&format!("{kind} gitlab-keys-operator")), "{kind}");
    }
    let deployment = all["Deployment gitlab-keys-operator"].to_string();
    for part in [
        "--allowed-urls=https://a.test,https://b.test",
        "--label-selector=shard=a",
        "--concurrency=4",
        "HTTPS_PROXY",
        "$(KUBERNETES_SERVICE_HOST)",
    ] {
        assert_says(&deployment, part);
    }
    assert_says(&rendered(&["--set", "replica=2"]).stderr, "replica");
}

#[test]
fn the_pod_meets_the_restricted_profile() {
    let template = &objects(&rendered(&[]).ok())["Deployment gitlab-keys-operator"]["spec"]["template"];
    let mut pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "trial"}, "spec": template["spec"]});
    let create = |pod: &Value| {
        SHARED.kubectl(&["create", "--dry-run=server", "-n", SYSTEM_NAMESPACE, "-f", "-"], &pod.to_string())
    };
    create(&pod).ok();
    pod["spec"]["securityContext"] = json!({});
    assert_says(&create(&pod).stderr, "violates PodSecurity");
}

#[test]
fn viewers_may_read_and_not_even_editors_may_write() {
    let env = TestEnv::new();
    env.kubectl(&["create", "rolebinding", "editor", "--clusterrole=edit", "--user=someone"], "").ok();
    let may = |verb: &str, what: &str| env.kubectl(&["auth", "can-i", "--as=someone", verb, what], "").code == Some(0);
    wait_until("the roles to be aggregated", || may("list", "usersshkeys"));
    assert!(!may("create", "usersshkeys") && !may("create", "gitlabconnections"));
    env.kubectl(
        &["create", "rolebinding", "keys", "--clusterrole=gitlab-keys-operator-edit-keys", "--user=someone"],
        "",
    )
    .ok();
    wait_until("the binding", || may("create", "usergpgkeys"));
    assert!(may("list", "userkeypolicies") && !may("create", "userkeypolicies"));
    let role = "--clusterrole=gitlab-keys-operator-edit-policies";
    env.kubectl(&["create", "rolebinding", "policies", role, "--user=someone"], "").ok();
    wait_until("the binding", || may("create", "userkeypolicies"));
    assert_eq!(
        env.kubectl(&["auth", "can-i", "--as=someone", "patch", "usersshkeys", "--subresource=status"], "").code,
        Some(1)
    );
}

#[test]
fn installing_upgrading_and_uninstalling_leave_keys_in_place() {
    let cluster = Cluster::start();
    cluster.install_crds(root());
    let env = TestEnv::bare(&cluster).connected(ROOT_TOKEN);
    let key = TestKey::ssh();
    let helm = |words: &[&str]| cluster.helm(&[words, &["--namespace", &env.namespace]].concat()).ok();
    helm(&["install", "keys", CHART, "--set", "singleNamespace=true"]);
    assert!(!cluster.kubectl(&["get", "clusterroles,clusterrolebindings"], "").ok().contains("gitlab-keys"));
    let login = Login { token: cluster.token_of(&env.namespace, "keys-gitlab-keys-operator"), ..Login::to(&cluster) };
    let operator = env.spawn(&login, &["--leader-elect"]).watching();
    env.place("key", &key, json!({}));
    crate::generated::generate(&env, SSH, json!({}));
    env.ready(SSH, "bot");
    drop(operator);

    helm(&["upgrade", "keys", CHART, "--set", "replicas=2,podDisruptionBudget.enabled=true"]);
    assert_says(&env.kubectl(&["get", "deployment,poddisruptionbudget"], "").ok(), "0/2");
    helm(&["uninstall", "keys"]);
    for words in [["apply", "-k", "deploy/"], ["apply", "-k", "deploy/"], ["delete", "-k", "deploy/"]] {
        cluster.kubectl(&words, "").ok();
    }
    assert!(has_reason(&env.get(SSH, "key").unwrap(), "Synced") && env.get("Secret", "bot").is_some());
    assert_eq!(env.fingerprints().len(), 2);
}
