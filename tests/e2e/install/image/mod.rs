//! The image in real pods, installed by the manual's own commands. `make test-image` gives each test a node.

mod node;

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use node::{Node, from_pods};

use crate::prelude::*;
use crate::project::getting_started::{Terminal, assert_flux_clones_across_a_rotation, shell_blocks, step};
use crate::project::manual::read;
use crate::simulator::http::RUNTIME;
use crate::tokens::{rotating, stored};

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The name that the manual gives the image.
const REPOSITORY: &str = "registry.example.com/gitlab-keys-operator";

/// The first shell block of `page` that holds `words`.
fn block_in(page: &str, words: &str) -> String {
    let block = shell_blocks(&read(page)).into_iter().find(|block| block.contains(words));
    block.unwrap_or_else(|| panic!("{page} has no command with {words:?}"))
}

/// Runs the blocks of the page on installing that hold each of `words`, in that order.
#[track_caller]
fn follow(terminal: &Terminal, words: &[&str]) {
    for words in words {
        terminal.run(&block_in("docs/installing.md", words));
    }
}

/// Installs the chart with a connection that has `token`, and with these values beside the manual's.
fn install_with_helm<'n>(node: &'n Node, terminal: &Terminal, token: &str, values: &str) -> TestEnv<'n> {
    let env = node.restricted(SYSTEM_NAMESPACE);
    let url = from_pods(&env.gitlab.url);
    node.cluster.install_crds(root());
    let install = block_in("docs/installing.md", "helm install").replace("https://gitlab.example.com", &url);
    terminal.run(&format!("{} --set '{values}'", install.trim_end()));
    follow(terminal, &["rollout status"]);
    env.connect("default", &url, token, json!({"insecureHTTP": true}));
    env.ready(CONNECTION, "default");
    env
}

fn install_with_kustomize(node: &Node, terminal: &Terminal) {
    node.push_image(&format!("{REPOSITORY}:{VERSION}"));
    terminal.run(&format!("sed -i 's|newName: .*|newName: {REPOSITORY}|' deploy/kustomization.yaml"));
    follow(terminal, &["-f crds/", "apply -k", "rollout status"]);
}

#[test]
fn getting_started_works_and_a_restricted_pod_clones_with_its_key() {
    let node = Node::start();
    let _system = node.restricted(SYSTEM_NAMESPACE);
    let env = node.restricted("flux-system");
    let sshd = Sshd::serving(&env);
    let authority = Authority::new();
    let https = env.gitlab.also(Some(authority.server(false)));
    let terminal = Terminal::getting_started(&node.cluster, &from_pods(&https.url), &authority, &sshd);
    assert_says(&step(1).concat(), &format!("$REGISTRY/gitlab-keys-operator:{VERSION}"));
    node.push_image(&format!("{REPOSITORY}:{VERSION}"));
    terminal.run(&step(2).concat());
    assert_flux_clones_across_a_rotation(&terminal, &env, &sshd);

    env.edit(CONNECTION, "default", json!({"knownHosts": from_pods(&sshd.known_hosts())}));
    env.ready(CONNECTION, "default");
    let repository = from_pods(&format!("ssh://root@127.0.0.1:{}/repository", sshd.port));
    let example = read("deploy/integrations/pod.yaml")
        .replace("alpine/git", "localhost/git:test")
        .replace("git@gitlab.example.com:platform/apps.git", &repository);
    env.kubectl(&["apply", "-f", "-"], &example).ok();
    env.kubectl(&["wait", "--for=jsonpath={.status.phase}=Succeeded", "pod/mirror", "--timeout=2m"], "").ok();
    assert_says(&env.kubectl(&["logs", "mirror"], "").ok(), "refs/heads/main");
}

/// The ids of the tokens with which the operator has called the API server.
fn service_account_tokens(cluster: &Cluster) -> BTreeSet<String> {
    let log = fs::read_to_string(cluster.file("audit.log")).unwrap();
    log.split("JTI=").skip(1).filter_map(|rest| Some(rest.split_once('"')?.0.into())).collect()
}

