//! 100,000 keys on 20,000 accounts, in one process.

use std::time::{Duration, Instant};

use crate::fleet::{Fleet, peak_memory, processor_seconds};
use crate::harness::*;
use crate::scale::Counts;
use crate::simulator::ROOT_TOKEN;
use crate::table::Table;

pub fn measure(table: &mut Table) {
    let cluster = Cluster::start().installed();
    let bed = Bed::bare(&cluster).connected(ROOT_TOKEN);
    let fleet = Fleet::on_accounts(&bed, 20_000, 5);
    let (operator, start) = (bed.start(), Instant::now());
    fleet.apply(&bed);
    fleet.wait_until_ready(&bed, &operator);
    table.note("100,000 keys: seconds to apply and add them", start.elapsed().as_secs_f64());
    table.at_most("100,000 keys: peak memory while adding them, MiB", peak_memory(&operator), 256.0);
    operator.signal("TERM");
    operator.exit_code();

    let (before, start) = (Counts::of(&bed), Instant::now());
    let operator = bed.spawn(&Login::to(&cluster), &[]);
    // A scrape of so many keys takes time from the operator, so it is asked only once a second.
    let wait = |is_done: &dyn Fn() -> bool| {
        while !is_done() {
            assert!(start.elapsed() < crate::fleet::LONG);
            std::thread::sleep(Duration::from_secs(1));
        }
        start.elapsed().as_secs_f64()
    };
    table.at_most(
        "100,000 keys: seconds from a restart until ready",
        wait(&|| operator.fetch("/readyz").0 == 200),
        60.0,
    );
    table.note("100,000 keys: seconds until all are checked", wait(&|| operator.key_passes() >= fleet.members.len()));
    table.note("100,000 keys: processor seconds for that", processor_seconds(&operator));
    let (calls, writes) = before.since(&bed);
    table.note("100,000 keys: GitLab calls after a restart", calls as f64);
    table.at_most("100,000 keys: writes after a restart", writes as f64, 0.0);
    table.at_most("100,000 keys: peak memory after a restart, MiB", peak_memory(&operator), 256.0);
}
