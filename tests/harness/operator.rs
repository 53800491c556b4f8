//! The built binary, as a process.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Cluster, PATIENCE, run, scratch, wait_until, wait_within};
use crate::simulator::http::RUNTIME;

/// Tests and benchmarks are in `deps/` and examples in `examples/`, both beside the binary.
pub fn binary() -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().with_file_name("gitlab-keys-operator")
}

pub fn program() -> Command {
    isolated(&binary())
}

/// A command that inherits no environment, so that it uses nobody's real kubeconfig, token or proxy.
fn isolated(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    command.env_clear().env("HOME", "/nonexistent");
    command
}

/// How an operator reaches its cluster.
#[derive(Clone)]
pub struct Login {
    pub server: String,
    pub ca: PathBuf,
    pub token: String,
}

impl Login {
    pub fn to(cluster: &Cluster) -> Self {
        Self {
            server: cluster.server.clone(),
            ca: cluster.file("apiserver.crt"),
            token: cluster.operator_token.clone(),
        }
    }

    pub fn write(&self, folder: &Path) -> PathBuf {
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "clusters": [{"name": "test", "cluster": {"server": self.server, "certificate-authority": self.ca}}],
            "users": [{"name": "test", "user": {"token": self.token}}],
        });
        fs::write(folder.join("kubeconfig"), config.to_string()).unwrap();
        folder.join("kubeconfig")
    }
}

/// A running operator. The process is killed when this is dropped.
pub struct Operator {
    process: Arc<Mutex<Child>>,
    folder: tempfile::TempDir,
}

impl Operator {
    /// Starts `run` without waiting for it. `prepare` adds arguments and environment.
    pub fn spawn(login: &Login, prepare: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        Self::spawn_binary(&binary(), login, prepare)
    }

    pub fn spawn_binary(binary: &Path, login: &Login, prepare: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let folder = scratch();
        let mut command = isolated(binary);
        command.env("KUBECONFIG", login.write(folder.path())).args([
            "run",
            "--listen=127.0.0.1:0",
            "--log-format=json",
        ]);
        let command = prepare(&mut command);
        let log = fs::File::create(folder.path().join("log")).unwrap();
        let process = command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
        Self { process: Arc::new(Mutex::new(process)), folder }
    }

    #[track_caller]
    pub fn watching(self) -> Self {
        self.wait_for_log("watching");
        self
    }

    /// Kills the process if `is_killed`, and otherwise hands it back.
    pub fn killed_if(self, is_killed: bool) -> Option<Self> {
        if is_killed {
            drop(self);
            return None;
        }
        Some(self)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    #[track_caller]
    pub fn wait_for_log(&self, message: &str) -> Value {
        let find =
            || self.log().lines().flat_map(serde_json::from_str::<Value>).find(|line| line["message"] == message);
        wait_within(PATIENCE, || format!("{message:?} in the log"), find)
    }

    pub fn fetch(&self, path: &str) -> (u16, String) {
        let url = format!("http://{}{path}", self.wait_for_log("listening")["address"].as_str().unwrap());
        RUNTIME.block_on(async {
            let response = plain_http().get(url).send().await.unwrap();
            (response.status().as_u16(), response.text().await.unwrap())
        })
    }

    /// The sum of the series whose line holds every one of `parts`.
    pub fn metric(&self, parts: &[&str]) -> f64 {
        let (_, text) = self.fetch("/metrics");
        let lines = text.lines().filter(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    pub fn key_passes(&self) -> usize {
        self.metric(&["gitlabkeys_passes_total", "kind=\"User"]) as usize
    }

    /// Waits for `count` more passes over keys, which is how a test sees that nothing else happens.
    #[track_caller]
    pub fn wait_for_passes(&self, count: usize) {
        let goal = self.key_passes() + count;
        wait_until("more passes", || self.key_passes() >= goal);
    }

    pub fn pid(&self) -> u32 {
        self.process.lock().id()
    }

    pub fn signal(&self, name: &str) {
        run(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.pid())]), "").ok();
    }

    /// Kills the process when called, from any thread.
    pub fn killer(&self) -> impl Fn() + Clone + Send + Sync + use<> {
        let process = self.process.clone();
        move || {
            let mut process = process.lock();
            _ = process.kill();
            _ = process.wait();
        }
    }

    #[track_caller]
    pub fn exit_code(&self) -> Option<i32> {
        wait_within(PATIENCE, || "the operator to exit".into(), || self.process.lock().try_wait().unwrap()).code()
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        self.killer()();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "The end of the operator's log:\n{}",
                &log[log.ceil_char_boundary(log.len().saturating_sub(4000))..]
            );
        }
    }
}

pub fn plain_http() -> reqwest::Client {
    reqwest::Client::builder().tls_certs_only([]).no_proxy().build().unwrap()
}
