//! How many requests the operator makes, and when.

use crate::prelude::*;

fn count(bed: &Bed, is_counted: impl Fn(&Logged) -> bool) -> usize {
    bed.gitlab.state().log.iter().filter(|entry| is_counted(entry)).count()
}

/// About the token: its owner, its scopes, the version, and whether Admin Mode stands in its way.
const PER_CONNECTION: usize = 4;

#[test]
fn new_keys_and_a_restart_cost_the_least_they_can() {
    let (bed, operator) = Bed::running();
    // A GPG key without its account's primary address costs a read of the other addresses.
    [ALICE, BOB].into_iter().for_each(|user| bed.gitlab.state().user(user).email = "test@example.com".into());
    bed.ready(CONNECTION, "default");
    for (n, (username, key_type)) in
        ["alice", "bob"].into_iter().flat_map(|name| BOTH.map(|k| (name, k))).cycle().take(24).enumerate()
    {
        bed.declare(&format!("key-{n}"), &TestKey::new(key_type), json!({"username": username, "interval": "1h"}));
    }
    [SSH, GPG].iter().for_each(|kind| bed.wait_all(kind, 12, "Synced"));
    let (lookups, lists) = (2, 4);
    assert_eq!(bed.requests().len(), PER_CONNECTION + lookups + lists + 24);
    // For each key a finalizer, two of status and an event; for the connection, its status and two finalizers.
    wait_until("the audit log", || bed.cluster_writes() >= 24 * 4 + 3);
    assert_eq!(bed.cluster_writes(), 24 * 4 + 3);

    drop(operator);
    bed.gitlab.state().log.clear();
    let operator = bed.start();
    wait_until("a pass over everything", || operator.metric(&["gitlabkeys_passes_total"]) >= 25.0);
    assert_eq!((bed.requests().len(), bed.cluster_writes()), (PER_CONNECTION + lookups + lists, 24 * 4 + 3));
}

#[test]
fn at_rest_an_account_is_listed_once_an_interval_however_many_resources_it_has() {
    let bed = Bed::new();
    for n in 0..120 {
        let key = TestKey::ssh();
        bed.gitlab.state().plant(ALICE, &key.public, "by hand");
        bed.declare(&format!("key-{n}"), &key, json!({"interval": "2s"}));
    }
    let operator = bed.start();
    bed.wait_all(SSH, 120, "Synced");
    bed.gitlab.state().log.clear();
    let start = Instant::now();
    bed.assert_at_rest(&operator, 120);
    let (requests, intervals) = (bed.requests(), start.elapsed().as_secs() as usize / 2 + 2);
    let times = |line: &str| requests.iter().filter(|request| *request == line).count();
    let lists = times("GET /users/2/keys") + times("GET /users/alice/keys");
    assert!((2..=2 * intervals).contains(&lists) && times("GET /users") <= intervals, "{requests:?}");
    assert_eq!(lists + times("GET /users"), requests.len());
}

#[test]
fn the_list_of_ssh_keys_stands_in_for_most_lookups_and_still_shows_a_change_of_user() {
    let (bed, _operator) = Bed::running();
    BOTH.into_iter().for_each(|key_type| _ = bed.place("key", &TestKey::new(key_type), json!({})));
    crate::policies::police(&bed, json!({}));
    bed.ready(POLICY, "policy");
    bed.gitlab.state().log.clear();
    let times = |end: &str| bed.requests().iter().filter(|line| line.ends_with(end)).count();
    wait_until("ten rounds", || times("/gpg_keys") >= 10);
    assert!(times("/users") <= 2 && times("/keys") <= times("/gpg_keys") + 2, "{:?}", bed.requests());

    bed.gitlab.state().plant(BOB, &TestKey::ssh().public, "his own");
    {
        let gitlab = &mut *bed.gitlab.state();
        (gitlab.user(ALICE).username, gitlab.user(BOB).username) = ("former".into(), "alice".into());
        gitlab.log.clear();
    }
    [SSH, GPG].iter().for_each(|kind| _ = bed.reason(kind, "key", "UserChanged"));
    let before_the_lookup = bed.requests().into_iter().take_while(|line| line != "GET /users").count();
    assert!(before_the_lookup <= 2 && bed.writes().is_empty(), "{:?}", bed.requests());
}

#[test]
fn a_sweep_stays_under_the_read_limit_and_leaves_room_for_new_work() {
    let (bed, operator) = Bed::running();
    for n in 0..12 {
        bed.gitlab.state().add_user(&format!("user-{n}"));
        bed.declare(&format!("key-{n}"), &TestKey::ssh(), json!({"username": format!("user-{n}"), "interval": "1h"}));
    }
    bed.wait_all(SSH, 12, "Synced");
    drop(operator);
    bed.gitlab.state().reset_read_limit(8);
    bed.gitlab.state().log.clear();
    bed.edit(CONNECTION, "default", json!({"userReadsPerMinute": 8}));

    let operator = bed.start();
    wait_until("the sweep", || operator.key_passes() >= 12);
    assert_eq!(count(&bed, |entry| entry.request.is_list()), 6);
    for username in ["alice", "bob", "root"] {
        bed.place(username, &TestKey::ssh(), json!({"username": username, "interval": "1h"}));
    }
    bed.gitlab.state().add_user("late");
    bed.declare("late", &TestKey::ssh(), json!({"username": "late"}));
    assert_says(message(&bed.reason(SSH, "late", "RateLimited")), "userReadsPerMinute");
    bed.place("own", &TestKey::ssh(), json!({"username": "root"}));
    bed.wait_all(SSH, 16, "Synced");
    assert_eq!(count(&bed, |entry| entry.status == 429), 0);
}

#[test]
fn requests_per_minute_is_a_ceiling() {
    let bed = Bed::new();
    bed.edit(CONNECTION, "default", json!({"requestsPerMinute": 10}));
    (0..8).for_each(|n| bed.declare(&format!("key-{n}"), &TestKey::ssh(), json!({"interval": "1h"})));
    let _operator = bed.start();
    bed.wait_all(SSH, 8, "Synced");
    let log = bed.gitlab.state().log.clone();
    assert!(log.len() > 10 && log.windows(11).all(|run| run[10].at - run[0].at > Duration::from_secs(55)));
}
