//! The first thing that the planner does, for each kind of situation.

use std::sync::Arc;

use super::peers::Peer;
use super::*;
use crate::api::view::Fingerprints;
use crate::api::{DeletionPolicy, DriftPolicy, KeyRecord, Ledger, Reason, RecordState, RefusedChange, Rollback};
use crate::keys::{Certificate, PublicKey, RegisteredKey, RemovalMethod};
use crate::plan::tests::fixtures::{NOW, ago, desired};

/// A resource that wants key A on user 1, in a world that each case then changes.
struct Case {
    desired: Desired,
    deletion: Option<DeletionPolicy>,
    ledger: Ledger,
    held: Vec<(i64, RegisteredKey)>,
    peers: Peers,
    timeout: u64,
    denied: Vec<String>,
    abandon: Vec<String>,
}

impl Case {
    fn held(&mut self, user: i64, fingerprint: &str, id: i64) -> &mut RegisteredKey {
        let key = RegisteredKey {
            id,
            key: desired(user, fingerprint).key,
            title: Some("title".into()),
            ..RegisteredKey::default()
        };
        &mut self.held.push_mut((user, key)).1
    }

    fn recorded(&mut self, user: i64, fingerprint: &str, id: i64) -> &mut KeyRecord {
        let was = desired(user, fingerprint);
        self.ledger.keys.push_mut(KeyRecord {
            key_id: Some(id),
            spec_digest: Some(was.spec_digest()),
            ..was.record(fingerprint)
        })
    }

    fn placed(&mut self, user: i64, fingerprint: &str, id: i64) -> &mut Self {
        self.held(user, fingerprint, id);
        self.recorded(user, fingerprint, id);
        self
    }

    fn peer(&mut self, state: RecordState, is_senior: bool) {
        let records = vec![KeyRecord { state, ..desired(1, "A").record("A") }];
        self.peers.holders.push(Peer { has_revoked: false, description: String::new(), is_senior, records });
    }

    fn deny(&mut self, fingerprint: &str) -> &mut Self {
        self.denied.push(fingerprint.into());
        self
    }

    fn refused(&mut self) {
        let refused =
            RefusedChange { digest: self.desired.change_digest(), reason: Reason::Rejected, message: String::new() };
        self.ledger.refused_change = Some(Box::new(refused));
    }

    fn first_effect(mut self) -> String {
        let goal = match self.deletion {
            Some(policy) => Goal::Release(Box::new(Deletion {
                policy,
                connection_account: None,
                current_fingerprint: Some("A".into()),
            })),
            None => Goal::Place(Box::new(self.desired)),
        };
        let intent = Intent { abandon: self.abandon, ..goal.into() };
        let mut observed = Observed::default();
        observed.denied.insert(&Default::default(), &Fingerprints::read(&self.denied));
        observed.request_timeout = std::time::Duration::from_secs(self.timeout);
        loop {
            match next_step(&intent, &self.ledger, &observed, NOW) {
                Step::Read(query) => {
                    let is_it = |(user, key): &&(i64, RegisteredKey)| {
                        query.account.user_id == Some(*user) && key.key.fingerprint == query.fingerprint
                    };
                    let key = self.held.iter().find(is_it).map(|(_, key)| Arc::new(key.clone()));
                    observed.insert_key(query, Ok(key));
                }
                Step::ReadPeers { fingerprint, consistency } => {
                    observed.insert_peers(fingerprint, consistency, self.peers.clone())
                }
                Step::Note(ledger) | Step::Save(ledger) => self.ledger = ledger,
                Step::Add(add) => {
                    assert!(
                        add.write_ahead.find(&add.account, &add.fingerprint).is_some(),
                        "an add must be on record first"
                    );
                    let instead = add.replaces.map(|old| format!(" instead of {}", old.key_id)).unwrap_or_default();
                    return format!("{:?} {}{instead}", add.write, add.fingerprint);
                }
                Step::Remove(removal) => {
                    let verb = if removal.method == RemovalMethod::Revoke { "Revoke" } else { "Remove" };
                    return format!("{verb} {}", removal.key_id);
                }
                Step::Abandon(record) => return format!("Abandon {}", record.fingerprint),
                Step::Done(Outcome { problem: Some(problem), .. }) => return problem.reason.to_string(),
                Step::Done(Outcome { new_pair: Some(_), .. }) => return "new pair".into(),
                Step::Done(Outcome { requeue_at: Some(_), .. }) => return "wait".into(),
                Step::Done(_) => return format!("done, {} on record", self.ledger.keys.len()),
            }
        }
    }
}

