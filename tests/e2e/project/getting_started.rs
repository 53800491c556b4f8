//! Runs the commands of the getting-started page as they stand there.

use std::fs;
use std::process::Command;

use crate::prelude::*;

/// The shell blocks of a page, or of a part of one.
pub fn shell_blocks(text: &str) -> Vec<String> {
    text.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap().into()).collect()
}

/// The shell blocks under the heading that begins with `number`.
pub fn step(number: u8) -> Vec<String> {
    let page = super::manual::read("docs/getting-started.md");
    shell_blocks(page.split("\n## ").find(|section| section.starts_with(&format!("{number}. "))).unwrap())
}

/// A shell in a clone of the repository, with `kubectl` and `helm` for one cluster.
pub struct Terminal {
    clone: tempfile::TempDir,
    variables: Vec<(&'static str, String)>,
}

impl Terminal {
    pub fn new(cluster: &Cluster) -> Self {
        let clone = scratch();
        run(Command::new("cp").current_dir(root()).args(["-R", "crds", "deploy"]).arg(clone.path()), "").ok();
        let variables = vec![
            ("PATH", format!("{}:/usr/bin:/bin", tool("").display())),
            ("HOME", clone.path().display().to_string()),
            ("KUBECONFIG", cluster.file("kubeconfig").display().to_string()),
        ];
        Self { clone, variables }
    }

    /// Adds the files and variables that the getting-started page asks its reader for.
    pub fn getting_started(cluster: &Cluster, gitlab_url: &str, authority: &Authority, sshd: &Sshd) -> Self {
        let mut terminal = Self::new(cluster);
        fs::write(terminal.clone.path().join("token.txt"), format!("{ALICE_TOKEN}\n")).unwrap();
        fs::write(terminal.clone.path().join("ca.crt"), authority.pem()).unwrap();
        terminal.variables.extend([
            ("REGISTRY", "registry.example.com".into()),
            ("GITLAB_URL", gitlab_url.into()),
            ("SSH_HOST", "127.0.0.1".into()),
            ("SSH_PORT", sshd.port.to_string()),
        ]);
        terminal
    }

    #[track_caller]
    pub fn run(&self, commands: &str) -> String {
        let mut shell = Command::new("sh");
        shell.env_clear().current_dir(&self.clone).args(["-euc", commands]).envs(self.variables.clone());
        run(&mut shell, "").ok()
    }
}

/// Follows the steps after the installation, and clones as Flux does in place of step 5.
pub fn assert_flux_clones_across_a_rotation(terminal: &Terminal, env: &TestEnv, sshd: &Sshd) {
    terminal.run(&step(3).concat());
    terminal.run(&step(4).concat());
    let first = env.get("Secret", "flux-ssh").unwrap();
    sshd.flux_clone(&first).ok();
    assert_says(&terminal.run(&step(6).concat()), "Synced");
    let second = env.get("Secret", "flux-ssh").unwrap();
    assert_ne!(second["data"]["identity"], first["data"]["identity"]);
    sshd.flux_clone(&second).ok();
}

#[test]
fn the_page_leads_to_flux_cloning_with_a_rotating_key() {
    let cluster = Cluster::start();
    cluster.create_namespace("flux-system");
    let env = TestEnv { cluster: &cluster, namespace: "flux-system".into(), gitlab: Simulator::start() };
    let sshd = Sshd::serving(&env);
    let authority = Authority::new();
    let https = env.gitlab.also(Some(authority.server(false)));
    let terminal = Terminal::getting_started(&cluster, &https.url, &authority, &sshd);

    // This control plane has no node. So the wait for the pod is left out, and the operator runs beside the cluster,
    // as the chart's service account.
    terminal.run(&step(2)[0]);
    let login = Login { token: cluster.token_of(SYSTEM_NAMESPACE, SERVICE_ACCOUNT), ..Login::to(&cluster) };
    let operator = Operator::spawn(&login, |command| command.args(["--allowed-urls", &https.url])).watching();
    assert_flux_clones_across_a_rotation(&terminal, &env, &sshd);

    drop(operator);
    cluster.helm(&["uninstall", "gitlab-keys-operator", "--namespace", SYSTEM_NAMESPACE]).ok();
    let definitions = cluster.kubectl(&["get", "-f", "crds/", "-o", "json"], "").ok();
    assert!(!definitions.contains("deletionTimestamp") && env.fingerprints().len() == 2);
}
