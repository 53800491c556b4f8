//! What the reply to a write in GitLab means for the ledger, for later steps, and for events.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::add::repair_warning;
use super::step::Write;
use super::{Add, Intent, KeyRead, Progress, Query, Removal, denial, evidence};
use crate::api::names::RECONCILE_ANNOTATION;
use crate::api::time::after;
use crate::api::{Account, Event, Failure, KeyRecord, Ledger, MAX_MESSAGE, Problem, Reason, RefusedChange};
use crate::keys::text::one_line;
use crate::keys::{RegisteredKey, RemovalMethod, Removed};

#[cfg(test)]
mod tests;

/// After this long, status 500 on a replacement is taken for a refusal, and the old key is put back.
const PATIENCE_WITH_500: Duration = Duration::from_secs(120);

#[derive(Clone, Debug)]
pub struct FailedWrite {
    pub failure: Failure,
    pub problem: Problem,
}

pub fn after_not_removed(progress: &mut Progress, removal: &Removal, problem: Problem) {
    progress.observed.insert_failure(Write::Remove, &removal.account, &removal.fingerprint, problem);
}

/// GitLab has answered a removal. The key stays on record until a read agrees.
pub fn after_removed(progress: &mut Progress, removal: &Removal, now: Timestamp) {
    progress.ledger.edit(&removal.account, &removal.fingerprint, |record| record.mark_removed(now));
}

/// GitLab accepts the removal of a key from LDAP and keeps the key, which looks like a read that lags. A second
/// removal tells them apart: only a key that was kept is accepted again.
pub fn needs_second_removal(first: Removed, read_back: &KeyRead) -> bool {
    first == Removed::Accepted && read_back.as_ref().is_err_and(|problem| problem.is_unsettled)
}

/// `first` is the answer to the removal, and `second` that to a second one, if it was needed.
pub fn after_read_back(
    progress: &mut Progress,
    removal: &Removal,
    first: Removed,
    read_back: KeyRead,
    second: Option<Removed>,
) {
    let Removal { account, fingerprint, method, .. } = removal;
    if second == Some(Removed::Accepted) {
        progress.ledger.edit(account, fingerprint, KeyRecord::mark_not_removed);
        progress.observed.insert_key(removal.read_back(), Err(kept_by_gitlab()));
        return;
    }
    match read_back {
        Err(problem) if !problem.is_unsettled => after_not_removed(progress, removal, problem),
        Ok(_) | Err(_) if first == Removed::AlreadyGone => {}
        Ok(_) | Err(_) => {
            let change = if *method == RemovalMethod::Revoke { KeyChange::Revoked } else { KeyChange::Removed };
            progress.events.push(change.event(account, fingerprint));
            if removal.is_denied {
                progress.events.push(denial::warn_of_removal(account, fingerprint));
            }
        }
    }
}

/// One add, from before its record is stored until its reply is understood.
pub struct AddAttempt<'a> {
    add: &'a Add,
    intent: &'a Intent,
    /// What the ledger goes back to if it turns out that nothing was changed.
    ledger_before: Ledger,
}

/// GitLab does not say who holds a key that is taken, so we have to look.
enum Holder {
    ThisAccount,
    KeyToReplace,
    Unknown,
}

impl<'a> AddAttempt<'a> {
    pub fn new(add: &'a Add, intent: &'a Intent, progress: &Progress) -> Self {
        Self { add, intent, ledger_before: progress.ledger.clone() }
    }

    /// The ledger to store before anything is sent.
    pub fn write_ahead(&self, now: Timestamp) -> Ledger {
        let mut ledger = self.add.write_ahead.clone();
        ledger.edit(&self.add.account, &self.add.fingerprint, |record| record.open_add(now));
        ledger
    }

    /// The add was not sent, or has failed for good in this reconcile.
    pub fn fail(&self, progress: &mut Progress, problem: Problem) {
        progress.observed.insert_failure(self.add.write, &self.add.account, &self.add.fingerprint, problem);
    }

