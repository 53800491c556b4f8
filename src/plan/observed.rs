//! What one pass has found out so far.

use std::sync::Arc;

use super::{Step, Stop};
use crate::api::{Account, KeyRecord, Problem};
use crate::keys::RegisteredKey;

/// How old a list may be for a decision to rest on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Freshness {
    /// Read within the resource's interval: enough to find that all is well.
    Routine,
    /// Read within a minute: enough for a first add, which GitLab refuses if the list was wrong.
    Recent,
    /// Read about when the resource last changed: enough to adopt a key as it is.
    SinceChange,
    /// Read in this pass, after its last write: needed to remove a key, or to add one again.
    Current,
}

/// The question whether an account holds a fingerprint.
#[derive(Clone, Debug, PartialEq)]
pub struct Look {
    pub account: Account,
    pub fingerprint: String,
    /// With [`Freshness::Current`], the key is absent only once a get by this id says so.
    pub key_id: Option<i64>,
    pub freshness: Freshness,
}

pub type Sighting = Result<Option<Arc<RegisteredKey>>, Problem>;

/// Another resource that has the same fingerprint on record.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    /// For a sentence.
    pub description: String,
    /// Wins if both believe that they manage the key.
    pub is_senior: bool,
    pub records: Vec<KeyRecord>,
}

#[derive(Clone, Debug, Default)]
pub struct Peers {
    pub holders: Vec<Peer>,
    /// Some resource may want the key, and has not had its turn to say so.
    pub undecided: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    Add,
    Restore,
    Remove,
}

#[derive(Clone, Debug, Default)]
pub struct Observed {
    sightings: Vec<(Look, Sighting)>,
    peers: Vec<(String, bool, Peers)>,
    failures: Vec<(Write, Account, String, Problem)>,
    /// The ids that our own adds were given.
    pub added: Vec<i64>,
}

impl Look {
    pub fn current(account: &Account, fingerprint: &str, key_id: Option<i64>) -> Self {
        Self { account: account.clone(), fingerprint: fingerprint.into(), key_id, freshness: Freshness::Current }
    }

    fn is_for(&self, account: &Account, fingerprint: &str) -> bool {
        self.fingerprint == fingerprint && self.account.is(account)
    }
}

impl Observed {
    pub fn saw(&mut self, look: Look, sighting: Sighting) {
        self.unsee(&look.account, &look.fingerprint);
        self.sightings.push((look, sighting));
    }

    /// For when a write has made what was seen worthless.
    pub fn unsee(&mut self, account: &Account, fingerprint: &str) {
        self.sightings.retain(|(look, _)| !look.is_for(account, fingerprint));
    }

    pub fn met(&mut self, fingerprint: String, live: bool, peers: Peers) {
        self.peers.push((fingerprint, live, peers));
    }

    /// Peers must be read after our own record is stored, or two resources could each leave a key to the other.
    pub fn forget_peers(&mut self) {
        self.peers.clear();
    }

    /// A write that has failed is not tried again in the same pass.
    pub fn failed(&mut self, write: Write, account: &Account, fingerprint: &str, problem: Problem) {
        self.failures.push((write, account.clone(), fingerprint.into(), problem));
    }

    /// For when there is worse to tell than why those writes failed.
    pub fn restate_failures(&mut self, write: Write, problem: &Problem) {
        self.failures.iter_mut().filter(|failure| failure.0 == write).for_each(|failure| failure.3 = problem.clone());
    }

    /// There is at most one, since each replaces the last.
    fn sighting(&self, account: &Account, fingerprint: &str) -> Option<&(Look, Sighting)> {
        self.sightings.iter().find(|(look, _)| look.is_for(account, fingerprint))
    }

    pub fn is_gone(&self, record: &KeyRecord) -> bool {
        let sighting = self.sighting(&record.account, &record.fingerprint);
        matches!(sighting, Some((Look { freshness: Freshness::Current, .. }, Ok(None))))
    }

    /// The key as last seen, if it was there.
    pub fn key(&self, account: &Account, fingerprint: &str) -> Option<Arc<RegisteredKey>> {
        self.sighting(account, fingerprint)?.1.clone().ok()?
    }

    pub(super) fn look(&self, wanted: Look) -> Result<Option<Arc<RegisteredKey>>, Stop> {
        match self.sighting(&wanted.account, &wanted.fingerprint) {
            Some((_, Err(problem))) => Err(problem.clone().into()),
            Some((look, Ok(key))) if look.freshness >= wanted.freshness => Ok(key.clone()),
            _ => Err(Step::Look(wanted).into()),
        }
    }

    pub(super) fn look_now(&self, record: &KeyRecord) -> Result<Option<Arc<RegisteredKey>>, Stop> {
        self.look(Look::current(&record.account, &record.fingerprint, record.key_id))
    }

    pub(super) fn peers(&self, fingerprint: &str, live: bool) -> Result<&Peers, Stop> {
        let known = self.peers.iter().find(|(of, was_live, _)| of == fingerprint && *was_live >= live);
        known.map(|(.., peers)| peers).ok_or_else(|| Step::AskPeers { fingerprint: fingerprint.into(), live }.into())
    }

    pub(super) fn check_untried(&self, write: Write, account: &Account, fingerprint: &str) -> Result<(), Stop> {
        let failure = self.failures.iter().find(|(w, a, f, _)| *w == write && a.is(account) && f == fingerprint);
        failure.map_or(Ok(()), |(.., problem)| Err(problem.clone().into()))
    }
}
