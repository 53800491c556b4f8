//! The binaries that `make test-install` has installed with Cargo.

use std::process::Command;

use crate::prelude::*;
use crate::project::manual::read;

fn assert_adds_a_key(source: &str) {
    let binary = root().join("target/installed").join(source).join("bin/gitlab-keys-operator");
    assert!(binary.exists(), "this test needs `make test-install`");
    let version = run(Command::new(&binary).arg("--version"), "").ok();
    assert_eq!(version, format!("gitlab-keys-operator {}\n", env!("CARGO_PKG_VERSION")));
    let crds = run(Command::new(&binary).arg("crds"), "").ok();
    assert!(crds == read("crds/gitlabkeys.dev.yaml"), "the CRDs differ from those in crds/");

    let env = TestEnv::new();
    let key = TestKey::ssh();
    let login = Login::to(env.cluster);
    let _operator = Operator::spawn_binary(&binary, &login, |command| command.args(["--namespace", &env.namespace]));
    env.place("key", &key, json!({}));
    assert_eq!(env.fingerprints(), [key.fingerprint]);
}

#[test]
fn the_binary_from_the_package_adds_a_key() {
    assert_adds_a_key("package");
}

#[test]
fn the_binary_from_a_git_url_adds_a_key() {
    assert_adds_a_key("git");
}