#[test]
fn the_pod_is_confined_passes_its_probes_and_takes_a_renewed_token() {
    let node = Node::start();
    let terminal = Terminal::new(&node.cluster);
    install_with_kustomize(&node, &terminal);
    let env = TestEnv { cluster: &node.cluster, namespace: SYSTEM_NAMESPACE.into(), gitlab: Simulator::start() };
    let pod = node.pods().remove(0);

    let commit = std::env::var("IMAGE_COMMIT").unwrap();
    let labels = node.container(&pod)["Labels"].take();
    assert_eq!(labels["org.opencontainers.image.version"], VERSION);
    assert_eq!(labels["org.opencontainers.image.revision"], commit);
    let version =
        env.kubectl(&["exec", "deployment/gitlab-keys-operator", "--", "/gitlab-keys-operator", "--version"], "");
    assert_eq!(version.ok(), format!("gitlab-keys-operator {VERSION} ({commit})\n"));
    let status = node.process_status(&pod);
    let field = |name: &str| status.lines().find(|line| line.starts_with(name)).unwrap().rsplit('\t').next().unwrap();
    assert_eq!(field("NSpid:"), "1");
    assert_eq!(field("Uid:"), "65532");
    assert_eq!(field("CapBnd:"), "0000000000000000");
    assert_eq!(field("NoNewPrivs:"), "1");
    assert_eq!(field("Seccomp:"), "2");

    // UnknownIssuer proves that the image has the public CAs. Without them, the error would be that there are no
    // certificates.
    let authority = Authority::new();
    let https = env.gitlab.also(Some(authority.server(false)));
    env.connect("default", &from_pods(&https.url), ROOT_TOKEN, json!({}));
    assert_says(message(&env.reason(CONNECTION, "default", "GitLabUnavailable")), "UnknownIssuer");
    env.set_secret("ca", &[("ca.crt", authority.pem().as_bytes())]);
    env.edit(CONNECTION, "default", json!({"caSecretRef": {"name": "ca"}}));
    env.place("before", &TestKey::ssh(), json!({}));

    // A kubelet renews a token after most of an hour, or else as soon as it starts again.
    assert_eq!(service_account_tokens(&node.cluster).len(), 1);
    node.restart_kubelet();
    let is_renewed = || (service_account_tokens(&node.cluster).len() > 1).then_some(());
    wait_within(Duration::from_secs(200), || "the renewed token to be used".into(), is_renewed);
    env.place("after", &TestKey::ssh(), json!({}));

    // The operator reads its token once a minute, so the kubelet has probed it several times by now.
    wait_until("the pod to be ready", || condition(&node.pods()[0], "Ready")["status"] == "True");
    assert_eq!(node.pods()[0]["status"]["containerStatuses"][0]["restartCount"], 0);
}

#[test]
fn uninstalling_with_kustomize_keeps_the_keys_in_the_operators_namespace() {
    let node = Node::start();
    let terminal = Terminal::new(&node.cluster);
    install_with_kustomize(&node, &terminal);
    let env = TestEnv { cluster: &node.cluster, namespace: SYSTEM_NAMESPACE.into(), gitlab: Simulator::start() };
    let key = TestKey::ssh();
    env.connect("default", &from_pods(&env.gitlab.url), ROOT_TOKEN, json!({"insecureHTTP": true}));
    env.place("key", &key, json!({}));

    follow(&terminal, &["delete deployment", "delete -k"]);
    assert!(node.pods().is_empty());
    assert!(env.get("Lease", SERVICE_ACCOUNT).unwrap()["spec"]["holderIdentity"].is_null());
    assert!(!terminal.run("kubectl get clusterroles,clusterrolebindings").contains("gitlab-keys"));
    follow(&terminal, &["apply -k", "rollout status"]);
    assert!(has_reason(&env.check_now(SSH, "key"), "Synced"));

    // Whoever leaves out the selector deletes the namespace, and needs the way out.
    follow(&terminal, &["delete deployment"]);
    terminal.run("kubectl delete -k deploy/ --ignore-not-found --wait=false");
    env.wait_for("Namespace", SYSTEM_NAMESPACE, |namespace| {
        condition(namespace, "NamespaceFinalizersRemaining")["status"] == "True"
    });
    terminal.run(&block_in("docs/troubleshooting.md", "finalizers"));
    env.wait_gone("Namespace", SYSTEM_NAMESPACE);
    assert_eq!(env.fingerprints(), [key.fingerprint]);
    assert_eq!(env.writes(), ["POST 201"]);
}

