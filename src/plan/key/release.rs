//! Lets go of keys: by removing them, or by leaving them to another resource.

use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::place::{Reach, follow_addresses};
use super::step::{Stop, Write};
use super::{Consistency, Deletion, Facts, Goal, Outcome, Overlap, Query, Removal, Step, evidence};
use crate::api::names::ABANDON_ANNOTATION;
use crate::api::time::after;
use crate::api::view::KeyResource;
use crate::api::{Account, DeletionPolicy, KeyRecord, Problem, Reason, RecordState};
use crate::keys::RemovalMethod;

/// How often to check whether another resource has claimed a key that we are about to remove.
pub(super) const HEIR_PAUSE: Duration = Duration::from_millis(250);
/// A burst of deletions is over once none has arrived for this long for each that is under way.
const QUIET_PER_DELETION: Duration = Duration::from_millis(25);
const LONGEST_QUIET: Duration = Duration::from_millis(500);
/// The longest that a deletion waits for the rest of its burst.
const LONGEST_WAIT: Duration = Duration::from_secs(15);

/// Whether another resource takes over a key that this one lets go of.
#[derive(PartialEq, Eq)]
pub(super) enum Succession {
    Nobody,
    Undecided,
}

pub(super) fn release_all(facts: &Facts, deletion: &Deletion) -> Result<Outcome, Stop> {
    if deletion.policy == DeletionPolicy::Orphan
        && let Some(record) = facts.ledger.keys.iter().find(|record| !facts.observed.denied.has_record(record))
    {
        return Err(Step::Abandon(Box::new(record.clone())).into());
    }
    abandon(facts, &facts.ledger.keys)?;
    // A problem here is ignored, since the attempt at removal will meet it too and report it.
    if let Some(account) = &deletion.connection_account
        && let Err(step @ Stop::Step(_)) = follow_addresses(facts, account, Reach::SameConnection)
    {
        return Err(step);
    }
    let method = |record: &KeyRecord| {
        let is_current = deletion.current_fingerprint.as_ref().is_none_or(|current| *current == record.fingerprint);
        if deletion.policy == DeletionPolicy::Revoke && is_current {
            RemovalMethod::Revoke
        } else {
            RemovalMethod::Delete
        }
    };
    let mut outcome = Outcome::default();
    release_each(facts, &facts.ledger.keys, method, &mut outcome)?;
    Ok(outcome)
}

pub(super) fn revoke_marked(facts: &Facts) -> Result<Outcome, Stop> {
    let marked = || facts.ledger.keys.iter().filter(|record| record.revoke);
    abandon(facts, marked())?;
    let mut outcome = Outcome::default();
    release_each(facts, marked(), |_| facts.intent.revocation, &mut outcome)?;
    Ok(outcome)
}

/// Stops with the step that gives up on one of `records`, if a person has asked for that. No request leaves a denied
/// key in GitLab.
pub(super) fn abandon<'r>(facts: &Facts, records: impl IntoIterator<Item = &'r KeyRecord>) -> Result<(), Stop> {
    let is_abandoned = |record: &&KeyRecord| {
        facts.intent.abandon.contains(&record.handle()) && !facts.observed.denied.has_record(record)
    };
    match records.into_iter().find(is_abandoned) {
        Some(record) => Err(Step::Abandon(Box::new(record.clone())).into()),
        None => Ok(()),
    }
}

/// Lets go of each of `records`. A key that cannot be removed goes into `outcome`, and holds up no other.
pub(super) fn release_each<'r>(
    facts: &Facts,
    records: impl IntoIterator<Item = &'r KeyRecord>,
    method: impl Fn(&KeyRecord) -> RemovalMethod,
    outcome: &mut Outcome,
) -> Result<(), Stop> {
    for record in records {
        let time = match release(facts, record, method(record)) {
            Ok(time) => time,
            // Nobody needs to hear of a short wait, unless the key is believed to be stolen.
            Err(Stop::Problem(cause)) if cause.is_unsettled && !record.revoke => {
                after(facts.now, cause.retry_after.unwrap_or_default())
            }
            Err(Stop::Problem(cause)) => {
                outcome.problem.get_or_insert_with(|| still_live(facts, record, cause));
                continue;
            }
            Err(step) => return Err(step),
        };
        outcome.requeue_at = Some(outcome.requeue_at.map_or(time, |other| other.min(time)));
    }
    Ok(())
}

