//! A cluster of one node, and the ways from its pods to a test's servers.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;

use crate::prelude::*;

/// The name under which `make test-image` saves the image.
const BUILT_IMAGE: &str = "localhost/gitlab-keys-operator:test";

/// The node's programs end with the namespaces that `tests/node/isolate` has made for the test.
pub struct Node {
    pub cluster: Cluster,
}

fn variable(name: &str) -> String {
    std::env::var(name).expect("this test needs `make test-image`")
}

fn ctr(arguments: &[&str]) -> String {
    run(Command::new("ctr").args(["--namespace", "k8s.io"]).args(arguments), "").ok()
}

impl Node {
    pub fn start() -> Self {
        let node = Self { cluster: Cluster::start_for(Some(variable("NODE_IP"))) };
        serve_dns(variable("LOOPBACK_ALIAS").parse().unwrap());
        run(Command::new(root().join("tests/node/start")).arg(node.cluster.file("kubeconfig")), "").ok();
        node.cluster.kubectl(&["wait", "--for=create", "--for=condition=Ready", "node/node", "--timeout=2m"], "").ok();
        wait_until("kube-proxy to lead to the API server", || {
            run(&mut Command::new("iptables-save"), "").ok().contains("default/kubernetes:https ->")
        });
        node
    }

    /// Makes the image available under `name`, as a push to a registry would.
    pub fn push_image(&self, name: &str) {
        ctr(&["images", "tag", BUILT_IMAGE, name]);
    }

    /// A namespace that refuses pods below the restricted Pod Security level, with a GitLab of its own.
    pub fn restricted(&self, namespace: &str) -> TestEnv<'_> {
        self.cluster.create_namespace(namespace);
        self.cluster
            .kubectl(&["label", "namespace", namespace, "pod-security.kubernetes.io/enforce=restricted"], "")
            .ok();
        TestEnv { cluster: &self.cluster, namespace: namespace.into(), gitlab: Simulator::start() }
    }

    /// The operator's pods, also those that are stopping.
    pub fn pods(&self) -> Vec<Value> {
        let path = format!("/api/v1/namespaces/{SYSTEM_NAMESPACE}/pods");
        self.cluster.get(&path).unwrap()["items"].as_array().unwrap().clone()
    }

    /// What containerd knows of the operator's container in `pod`.
    pub fn container(&self, pod: &Value) -> Value {
        serde_json::from_str(&ctr(&["containers", "info", container_id(pod)])).unwrap()
    }

    /// The kernel's status of the operator's process in `pod`.
    pub fn process_status(&self, pod: &Value) -> String {
        let tasks = ctr(&["tasks", "list"]);
        let task = tasks.lines().find(|line| line.starts_with(container_id(pod))).unwrap();
        let pid = task.split_whitespace().nth(1).unwrap();
        fs::read_to_string(format!("/proc/{pid}/status")).unwrap()
    }

    pub fn restart_kubelet(&self) {
        run(Command::new("sh").args(["-c", "kill $(cat /run/kubelet.pid)"]), "").ok();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let objects = self.cluster.kubectl(&["get", "nodes,pods,events", "--all-namespaces"], "");
            let logs = run(Command::new("sh").args(["-c", "tail -n 20 /var/log/*.log /var/log/pods/*/*/*.log"]), "");
            eprintln!("{}\n{}", objects.stdout, logs.stdout);
        }
    }
}

fn container_id(pod: &Value) -> &str {
    pod["status"]["containerStatuses"][0]["containerID"].as_str().unwrap().trim_start_matches("containerd://")
}

/// An address on loopback, as pods reach it.
pub fn from_pods(address: &str) -> String {
    address.replace("127.0.0.1", SERVER_NAME)
}

/// The cluster's DNS. It answers that `SERVER_NAME` is at `address`, and has no other record.
fn serve_dns(address: Ipv4Addr) {
    const HEADER_BYTES: usize = 12;
    /// The empty label that ends a name, the type A and the class IN.
    const QUESTION_END: [u8; 5] = [0, 0, 1, 0, 1];
    /// A pointer to the question's name, the type A, the class IN, a lifetime of a second and a length of four bytes.
    const ANSWER_START: [u8; 12] = [0xC0, 12, 0, 1, 0, 1, 0, 0, 0, 1, 0, 4];

    let mut known_question = Vec::new();
    for label in SERVER_NAME.split('.') {
        known_question.push(label.len() as u8);
        known_question.extend(label.as_bytes());
    }
    known_question.extend(QUESTION_END);

    let socket = UdpSocket::bind("127.0.0.1:53").unwrap();
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, client)) = socket.recv_from(&mut query) {
            let name_length = query[HEADER_BYTES..].iter().position(|byte| *byte == 0).unwrap();
            let question = &query[HEADER_BYTES..][..name_length + QUESTION_END.len()];
            let is_known = question == known_question;
            let flags_and_counts = [0x81, 0x80, 0, 1, 0, is_known.into(), 0, 0, 0, 0];
            let mut reply = [&query[..2], &flags_and_counts, question].concat();
            if is_known {
                reply.extend(ANSWER_START);
                reply.extend(address.octets());
            }
            socket.send_to(&reply, client).unwrap();
        }
    });
}
