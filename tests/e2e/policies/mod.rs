//! `UserKeyPolicy`.

mod accounts;
mod brake;
mod commands;
mod declared;
mod denied;
mod findings;
mod selections;

use crate::prelude::*;

/// Applies a policy that reports alice's undeclared keys every second, unless `extra` says otherwise.
pub fn police(env: &TestEnv, extra: Value) {
    env.apply(POLICY, "policy", merged(json!({"usernames": ["alice"], "interval": "1s"}), extra));
}

/// Applies the same policy as `police`, but one that removes undeclared keys with no grace period.
pub fn enforce(env: &TestEnv, extra: Value) {
    police(env, merged(json!({"undeclaredKeys": "Remove", "gracePeriod": "0s"}), extra));
}

pub fn stray(env: &TestEnv, user: i64, key_type: KeyType) -> TestKey {
    let key = TestKey::new(key_type);
    env.gitlab.state().plant(user, &key.public, "stray");
    key
}

#[track_caller]
pub fn wait_for_findings(env: &TestEnv, count: usize) -> Value {
    env.wait_for(POLICY, "policy", |policy| {
        let status = &policy["status"];
        status["undeclaredCount"] == count && status["observedGeneration"] == policy["metadata"]["generation"]
    })
}

#[track_caller]
pub fn wait_for_removal(env: &TestEnv, key: &TestKey) {
    wait_until("the key's removal", || env.held(key).is_none());
}

fn compliance(policy: &Value) -> String {
    let compliant = condition(policy, "Compliant");
    ["status", "reason", "message"].map(|field| compliant[field].as_str().unwrap_or_default()).join(" ")
}

/// Waits for three more checks by the policy, so that a test can then assert that a key was left alone.
fn wait_for_checks(operator: &Operator) {
    let checks = || operator.metric(&["gitlabkeys_passes_total", POLICY]);
    let goal = checks() + 3.0;
    wait_until("more checks", || checks() >= goal);
}
