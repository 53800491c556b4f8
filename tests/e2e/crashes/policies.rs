//! A crash at every write of a policy that removes two keys: an undeclared one from an account that it names,
//! and a denied one from an account that it selects.

use super::{Tripwire, in_parallel};
use crate::policies::{enforce, stray, wait_for_findings};
use crate::prelude::*;

/// Returns how many writes there were.
fn play(crash: Option<(usize, bool)>) -> usize {
    let env = TestEnv::new();
    let declared = stray(&env, ALICE, KeyType::Ssh);
    let strays = [stray(&env, ALICE, KeyType::Ssh), stray(&env, BOB, KeyType::Gpg)];
    let excluded = env.gitlab.state().add_user("excluded");
    let spared = stray(&env, excluded, KeyType::Ssh);
    env.gitlab.state().add_group("team", &[BOB, excluded]);
    env.edit(CONNECTION, "default", json!({"deniedFingerprints": [strays[1].fingerprint]}));
    env.declare("key", &declared, json!({"title": "stray"}));
    enforce(&env, json!({"groups": ["team"], "excludeUsernames": ["excluded"]}));
    let (tripwire, first) = Tripwire::start(&env, crash);
    wait_until("the end or the crash", || tripwire.has_fired() || env.count_events("UndeclaredKeyRemoved") == 2);
    first.killer()();
    env.gitlab.state().heal();

    // Once a key has gone, whom the exclusion means must have been stored.
    if env.fingerprints().len() < 4 {
        env.gitlab.state().rename(excluded, "renamed");
    }
    let second = env.start();
    wait_until("the removals", || env.fingerprints().len() == 2);
    wait_for_findings(&env, 0);
    env.ready(SSH, "key");
    assert_eq!(env.fingerprints(), [declared.fingerprint, spared.fingerprint], "{crash:?}");
    let revocations = env.gitlab.state().log.iter().filter(|entry| entry.request.path.ends_with("/revoke")).count();
    assert!(revocations > 0, "{crash:?}");
    assert_eq!(env.mails(), 0, "{crash:?}");
    for key in &strays {
        assert_says(&(first.log() + &second.log()), &key.fingerprint);
    }
    tripwire.writes()
}

pub fn crash_at_every_write() {
    let writes = play(None);
    assert!(writes >= 8);
    in_parallel((0..writes).flat_map(|at_write| [(at_write, false), (at_write, true)]).collect(), |crash| {
        _ = play(Some(crash))
    });
}