/// A sentence, the change to the world, and the first effect.
type Row = (&'static str, fn(&mut Case), &'static str);

fn check(deletion: Option<DeletionPolicy>, rows: &[Row]) {
    for (sentence, arrange, expected) in rows {
        let mut case = Case {
            desired: desired(1, "A"),
            deletion,
            ledger: Ledger::default(),
            held: Vec::new(),
            peers: Peers::default(),
            timeout: 10,
            denied: Vec::new(),
            abandon: Vec::new(),
        };
        arrange(&mut case);
        assert_eq!(case.first_effect(), *expected, "{sentence}");
    }
}

#[test]
#[rustfmt::skip]
fn placing() {
    check(None, &[
        ("a new key is added", |_| (), "Add A"),
        ("a key that is there is adopted", |c| _ = c.held(1, "A", 7), "done, 1 on record"),
        ("other keys are left alone", |c| _ = c.placed(1, "A", 7).held(1, "B", 8), "done, 1 on record"),
        ("any title will do if none is declared", |c| { c.held(1, "A", 7); c.desired.title = None }, "done, 1 on record"),
        ("new material comes first", |c| _ = c.placed(1, "B", 7), "Add A"),
        ("and then the old goes", |c| _ = c.placed(1, "B", 7).placed(1, "A", 8), "Remove 7"),
        ("a staged key removes nothing", |c| c.placed(1, "B", 7).placed(1, "A", 8).desired.provenance = Provenance::Staged, "done, 2 on record"),
        ("a new title replaces", |c| c.placed(1, "A", 7).desired.title = Some("new".into()), "Add A instead of 7"),
        ("a new user replaces", |c| _ = c.placed(2, "A", 7), "Add A instead of 7"),
        ("a past expiry removes nothing", |c| c.placed(1, "A", 7).desired.expires_at = Some(ago(1)), "Expired"),
        ("a name that means someone else", |c| c.recorded(2, "A", 7).account_digest = "name of 1".into(), "UserChanged"),
        ("a key that is taken back holds the other in place", |c| { c.placed(1, "B", 8).placed(1, "A", 7); c.ledger.keys[1].state = RecordState::Removing }, "wait"),
        ("until its removal can no longer land", |c| { c.placed(1, "B", 8).placed(1, "A", 7); c.ledger.keys[1].taken_back_at = Some(ago(130)) }, "Remove 8"),
        ("a refused change is not tried again", |c| { c.placed(1, "A", 7).desired.title = Some("new".into()); c.refused() }, "Rejected"),
        ("an interrupted replacement goes on", |c| c.recorded(1, "A", 7).rollback = Some(Box::<Rollback>::default()), "Add A"),
        ("or is undone if refused", |c| { c.recorded(1, "A", 7).rollback = Some(Box::default()); c.refused() }, "Restore A"),
    ]);
}

