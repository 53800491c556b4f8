//! Decides the next step for one resource, from what it wants, what it has on record and what has been seen.
//!
//! [`next_step`] is pure. When it lacks a fact, the step it returns is to go and look.

mod desired;
mod observed;
mod place;
mod release;
pub mod rotation;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use jiff::Timestamp;

pub use desired::{Desired, Provenance};
pub use observed::{Freshness, Look, Observed, Peer, Peers, Write};
pub use place::check_repair_limit;

use crate::api::{Account, DeletionPolicy, Ledger, Problem};
use crate::keys::{Draft, RegisteredKey};

#[derive(Clone, Debug)]
pub enum Goal {
    /// Have this key on this account, and then no other key of ours anywhere.
    Place(Box<Desired>),
    /// The spec cannot be acted on. Only put back what an unfinished replacement took away.
    Hold(Problem),
    /// The resource is being deleted. `via` is the own account of the connection that the spec names,
    /// and `current` the fingerprint that a revocation is for.
    Release { policy: DeletionPolicy, via: Option<Box<Account>>, current: Option<String> },
}

#[derive(Clone, Debug)]
pub struct Wish {
    pub goal: Goal,
    /// Fingerprints that stay on the account until the given time, though they are not the desired one.
    pub retain: Vec<(String, Timestamp)>,
    /// The handles of records that a person has asked us to stop trying to remove.
    pub abandon: Vec<String>,
}

impl From<Goal> for Wish {
    fn from(goal: Goal) -> Self {
        Self { goal, retain: Vec::new(), abandon: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Look(Look),
    /// Find the other resources that hold or want this fingerprint; `live` means past any cache.
    AskPeers {
        fingerprint: String,
        live: bool,
    },
    /// Go on with this ledger. It would do no harm to lose it in a crash.
    Note(Ledger),
    /// Store this ledger before anything else.
    Save(Ledger),
    Add(Box<Add>),
    Remove(Removal),
    /// Take a key off the record, and leave it in GitLab with nobody to manage it.
    Abandon {
        account: Account,
        fingerprint: String,
    },
    Done(Outcome),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Add {
    /// To be stored first.
    pub intent: Ledger,
    /// GitLab allows a fingerprint once, so this key must go first.
    pub replaces: Option<Removal>,
    pub account: Account,
    pub fingerprint: String,
    pub draft: Draft,
    /// [`Write::Add`] or [`Write::Restore`].
    pub write: Write,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Removal {
    pub account: Account,
    pub fingerprint: String,
    pub key_id: i64,
    pub revoke: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    /// The desired key, if it is in place and ours.
    pub placed: Option<Arc<RegisteredKey>>,
    pub problem: Option<Problem>,
    /// The generated key is gone from GitLab. It may have been revoked as compromised, so it is not added again.
    pub needs_new_pair: bool,
    /// When there will be more to do.
    pub wake_at: Option<Timestamp>,
}

impl From<Problem> for Outcome {
    fn from(problem: Problem) -> Self {
        Self { problem: Some(problem), ..Self::default() }
    }
}

/// Ends a line of thought early: with a step to take first, or with a reason why it cannot go on.
enum Stop {
    Step(Box<Step>),
    Problem(Problem),
}

impl From<Step> for Stop {
    fn from(step: Step) -> Self {
        Self::Step(Box::new(step))
    }
}

impl From<Problem> for Stop {
    fn from(problem: Problem) -> Self {
        Self::Problem(problem)
    }
}

struct Planner<'a> {
    wish: &'a Wish,
    ledger: &'a Ledger,
    observed: &'a Observed,
    now: Timestamp,
}

/// `now` must be no later than the oldest [`Freshness::Current`] look in `observed`.
pub fn next_step(wish: &Wish, ledger: &Ledger, observed: &Observed, now: Timestamp) -> Step {
    let planner = Planner { wish, ledger, observed, now };
    let result = match &wish.goal {
        Goal::Place(desired) => planner.place(desired),
        Goal::Hold(problem) => Err(problem.clone().into()),
        Goal::Release { policy, via, current } => planner.release_all(*policy, via.as_deref(), current.as_deref()),
    };
    match result {
        Ok(outcome) => Step::Done(outcome),
        Err(Stop::Step(step)) => *step,
        Err(Stop::Problem(problem)) if problem.reason.is_passing() => Step::Done(problem.into()),
        Err(Stop::Problem(problem)) => match planner.roll_back() {
            Ok(()) => Step::Done(problem.into()),
            Err(Stop::Step(step)) => *step,
            Err(Stop::Problem(obstacle)) => {
                let message = format!("{} The previous key is not back yet. {}", problem.message, obstacle.message);
                Step::Done(Problem { reason: problem.reason, message, ..obstacle }.into())
            }
        },
    }
}

impl Planner<'_> {
    /// Goes on if `edit` changes nothing, and otherwise has the change noted first.
    fn ensure(&self, edit: impl FnOnce(&mut Ledger)) -> Result<(), Stop> {
        let ledger = self.edited(edit);
        if ledger == *self.ledger { Ok(()) } else { Err(Step::Note(ledger).into()) }
    }

    fn edited(&self, edit: impl FnOnce(&mut Ledger)) -> Ledger {
        let mut ledger = self.ledger.clone();
        edit(&mut ledger);
        ledger
    }
}
