//! A real `sshd` that serves one repository.

use std::fs;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use serde_json::Value;

use super::{Ran, TestEnv, TestKey, run, scratch, ssh_public_half, tool, wait_within, write_private};

pub fn git(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new("git");
    command.current_dir(folder).env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
    command.args(["-c", "user.name=Bot", "-c", "user.email=bot@example.com"]).args(arguments);
    command
}

/// Accepts just the keys that the simulator holds, and runs nothing but `git-upload-pack`.
pub struct Sshd {
    process: Child,
    pub port: u16,
    folder: tempfile::TempDir,
}

impl Sshd {
    pub fn serving(env: &TestEnv) -> Self {
        let folder = scratch();
        let path = folder.path();
        let at = folder.path().display();
        run(&mut git(path, &["init", "--initial-branch=main", "repository"]), "").ok();
        run(&mut git(&path.join("repository"), &["commit", "--allow-empty", "-m", "First"]), "").ok();
        write_private(&path.join("host"), &TestKey::ssh().private);
        env.gitlab.state().settings.authorized_keys = Some(path.join("authorized"));
        // These ports are below the range that the kernel hands out, so no other test is given one before sshd binds
        // it.
        static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
        let mut ports = std::iter::repeat_with(|| NEXT_PORT.fetch_add(1, Ordering::Relaxed));
        let port = ports.find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap();
        let config = format!(
            "ListenAddress 127.0.0.1:{port}\nHostKey {at}/host\nAuthorizedKeysFile {at}/authorized\nPidFile none\nStrictModes no\n\
             AuthenticationMethods publickey\nDisableForwarding yes\nForceCommand git-upload-pack {at}/repository\n"
        );
        fs::write(path.join("config"), config).unwrap();
        let sshd = run(Command::new("sh").args(["-c", "PATH=$PATH:/usr/sbin command -v sshd"]), "").ok();
        let mut command = Command::new(sshd.trim());
        let process = command
            .env("TZ", "UTC")
            .args(["-D", "-f", &format!("{at}/config"), "-E", &format!("{at}/log")])
            .spawn()
            .unwrap();
        let log = || fs::read_to_string(path.join("log")).unwrap_or_default();
        wait_within(
            Duration::from_secs(60),
            || format!("sshd: {}", log()),
            || log().contains("Server listening").then_some(()),
        );
        Self { process, port, folder }
    }

    pub fn known_hosts(&self) -> String {
        let private = fs::read_to_string(self.folder.path().join("host")).unwrap();
        format!("[127.0.0.1]:{} {}", self.port, ssh_public_half(&private))
    }

    /// Clones as Flux does, with the whole Secret.
    pub fn flux_clone(&self, secret: &Value) -> Ran {
        let user = run(Command::new("id").arg("-un"), "").ok();
        let folder = scratch();
        let url = format!("ssh://{}@127.0.0.1:{}/repository", user.trim(), self.port);
        run(Command::new(tool("judge")).env_clear().args(["flux-clone", &url]).arg(folder.path()), secret.to_string())
    }

    pub fn ls_remote(&self, private: &str) -> Ran {
        self.ls_remote_trusting(private, &self.known_hosts())
    }

    pub fn ls_remote_trusting(&self, private: &str, known_hosts: &str) -> Ran {
        fs::write(self.folder.path().join("known_hosts"), known_hosts).unwrap();
        write_private(&self.folder.path().join("client"), private);
        let ssh = "ssh -F /dev/null -i client -o IdentitiesOnly=yes -o IdentityAgent=none -o BatchMode=yes \
            -o StrictHostKeyChecking=yes -o UserKnownHostsFile=known_hosts -o KexAlgorithms=curve25519-sha256";
        let url = format!("ssh://127.0.0.1:{}/repository", self.port);
        run(git(self.folder.path(), &["ls-remote", &url]).env("GIT_SSH_COMMAND", ssh), "")
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