    /// The trial before a replacement drew another objection than "taken", or no answer. The old key stays.
    pub fn after_trial_failed(&self, progress: &mut Progress, old: &Removal, failed: FailedWrite, now: Timestamp) {
        let FailedWrite { failure, mut problem } = failed;
        progress.ledger = self.ledger_before.clone();
        progress.ledger.edit(&old.account, &old.fingerprint, KeyRecord::cancel_removal);
        // If the old key had just gone, the trial was a real add, which GitLab may still carry out.
        if failure.is_uncertain()
            && let Some(record) = self.add.write_ahead.find(&self.add.account, &self.add.fingerprint)
        {
            progress.ledger.upsert(record.clone(), |record| record.open_add(now));
        }
        problem.message += " The key was left as it was.";
        // A token that may not add is asked again, since a new token changes neither the spec nor the annotation.
        if matches!(failure, Failure::Rejected | Failure::NothingCreated) {
            self.remember_refusal(&mut progress.ledger, &problem);
        }
        self.fail(progress, problem);
    }

    /// The old key had just gone, so the trial has added the new one.
    pub fn after_trial_added(&self, progress: &mut Progress, key: Arc<RegisteredKey>, now: Timestamp) {
        self.record_add(progress, key, KeyChange::Added, now);
    }

    /// No read-back comes between the two writes of a replacement: if the key is still there, the add is refused.
    pub fn after_old_key_removed(&self, progress: &mut Progress, old: &Removal, answer: Removed, now: Timestamp) {
        progress.observed.insert_key(old.read_back(), Ok(None));
        // A key whose removal was accepted may have been kept, which only the reply to the add will tell.
        if answer == Removed::AlreadyGone {
            after_removed(progress, old, now);
        }
    }

    pub fn after_old_key_not_removed(&self, progress: &mut Progress, old: &Removal, failed: FailedWrite) {
        if failed.failure.is_uncertain() {
            self.close(&mut progress.ledger);
            // The key may be gone, so earlier reads no longer count. One that showed it would end the replacement and
            // throw the rollback away.
            let query = Query::current(&old.account, &old.fingerprint, None);
            progress.observed.insert_key(query, Err(failed.problem.clone()));
        } else {
            progress.ledger = self.ledger_before.clone();
            progress.observed.insert_failure(Write::Remove, &old.account, &old.fingerprint, failed.problem.clone());
        }
        self.fail(progress, failed.problem);
    }

    pub fn after_added(&self, progress: &mut Progress, key: Arc<RegisteredKey>, now: Timestamp) {
        let change = match (self.add.write, &self.add.replaces) {
            (Write::Restore, _) => KeyChange::Restored,
            (_, Some(_)) => KeyChange::Replaced,
            (_, None) => KeyChange::Added,
        };
        self.record_add(progress, key, change, now);
    }

    fn record_add(&self, progress: &mut Progress, key: Arc<RegisteredKey>, change: KeyChange, now: Timestamp) {
        let Add { account, fingerprint, write, replaces, .. } = self.add;
        progress.ledger.edit(account, fingerprint, |record| record.mark_added(&key, now));
        if let Some(old) = replaces {
            progress.observed.insert_key(Query::current(&old.account, fingerprint, None), Ok(None));
        }
        progress.events.push(change.event(account, fingerprint));
        self.warn(progress);
        progress.observed.added.push(key.id);
        // GitLab may store other fields than it was sent. That counts as a refusal, since as drift it would have the
        // key replaced again and again.
        if *write == Write::Add
            && let Some(desired) = self.intent.desired()
        {
            let differences = desired.differences(&key, progress.started);
            if !differences.is_empty() {
                let fields = differences.join(" and ");
                let message = format!("GitLab added the key with another {fields} than was asked for.");
                self.remember_refusal(&mut progress.ledger, &Problem::new(Reason::Rejected, message));
            }
        }
        progress.observed.insert_key(Query::current(account, fingerprint, None), Ok(Some(key)));
    }

    /// The next read that is needed to understand a failed add, given the answers to the earlier ones.
    pub fn next_read(&self, failure: Failure, reads: &[KeyRead]) -> Option<Query> {
        let may_be_taken = matches!(failure, Failure::Taken | Failure::TakenOrUnreadable | Failure::NothingCreated);
        if !may_be_taken || !matches!(self.holder(reads), Ok(Holder::Unknown)) {
            return None;
        }
        let mut queries = Vec::new();
        if let Some(old) = &self.add.replaces {
            queries.push(old.read_back());
        }
        queries.push(Query::current(&self.add.account, &self.add.fingerprint, None));
        queries.into_iter().nth(reads.len())
    }

