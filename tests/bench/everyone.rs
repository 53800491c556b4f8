//! A policy on 5,000 accounts, and how soon a denied key goes.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::fleet::{DEFAULT_READ_LIMIT, Fleet, LONG, Member, count_refusals, peak_memory, set_read_limit};
use crate::harness::*;
use crate::simulator::ROOT_TOKEN;
use crate::table::Table;

const ACCOUNTS: usize = 5000;
/// For each of the two ways in which a key goes.
const SAMPLES: usize = 20;
const PAUSE: Duration = Duration::from_secs(1);

pub fn measure(table: &mut Table) {
    let cluster = Cluster::start().installed();
    let env = TestEnv::bare(&cluster).connected(ROOT_TOKEN);
    set_read_limit(&env, 0);
    let fleet = Fleet::on_accounts(&env, ACCOUNTS, 2);
    for member in &fleet.members {
        env.gitlab.state().plant(member.user_id, &member.key.public, "laptop");
    }
    let operator = env.start();
    let declared = &fleet.members[..SAMPLES];
    for member in declared {
        let title = (member.key.kind() == SSH).then_some("laptop");
        env.place(&member.name, &member.key, json!({"username": member.username, "title": title}));
    }
    let mut denied = Vec::new();
    deny_each(table, &env, &mut denied, declared, "a resource");

    // The other keys are all findings, which the brake holds.
    let start = Instant::now();
    env.apply(POLICY, "everyone", json!({"allUsers": true, "undeclaredKeys": "Remove"}));
    let is_checked = || {
        std::thread::sleep(Duration::from_millis(200));
        let checked = env.get(POLICY, "everyone")?["status"]["checkedCount"].as_u64()?;
        (checked >= ACCOUNTS as u64).then_some(())
    };
    wait_within(LONG, || "a check of every account".into(), is_checked);
    table.note("Seconds for a policy's first round on 5,000 accounts", start.elapsed().as_secs_f64());

    set_read_limit(&env, DEFAULT_READ_LIMIT);
    deny_each(table, &env, &mut denied, &fleet.members[fleet.members.len() - SAMPLES..], "a policy");
    table.at_most("Replies of 429 meanwhile", count_refusals(&env), 0.0);
    table.at_most("Peak memory with a policy on 5,000 accounts, MiB", peak_memory(&operator), 100.0);
}

fn deny_each(table: &mut Table, env: &TestEnv, denied: &mut Vec<String>, members: &[Member], remover: &str) {
    let mut times: Vec<f64> = members.iter().map(|member| deny(env, denied, member)).collect();
    times.sort_by(f64::total_cmp);
    let measure = format!("From a denial until {remover} has removed the key");
    table.note(&format!("{measure}, median, ms"), times[times.len() / 2]);
    table.at_most(&format!("{measure}, slowest, ms"), times[times.len() - 1], 1000.0);
}

/// Returns the milliseconds from the edit until the key is gone.
fn deny(env: &TestEnv, denied: &mut Vec<String>, member: &Member) -> f64 {
    std::thread::sleep(PAUSE);
    denied.push(member.key.fingerprint.clone());
    let start = Instant::now();
    env.edit(CONNECTION, "default", json!({"deniedFingerprints": denied}));
    wait_until("the key's removal", || env.held(&member.key).is_none());
    start.elapsed().as_secs_f64() * 1000.0
}