/// Stops with the next step in letting go of the key, or returns the time until which there is nothing to do.
fn release(facts: &Facts, record: &KeyRecord, method: RemovalMethod) -> Result<Timestamp, Stop> {
    let KeyRecord { account, fingerprint, .. } = record;
    let method = if record.revoke { facts.intent.revocation } else { method };
    if !record.revoke
        && let Some(time) = stays_until(facts, record)?
    {
        return Ok(time);
    }
    let shown = facts.observed.require_current(record)?;
    if let Some(key) = &shown {
        facts.ensure(|ledger| {
            ledger.edit(account, fingerprint, |record| {
                record.confirm(key);
                // A read has shown the key, so its absence after an unanswered removal will be true.
                record.mark_seen();
            });
        })?;
    }
    if let Some(key_id) = shown.map(|key| key.id).or(evidence::possibly_hidden(record, facts.now)) {
        facts.observed.check_untried(Write::Remove, account, fingerprint)?;
        // A cached list is no proof that the successor is there, so it is read again. If it turns out to be gone, the
        // next call of the planner adds it first. A denied key waits for no successor.
        let is_denied = facts.observed.denied.has_record(record);
        if !is_denied && let Some(desired) = facts.intent.desired() {
            let key_id = facts.record_of(desired).and_then(|own| own.key_id);
            facts.observed.require(Query::current(&desired.account, desired.fingerprint(), key_id))?;
        }
        // This comes last, so that a key which cannot be removed anyway costs the API server nothing.
        if !record.revoke && give_up(facts, record, Consistency::Complete)? == Succession::Undecided {
            return Ok(after(facts.now, HEIR_PAUSE));
        }
        let removal = Removal { account: account.clone(), fingerprint: fingerprint.clone(), key_id, method, is_denied };
        return Err(Step::Remove(removal).into());
    }
    match evidence::open_adds_end(record, facts.observed.request_timeout, facts.intent.is_deletion()) {
        Some(end) if end > facts.now => Ok(end.min(after(facts.now, evidence::POLL))),
        _ => Err(Step::Note(facts.edited(|ledger| evidence::forget(ledger, record, facts.now))).into()),
    }
}

/// Until when the key has to stay, or `None` once neither consumers nor another resource can still want it.
fn stays_until(facts: &Facts, record: &KeyRecord) -> Result<Option<Timestamp>, Stop> {
    if facts.intent.successor.as_ref() == Some(&record.fingerprint) {
        return Ok(Some(Timestamp::MAX));
    }
    // A key that could not be moved off its account gets no overlap. It could not leave afterwards either, and this way
    // the failure is reported now.
    let is_stranded = record.state == RecordState::Removing
        && facts.intent.desired().is_some_and(|desired| !desired.account.is(&record.account));
    let is_running = |overlap: &&Overlap| overlap.fingerprint == record.fingerprint && overlap.until > facts.now;
    if !is_stranded && let Some(overlap) = facts.intent.overlaps.iter().find(is_running) {
        return Ok(Some(overlap.until));
    }
    let successor = facts.intent.desired().and_then(|desired| facts.record_of(desired));
    if successor.is_some_and(|successor| evidence::may_yet_be_removed(successor, facts.now)) {
        return Ok(Some(after(facts.now, evidence::POLL)));
    }
    Ok(match give_up(facts, record, Consistency::Live)? {
        Succession::Undecided => Some(after(facts.now, HEIR_PAUSE)),
        Succession::Nobody => None,
    })
}

