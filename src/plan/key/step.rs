//! What the planner can ask the controller to do.

use std::sync::Arc;

use jiff::Timestamp;

use super::{Consistency, ReadPurpose};
use crate::api::{Account, Event, KeyRecord, Ledger, Problem};
use crate::keys::{Draft, RegisteredKey, RemovalMethod};

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Read(Query),
    /// Find the other resources that hold or want this fingerprint.
    ReadPeers {
        fingerprint: String,
        consistency: Consistency,
    },
    /// Go on with this ledger. It would do no harm to lose it in a crash.
    Note(Ledger),
    /// Store this ledger before anything else.
    Save(Ledger),
    Add(Box<Add>),
    Remove(Removal),
    /// Take a key off the record, and leave it in GitLab with nobody to manage it.
    Abandon(Box<KeyRecord>),
    Done(Outcome),
}

/// The question whether an account holds a fingerprint.
#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub account: Account,
    pub fingerprint: String,
    /// The id that the key is expected under.
    pub key_id: Option<i64>,
    pub purpose: ReadPurpose,
}

impl Query {
    pub fn current(account: &Account, fingerprint: &str, key_id: Option<i64>) -> Self {
        Self { account: account.clone(), fingerprint: fingerprint.into(), key_id, purpose: ReadPurpose::Proof }
    }

    pub(super) fn is_for(&self, account: &Account, fingerprint: &str) -> bool {
        self.fingerprint == fingerprint && self.account.is(account)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Add {
    /// The ledger with this key on it, to be stored before the add is sent.
    pub write_ahead: Ledger,
    /// The key to remove first, since GitLab allows a fingerprint only once. It is removed only after a trial of the
    /// add has drawn no other objection.
    pub replaces: Option<Removal>,
    pub account: Account,
    pub fingerprint: String,
    pub draft: Draft,
    /// [`Write::Add`] or [`Write::Restore`].
    pub write: Write,
    pub repair: Option<Repair>,
    /// To be published once the add has succeeded.
    pub warnings: Vec<Event>,
}

/// What something outside did to make an add necessary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repair {
    Removed,
    Changed,
    /// A generated key, or its Secret, was taken away.
    NewPair,
}

impl Repair {
    pub const ALL: [Self; 3] = [Self::Removed, Self::Changed, Self::NewPair];

    /// The value of the label `cause` in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Removed => "removed",
            Self::Changed => "changed",
            Self::NewPair => "new_pair",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Removal {
    pub account: Account,
    pub fingerprint: String,
    pub key_id: i64,
    pub method: RemovalMethod,
    /// The connection denies the key, so it is deleted if it cannot be revoked.
    pub is_denied: bool,
}

impl Removal {
    /// The read that tells whether the key has really gone.
    pub fn read_back(&self) -> Query {
        Query::current(&self.account, &self.fingerprint, Some(self.key_id))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    Add,
    /// An add that puts back the key which a failed replacement removed.
    Restore,
    Remove,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    /// The desired key, if it is in place and ours.
    pub placed: Option<Arc<RegisteredKey>>,
    pub problem: Option<Problem>,
    /// Why the generated key cannot be used any more, if it cannot.
    pub new_pair: Option<NewPairCause>,
    /// When there will be more to do.
    pub requeue_at: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewPairCause {
    /// The key is gone from GitLab. It may have been revoked as compromised, so it is not added again.
    Removed,
    /// The key is on an account that the token cannot take it from.
    Stranded,
}

impl Outcome {
    pub fn needing_new_pair(cause: NewPairCause) -> Self {
        Self { new_pair: Some(cause), ..Self::default() }
    }

    pub fn needs_new_pair(&self) -> bool {
        self.new_pair.is_some()
    }
}

impl From<Problem> for Outcome {
    fn from(problem: Problem) -> Self {
        Self { problem: Some(problem), ..Self::default() }
    }
}

pub(super) type Stop = crate::plan::Stop<Step>;

impl From<Step> for Stop {
    fn from(step: Step) -> Self {
        Self::Step(Box::new(step))
    }
}
