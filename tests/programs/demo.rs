//! `make demo`: the operator at work between a real control plane and the GitLab simulator.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../harness/mod.rs"]
mod harness;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../simulator/mod.rs"]
mod simulator;

use std::io::{IsTerminal, stdin, stdout};

use harness::{Bed, CONNECTION, Cluster, Login, POLICY, SSH, TestKey, manifest, tool};
use serde_json::json;
use simulator::{ALICE, KeyType, ROOT_TOKEN, Simulator, http::RUNTIME};
use tokio::signal::unix::{SignalKind, signal};

fn main() {
    // Caught from the start, so that a signal lets everything be stopped and removed.
    let (mut interrupt, mut terminate) = RUNTIME
        .block_on(async { (signal(SignalKind::interrupt()).unwrap(), signal(SignalKind::terminate()).unwrap()) });
    heading("Starting etcd and kube-apiserver, a simulated GitLab, and the operator");
    let cluster = Cluster::start().installed();
    let bed = Bed { cluster: &cluster, namespace: "default".into(), gitlab: Simulator::start() };
    bed.gitlab.state().add_user("deploy-bot");
    bed.set_secret("gitlab", &[("token", ROOT_TOKEN.as_bytes())]);

    heading("Three keys: two that alice made, and one that the operator generates");
    kubectl(&bed, &["apply", "-f", "deploy/examples"]);
    // Before the operator starts, so that it never sees the example's address.
    kubectl(
        &bed,
        &[
            "patch",
            "gitlabconnection/default",
            "--type=merge",
            "-p",
            &json!({"spec": {"url": bed.gitlab.url}}).to_string(),
        ],
    );
    let _operator = bed.spawn(&Login::to(&cluster), &["--allowed-urls", &bed.gitlab.url]).watching();
    show(&bed);

    heading("Replacing a key: the new one is added before the old one is removed");
    let patch = json!({"spec": {"key": TestKey::ssh().public}}).to_string();
    kubectl(&bed, &["patch", "usersshkey/alice-laptop", "--type=merge", "-p", &patch]);
    show(&bed);

    heading("Rotating the generated key: the previous one stays for an hour");
    let before = bed.ready(SSH, "deploy-bot");
    kubectl(&bed, &["annotate", "usersshkey/deploy-bot", "gitlabkeys.dev/rotate-requested-at=now"]);
    bed.wait_for(SSH, "deploy-bot", |after| after["status"]["publicKey"] != before["status"]["publicKey"]);
    kubectl(&bed, &["get", "secret", "deploy-bot-ssh"]);
    show(&bed);

    heading("Rotating the connection's own token: from now on it renews itself before it expires");
    let patch = json!({"spec": {"tokenRotation": {"secretName": "gitlab-live"}}}).to_string();
    kubectl(&bed, &["patch", "gitlabconnection/default", "--type=merge", "-p", &patch]);
    let status =
        bed.wait_for(CONNECTION, "default", |after| after["status"]["tokenSecretName"].is_string())["status"].take();
    kubectl(&bed, &["get", "gitlabconnection/default"]);
    let first = if bed.gitlab.state().token(ROOT_TOKEN).is_revoked { "revoked" } else { "live" };
    println!(
        "The first token is {first}, and the next rotation is at {}.",
        status["tokenRenewalTime"].as_str().unwrap()
    );

    heading("Someone adds a key to alice's account by hand, and a policy catches it");
    bed.gitlab.state().plant(ALICE, &TestKey::ssh().public, "not her laptop");
    let policy = manifest(POLICY, "people", json!({"usernames": ["alice"], "interval": "1s"}));
    println!("$ kubectl apply -f - <<< '{policy}'");
    print!("{}", bed.kubectl(&["apply", "-f", "-"], &policy.to_string()).ok());
    bed.wait_for_event("UndeclaredKey");
    kubectl(&bed, &["get", "userkeypolicies"]);
    let patch = json!({"spec": {"undeclaredKeys": "Remove", "gracePeriod": "0s"}}).to_string();
    kubectl(&bed, &["patch", "userkeypolicy/people", "--type=merge", "-p", &patch]);
    bed.wait_for_event("UndeclaredKeyRemoved");
    kubectl(&bed, &["events", "--for=userkeypolicy/people", "--types=Warning"]);
    show(&bed);

    heading("Deleting a resource removes its key");
    kubectl(&bed, &["delete", "usergpgkey/alice-signing"]);
    show(&bed);

    if stdin().is_terminal() && stdout().is_terminal() {
        heading("Everything is still running. To try it, in another terminal:");
        println!("export KUBECONFIG={} PATH={}:$PATH", cluster.file("kubeconfig").display(), tool("").display());
        println!("kubectl get gitlabkeys");
        println!("curl {}/api/v4/users/alice/keys\n\nCtrl-C stops it all.", bed.gitlab.url);
        RUNTIME.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        });
    }
}

fn heading(text: &str) {
    println!("\n== {text}");
}

fn kubectl(bed: &Bed, arguments: &[&str]) {
    let quoted = arguments.iter().map(|word| if word.contains('{') { format!("'{word}'") } else { (*word).into() });
    println!("$ kubectl {}", quoted.collect::<Vec<_>>().join(" "));
    print!("{}", bed.kubectl(arguments, "").ok());
}

fn show(bed: &Bed) {
    bed.kubectl(&["wait", "--for=condition=Ready", "gitlabkeys", "--all"], "").ok();
    kubectl(bed, &["get", "usersshkeys,usergpgkeys"]);
    println!("GitLab now holds:");
    let gitlab = bed.gitlab.state();
    for key in gitlab.keys() {
        let kind = if key.key_type == KeyType::Ssh { "SSH" } else { "GPG" };
        let line = format!(
            "  {:10}  {kind} key {}  {}  {}",
            gitlab.users[&key.owner].username, key.id, key.fingerprint, key.title
        );
        println!("{}", line.trim_end());
    }
}
