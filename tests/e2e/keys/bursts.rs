//! Many deletions at once.

use crate::prelude::*;

/// Has an operator adopt `count` keys on alice, and deletes their resources while it is stopped.
fn deleted_keys(env: &TestEnv, count: usize) -> Vec<TestKey> {
    let keys: Vec<TestKey> = (0..count).map(|_| TestKey::ssh()).collect();
    for (n, key) in keys.iter().enumerate() {
        env.gitlab.state().plant(ALICE, &key.public, "by hand");
        env.declare(&format!("key-{n}"), key, json!({"interval": "1h"}));
    }
    let operator = env.start();
    env.wait_all(SSH, count, "Synced");
    drop(operator);
    env.delete(SSH, "");
    env.gitlab.state().log.clear();
    keys
}

fn reads_of_keys(env: &TestEnv) -> usize {
    env.requests().iter().filter(|line| line.starts_with("GET /users/2/keys")).count()
}

#[test]
fn a_burst_shares_its_reads_and_a_single_removal_needs_no_list() {
    let env = TestEnv::new();
    env.edit(CONNECTION, "default", json!({"userReadsPerMinute": 120}));
    deleted_keys(&env, 80);
    let _operator = env.start();
    wait_until("the resources to go", || env.list(SSH).is_empty());
    assert!(env.fingerprints().is_empty() && env.writes() == ["DELETE 204"; 80]);
    assert!(reads_of_keys(&env) <= 12, "{:?}", env.requests());

    let id = env.place("key", &TestKey::ssh(), json!({"interval": "1h"}))["status"]["keyID"].take();
    env.gitlab.state().log.clear();
    env.remove(SSH, "key");
    assert_eq!(env.requests(), ["GET", "DELETE", "GET"].map(|method| format!("{method} /users/2/keys/{id}")));
}

#[test]
fn a_burst_deletes_nothing_by_id_alone_and_notices_a_key_that_stays() {
    let env = TestEnv::new();
    let [kept, displaced, renumbered, ..] = &deleted_keys(&env, 10)[..] else { unreachable!() };
    env.gitlab.state().tamper(&kept.fingerprint, |key| key.is_from_ldap = true);
    env.gitlab.state().tamper(&renumbered.fingerprint, |key| key.id = 500);
    let stranger = TestKey::ssh();
    let id = env.gitlab.state().remove(&displaced.fingerprint).unwrap().id;
    env.gitlab.state().plant(ALICE, &stranger.public, "under the same id");
    env.gitlab.state().tamper(&stranger.fingerprint, |key| key.id = id);

    let _operator = env.start();
    env.reason(SSH, "key-0", "DeleteFailed");
    wait_until("the others to go", || env.names(SSH) == ["key-0"]);
    assert_eq!(env.fingerprints(), [&*kept.fingerprint, &stranger.fingerprint]);
}

#[test]
fn a_burst_that_the_limit_interrupts_still_shares_its_confirmations() {
    let env = TestEnv::new();
    let kept = deleted_keys(&env, 12).swap_remove(0);
    env.gitlab.state().tamper(&kept.fingerprint, |key| key.is_from_ldap = true);
    let mut removals = 0;
    let is_last_list = move |request: &Request| {
        removals += usize::from(request.is_write());
        removals >= 12 && request.is_list()
    };
    env.gitlab.state().inject(once(is_last_list, Fault::Reply(Reply::text(429, "Retry later").with("retry-after", 2))));

    let _operator = env.start();
    env.reason(SSH, "key-0", "DeleteFailed");
    wait_until("the others to go", || env.names(SSH) == ["key-0"]);
    assert_eq!(env.fingerprints(), [&*kept.fingerprint]);
    let own = format!("/keys/{}", env.held(&kept).unwrap().id);
    let refused = env.gitlab.state().log.iter().position(|entry| entry.status == 429).unwrap();
    let later = &env.requests()[refused + 1..];
    // The retries come at random moments. One that comes alone asks by id, and that of the key which GitLab keeps may
    // read the list again. Without sharing, each of the other 11 keys would cost a read.
    let reads = later.iter().filter(|line| line.starts_with("GET /users/2/keys") && !line.ends_with(&own));
    assert!(reads.count() <= 7, "{later:?}");
}

#[test]
fn a_page_that_shifts_under_a_burst_is_no_proof_that_a_key_is_gone() {
    let env = TestEnv::new();
    let others: Vec<Key> = (0..100).map(|_| env.gitlab.state().plant(ALICE, &TestKey::ssh().public, "other")).collect();
    let keys = deleted_keys(&env, 20);
    // As if the first key were deleted after page 1, and another added so that the total stays.
    let hidden = env.held(&keys[0]).unwrap().id;
    let mut pages = 0;
    let listed = |key: &Key| json!({"id": key.id, "key": key.text});
    let shifted: Vec<Value> = env.gitlab.state().keys().filter(|key| key.id > hidden).map(listed).collect();
    let without_first: Vec<Value> = env.gitlab.state().keys().skip(1).take(100).map(listed).collect();
    env.gitlab.state().inject(move |request| {
        if !request.is_list() {
            return None;
        }
        pages += 1;
        let page = match pages {
            2 => &shifted,
            3 => &without_first,
            _ => return None,
        };
        Some(Fault::Reply(Reply::json(200, json!(page))))
    });
    let _operator = env.start();
    wait_until("the resources to go", || env.list(SSH).is_empty());
    assert_eq!(env.gitlab.state().keys().cloned().collect::<Vec<_>>(), others);
}

#[test]
fn a_list_that_wrongly_comes_back_empty_leaks_no_key() {
    let env = TestEnv::new();
    deleted_keys(&env, 10);
    env.gitlab.state().inject(|request| request.is_list().then(|| Fault::Reply(Reply::json(200, json!([])))));
    let _operator = env.start();
    wait_until("the resources to go", || env.list(SSH).is_empty());
    assert_eq!(env.writes(), ["DELETE 204"; 10]);
}

#[test]
fn a_policy_shares_its_reads_too() {
    let (env, _operator) = TestEnv::running();
    for _ in 0..30 {
        crate::policies::stray(&env, ALICE, KeyType::Ssh);
    }
    crate::policies::enforce(&env, json!({"maxRemovals": 30, "interval": "1h"}));
    wait_until("the removals", || env.count_events("UndeclaredKeyRemoved") == 30);
    assert_eq!(reads_of_keys(&env), 3);
    assert_eq!(env.fingerprints().len(), 0);
}
