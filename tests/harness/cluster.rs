//! The local control plane, and an administrator's ways into it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::Method;
use serde_json::{Value, json};

use super::audit::AuditLog;
use super::{Ran, root, run, tool, wait_until, wait_within};
use crate::simulator::http::RUNTIME;

pub const SERVICE_ACCOUNT: &str = "gitlab-keys-operator";
pub const SYSTEM_NAMESPACE: &str = "gitlab-keys-system";

/// The cluster that most tests share, with the CRDs and all of `deploy/` installed. It stops when this process ends,
/// since that closes its standard input.
pub static SHARED: LazyLock<Cluster> = LazyLock::new(|| Cluster::start().installed());

pub struct Cluster {
    pub server: String,
    /// A client that trusts the API server's certificate and carries no credentials.
    pub http: reqwest::Client,
    pub admin_token: String,
    /// The token of the service account in `deploy/`.
    pub operator_token: String,
    pub audit: AuditLog,
    node_ip: Option<String>,
    process: Mutex<Child>,
    folder: tempfile::TempDir,
}

fn launch(folder: &Path, node_ip: Option<&str>) -> Child {
    let kubeconfig = folder.join("state/kubeconfig");
    _ = fs::remove_file(&kubeconfig);
    let log = fs::File::create(folder.join("log")).unwrap();
    let mut command = Command::new(tool("control-plane"));
    command.arg(folder.join("state")).args(node_ip);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log).spawn().unwrap();
    let what = || format!("the control plane:\n{}", fs::read_to_string(folder.join("log")).unwrap());
    wait_within(Duration::from_secs(180), what, || {
        assert!(child.try_wait().unwrap().is_none(), "an early exit of {}", what());
        kubeconfig.exists().then_some(())
    });
    child
}

fn client_for(folder: &Path) -> reqwest::Client {
    let roots = reqwest::Certificate::from_pem_bundle(&fs::read(folder.join("state/apiserver.crt")).unwrap()).unwrap();
    reqwest::Client::builder().tls_certs_only(roots).no_proxy().build().unwrap()
}

impl Cluster {
    pub fn start() -> Self {
        Self::start_for(None)
    }

    /// With a node's address, the control plane listens there and can run Deployments.
    pub fn start_for(node_ip: Option<String>) -> Self {
        fs::create_dir_all(root().join("target/tmp")).unwrap();
        let folder = tempfile::tempdir_in(root().join("target/tmp")).unwrap();
        let process = Mutex::new(launch(folder.path(), node_ip.as_deref()));
        let read = |name: &str| fs::read_to_string(folder.path().join("state").join(name)).unwrap();

        Self {
            server: format!("https://{}", read("address")),
            http: client_for(folder.path()),
            admin_token: read("token"),
            operator_token: String::new(),
            audit: AuditLog::new(folder.path().join("state/audit.log")),
            node_ip,
            process,
            folder,
        }
    }

    /// A client like `http`, with connections of its own.
    #[allow(dead_code, reason = "the benchmarks use it")]
    pub fn new_client(&self) -> reqwest::Client {
        client_for(self.folder.path())
    }

    pub fn installed(self) -> Self {
        self.installed_from(root())
    }

    pub fn installed_from(mut self, checkout: &Path) -> Self {
        self.install(checkout);
        self.operator_token = self.token_of(SYSTEM_NAMESPACE, SERVICE_ACCOUNT);
        self
    }

    /// Applies the checkout's `crds/` and then its `deploy/`, which is also how to upgrade.
    pub fn install(&self, checkout: &Path) {
        self.install_crds(checkout);
        self.kubectl(&["apply", "-k", checkout.join("deploy").to_str().unwrap()], "").ok();
    }

    pub fn install_crds(&self, checkout: &Path) {
        let crds = checkout.join("crds");
        self.kubectl(&["apply", "--server-side", "-f", crds.to_str().unwrap()], "").ok();
        self.kubectl(&["wait", "--for=condition=Established", "-f", crds.to_str().unwrap()], "").ok();
    }

