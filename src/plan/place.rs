//! Gets the desired key onto the desired account.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::release::{HEIR_PAUSE, Succession};
use super::{Add, Desired, Freshness, Look, Outcome, Planner, Provenance, Removal, Step, Stop, Write};
use crate::api::names::{ABANDON_ANNOTATION, RECONCILE_ANNOTATION};
use crate::api::time::{after, until};
use crate::api::{DriftPolicy, KeyRecord, Ledger, MAX_RECORDS, MAX_REPAIRS, Problem, Reason, RecordState, Rollback};
use crate::keys::{Draft, RegisteredKey};

const REPAIR_WINDOW: Duration = Duration::from_secs(3600);

impl Planner<'_> {
    pub(super) fn place(&self, desired: &Desired) -> Result<Outcome, Stop> {
        let others = || self.ledger.keys.iter().filter(|record| !record.is(&desired.account, desired.fingerprint()));
        self.abandon(others())?;
        self.follow_addresses(&desired.account, true)?;
        self.check_same_user(desired)?;
        self.ensure(|ledger| {
            for record in ledger.keys.iter_mut().filter(|record| record.account.is(&desired.account)) {
                record.account = desired.account.clone();
                record.account_digest = desired.account_digest.clone();
            }
        })?;
        if let Some(expiry) = desired.expiry().filter(|expiry| *expiry <= self.now) {
            let message = format!("The key expired at {expiry}. Give it a later expiry, or declare a new key.");
            return Err(Problem::new(Reason::Expired, message).into());
        }
        if self.own(desired).is_none() && self.ledger.keys.len() >= MAX_RECORDS {
            return self.make_room(others());
        }

        let listed = self.look(desired, None, Freshness::Routine)?;
        let mut outcome = if let Some(conflict) = self.yield_to_rival(desired, listed.as_deref())? {
            Outcome::from(conflict)
        } else if let Some(key) = self.look_well_enough(desired, listed.as_deref())? {
            self.keep_or_replace(desired, &key)?;
            Outcome { placed: Some(key), ..Outcome::default() }
        } else {
            return self.add(desired);
        };
        // Only now that the new key is there may the old ones go.
        if listed.is_some() && desired.provenance != Provenance::Staged {
            self.ensure(|ledger| ledger.keys.iter_mut().for_each(|record| record.rollback = None))?;
            self.release_each(others(), |_| false, &mut outcome)?;
        }
        Ok(outcome)
    }

    fn own(&self, desired: &Desired) -> Option<&KeyRecord> {
        self.ledger.find(&desired.account, desired.fingerprint())
    }

    fn look(
        &self,
        desired: &Desired,
        key_id: Option<i64>,
        freshness: Freshness,
    ) -> Result<Option<Arc<RegisteredKey>>, Stop> {
        self.observed.look(Look { freshness, ..Look::current(&desired.account, desired.fingerprint(), key_id) })
    }

    /// The more a decision could cost, the fresher the facts it needs.
    fn look_well_enough(
        &self,
        desired: &Desired,
        listed: Option<&RegisteredKey>,
    ) -> Result<Option<Arc<RegisteredKey>>, Stop> {
        let own = self.own(desired);
        let as_desired = listed.filter(|key| desired.differences(key).is_empty());
        let freshness = match (own, as_desired) {
            (Some(own), Some(key))
                if own.state == RecordState::Managed && own.is_in_place() && own.key_id == Some(key.id) =>
            {
                Freshness::Routine
            }
            (None, Some(_)) => Freshness::SinceChange,
            (None, None) if listed.is_none() && desired.provenance != Provenance::Issued => Freshness::Recent,
            _ => Freshness::Current,
        };
        self.look(desired, listed.map(|key| key.id).or(own.and_then(|own| own.key_id)), freshness)
    }

    fn check_same_user(&self, desired: &Desired) -> Result<(), Stop> {
        let was_meant = |record: &&KeyRecord| {
            record.account_digest == desired.account_digest
                && record.state != RecordState::Removing
                && !record.account.is(&desired.account)
        };
        let Some(old) = self.ledger.keys.iter().find(was_meant) else {
            return Ok(());
        };
        let message = match (old.account.user_id, desired.account.user_id) {
            (Some(old), Some(new)) => format!(
                "The spec is unchanged, but it now means user id {new} and the key belongs to user id {old}. \
                 Nothing was changed. Restore the token, or set userID to the account that should have the key."
            ),
            _ => format!(
                "The token has changed, may not read who owns it, and does not see the key. Restore the token, or \
                 set the annotation {ABANDON_ANNOTATION} to {} to add the key to the new token's account.",
                old.handle()
            ),
        };
        Err(Problem::new(Reason::UserChanged, message).into())
    }

    fn make_room<'r>(&self, others: impl Iterator<Item = &'r KeyRecord>) -> Result<Outcome, Stop> {
        let message = format!(
            "{MAX_RECORDS} earlier keys, in status.keys, have yet to leave GitLab. Wait for their overlap \
             to end, or go back to a key that works and mend what keeps them there."
        );
        let mut outcome = Outcome::from(Problem::new(Reason::DeleteFailed, message));
        let spare = others.filter(|record| record.state == RecordState::Removing || record.key_id.is_none());
        self.release_each(spare, |_| false, &mut outcome)?;
        Ok(outcome)
    }

    /// Stands by if another resource manages the key, so that the key is handed over when that one lets go.
    fn yield_to_rival(&self, desired: &Desired, listed: Option<&RegisteredKey>) -> Result<Option<Problem>, Stop> {
        let (key_id, created_at) = (listed.map(|key| key.id), listed.and_then(|key| key.created_at));
        let we_manage = self.own(desired).is_some_and(|own| own.state == RecordState::Managed);
        let manages = |record: &KeyRecord| {
            record.state == RecordState::Managed
                && (record.account.is(&desired.account) || record.is_same_row(key_id, created_at))
        };
        let peers = &self.observed.peers(desired.fingerprint(), false)?.holders;
        let Some(rival) = peers.iter().find(|peer| (peer.is_senior || !we_manage) && peer.records.iter().any(manages))
        else {
            return Ok(None);
        };
        self.ensure(|ledger| {
            ledger.upsert(desired.record(desired.fingerprint()), |own| {
                (own.state, own.spec_digest, own.rollback) = (RecordState::Standby, None, None);
                // Two operators may hold lists of different ages; ids only grow.
                if key_id > own.key_id {
                    (own.key_id, own.created_at) = (key_id, created_at);
                }
            });
        })?;
        let message = format!(
            "This key on {} is managed by {}. Delete one of the two; the other then keeps the key.",
            desired.account.describe(),
            rival.description
        );
        Ok(Some(Problem::new(Reason::Conflict, message)))
    }

    /// Returns only if `key` is as desired and on record.
    fn keep_or_replace(&self, desired: &Desired, key: &RegisteredKey) -> Result<(), Stop> {
        let differences = desired.differences(key);
        let is_new_to_us = self.own(desired).is_none_or(|own| own.state == RecordState::Standby);
        self.ensure(|ledger| {
            ledger.upsert(desired.record(desired.fingerprint()), |own| {
                own.confirm(key);
                (own.state, own.rollback) = (RecordState::Managed, None);
                // Under Report, a difference found on adoption is drift like any other.
                if differences.is_empty() || (is_new_to_us && desired.drift == DriftPolicy::Report) {
                    own.spec_digest = Some(desired.spec_digest());
                }
            });
            if differences.is_empty() {
                ledger.refused_change = None;
            }
        })?;
        match self.own(desired) {
            Some(own) if !differences.is_empty() => {
                self.check_not_refused(desired)?;
                let is_repair =
                    self.is_repair(desired, &format!("was changed in GitLab ({})", differences.join(", ")))?;
                Err(self.replace(desired, own, key, is_repair)?.into())
            }
            _ => Ok(()),
        }
    }

    /// The account does not hold the key.
    fn add(&self, desired: &Desired) -> Result<Outcome, Stop> {
        let fingerprint = desired.fingerprint();
        let elsewhere =
            self.ledger.keys.iter().filter(|r| r.fingerprint == fingerprint && !r.account.is(&desired.account));
        let mut lives_on_another_instance = false;
        for old in elsewhere {
            if old.account.url != desired.account.url && self.alias(old, &desired.account, true)?.is_none() {
                lives_on_another_instance = true;
            } else if let Some(key) = self.observed.look_now(old)? {
                return Err(self.move_within_instance(desired, old, &key)?.into());
            }
        }

        let interrupted = self.ledger.in_replacement(fingerprint);
        if interrupted.is_some() {
            self.check_not_refused(desired)?;
        }
        let own = self.own(desired);
        let may_add_generated = match own {
            Some(own) => own.key_id.is_none() && own.state != RecordState::Removing,
            None => desired.provenance == Provenance::Staged || lives_on_another_instance,
        };
        if desired.provenance != Provenance::Declared && interrupted.is_none() && !may_add_generated {
            self.is_repair(desired, "was removed from GitLab")?;
            return Ok(Outcome { needs_new_pair: true, ..Outcome::default() });
        }
        let is_repair = self.is_repair(desired, "was removed from GitLab")?;
        let title = interrupted.and_then(|record| record.rollback.as_ref()?.title.as_ref());
        let mut add = self.add_step(desired, desired.draft(title), is_repair)?;
        add.intent.edit(&desired.account, fingerprint, |own| own.key_id = None);
        Err(Step::Add(add).into())
    }

    fn move_within_instance(&self, desired: &Desired, old: &KeyRecord, key: &RegisteredKey) -> Result<Step, Stop> {
        self.ensure(|ledger| ledger.edit(&old.account, &old.fingerprint, |old| old.confirm(key)))?;
        self.check_not_refused(desired)?;
        match self.give_up(old)? {
            Succession::Nobody => self.replace(desired, old, key, false),
            Succession::Undecided => {
                let message = "Waiting to see whether another resource wants the key where it is.";
                Err(Problem::new(Reason::Progressing, message).retrying_after(HEIR_PAUSE).into())
            }
        }
    }

    fn replace(&self, desired: &Desired, old: &KeyRecord, key: &RegisteredKey, is_repair: bool) -> Result<Step, Stop> {
        let mut add = self.add_step(desired, desired.draft(key.title.as_ref()), is_repair)?;
        add.intent.edit(&old.account, &old.fingerprint, |old| {
            old.rollback = Some(Box::new(Rollback {
                since: self.now,
                key: key.key.text.clone(),
                title: key.title.clone(),
                usage_type: key.usage.clone(),
                expires_at: key.expires_at,
            }));
        });
        add.replaces = Some(Removal {
            account: old.account.clone(),
            fingerprint: old.fingerprint.clone(),
            key_id: key.id,
            revoke: false,
        });
        Ok(Step::Add(add))
    }

    fn add_step(&self, desired: &Desired, draft: Draft, is_repair: bool) -> Result<Box<Add>, Stop> {
        let (account, fingerprint) = (desired.account.clone(), desired.fingerprint().to_owned());
        self.observed.check_untried(Write::Add, &account, &fingerprint)?;
        let intent = self.edited(|ledger| {
            ledger.upsert(desired.record(&fingerprint), |own| {
                (own.state, own.spec_digest) = (RecordState::Managed, None)
            });
            if is_repair {
                ledger.note_repair(self.now);
            }
        });
        Ok(Box::new(Add { intent, replaces: None, account, fingerprint, draft, write: Write::Add }))
    }

    /// Whether the key once matched this very spec, so that something else must have changed it.
    /// Stops if that may not be repaired.
    fn is_repair(&self, desired: &Desired, what_happened: &str) -> Result<bool, Stop> {
        if self.own(desired).is_none_or(|own| own.spec_digest != Some(desired.spec_digest())) {
            return Ok(false);
        }
        if desired.drift == DriftPolicy::Report {
            let message = format!(
                "The key {what_happened}, and driftPolicy is Report. Set it to Repair to undo that, or bring the spec in line."
            );
            return Err(Problem::new(Reason::Drifted, message).into());
        }
        check_repair_limit(self.ledger, &format!("The key {what_happened}"), self.now)?;
        Ok(true)
    }

    fn check_not_refused(&self, desired: &Desired) -> Result<(), Stop> {
        match &self.ledger.refused_change {
            Some(refused) if refused.digest == desired.change_digest() => {
                Err(Problem { stalled: true, ..Problem::new(refused.reason, &refused.message) }.into())
            }
            _ => Ok(()),
        }
    }

    /// Puts back the keys that a replacement removed and did not get to add.
    pub(super) fn roll_back(&self) -> Result<(), Stop> {
        for record in &self.ledger.keys {
            let Some(rollback) = &record.rollback else { continue };
            let (account, fingerprint) = (record.account.clone(), record.fingerprint.clone());
            if let Some(key) = self.observed.look_now(record)? {
                return self.ensure(|ledger| {
                    ledger.edit(&account, &fingerprint, |record| {
                        record.confirm(&key);
                        (record.state, record.rollback) = (RecordState::Managed, None);
                    });
                });
            }
            self.observed.check_untried(Write::Restore, &account, &fingerprint)?;
            let Rollback { key, title, usage_type, expires_at, .. } = (**rollback).clone();
            let draft = Draft { text: key, title, usage: usage_type, expires_at };
            let intent =
                self.edited(|ledger| ledger.edit(&account, &fingerprint, |record| record.state = RecordState::Managed));
            let add = Add { intent, replaces: None, account, fingerprint, draft, write: Write::Restore };
            return Err(Step::Add(Box::new(add)).into());
        }
        Ok(())
    }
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