/// The last resource to let go of a key removes it. Each stores that it is leaving before it reads
/// the others, so two that leave together cannot each count on the other.
pub(super) fn give_up(facts: &Facts, record: &KeyRecord, consistency: Consistency) -> Result<Succession, Stop> {
    let KeyRecord { account, fingerprint, .. } = record;
    if record.state != RecordState::Removing {
        let leaving = facts.edited(|ledger| ledger.edit(account, fingerprint, KeyRecord::begin_removal));
        return Err(Step::Save(leaving).into());
    }
    let stays = |theirs: &KeyRecord| {
        theirs.state != RecordState::Removing
            && (theirs.account.is(account) || theirs.is_same_row(record.key_id, record.created_at))
    };
    let peers = facts.observed.require_peers(fingerprint, consistency)?;
    if peers.holders.iter().flat_map(|peer| &peer.records).any(stays) {
        return Err(Step::Note(facts.edited(|ledger| ledger.forget(account, fingerprint))).into());
    }
    Ok(if peers.undecided { Succession::Undecided } else { Succession::Nobody })
}

fn still_live(facts: &Facts, record: &KeyRecord, cause: Problem) -> Problem {
    if cause.is_unsettled {
        let key = &record.fingerprint;
        let message = format!("The key {key} may still be live on {}. {}", record.account.describe(), cause.message);
        return Problem { message, is_unsettled: false, ..cause };
    }
    let to_let_go = "To let go of the key and leave it there";
    let way_out = match facts.intent.goal {
        _ if facts.observed.denied.has_record(record) => "The connection denies it, so remove it in GitLab".into(),
        Goal::Release(_) => format!("{to_let_go}, set deletionPolicy to Orphan"),
        _ => format!("{to_let_go}, set the annotation {ABANDON_ANNOTATION} to {}", record.handle()),
    };
    let message = format!(
        "The key {} {} still live on {} at {}. {} {way_out}.",
        record.fingerprint,
        if record.key_id.is_some() { "is" } else { "may be" },
        record.account.describe(),
        record.account.url,
        cause.message,
    );
    let reason = if cause.reason == Reason::RateLimited { cause.reason } else { Reason::DeleteFailed };
    Problem { reason, message, ..cause }
}

/// The deletions under way in one namespace, through one connection.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeletionBurst {
    pub under_way: usize,
    /// How many of those under way are waiting for a read.
    pub waiting: usize,
    /// When one last began, or began to wait.
    pub last_arrival: Option<Instant>,
}

impl DeletionBurst {
    /// Whether the deletions should stop waiting for one another, and share a read of each account's keys. The more
    /// there are, the likelier it is that more are coming, so the longer a quiet is needed.
    pub fn is_gathered(&self, waiting_since: Instant, now: Instant) -> bool {
        let count = self.under_way.try_into().unwrap_or(u32::MAX);
        let quiet = QUIET_PER_DELETION.saturating_mul(count).min(LONGEST_QUIET);
        let is_quiet = self.last_arrival.is_none_or(|arrival| arrival + quiet <= now);
        (is_quiet && self.waiting >= self.under_way) || waiting_since + LONGEST_WAIT <= now
    }
}

/// The account whose reads this deletion can share with others. A resource with several keys shares none, since it
/// would have to wait for each in turn.
pub fn shared_account(resource: &KeyResource) -> Option<&Account> {
    let is_removing = resource.meta.deleted.is_some() && resource.declaration.deletion != DeletionPolicy::Orphan;
    match resource.records() {
        [record] if is_removing && record.key_id.is_some() => Some(&record.account),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deletions_wait_while_others_work_or_arrive_but_not_for_ever() {
        let start = Instant::now();
        for (under_way, waiting, milliseconds, is_gathered) in [
            (2, 2, 49, false),
            (2, 2, 50, true),
            (900, 900, 499, false),
            (900, 900, 500, true),
            (2, 1, 14_999, false),
            (2, 1, 15_000, true),
        ] {
            let burst = DeletionBurst { under_way, waiting, last_arrival: Some(start) };
            let now = start + Duration::from_millis(milliseconds);
            assert_eq!(burst.is_gathered(start, now), is_gathered, "{burst:?} {milliseconds}");
        }
    }
}
