//! `make demo`: the operator at work between a real control plane and the GitLab simulator.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../harness/mod.rs"]
mod harness;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../simulator/mod.rs"]
mod simulator;

use std::io::{IsTerminal, stdin, stdout};

use harness::{CONNECTION, Cluster, Login, POLICY, SSH, TestEnv, TestKey, manifest, program, run, tool};
use serde_json::json;
use simulator::{ALICE, BOB, KeyType, ROOT, ROOT_TOKEN, Simulator, Token, http::RUNTIME};
use tokio::signal::unix::{SignalKind, signal};

fn main() {
    // Signals are caught from the start, so that every process is stopped and every file removed on the way out.
    let mut interrupt = RUNTIME.block_on(async { signal(SignalKind::interrupt()).unwrap() });
    let mut terminate = RUNTIME.block_on(async { signal(SignalKind::terminate()).unwrap() });
    heading("Starting etcd and kube-apiserver, a simulated GitLab, and the operator");
    let cluster = Cluster::start().installed();
    let env = TestEnv { cluster: &cluster, namespace: "default".into(), gitlab: Simulator::start() };
    env.gitlab.state().add_user("deploy-bot");
    env.set_secret("gitlab", &[("token", ROOT_TOKEN.as_bytes())]);

    heading("Three keys: two that alice made, and one that the operator generates");
    kubectl(&env, &["apply", "-f", "deploy/examples"]);
    // The address is replaced before the operator starts, so that it never calls the one in the example.
    kubectl(
        &env,
        &[
            "patch",
            "gitlabconnection/default",
            "--type=merge",
            "-p",
            &json!({"spec": {"url": env.gitlab.url}}).to_string(),
        ],
    );
    let _operator = env.spawn(&Login::to(&cluster), &["--allowed-urls", &env.gitlab.url]).watching();
    show(&env);

    heading("Replacing a key: the new one is added before the old one is removed");
    let patch = json!({"spec": {"key": TestKey::ssh().public}}).to_string();
    kubectl(&env, &["patch", "usersshkey/alice-laptop", "--type=merge", "-p", &patch]);
    show(&env);

    heading("Rotating the generated key: the previous one stays for an hour");
    let before = env.ready(SSH, "deploy-bot");
    kubectl(&env, &["annotate", "usersshkey/deploy-bot", "gitlabkeys.dev/rotate-requested-at=now"]);
    env.wait_for(SSH, "deploy-bot", |after| after["status"]["publicKey"] != before["status"]["publicKey"]);
    kubectl(&env, &["get", "secret", "deploy-bot-ssh"]);
    show(&env);

    heading("Rotating the connection's own token: from now on it renews itself before it expires");
    let patch = json!({"spec": {"tokenRotation": {"secretName": "gitlab-live"}}}).to_string();
    kubectl(&env, &["patch", "gitlabconnection/default", "--type=merge", "-p", &patch]);
    let status =
        env.wait_for(CONNECTION, "default", |after| after["status"]["tokenSecretName"].is_string())["status"].take();
    kubectl(&env, &["get", "gitlabconnection/default"]);
    let first = if env.gitlab.state().token(ROOT_TOKEN).is_revoked { "revoked" } else { "live" };
    println!(
        "The first token is {first}, and the next rotation is at {}.",
        status["tokenRenewalTime"].as_str().unwrap()
    );

    heading("Someone adds a key to alice's account by hand, and a policy catches it");
    env.gitlab.state().plant(ALICE, &TestKey::ssh().public, "not her laptop");
    let policy = manifest(POLICY, "people", json!({"usernames": ["alice"], "interval": "1s"}));
    println!("$ kubectl apply -f - <<< '{policy}'");
    print!("{}", env.kubectl(&["apply", "-f", "-"], &policy.to_string()).ok());
    env.wait_for_event("UndeclaredKey");
    kubectl(&env, &["get", "userkeypolicies"]);
    let patch = json!({"spec": {"undeclaredKeys": "Remove", "gracePeriod": "0s"}}).to_string();
    kubectl(&env, &["patch", "userkeypolicy/people", "--type=merge", "-p", &patch]);
    env.wait_for_event("UndeclaredKeyRemoved");
    kubectl(&env, &["events", "--for=userkeypolicy/people", "--types=Warning"]);
    show(&env);

    heading("Deleting a resource removes its key");
    kubectl(&env, &["delete", "usergpgkey/alice-signing"]);
    show(&env);

    heading("An audit needs no cluster: it finds the weak key that bob added by hand");
    env.gitlab.state().plant(BOB, &TestKey::ssh_keygen(&["-t", "rsa", "-b", "2048"]).public, "old desktop");
    audit(&env, &["--all-users", "--min-rsa-bits", "3072", "--max-age", "365d"]);

    if stdin().is_terminal() && stdout().is_terminal() {
        heading("Everything is still running. To try it, in another terminal:");
        println!("export KUBECONFIG={} PATH={}:$PATH", cluster.file("kubeconfig").display(), tool("").display());
        println!("kubectl get gitlabkeys");
        println!("curl {}/api/v4/users/alice/keys\n\nCtrl-C stops it all.", env.gitlab.url);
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

fn kubectl(env: &TestEnv, arguments: &[&str]) {
    let quoted = arguments.iter().map(|word| if word.contains('{') { format!("'{word}'") } else { (*word).into() });
    println!("$ kubectl {}", quoted.collect::<Vec<_>>().join(" "));
    print!("{}", env.kubectl(arguments, "").ok());
}

fn audit(env: &TestEnv, flags: &[&str]) {
    // The first token has been rotated away by now.
    let token = env.gitlab.state().issue(Token { user: ROOT, scopes: vec!["read_api"], ..Token::default() });
    let arguments = [&["audit", "--url", &env.gitlab.url], flags].concat();
    println!("$ gitlab-keys-operator {}", arguments.join(" "));
    print!("{}", run(program().args(arguments).env("GITLAB_TOKEN", token), "").ok());
}

fn show(env: &TestEnv) {
    env.kubectl(&["wait", "--for=condition=Ready", "gitlabkeys", "--all"], "").ok();
    kubectl(env, &["get", "usersshkeys,usergpgkeys"]);
    println!("GitLab now holds:");
    let gitlab = env.gitlab.state();
    for key in gitlab.keys() {
        let kind = if key.key_type == KeyType::Ssh { "SSH" } else { "GPG" };
        let line = format!(
            "  {:10}  {kind} key {}  {}  {}",
            gitlab.users[&key.owner].username, key.id, key.fingerprint, key.title
        );
        println!("{}", line.trim_end());
    }
}
