//! Decides what happens to a resource's keys in GitLab. Start at [`next_step`].

mod add;
pub mod denial;
pub mod evidence;
mod freshness;
mod intent;
pub mod peers;
mod place;
mod progress;
pub mod release;
pub mod replies;
pub mod restores;
mod step;
#[cfg(test)]
mod tests;

use jiff::Timestamp;

pub use self::add::{
    COMMITS_UNVERIFIED_BY_MOVE, check_connection_is_open, check_may_add, check_repair_limit, warn_of_dropped_addresses,
};
pub use self::denial::DenyLists;
pub use self::freshness::{ReadPurpose, Timeline, lookup_lifetime};
pub use self::intent::{Deletion, Desired, Goal, Intent, Overlap, Provenance};
pub use self::peers::{Consistency, Peers};
pub use self::progress::{KeyRead, Observed, Progress};
use self::step::Stop;
pub use self::step::{Add, NewPairCause, Outcome, Query, Removal, Repair, Step};
use crate::api::{KeyRecord, Ledger, Problem};

/// The next thing to do for one resource, from what it wants, what it has on record and what has been read.
///
/// `now` is when the reconcile began, so that a deadline counts as passed only if every read came after it.
pub fn next_step(intent: &Intent, ledger: &Ledger, observed: &Observed, now: Timestamp) -> Step {
    let facts = &Facts { intent, ledger, observed, now };
    let denied = match denial::remove_denied_keys(facts) {
        Ok(outcome) => outcome,
        Err(Stop::Step(step)) => return *step,
        Err(Stop::Problem(problem)) => problem.into(),
    };
    match pursue_goal(facts) {
        // A denied key that is still live holds nothing else up, but it matters more than any other problem.
        Step::Done(outcome) => Step::Done(Outcome {
            problem: denied.problem.or(outcome.problem),
            requeue_at: denied.requeue_at.into_iter().chain(outcome.requeue_at).min(),
            ..outcome
        }),
        step => step,
    }
}

fn pursue_goal(facts: &Facts) -> Step {
    let result = match &facts.intent.goal {
        Goal::Place(desired) => place::place(facts, desired),
        Goal::Hold(problem) => Err(problem.clone().into()),
        Goal::Revoke => release::revoke_marked(facts),
        Goal::Release(deletion) => release::release_all(facts, deletion),
    };
    match result {
        Ok(outcome) => Step::Done(outcome),
        Err(Stop::Step(step)) => *step,
        Err(Stop::Problem(problem)) if problem.is_transient() => Step::Done(problem.into()),
        Err(Stop::Problem(problem)) => roll_back_and_report(facts, problem),
    }
}

/// `problem` will last, so a key that an unfinished replacement has removed is put back before it is reported.
fn roll_back_and_report(facts: &Facts, problem: Problem) -> Step {
    match add::roll_back(facts) {
        Ok(()) => Step::Done(problem.into()),
        Err(Stop::Step(step)) => *step,
        Err(Stop::Problem(obstacle)) => {
            let message = format!("{} The previous key is not back yet. {}", problem.message, obstacle.message);
            Step::Done(Problem { reason: problem.reason, message, ..obstacle }.into())
        }
    }
}

/// All that one call of the planner is given.
struct Facts<'a> {
    intent: &'a Intent,
    ledger: &'a Ledger,
    observed: &'a Observed,
    now: Timestamp,
}

impl Facts<'_> {
    fn record_of(&self, desired: &Desired) -> Option<&KeyRecord> {
        self.ledger.find(&desired.account, desired.fingerprint())
    }

    /// Returns `Ok` if the ledger already is as `edit` would leave it, and otherwise stops with the step that changes
    /// it.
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