#[test]
#[rustfmt::skip]
fn drift() {
    check(None, &[
        ("a missing key is added again", |c| _ = c.recorded(1, "A", 7), "Add A"),
        ("or reported", |c| { c.recorded(1, "A", 7); c.desired.drift = DriftPolicy::Report }, "Drifted"),
        ("an edit is no drift", |c| { c.placed(1, "A", 7).desired.title = Some("new".into()); c.desired.drift = DriftPolicy::Report }, "Add A instead of 7"),
        ("a generated key is not added again", |c| { c.recorded(1, "A", 7); c.desired.provenance = Provenance::Issued }, "new pair"),
        ("unless our own late removal took it", |c| { c.recorded(1, "A", 7).taken_back_at = Some(ago(30)); c.desired.provenance = Provenance::Issued }, "Add A"),
        ("not even after a restore", |c| c.desired.provenance = Provenance::Issued, "new pair"),
        ("nor one that was only inherited", |c| { let r = c.recorded(1, "A", 7); r.key_id = None; r.state = RecordState::Standby; c.desired.provenance = Provenance::Issued }, "new pair"),
        ("three repairs in an hour are enough", |c| { c.recorded(1, "A", 7); c.ledger.repairs = vec![ago(3599); 3] }, "Drifted"),
        ("older ones do not count", |c| { c.recorded(1, "A", 7); c.ledger.repairs = vec![ago(3600); 3] }, "Add A"),
    ]);
}

#[test]
#[rustfmt::skip]
fn an_instance_that_ignores_usage_types() {
    fn signing(case: &mut Case) -> &mut Case {
        case.desired.usage = Some("signing".into());
        case
    }
    check(None, &[
        ("a key that we have just added goes again", |c| { signing(c).held(1, "A", 7); c.recorded(1, "A", 7).spec_digest = None }, "Remove 7"),
        ("one that was in use stays, and is reported", |c| _ = signing(c).placed(1, "A", 7), "Rejected"),
        ("so does one that someone else added", |c| _ = signing(c).held(1, "A", 7), "Rejected"),
        ("a newer instance is believed", |c| signing(c).held(1, "A", 7).usage = Some("signing".into()), "done, 1 on record"),
    ]);
}

#[test]
#[rustfmt::skip]
fn an_account_under_a_new_name() {
    fn renamed(case: &mut Case) {
        case.recorded(1, "A", 7).account.username = Some("bot".into());
        case.desired.account.username = Some("newcomer".into());
    }
    check(None, &[
        ("is the same one if it has our key", |c| { renamed(c); c.held(1, "A", 7); }, "done, 1 on record"),
        ("and then gets a new key too", |c| { renamed(c); c.held(1, "A", 7); c.desired.key.fingerprint = "B".into() }, "Add B"),
        ("may be another person if it has not", renamed, "UserChanged"),
        ("unless the spec has been edited to name it", |c| { renamed(c); c.desired.account_digest = "edited".into() }, "Add A"),
    ]);
}

#[test]
#[rustfmt::skip]
fn rivals() {
    check(None, &[
        ("whoever manages the key keeps it", |c| c.peer(RecordState::Managed, false), "Conflict"),
        ("of two managers the junior yields", |c| c.placed(1, "A", 7).peer(RecordState::Managed, true), "Conflict"),
        ("and the senior does not", |c| c.placed(1, "A", 7).peer(RecordState::Managed, false), "done, 1 on record"),
        ("one that is leaving is no rival", |c| { c.held(1, "A", 7); c.peer(RecordState::Removing, true) }, "done, 1 on record"),
    ]);
}

#[test]
#[rustfmt::skip]
fn deleting() {
    check(Some(DeletionPolicy::Delete), &[
        ("the key is removed", |c| _ = c.placed(1, "A", 7), "Remove 7"),
        ("already gone is success", |c| _ = c.recorded(1, "A", 7), "done, 0 on record"),
        ("never by id alone", |c| { c.recorded(1, "A", 7); c.held(1, "B", 7); }, "done, 0 on record"),
        ("but under whatever id it has", |c| { c.recorded(1, "A", 7); c.held(1, "A", 9); }, "Remove 9"),
        ("an unanswered add may yet land", |c| c.recorded(1, "A", 7).open_adds = vec![ago(59)], "wait"),
        ("though not for ever", |c| c.recorded(1, "A", 7).open_adds = vec![ago(60)], "done, 0 on record"),
        ("a longer timeout gives it longer", |c| { c.recorded(1, "A", 7).open_adds = vec![ago(89)]; c.timeout = 60 }, "wait"),
        ("a standby inherits", |c| c.placed(1, "A", 7).peer(RecordState::Standby, false), "done, 0 on record"),
        ("one that is leaving too does not", |c| c.placed(1, "A", 7).peer(RecordState::Removing, false), "Remove 7"),
        ("no one inherits a key that is to be revoked", |c| { c.placed(1, "A", 7).peer(RecordState::Standby, false); c.ledger.keys[0].revoke = true }, "Remove 7"),
        ("a possible heir gets its turn", |c| c.placed(1, "A", 7).peers.undecided = true, "wait"),
    ]);
    check(Some(DeletionPolicy::Orphan), &[("the key stays", |c| _ = c.placed(1, "A", 7), "Abandon A")]);
    check(Some(DeletionPolicy::Revoke), &[
        ("the present key is revoked", |c| _ = c.placed(1, "A", 7), "Revoke 7"),
        ("a retired one is not", |c| _ = c.placed(1, "B", 6).placed(1, "A", 7), "Remove 6"),
    ]);
}