#[test]
fn uninstalling_with_helm_during_a_rotation_keeps_the_token() {
    let node = Node::start();
    let terminal = Terminal::new(&node.cluster);
    node.push_image(&format!("{REPOSITORY}:{VERSION}"));
    let env = install_with_helm(&node, &terminal, ALICE_TOKEN, "replicas=1");
    let is_rotating = Arc::new(AtomicBool::new(false));
    let flag = is_rotating.clone();
    env.gitlab.state().inject(move |request| {
        if !request.path.ends_with("/rotate") {
            return None;
        }
        flag.store(true, Ordering::Relaxed);
        Some(Fault::Slow(Duration::from_secs(8)))
    });
    rotating(&env, json!({}));
    wait_until("the rotation to begin", || is_rotating.load(Ordering::Relaxed));

    follow(&terminal, &["delete deployment", "helm uninstall"]);
    wait_until("the pod to go", || node.pods().is_empty());
    assert_ne!(stored(&env), ALICE_TOKEN);
    assert_eq!(env.live_tokens(ALICE), [stored(&env)]);
}

/// Sends one hook about a user with no keys, and returns the status or the error.
fn send(hook: &SystemHook) -> Result<u16, String> {
    let event = json!({"event_name": "key_destroy", "username": "nobody", "id": 1});
    let request = hook.request(event.to_string()).timeout(Duration::from_secs(10));
    let response = RUNTIME.block_on(async { request.send().await });
    response.map(|response| response.status().as_u16()).map_err(|error| format!("{error:?}"))
}

#[test]
fn a_rolling_upgrade_under_load_drops_no_hook_and_adds_each_key_once() {
    let node = Node::start();
    let terminal = Terminal::new(&node.cluster);
    node.push_image(&format!("{REPOSITORY}:earlier"));
    node.push_image(&format!("{REPOSITORY}:{VERSION}"));
    let env = install_with_helm(&node, &terminal, ROOT_TOKEN, "image.tag=earlier,replicas=2,hooks.enabled=true");
    env.set_secret("hook", &[("token", b"secret")]);
    env.edit(CONNECTION, "default", json!({"hookSecretRef": {"name": "hook"}}));
    let service = env.kubectl(&["get", "service/gitlab-keys-operator", "-o=jsonpath={.spec.clusterIP}"], "").ok();
    let url = format!("http://{service}:8081/hooks/gitlabconnections/{SYSTEM_NAMESPACE}/default");
    let hook = SystemHook { url, token: "secret".into() };
    wait_until("both replicas to take hooks", || (0..20).all(|_| send(&hook) == Ok(200)));
    env.gitlab.state().settings.system_hook = Some(hook.clone());

    let image = format!("{REPOSITORY}:{VERSION}");
    let mut keys = Vec::new();
    let mut answers = Vec::new();
    std::thread::scope(|scope| {
        let upgrade = scope.spawn(|| {
            follow(&terminal, &["helm upgrade"]);
            wait_until("the earlier pods to go", || {
                node.pods().iter().all(|pod| pod["spec"]["containers"][0]["image"] == image)
            });
        });
        while !upgrade.is_finished() {
            if answers.len() % 20 == 0 {
                let key = TestKey::ssh();
                env.declare(&format!("key-{}", keys.len()), &key, json!({"interval": "1h"}));
                keys.push(key);
            }
            answers.push(send(&hook));
            std::thread::sleep(Duration::from_millis(10));
        }
    });
    let failures: Vec<_> = answers.iter().filter(|answer| **answer != Ok(200)).collect();
    assert!(
        failures.is_empty(),
        "{} of {} hooks failed, the first with {:?}",
        failures.len(),
        answers.len(),
        failures[0]
    );
    env.wait_all(SSH, keys.len(), "Synced");
    assert_eq!(env.writes(), vec!["POST 201"; keys.len()]);

    // Every interval is an hour, so this repair shows that hooks reach the new leader through the Service.
    env.remove_in_gitlab(&keys[0].fingerprint);
    wait_until("the repair", || env.held(&keys[0]).is_some());
}
