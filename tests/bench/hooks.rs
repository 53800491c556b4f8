//! From a change in GitLab to its repair, on an operator whose round of checks is held by the default limit.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::fleet::{DEFAULT_READ_LIMIT, Fleet, count_refusals, set_read_limit, wait_for_passes};
use crate::harness::*;
use crate::simulator::ROOT_TOKEN;
use crate::table::Table;

const SAMPLES: usize = 100;
/// Just within the 20 reads a minute that are left for hooks.
const PAUSE: Duration = Duration::from_millis(3200);

/// The same rows as at the end of `scale`, without the wait for its others.
pub fn measure_alone(table: &mut Table) {
    let cluster = Cluster::start().installed();
    let env = TestEnv::bare(&cluster).connected(ROOT_TOKEN);
    let fleet = Fleet::new(&env, 10_000);
    fleet.apply(&env);
    let (operator, _) = fleet.sync(&env);
    measure(table, &env, &fleet, operator);
}

/// Returns an operator on a connection without the read limit, like the one that it was given.
pub fn measure(table: &mut Table, env: &TestEnv, fleet: &Fleet, operator: Operator) -> Operator {
    env.apply(POLICY, "all", json!({"usernames": fleet.usernames(), "undeclaredKeys": "Remove", "gracePeriod": "0s"}));
    env.ready(POLICY, "all");
    drop(operator);
    set_read_limit(env, DEFAULT_READ_LIMIT);
    let operator = env.start_with_hooks(&[]).0.watching();
    wait_for_passes(&operator, fleet.members.len());

    let accounts = fleet.by_account().rev();
    let mut times: [Vec<f64>; 2] = Default::default();
    for (n, keys) in accounts.take(SAMPLES).enumerate() {
        let is_repair = n % 2 == 0;
        let stray = TestKey::ssh();
        let start = Instant::now();
        if is_repair {
            env.gitlab.state().remove(&keys[0].key.fingerprint);
        } else {
            env.gitlab.state().plant(keys[0].user_id, &stray.public, "stray");
        }
        wait_until("the hook to take effect", || env.held(&keys[0].key).is_some() && env.held(&stray).is_none());
        times[n % 2].push(start.elapsed().as_secs_f64() * 1000.0);
        std::thread::sleep(PAUSE.saturating_sub(start.elapsed()));
    }
    assert!(operator.metric(&["gitlabkeys_rate_limited_seconds_total"]) > 240.0, "the sweep was not held");
    // Before it removes a key, a policy lists all 10,000 resources from the API server.
    for ((what, limit), times) in
        [("a key repaired", 1000.0), ("a stray removed", 10_000.0)].into_iter().zip(&mut times)
    {
        times.sort_by(f64::total_cmp);
        table.note(&format!("From a hook to {what}, median, ms"), times[times.len() / 2]);
        table.at_most(&format!("From a hook to {what}, slowest, ms"), times[times.len() - 1], limit);
    }
    table.at_most("Replies of 429 meanwhile", count_refusals(env), 0.0);

    drop(operator);
    env.gitlab.state().settings.system_hook = None;
    env.remove(POLICY, "all");
    set_read_limit(env, 0);
    env.start()
}
