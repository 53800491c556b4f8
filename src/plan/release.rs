//! Lets go of keys: by removing them, or by leaving them to another resource.

use std::time::Duration;

use jiff::Timestamp;

use super::{Goal, Look, Outcome, Planner, Removal, Step, Stop, Write};
use crate::api::names::ABANDON_ANNOTATION;
use crate::api::time::after;
use crate::api::{Account, DeletionPolicy, KeyRecord, Problem, Reason, RecordState};

pub(super) const HEIR_PAUSE: Duration = Duration::from_millis(250);
/// How long an unanswered add is given to show up. GitLab ends a request after a minute; a deletion,
/// which someone is waiting for, gets by with half as long again as our own timeout.
const SETTLE: Duration = Duration::from_secs(90);
const SETTLE_ON_DELETION: Duration = Duration::from_secs(15);

pub(super) enum Succession {
    Nobody,
    Undecided,
}

impl Planner<'_> {
    pub(super) fn release_all(
        &self,
        policy: DeletionPolicy,
        via: Option<&Account>,
        current: Option<&str>,
    ) -> Result<Outcome, Stop> {
        if let (DeletionPolicy::Orphan, Some(record)) = (policy, self.ledger.keys.first()) {
            return Err(abandon_step(record).into());
        }
        self.abandon(&self.ledger.keys)?;
        // If the connection cannot say, the attempt at removal reports why.
        if let Some(Err(Stop::Step(step))) = via.map(|via| self.follow_addresses(via, false)) {
            return Err(Stop::Step(step));
        }
        let revokes =
            |record: &KeyRecord| policy == DeletionPolicy::Revoke && current.is_none_or(|f| f == record.fingerprint);
        let mut outcome = Outcome::default();
        self.release_each(&self.ledger.keys, revokes, &mut outcome)?;
        Ok(outcome)
    }

    pub(super) fn abandon<'r>(&self, records: impl IntoIterator<Item = &'r KeyRecord>) -> Result<(), Stop> {
        let named = records.into_iter().find(|record| self.wish.abandon.contains(&record.handle()));
        named.map_or(Ok(()), |record| Err(abandon_step(record).into()))
    }

    /// One key that cannot be removed holds up no other.
    pub(super) fn release_each<'r>(
        &self,
        records: impl IntoIterator<Item = &'r KeyRecord>,
        revokes: impl Fn(&KeyRecord) -> bool,
        outcome: &mut Outcome,
    ) -> Result<(), Stop> {
        for record in records {
            match self.release(record, revokes(record)) {
                Ok(time) => outcome.wake_at = Some(outcome.wake_at.map_or(time, |other| other.min(time))),
                Err(Stop::Problem(cause)) => _ = outcome.problem.get_or_insert_with(|| self.still_live(record, cause)),
                Err(step) => return Err(step),
            }
        }
        Ok(())
    }

    /// Returns only if there is nothing to do until the time it gives.
    fn release(&self, record: &KeyRecord, revoke: bool) -> Result<Timestamp, Stop> {
        let (account, fingerprint) = (&record.account, &record.fingerprint);
        if let Some((_, until)) = self.wish.retain.iter().find(|(kept, until)| kept == fingerprint && *until > self.now)
        {
            return Ok(*until);
        }
        if let Succession::Undecided = self.give_up(record)? {
            return Ok(after(self.now, HEIR_PAUSE));
        }
        if let Some(key) = self.observed.look_now(record)? {
            self.ensure(|ledger| ledger.edit(account, fingerprint, |record| record.confirm(&key)))?;
            self.observed.check_untried(Write::Remove, account, fingerprint)?;
            // An old list is no proof that the successor is there. If it is not, planning takes another turn.
            if let Goal::Place(desired) = &self.wish.goal {
                let key_id = self.ledger.find(&desired.account, desired.fingerprint()).and_then(|own| own.key_id);
                self.observed.look(Look::current(&desired.account, desired.fingerprint(), key_id))?;
            }
            let removal =
                Removal { account: account.clone(), fingerprint: fingerprint.clone(), key_id: key.id, revoke };
            return Err(Step::Remove(removal).into());
        }
        let settle = if matches!(self.wish.goal, Goal::Release { .. }) { SETTLE_ON_DELETION } else { SETTLE };
        match record.open_adds.iter().max().map(|sent| after(*sent, settle)) {
            Some(settled) if settled > self.now => Ok(settled.min(after(self.now, SETTLE_ON_DELETION / 3))),
            _ => Err(Step::Note(self.edited(|ledger| ledger.forget(account, fingerprint))).into()),
        }
    }

    /// The last resource to let go of a key removes it. Each stores that it is leaving before it reads
    /// the others, so two that leave together cannot each count on the other.
    pub(super) fn give_up(&self, record: &KeyRecord) -> Result<Succession, Stop> {
        let (account, fingerprint) = (&record.account, &record.fingerprint);
        if record.state != RecordState::Removing {
            let leave = |record: &mut KeyRecord| (record.state, record.spec_digest) = (RecordState::Removing, None);
            return Err(Step::Save(self.edited(|ledger| ledger.edit(account, fingerprint, leave))).into());
        }
        let stays = |theirs: &KeyRecord| {
            theirs.state != RecordState::Removing
                && (theirs.account.is(account) || theirs.is_same_row(record.key_id, record.created_at))
        };
        let peers = self.observed.peers(fingerprint, true)?;
        if peers.holders.iter().flat_map(|peer| &peer.records).any(stays) {
            return Err(Step::Note(self.edited(|ledger| ledger.forget(account, fingerprint))).into());
        }
        Ok(if peers.undecided { Succession::Undecided } else { Succession::Nobody })
    }

    /// Rewrites the records of keys that turn out to be visible through `via`, so that a second
    /// address for one instance, or a second token for one account, moves nothing.
    pub(super) fn follow_addresses(&self, via: &Account, is_target: bool) -> Result<(), Stop> {
        for record in &self.ledger.keys {
            let is_same_connection = record.account.connection_ref == via.connection_ref;
            if !is_target && !is_same_connection {
                continue;
            }
            if let Some(alias) = self.alias(record, via, is_target)?.filter(|alias| is_same_connection || alias.is(via))
            {
                return self.ensure(|ledger| {
                    ledger.forget(&alias, &record.fingerprint);
                    ledger.edit(&record.account, &record.fingerprint, |record| {
                        // Only an account that the connection was checked for may carry a claim.
                        if !alias.is(via) {
                            (record.state, record.rollback) = (RecordState::Removing, None);
                        }
                        record.account = alias;
                    });
                });
            }
        }
        Ok(())
    }

    /// The record's account under another name, if its very key can be seen through `via`.
    pub(super) fn alias(&self, record: &KeyRecord, via: &Account, is_target: bool) -> Result<Option<Account>, Stop> {
        let alias = if record.account.user_id.is_none() || (is_target && via.user_id.is_none()) {
            via.clone()
        } else {
            Account { connection_ref: via.connection_ref.clone(), url: via.url.clone(), ..record.account.clone() }
        };
        if record.key_id.is_none() || alias.is(&record.account) {
            return Ok(None);
        }
        match self.observed.look(Look::current(&alias, &record.fingerprint, record.key_id)) {
            Ok(Some(key))
                if record.is_same_row(Some(key.id), key.created_at) && !self.observed.added.contains(&key.id) =>
            {
                Ok(Some(alias))
            }
            Ok(_) => Ok(None),
            Err(Stop::Problem(problem)) if problem.stalled => Ok(None),
            Err(stop) => Err(stop),
        }
    }

    fn still_live(&self, record: &KeyRecord, cause: Problem) -> Problem {
        let way_out = match self.wish.goal {
            Goal::Release { .. } => "set deletionPolicy to Orphan".into(),
            _ => format!("set the annotation {ABANDON_ANNOTATION} to {}", record.handle()),
        };
        let message = format!(
            "The key {} {} still live on {} at {}. {} To let go of the key and leave it there, {way_out}.",
            record.fingerprint,
            if record.key_id.is_some() { "is" } else { "may be" },
            record.account.describe(),
            record.account.url,
            cause.message,
        );
        let reason = if cause.reason == Reason::RateLimited { cause.reason } else { Reason::DeleteFailed };
        Problem { reason, message, ..cause }
    }
}

fn abandon_step(record: &KeyRecord) -> Step {
    Step::Abandon { account: record.account.clone(), fingerprint: record.fingerprint.clone() }
}
