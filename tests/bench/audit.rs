//! What `audit --all-users` costs in calls, memory and time.

use std::io::Read;
use std::process::Stdio;
use std::time::Instant;

use crate::fleet::DEFAULT_READ_LIMIT;
use crate::harness::*;
use crate::simulator::{KeyType, ROOT_TOKEN, Simulator};
use crate::table::Table;

const SMALL: usize = 500;
const LARGE: usize = 5000;
const UNDER_LIMIT: usize = 600;

pub fn measure(table: &mut Table) {
    let small = fastest_audit(&instance(SMALL));
    let large = fastest_audit(&instance(LARGE));
    table.at_most("`audit --all-users`: calls for each account", large.calls as f64 / LARGE as f64, 2.02);
    table.at_most(&format!("`audit`: peak memory for {LARGE} accounts, MiB"), large.peak_mib, 100.0);
    let measure = format!("`audit`, limit off: time for {LARGE} accounts, over the {:.2} s for {SMALL}", small.seconds);
    table.at_most(&measure, large.seconds / small.seconds, 12.0);

    let limited = audit(&instance(UNDER_LIMIT), DEFAULT_READ_LIMIT);
    // The first minute's reads can go at once, and each further batch must wait for a minute.
    let least = 60 * (UNDER_LIMIT.div_ceil(DEFAULT_READ_LIMIT) - 1);
    let measure = format!("`audit`: time for {UNDER_LIMIT} accounts, over the {least} s that the read limit allows");
    table.at_most(&measure, limited.seconds / least as f64, 1.15);
    table.at_most("`audit`: replies with status 429", limited.refusals as f64, 0.0);
}

/// Every account has a key of each kind.
fn instance(accounts: usize) -> Simulator {
    let gitlab = Simulator::start();
    let mut state = gitlab.state();
    for number in state.users.len()..accounts {
        state.add_user(&format!("user-{number}"));
    }
    for id in Vec::from_iter(state.users.keys().copied()) {
        for key_type in [KeyType::Ssh, KeyType::Gpg] {
            state.plant(id, &TestKey::new(key_type).public, "laptop");
        }
    }
    drop(state);
    gitlab
}

struct Cost {
    seconds: f64,
    peak_mib: f64,
    calls: usize,
    refusals: usize,
}

fn fastest_audit(gitlab: &Simulator) -> Cost {
    (0..3).map(|_| audit(gitlab, 0)).min_by(|one, other| one.seconds.total_cmp(&other.seconds)).unwrap()
}

fn audit(gitlab: &Simulator, read_limit: usize) -> Cost {
    gitlab.state().reset_read_limit(read_limit);
    gitlab.state().log.clear();
    let mut command = program();
    command.args(["audit", "--url", &gitlab.url, "--all-users", "--require-expiry", "--output", "json"]);
    command.args(["--user-reads-per-minute", &read_limit.to_string()]).env("GITLAB_TOKEN", ROOT_TOKEN);
    let started = Instant::now();
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();

    // The output is more than a pipe holds, so after its first byte the process has peaked and still runs.
    let mut stdout = child.stdout.take().unwrap();
    let mut output = vec![0];
    stdout.read_exact(&mut output).unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    let peak_kib = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next()).unwrap();
    stdout.read_to_end(&mut output).unwrap();
    assert!(child.wait().unwrap().success());
    let seconds = started.elapsed().as_secs_f64();

    let state = gitlab.state();
    let report: serde_json::Value = serde_json::from_slice(&output).unwrap();
    assert_eq!(report["keys"].as_array().unwrap().len(), state.key_count());
    Cost {
        seconds,
        peak_mib: peak_kib.parse::<f64>().unwrap() / 1024.0,
        calls: state.log.len(),
        refusals: state.log.iter().filter(|entry| entry.status == 429).count(),
    }
}