    /// A token of the service account, once the API server has taken in its role.
    pub fn token_of(&self, namespace: &str, account: &str) -> String {
        let user = format!("--as=system:serviceaccount:{namespace}:{account}");
        let may = |verb, what| self.kubectl(&["auth", "can-i", verb, what, "-n", namespace, &user], "").code == Some(0);
        wait_until("the roles to apply", || may("list", "secrets") && may("get", "leases"));
        self.kubectl(&["create", "token", account, "-n", namespace, "--duration=24h"], "").ok().trim().into()
    }

    pub fn stop(&self) {
        let mut process = self.process.lock();
        _ = process.kill();
        _ = process.wait();
    }

    /// Starts the stopped cluster with the same data, address and credentials.
    pub fn start_again(&self) {
        *self.process.lock() = launch(self.folder.path(), self.node_ip.as_deref());
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join("state").join(name)
    }

    /// `kubectl` or `helm`, cut off from the settings of whoever runs the tests.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(tool(program));
        command
            .current_dir(root())
            .env_clear()
            .env("HOME", self.folder.path())
            .env("KUBECONFIG", self.file("kubeconfig"));
        command
    }

    pub fn kubectl(&self, arguments: &[&str], input: &str) -> Ran {
        run(self.command("kubectl").args(arguments), input)
    }

    pub fn helm(&self, arguments: &[&str]) -> Ran {
        run(self.command("helm").args(arguments), "")
    }

    /// A request as the administrator. Quicker than `kubectl`, which matters when polling.
    pub async fn send(&self, method: Method, path: &str, media: &str, body: &Value) -> (u16, Value) {
        let mut request = self.http.request(method, format!("{}{path}", self.server)).bearer_auth(&self.admin_token);
        if !body.is_null() {
            request = request.header("content-type", media).body(body.to_string());
        }
        let response = request.send().await.unwrap();
        (response.status().as_u16(), response.json().await.unwrap_or_default())
    }

    #[track_caller]
    fn expect(&self, method: Method, path: &str, media: &str, body: &Value) -> Option<Value> {
        let may_be_missing = matches!(method, Method::GET | Method::DELETE);
        match RUNTIME.block_on(self.send(method, path, media, body)) {
            (200..300, reply) => Some(reply),
            (404, _) if may_be_missing => None,
            (status, reply) => panic!("{path}: {status} {}", reply["message"]),
        }
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Option<Value> {
        self.expect(Method::GET, path, "", &Value::Null)
    }

    #[track_caller]
    pub fn apply(&self, path: &str, object: &Value) -> Value {
        let path = format!("{path}?fieldManager=tests&force=true");
        self.expect(Method::PATCH, &path, "application/apply-patch+yaml", object).unwrap()
    }

    #[track_caller]
    pub fn patch(&self, path: &str, patch: &Value) -> Value {
        self.expect(Method::PATCH, path, "application/merge-patch+json", patch).unwrap()
    }

    /// Returns false if the object has changed or gone since the version that `patch` names.
    pub fn try_patch(&self, path: &str, patch: &Value) -> bool {
        let (status, reply) = RUNTIME.block_on(self.send(Method::PATCH, path, "application/merge-patch+json", patch));
        assert!([200, 404, 409].contains(&status), "{path}: {status} {}", reply["message"]);
        status == 200
    }

    /// Does not wait for finalizers.
    #[track_caller]
    pub fn delete(&self, path: &str) {
        self.expect(Method::DELETE, path, "", &Value::Null);
    }

    pub fn create_namespace(&self, name: &str) {
        self.apply(
            &path_of("", "Namespace", name),
            &json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}}),
        );
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.stop();
    }
}

/// An empty name gives the collection.
pub fn path_of(namespace: &str, kind: &str, name: &str) -> String {
    let group = match kind {
        "Secret" | "ConfigMap" | "Namespace" | "Event" | "ResourceQuota" => "api/v1",
        "Lease" => "apis/coordination.k8s.io/v1",
        _ => "apis/gitlabkeys.dev/v1",
    };
    let is_namespaced = !matches!(kind, "Namespace" | "ClusterGitLabConnection");
    let scope = if is_namespaced { format!("/namespaces/{namespace}") } else { String::new() };
    format!("/{group}{scope}/{}s/{name}", kind.to_lowercase().replace("policy", "policie")).trim_end_matches('/').into()
}
