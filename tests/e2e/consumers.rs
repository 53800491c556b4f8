//! Real `git`, `ssh`, `sshd` and `gpg`, using generated keys.

use std::fs;
use std::path::Path;
use std::process::{Child, Command};

use crate::generated::{fingerprint, generate};
use crate::prelude::*;

fn git(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new("git");
    command.current_dir(folder).env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
    command.args(["-c", "user.name=Bot", "-c", "user.email=bot@example.com"]).args(arguments);
    command
}

/// Accepts just the keys that the simulator holds, and runs nothing but `git-upload-pack`.
struct Sshd {
    process: Child,
    port: u16,
    folder: tempfile::TempDir,
}

impl Sshd {
    fn serving(bed: &Bed) -> Self {
        let folder = scratch();
        let (path, at) = (folder.path(), folder.path().display());
        run(&mut git(path, &["init", "--bare", "repository"]), "").ok();
        write_private(&path.join("host"), &TestKey::ssh().private);
        bed.gitlab.state().settings.authorized_keys = Some(path.join("authorized"));
        // Below the range that the kernel hands out, so that no other test is given it before sshd binds it.
        let port = (20_000..30_000).find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap();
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

    fn ls_remote(&self, private: &str) -> Ran {
        write_private(&self.folder.path().join("client"), private);
        let ssh = "ssh -F /dev/null -i client -o IdentitiesOnly=yes -o IdentityAgent=none -o BatchMode=yes \
            -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o KexAlgorithms=curve25519-sha256";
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

#[test]
fn git_over_ssh_never_fails_through_three_timed_rotations() {
    let bed = Bed::new();
    let (sshd, _operator) = (Sshd::serving(&bed), bed.start());
    generate(&bed, SSH, json!({"duration": "60s", "renewBefore": "54s", "overlap": "10s"}));
    bed.ready(SSH, "bot");
    let mut keys: Vec<String> = Vec::new();
    wait_until("three rotations", || {
        let private = bed.secret_entry("bot", "ssh-privatekey").unwrap();
        sshd.ls_remote(&private).ok();
        keys.push(private);
        keys.dedup();
        keys.len() > 3
    });
    for retired in &keys[..3] {
        let fingerprint = ssh_fingerprint(&ssh_public_half(retired));
        wait_until("the end of the overlap", || bed.gitlab.state().key(&fingerprint).is_none());
        assert_says(&sshd.ls_remote(retired).stderr, "Permission denied");
    }
    assert_eq!(bed.count_events("ExpiringSoon"), 0);
}

#[test]
fn commits_signed_with_generated_keys_verify_against_what_gitlab_holds() {
    let (bed, _operator) = Bed::running();
    for kind in [GPG, SSH] {
        generate(&bed, kind, json!({"secretName": kind.to_lowercase(), "duration": "30d"}));
        let fingerprint = fingerprint(&bed.ready(kind, "bot"));
        let held = bed.gitlab.state().key(&fingerprint).unwrap().text;
        let (folder, signer, verifier) = (scratch(), Keyring::empty(), Keyring::empty());
        let settings: &[&str] = if kind == GPG {
            signer.gpg(&["--import"], &bed.secret_entry("usergpgkey", "private.asc").unwrap()).ok();
            verifier.gpg(&["--import"], &held).ok();
            &[]
        } else {
            write_private(&folder.path().join("key"), &bed.secret_entry("usersshkey", "ssh-privatekey").unwrap());
            fs::write(folder.path().join("signers"), format!("bot@example.com {held}\n")).unwrap();
            &["-c", "gpg.format=ssh", "-c", "user.signingKey=key", "-c", "gpg.ssh.allowedSignersFile=signers"]
        };
        let with = |keyring: &Keyring, words: &[&str]| {
            run(git(folder.path(), settings).args(words).env("GNUPGHOME", keyring.home()), "")
        };
        with(&signer, &["init"]).ok();
        with(&signer, &["commit", "--allow-empty", "-S", "-m", "Signed"]).ok();
        let verified = with(&verifier, &["verify-commit", "HEAD"]);
        assert_says(&verified.stderr, &fingerprint);
        verified.ok();
    }
}