/// A key with the subkey `S`.
fn with_subkey(key: &mut PublicKey) {
    key.certificate = Some(Box::new(Certificate { subkeys: vec!["S never".into()], ..Certificate::default() }));
}

#[test]
#[rustfmt::skip]
fn denying() {
    check(None, &[
        ("a denied key is not added", |c| _ = c.deny("A"), "KeyDenied"),
        ("another key's denial changes nothing", |c| _ = c.deny("B"), "Add A"),
        ("one that is on record goes", |c| _ = c.deny("A").placed(1, "A", 7), "Remove 7"),
        ("one that is found goes, and is not adopted", |c| _ = c.deny("A").held(1, "A", 7), "Remove 7"),
        ("one that someone removed is not repaired", |c| _ = c.deny("A").recorded(1, "A", 7), "KeyDenied"),
        ("Report does not keep it", |c| c.deny("A").placed(1, "A", 7).desired.drift = DriftPolicy::Report, "Remove 7"),
        ("nor does a rival", |c| c.deny("A").placed(1, "A", 7).peer(RecordState::Managed, true), "Remove 7"),
        ("nor its expiry", |c| { c.deny("A").held(1, "A", 7); c.desired.expires_at = Some(ago(5)) }, "Remove 7"),
        ("nor a request to abandon it", |c| c.abandon = vec![c.deny("B").placed(1, "B", 7).ledger.keys[0].handle()], "Remove 7"),
        ("it does not wait for its successor", |c| _ = c.deny("B").placed(1, "B", 7), "Remove 7"),
        ("it is not moved", |c| _ = c.deny("A").placed(2, "A", 7), "Remove 7"),
        ("it is not put back", |c| c.deny("A").recorded(1, "A", 7).rollback = Some(Box::new(Rollback { since: NOW, ..Rollback::default() })), "KeyDenied"),
        ("the sound key before it stays", |c| _ = c.deny("A").placed(1, "B", 7), "KeyDenied"),
        ("an account that no resource has it on is left alone", |c| _ = c.deny("B").placed(1, "A", 7).held(1, "B", 8), "done, 1 on record"),
        ("a denied subkey keeps the key out", |c| with_subkey(&mut c.deny("S").desired.key), "KeyDenied"),
        ("a copy with it goes before a sound one comes", |c| with_subkey(&mut c.deny("S").held(1, "A", 7).key), "Remove 7"),
        ("a sound copy stays when the spec gains it", |c| with_subkey(&mut c.deny("S").placed(1, "A", 7).desired.key), "KeyDenied"),
        ("a newcomer to the name does not get the next key", |c| {
            c.deny("B").recorded(2, "B", 7).account_digest = desired(1, "A").account_digest;
        }, "UserChanged"),
    ]);
    check(Some(DeletionPolicy::Orphan), &[
        ("Orphan does not leave a denied key", |c| _ = c.deny("A").placed(1, "A", 7), "Remove 7"),
        ("but still leaves a sound one", |c| _ = c.deny("B").placed(1, "A", 7), "Abandon A"),
    ]);
}
