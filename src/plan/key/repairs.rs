//! Tells an edit of the spec from drift, and limits how often drift is repaired.

use std::time::Duration;

use jiff::Timestamp;

use super::Desired;
use super::facts::Facts;
use super::step::Stop;
use crate::api::names::RECONCILE_ANNOTATION;
use crate::api::time::{after, until};
use crate::api::{DriftPolicy, Ledger, MAX_REPAIRS, Problem, Reason};

const REPAIR_WINDOW: Duration = Duration::from_secs(3600);

/// Why a key has to be added.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Spec,
    /// The add is a repair, and counts towards the limit.
    Drift,
}

/// If the key once matched this very spec, something else must have changed it.
/// Stops if that may not be repaired.
pub(super) fn cause_of_add(facts: &Facts, desired: &Desired, what_happened: &str) -> Result<Cause, Stop> {
    if desired.is_repair && facts.record_of(desired).is_none() {
        check_repair_limit(facts.ledger, "The generated key was taken away", facts.now)?;
        return Ok(Cause::Drift);
    }
    if facts.record_of(desired).is_none_or(|own| own.spec_digest != Some(desired.spec_digest())) {
        return Ok(Cause::Spec);
    }
    if desired.drift == DriftPolicy::Report {
        let message = format!(
            "The key {what_happened}, and driftPolicy is Report. Set it to Repair to undo that, or bring the spec in line."
        );
        return Err(Problem::new(Reason::Drifted, message).into());
    }
    check_repair_limit(facts.ledger, &format!("The key {what_happened}"), facts.now)?;
    Ok(Cause::Drift)
}

/// Each add mails a person, so a fight with something outside must end.
pub fn check_repair_limit(ledger: &Ledger, what_happened: &str, now: Timestamp) -> Result<(), Problem> {
    let oldest = ledger.repairs.iter().rev().nth(MAX_REPAIRS - 1);
    match oldest.map(|time| after(*time, REPAIR_WINDOW)).filter(|resume| *resume > now) {
        None => Ok(()),
        Some(resume) => {
            let message = format!(
                "{what_happened} again after three repairs within an hour. Each add mails the key's owner, so repairs \
                 have stopped until {resume}. Stop whatever keeps undoing them, then set the annotation {RECONCILE_ANNOTATION}."
            );
            Err(Problem::new(Reason::Drifted, message).retrying_after(until(now, resume)))
        }
    }
}