    fn holder(&self, reads: &[KeyRead]) -> Result<Holder, Problem> {
        let mut reads = reads.iter().cloned();
        // A read that has not been made yet shows no key.
        let mut next_key = || reads.next().unwrap_or(Ok(None));
        if let Some(old) = &self.add.replaces
            && next_key()?.is_some_and(|key| key.id == old.key_id)
        {
            return Ok(Holder::KeyToReplace);
        }
        Ok(if next_key()?.is_some() { Holder::ThisAccount } else { Holder::Unknown })
    }

    /// `reads` are the answers to the queries of [`Self::next_read`].
    pub fn after_not_added(&self, progress: &mut Progress, failed: FailedWrite, reads: &[KeyRead], now: Timestamp) {
        let Add { account, fingerprint, replaces, .. } = self.add;
        let FailedWrite { failure, mut problem } = failed;
        if failure.is_uncertain() {
            // The add may still be carried out, and the wait for that counts from now.
            progress.ledger.edit(account, fingerprint, |record| {
                record.close_add();
                record.open_add(now);
            });
        } else if replaces.is_some() {
            self.close(&mut progress.ledger);
        } else {
            progress.ledger = self.ledger_before.clone();
        }
        // The repair is told of now, since the next attempt no longer knows that it is one, and may find the key
        // already there.
        if failure.is_uncertain() || replaces.is_some() {
            self.warn_of_repair(progress);
        }
        let holder = self.holder(reads);
        if let Some(old) = replaces {
            self.note_fate_of_old_key(progress, old, &holder, now);
        }
        match holder {
            // Someone was quicker, and the next step adopts the key.
            Ok(Holder::ThisAccount) => return,
            Ok(Holder::KeyToReplace) => problem = kept_by_gitlab(),
            Ok(Holder::Unknown)
                if failure.fits_a_duplicate() && evidence::may_be_unseen(&progress.ledger, fingerprint, now) =>
            {
                return self.fail(progress, evidence::unsettled());
            }
            Ok(Holder::Unknown) => {}
            Err(obstacle) => return self.fail(progress, obstacle),
        }

        let is_refusal = self.is_refusal(failure, &progress.ledger, now);
        if is_refusal {
            self.note_refusal(progress, &mut problem);
        }
        if failure.is_uncertain() {
            progress.observed.forget_key(account, fingerprint);
            if !is_refusal {
                progress.observed.insert_key(Query::current(account, fingerprint, None), Err(problem.clone()));
            }
        }
        self.fail(progress, problem);
    }

    /// Whether the add would fail in the same way if it were sent again.
    fn is_refusal(&self, failure: Failure, ledger: &Ledger, now: Timestamp) -> bool {
        match failure {
            Failure::Taken
            | Failure::TakenOrUnreadable
            | Failure::NothingCreated
            | Failure::Rejected
            | Failure::UserNotFound => true,
            Failure::Forbidden => self.add.write == Write::Add,
            Failure::Crashed if self.add.write == Write::Add => {
                let rollback = ledger.in_replacement(&self.add.fingerprint).and_then(|old| old.rollback.as_ref());
                rollback.is_some_and(|rollback| after(rollback.since, PATIENCE_WITH_500) <= now)
            }
            _ => false,
        }
    }

    /// Records what a refusal has cost, and makes `problem` say so.
    fn note_refusal(&self, progress: &mut Progress, problem: &mut Problem) {
        let is_replacement =
            self.add.replaces.is_some() || progress.ledger.in_replacement(&self.add.fingerprint).is_some();
        if self.add.write == Write::Restore {
            self.give_up_restoring(progress, problem);
        } else if is_replacement {
            if problem.reason.is_transient() {
                problem.reason = Reason::Rejected;
            }
            self.remember_refusal(&mut progress.ledger, problem);
        } else if let Some(earlier) = &progress.ledger.refused_change
            && let Some(desired) = self.intent.desired()
            && earlier.digest == desired.change_digest()
        {
            problem.message = earlier.message.clone();
        }
    }

