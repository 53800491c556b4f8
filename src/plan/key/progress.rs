//! What a reconcile carries from one step to the next: its ledger, and what it has read so far.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::replies::KeyChange;
use super::step::{Stop, Write};
use super::{Consistency, DenyLists, Peers, Query, ReadPurpose, Repair, Step};
use crate::api::view::KeyResource;
use crate::api::{Account, Event, KeyRecord, Ledger, Problem, RecordState};
use crate::keys::RegisteredKey;
use crate::plan::clock;
use crate::plan::clock::Skew;

pub struct Progress {
    pub ledger: Ledger,
    pub observed: Observed,
    /// To be published however the reconcile ends, since they tell of writes that have been made.
    pub events: Vec<Event>,
    pub repairs: Vec<Repair>,
    pub has_written_to_gitlab: bool,
    pub started: Timestamp,
}

impl Progress {
    pub fn new(resource: &KeyResource, started: Timestamp) -> Self {
        let mut ledger = resource.status.ledger.clone();
        clock::restart_waits(&mut ledger, started);
        // A person who asks for a reconcile has presumably mended whatever made us stop.
        if resource.asks_for_check() {
            ledger.refused_change = None;
            ledger.repairs.clear();
        }
        Self {
            ledger,
            observed: Observed::default(),
            events: Vec::new(),
            repairs: Vec::new(),
            has_written_to_gitlab: false,
            started,
        }
    }

    /// Goes on with a ledger that has been stored. Peers are then read again, or two resources could each leave a key
    /// to the other.
    pub fn saved(&mut self, ledger: Ledger) {
        self.ledger = ledger;
        self.observed.forget_peers();
    }

    pub fn abandon(&mut self, record: &KeyRecord) {
        if record.state != RecordState::Standby {
            self.events.push(KeyChange::Abandoned.event(&record.account, &record.fingerprint));
        }
        self.ledger.forget(&record.account, &record.fingerprint);
    }
}

/// The answer to a [`Query`]: the key, its absence, or why GitLab could not say.
pub type KeyRead = Result<Option<Arc<RegisteredKey>>, Problem>;

/// What one reconcile has found out so far about keys in GitLab.
#[derive(Clone, Debug, Default)]
pub struct Observed {
    /// The latest answer for each key.
    answers: Vec<Answer>,
    peers: Vec<PeersRead>,
    failures: Vec<Failed>,
    /// The ids that our own adds were given.
    pub(super) added: Vec<i64>,
    /// The longest `timeout` among the connections that the resource uses.
    pub request_timeout: Duration,
    /// Why the connection that the spec names gives out no new key, if it does not.
    pub closed: Option<Problem>,
    pub denied: DenyLists,
    pub skew: Skew,
}

#[derive(Clone, Debug)]
struct Answer {
    query: Query,
    read: KeyRead,
}

#[derive(Clone, Debug)]
struct PeersRead {
    fingerprint: String,
    consistency: Consistency,
    peers: Peers,
}

#[derive(Clone, Debug)]
struct Failed {
    write: Write,
    account: Account,
    fingerprint: String,
    problem: Problem,
}

impl Observed {
    pub fn insert_key(&mut self, query: Query, read: KeyRead) {
        self.forget_key(&query.account, &query.fingerprint);
        self.answers.push(Answer { query, read });
    }

    /// Drops what was read of a key, once a write has made that out of date.
    pub(super) fn forget_key(&mut self, account: &Account, fingerprint: &str) {
        self.answers.retain(|answer| !answer.query.is_for(account, fingerprint));
    }

    pub fn insert_peers(&mut self, fingerprint: String, consistency: Consistency, peers: Peers) {
        self.peers.push(PeersRead { fingerprint, consistency, peers });
    }

    pub(super) fn forget_peers(&mut self) {
        self.peers.clear();
    }

    /// A write that has failed is not tried again in the same reconcile.
    pub(super) fn insert_failure(&mut self, write: Write, account: &Account, fingerprint: &str, problem: Problem) {
        self.failures.push(Failed { write, account: account.clone(), fingerprint: fingerprint.into(), problem });
    }

    /// Replaces the problem of each failed write of this kind, when something worse has come of it.
    pub(super) fn restate_failures(&mut self, write: Write, problem: &Problem) {
        for failed in &mut self.failures {
            if failed.write == write {
                failed.problem = problem.clone();
            }
        }
    }

    fn answer(&self, account: &Account, fingerprint: &str) -> Option<&Answer> {
        self.answers.iter().find(|answer| answer.query.is_for(account, fingerprint))
    }

    pub fn is_gone(&self, record: &KeyRecord) -> bool {
        self.answer(&record.account, &record.fingerprint)
            .is_some_and(|answer| answer.query.purpose == ReadPurpose::Proof && answer.read == Ok(None))
    }

    /// The key as last read, if it was there.
    pub fn key(&self, account: &Account, fingerprint: &str) -> Option<Arc<RegisteredKey>> {
        self.answer(account, fingerprint)?.read.clone().ok()?
    }

    /// The answer if one is fresh enough, and otherwise the step that gets one.
    pub(super) fn require(&self, wanted: Query) -> Result<Option<Arc<RegisteredKey>>, Stop> {
        match self.answer(&wanted.account, &wanted.fingerprint) {
            Some(Answer { read: Err(problem), .. }) => Err(problem.clone().into()),
            Some(Answer { query, read: Ok(key) }) if query.purpose >= wanted.purpose => Ok(key.clone()),
            _ => Err(Step::Read(wanted).into()),
        }
    }

    pub(super) fn require_current(&self, record: &KeyRecord) -> Result<Option<Arc<RegisteredKey>>, Stop> {
        self.require(Query::current(&record.account, &record.fingerprint, record.key_id))
    }

    pub(super) fn require_peers(&self, fingerprint: &str, consistency: Consistency) -> Result<&Peers, Stop> {
        let is_enough = |read: &&PeersRead| read.fingerprint == fingerprint && read.consistency >= consistency;
        match self.peers.iter().find(is_enough) {
            Some(read) => Ok(&read.peers),
            None => Err(Step::ReadPeers { fingerprint: fingerprint.into(), consistency }.into()),
        }
    }

    /// Stops with the problem of this write, if it has already failed in this reconcile.
    pub(super) fn check_untried(&self, write: Write, account: &Account, fingerprint: &str) -> Result<(), Stop> {
        let is_same =
            |failed: &&Failed| failed.write == write && failed.account.is(account) && failed.fingerprint == fingerprint;
        match self.failures.iter().find(is_same) {
            Some(failed) => Err(failed.problem.clone().into()),
            None => Ok(()),
        }
    }
}
