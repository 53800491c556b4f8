//! A crash at every write of a policy that removes two keys.

use super::{Tripwire, in_parallel};
use crate::policies::{enforce, stray, wait_for_findings};
use crate::prelude::*;

/// Returns how many writes there were.
fn play(crash: Option<(usize, bool)>) -> usize {
    let bed = Bed::new();
    let (declared, strays) = (stray(&bed, ALICE, KeyType::Ssh), BOTH.map(|key_type| stray(&bed, ALICE, key_type)));
    bed.declare("key", &declared, json!({"title": "stray"}));
    enforce(&bed, json!({}));
    let (tripwire, first) = Tripwire::start(&bed, crash);
    wait_until("the end or the crash", || tripwire.has_fired() || bed.count_events("UndeclaredKeyRemoved") == 2);
    first.killer()();
    bed.gitlab.state().heal();

    let second = bed.start();
    wait_until("the removals", || bed.fingerprints().len() == 1);
    wait_for_findings(&bed, 0);
    bed.ready(SSH, "key");
    assert_eq!((bed.fingerprints(), bed.mails()), (vec![declared.fingerprint], 0), "{crash:?}");
    strays.iter().for_each(|key| assert_says(&(first.log() + &second.log()), &key.fingerprint));
    tripwire.writes()
}

pub fn crash_at_every_write() {
    let writes = play(None);
    assert!(writes >= 8);
    in_parallel((0..writes).flat_map(|at_write| [(at_write, false), (at_write, true)]).collect(), |crash| {
        _ = play(Some(crash))
    });
}