    fn note_fate_of_old_key(
        &self,
        progress: &mut Progress,
        old: &Removal,
        holder: &Result<Holder, Problem>,
        now: Timestamp,
    ) {
        match holder {
            Ok(Holder::KeyToReplace) => progress.ledger.edit(&old.account, &old.fingerprint, |old| {
                old.cancel_removal();
                old.end_replacement();
            }),
            Ok(Holder::ThisAccount | Holder::Unknown) => after_removed(progress, old, now),
            Err(_) => {}
        }
    }

    fn warn(&self, progress: &mut Progress) {
        progress.events.extend(self.add.warnings.iter().cloned());
        self.warn_of_repair(progress);
    }

    fn warn_of_repair(&self, progress: &mut Progress) {
        if let Some(repair) = self.add.repair
            && let Some(desired) = self.intent.desired()
        {
            progress.events.push(repair_warning(repair, desired));
            progress.repairs.push(repair);
        }
    }

    /// Takes the add off the record, since it is known not to have happened.
    fn close(&self, ledger: &mut Ledger) {
        let Add { account, fingerprint, .. } = self.add;
        ledger.edit(account, fingerprint, KeyRecord::close_add);
        let own = ledger.find(account, fingerprint);
        if own.is_some_and(|own| own.key_id.is_none() && own.open_adds.is_empty() && own.rollback.is_none()) {
            ledger.forget(account, fingerprint);
        }
    }

    fn remember_refusal(&self, ledger: &mut Ledger, problem: &Problem) {
        if let Some(desired) = self.intent.desired() {
            let message = format!(
                "{} This change is not tried again until the spec or the annotation {RECONCILE_ANNOTATION} changes.",
                problem.message
            );
            let message = one_line(&message, MAX_MESSAGE);
            let digest = desired.change_digest();
            ledger.refused_change = Some(Box::new(RefusedChange { digest, reason: problem.reason, message }));
        }
    }

    fn give_up_restoring(&self, progress: &mut Progress, problem: &Problem) {
        let Add { account, fingerprint, .. } = self.add;
        let ledger = &mut progress.ledger;
        ledger.edit(account, fingerprint, KeyRecord::mark_lost);
        if ledger.find(account, fingerprint).is_some_and(|record| record.open_adds.is_empty()) {
            ledger.forget(account, fingerprint);
        }
        let loss = format!(
            "The key is no longer in GitLab: its replacement was refused, and so was putting it back. {}",
            problem.message
        );
        if let Some(refused) = &mut ledger.refused_change {
            refused.message = one_line(&loss, MAX_MESSAGE);
            progress.observed.restate_failures(Write::Add, &Problem::new(refused.reason, &refused.message));
        }
        progress.events.push(KeyChange::Lost.event(account, fingerprint));
    }
}

fn kept_by_gitlab() -> Problem {
    let message =
        "GitLab accepted the removal but kept the key, as it does with keys from LDAP. Remove it at its source.";
    Problem::new(Reason::DeleteFailed, message)
}

/// A change in GitLab that an event tells of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum KeyChange {
    Added,
    Replaced,
    Restored,
    Removed,
    Revoked,
    Abandoned,
    Lost,
}

impl KeyChange {
    pub fn event(self, account: &Account, key: &str) -> Event {
        let account = account.describe();
        match self {
            Self::Added => Event::normal("KeyAdded", format!("Added {key} to {account}.")),
            Self::Replaced => Event::normal("KeyReplaced", format!("Removed {key} and added it anew to {account}.")),
            Self::Restored => Event::warning("KeyRestored", format!("Put {key} back on {account} as it was.")),
            Self::Removed => Event::normal("KeyRemoved", format!("Removed {key} from {account}.")),
            Self::Revoked => Event::normal("KeyRevoked", format!("Revoked {key} on {account}.")),
            Self::Abandoned => {
                Event::warning("KeyOrphaned", format!("Left {key} on {account}; it is no longer managed."))
            }
            Self::Lost => Event::warning("KeyLost", format!("Removed {key} from {account} and could not put it back.")),
        }
    }
}
