//! Removing many keys at GitLab's default limit on reads.

use std::time::Instant;

use serde_json::json;

use crate::fleet::{DEFAULT_READ_LIMIT, Fleet, LONG, apply_all, count_refusals, peak_memory, set_read_limit};
use crate::harness::*;
use crate::simulator::ROOT_TOKEN;
use crate::table::Table;

pub fn measure(table: &mut Table) {
    let cluster = Cluster::start().installed();
    for is_interleaved in [false, true] {
        whole_namespace(table, &cluster, is_interleaved);
    }
    one_user(table, &cluster);
}

fn limited(cluster: &Cluster) -> Bed<'_> {
    let bed = Bed::bare(cluster).connected(ROOT_TOKEN);
    set_read_limit(&bed, DEFAULT_READ_LIMIT);
    bed
}

/// Kubernetes deletes in the order of names. The reads that added the keys still count against the limit.
fn whole_namespace(table: &mut Table, cluster: &Cluster, is_interleaved: bool) {
    let bed = limited(cluster);
    let mut fleet = Fleet::new(&bed, 1000);
    if is_interleaved {
        fleet.members.iter_mut().for_each(|member| member.name = member.name.chars().rev().collect());
    }
    fleet.apply(&bed);
    let operator = Operator::spawn(&Login::to(cluster), |command| command);
    fleet.wait_until_ready(&bed, &operator);
    bed.gitlab.state().log.clear();
    let start = Instant::now();
    bed.delete("Namespace", &bed.namespace);
    wait_within(LONG, || "the keys to go".into(), || (operator.metric(&["gitlabkeys_keys{"]) == 0.0).then_some(()));
    assert_eq!(bed.gitlab.state().key_count(), 0);
    let label =
        format!("A namespace with 1,000 keys on 50 accounts, {}", if is_interleaved { "mixed" } else { "in turn" });
    table.at_most(&format!("{label}: GitLab calls for each removal"), bed.requests().len() as f64 / 1000.0, 1.3);
    table.at_most(&format!("{label}: replies of 429"), count_refusals(&bed), 0.0);
    table.note(&format!("{label}: seconds"), start.elapsed().as_secs_f64());
    table.note(&format!("{label}: peak memory, MiB"), peak_memory(&operator));
    bed.wait_gone("Namespace", &bed.namespace);
}

fn one_user(table: &mut Table, cluster: &Cluster) {
    let bed = limited(cluster);
    let key = |n| manifest(SSH, &format!("key-{n}"), json!({"username": "alice", "key": TestKey::ssh().public}));
    apply_all(&bed, (0..100).map(key).collect());
    let operator = bed.start();
    bed.wait_all(SSH, 100, "Synced");
    bed.gitlab.state().log.clear();
    let start = Instant::now();
    bed.kubectl(&["delete", SSH, "--all", "--wait=false"], "").ok();
    wait_until("the resources to go", || operator.metric(&["gitlabkeys_keys{"]) == 0.0);
    table.at_most("Seconds to remove 100 keys of one other user", start.elapsed().as_secs_f64(), 5.0);
    table.note("GitLab calls for that", bed.requests().len() as f64);
}
