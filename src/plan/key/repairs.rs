//! Tells an edit of the spec from drift, and limits how often drift is repaired.

use std::time::Duration;

use jiff::Timestamp;

use super::facts::Facts;
use super::step::Stop;
use super::{Desired, Repair};
use crate::api::names::RECONCILE_ANNOTATION;
use crate::api::time::{after, until};
use crate::api::{DriftPolicy, Event, Ledger, MAX_REPAIRS, Problem, Reason};

const REPAIR_WINDOW: Duration = Duration::from_secs(3600);

/// Whether the add that is needed is a repair: if the key once matched this very spec, something else must have
/// changed it in the fields `differences`, or removed it if there are none. Stops if that may not be repaired.
pub(super) fn repair_needed(facts: &Facts, desired: &Desired, differences: &[&str]) -> Result<Option<Repair>, Stop> {
    if desired.is_repair && facts.record_of(desired).is_none() {
        check_repair_limit(facts.ledger, "The generated key was taken away", facts.now)?;
        return Ok(Some(Repair::NewPair));
    }
    let once_matched = facts.record_of(desired).and_then(|own| own.spec_digest.as_ref());
    if once_matched != Some(&desired.spec_digest()) {
        // An edit asks for the add, so nothing stops it. But it must not hide that someone removed the key.
        return Ok((once_matched.is_some() && differences.is_empty()).then_some(Repair::Removed));
    }
    let (repair, what_happened) = match differences {
        [] => (Repair::Removed, "The key was removed from GitLab".into()),
        fields => (Repair::Changed, format!("The key was changed in GitLab ({})", fields.join(", "))),
    };
    if desired.drift == DriftPolicy::Report {
        let message = format!(
            "{what_happened}, and driftPolicy is Report. Set it to Repair to undo that, or bring the spec in line."
        );
        return Err(Problem::new(Reason::Drifted, message).into());
    }
    check_repair_limit(facts.ledger, &what_happened, facts.now)?;
    Ok(Some(repair))
}

/// Whoever removed a key may have known that it was stolen, so no repair is quiet.
pub(super) fn warning(repair: Repair, desired: &Desired) -> Event {
    let (key, account) = (desired.fingerprint(), desired.account.describe());
    let note = match repair {
        Repair::Removed => format!(
            "Someone removed {key} from {account}, and it is being put back. If it was removed as compromised, \
             replace the key in this resource or delete the resource."
        ),
        Repair::Changed => format!("Someone changed {key} on {account}, and it is being put back as declared."),
        Repair::NewPair => {
            format!("Someone removed the generated key, or changed its Secret, so {account} gets the new key {key}.")
        }
    };
    Event::warning("KeyRepaired", note)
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
