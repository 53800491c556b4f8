//! Gets the desired key onto the desired account.

use std::sync::Arc;

use super::addresses::{Reach, alias, follow_addresses};
use super::facts::Facts;
use super::release::{HEIR_PAUSE, Succession, abandon, give_up, release_each};
use super::repairs::{Cause, cause_of_add};
use super::step::{Stop, Write};
use super::{Add, Consistency, Desired, Freshness, Outcome, Provenance, Query, Removal, Step};
use crate::api::names::ABANDON_ANNOTATION;
use crate::api::{DriftPolicy, KeyRecord, MAX_RECORDS, Problem, Reason, RecordState, Rollback};
use crate::keys::{Draft, RegisteredKey, RemovalMethod};

pub(super) fn place(facts: &Facts, desired: &Desired) -> Result<Outcome, Stop> {
    let others = || facts.ledger.keys.iter().filter(|record| !record.is(&desired.account, desired.fingerprint()));
    abandon(facts, others())?;
    follow_addresses(facts, &desired.account, Reach::DesiredAccount)?;
    check_same_user(facts, desired)?;
    facts.ensure(|ledger| {
        for record in ledger.keys.iter_mut().filter(|record| record.account.is(&desired.account)) {
            record.account = desired.account.clone();
            record.account_digest = desired.account_digest.clone();
        }
    })?;
    if let Some(expiry) = desired.expiry().filter(|expiry| *expiry <= facts.now) {
        let message = format!("The key expired at {expiry}. Give it a later expiry, or declare a new key.");
        return Err(Problem::new(Reason::Expired, message).into());
    }
    if facts.record_of(desired).is_none() && facts.ledger.keys.len() >= MAX_RECORDS {
        return make_room(facts, others());
    }

    check_may_claim(facts, desired)?;
    let listed = read(facts, desired, None, Freshness::Routine)?;
    let mut outcome = if let Some(conflict) = yield_to_rival(facts, desired, listed.as_deref())? {
        Outcome::from(conflict)
    } else if let Some(key) = read_fresh_enough(facts, desired, listed.as_deref())? {
        keep_or_replace(facts, desired, &key)?;
        Outcome { placed: Some(key), ..Outcome::default() }
    } else {
        return add(facts, desired);
    };
    // Only now that the new key is there may the old ones go.
    if listed.is_some() && desired.provenance != Provenance::Staged {
        facts.ensure(|ledger| ledger.keys.iter_mut().for_each(|record| record.rollback = None))?;
        release_each(facts, others(), |_| RemovalMethod::Delete, &mut outcome)?;
    }
    Ok(outcome)
}

fn read(
    facts: &Facts,
    desired: &Desired,
    key_id: Option<i64>,
    freshness: Freshness,
) -> Result<Option<Arc<RegisteredKey>>, Stop> {
    facts.observed.require(Query { freshness, ..Query::current(&desired.account, desired.fingerprint(), key_id) })
}

/// The more a decision could cost, the fresher the facts it needs.
fn read_fresh_enough(
    facts: &Facts,
    desired: &Desired,
    listed: Option<&RegisteredKey>,
) -> Result<Option<Arc<RegisteredKey>>, Stop> {
    let own = facts.record_of(desired);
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
    read(facts, desired, listed.map(|key| key.id).or(own.and_then(|own| own.key_id)), freshness)
}

/// Through a connection that is being deleted, not even adoption gives a new key. A rename still hands one over.
fn check_may_claim(facts: &Facts, desired: &Desired) -> Result<(), Stop> {
    let Some(problem) = facts.observed.closed.as_ref().filter(|_| facts.record_of(desired).is_none()) else {
        return Ok(());
    };
    let peers = facts.observed.require_peers(desired.fingerprint(), Consistency::Cached)?;
    let is_held = peers.holders.iter().flat_map(|peer| &peer.records).any(|record| record.account == desired.account);
    if is_held { Ok(()) } else { Err(problem.clone().into()) }
}

fn check_same_user(facts: &Facts, desired: &Desired) -> Result<(), Stop> {
    let was_meant = |record: &&KeyRecord| {
        record.account_digest == desired.account_digest
            && record.state != RecordState::Removing
            && !record.account.is(&desired.account)
    };
    let Some(old) = facts.ledger.keys.iter().find(was_meant) else {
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

fn make_room<'r>(facts: &Facts, others: impl Iterator<Item = &'r KeyRecord>) -> Result<Outcome, Stop> {
    let message = format!(
        "{MAX_RECORDS} earlier keys, in status.keys, have yet to leave GitLab. Wait for their overlap \
         to end, or go back to a key that works and mend what keeps them there."
    );
    let mut outcome = Outcome::from(Problem::new(Reason::DeleteFailed, message));
    let spare = others.filter(|record| record.state == RecordState::Removing || record.key_id.is_none());
    release_each(facts, spare, |_| RemovalMethod::Delete, &mut outcome)?;
    Ok(outcome)
}

/// Stands by if another resource manages the key, so that the key is handed over when that one lets go.
fn yield_to_rival(facts: &Facts, desired: &Desired, listed: Option<&RegisteredKey>) -> Result<Option<Problem>, Stop> {
    let (key_id, created_at) = (listed.map(|key| key.id), listed.and_then(|key| key.created_at));
    let we_manage = facts.record_of(desired).is_some_and(|own| own.state == RecordState::Managed);
    let manages = |record: &KeyRecord| {
        record.state == RecordState::Managed
            && (record.account.is(&desired.account) || record.is_same_row(key_id, created_at))
    };
    let peers = &facts.observed.require_peers(desired.fingerprint(), Consistency::Cached)?.holders;
    let Some(rival) = peers.iter().find(|peer| (peer.is_senior || !we_manage) && peer.records.iter().any(manages))
    else {
        return Ok(None);
    };
    // Health checks take a standby's key id to mean that the key is in place.
    let recorded_id = facts.record_of(desired).and_then(|own| own.key_id);
    let is_gone =
        listed.is_none() && recorded_id.is_some() && read(facts, desired, recorded_id, Freshness::Current)?.is_none();
    facts.ensure(|ledger| {
        ledger.upsert(desired.record(desired.fingerprint()), |own| {
            (own.state, own.spec_digest, own.rollback) = (RecordState::Standby, None, None);
            // Two operators may hold lists of different ages; ids only grow.
            if key_id > own.key_id || is_gone {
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
fn keep_or_replace(facts: &Facts, desired: &Desired, key: &RegisteredKey) -> Result<(), Stop> {
    let differences = desired.differences(key);
    let is_new_to_us = facts.record_of(desired).is_none_or(|own| own.state == RecordState::Standby);
    facts.ensure(|ledger| {
        ledger.upsert(desired.record(desired.fingerprint()), |own| {
            own.confirm(key);
            (own.state, own.rollback) = (RecordState::Managed, None);
            // Under Report, a difference found on adoption is drift like any other.
            if differences.is_empty() || (is_new_to_us && desired.drift == DriftPolicy::Report) {
                own.spec_digest = Some(desired.spec_digest());
            }
        });
        // That the key in use is fine does not lift a refusal of its successor.
        if differences.is_empty() && facts.intent.successor.is_none() {
            ledger.refused_change = None;
        }
    })?;
    match facts.record_of(desired) {
        Some(own) if !differences.is_empty() => {
            check_not_refused(facts, desired)?;
            let cause = cause_of_add(facts, desired, &format!("was changed in GitLab ({})", differences.join(", ")))?;
            Err(replace(facts, desired, own, key, cause)?.into())
        }
        _ => Ok(()),
    }
}

/// The account does not hold the key.
fn add(facts: &Facts, desired: &Desired) -> Result<Outcome, Stop> {
    let fingerprint = desired.fingerprint();
    let elsewhere =
        facts.ledger.keys.iter().filter(|r| r.fingerprint == fingerprint && !r.account.is(&desired.account));
    let mut lives_on_another_instance = false;
    for old in elsewhere {
        if old.account.url != desired.account.url
            && alias(facts, old, &desired.account, Reach::DesiredAccount)?.is_none()
        {
            lives_on_another_instance = true;
        } else if let Some(key) = facts.observed.require_current(old)? {
            return Err(move_within_instance(facts, desired, old, &key)?.into());
        }
    }

    let interrupted = facts.ledger.in_replacement(fingerprint);
    if interrupted.is_some() {
        check_not_refused(facts, desired)?;
    }
    let own = facts.record_of(desired);
    let may_add_generated = match own {
        Some(own) => own.key_id.is_none() && own.state == RecordState::Managed,
        None => desired.provenance == Provenance::Staged || lives_on_another_instance,
    };
    if desired.provenance != Provenance::Declared && interrupted.is_none() && !may_add_generated {
        cause_of_add(facts, desired, "was removed from GitLab")?;
        return Ok(Outcome { needs_new_pair: true, ..Outcome::default() });
    }
    let cause = cause_of_add(facts, desired, "was removed from GitLab")?;
    let title = interrupted.and_then(|record| record.rollback.as_ref()?.title.as_ref());
    let mut add = add_step(facts, desired, desired.draft(title), cause)?;
    add.write_ahead.edit(&desired.account, fingerprint, |own| own.key_id = None);
    Err(Step::Add(add).into())
}

fn move_within_instance(facts: &Facts, desired: &Desired, old: &KeyRecord, key: &RegisteredKey) -> Result<Step, Stop> {
    facts.ensure(|ledger| ledger.edit(&old.account, &old.fingerprint, |old| old.confirm(key)))?;
    check_not_refused(facts, desired)?;
    match give_up(facts, old)? {
        Succession::Nobody => replace(facts, desired, old, key, Cause::Spec),
        Succession::Undecided => {
            let message = "Waiting to see whether another resource wants the key where it is.";
            Err(Problem::new(Reason::Progressing, message).retrying_after(HEIR_PAUSE).into())
        }
    }
}

fn replace(facts: &Facts, desired: &Desired, old: &KeyRecord, key: &RegisteredKey, cause: Cause) -> Result<Step, Stop> {
    let mut add = add_step(facts, desired, desired.draft(key.title.as_ref()), cause)?;
    add.write_ahead.edit(&old.account, &old.fingerprint, |old| {
        old.rollback = Some(Box::new(Rollback {
            since: facts.now,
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
        method: RemovalMethod::Delete,
    });
    Ok(Step::Add(add))
}

fn add_step(facts: &Facts, desired: &Desired, draft: Draft, cause: Cause) -> Result<Box<Add>, Stop> {
    let (account, fingerprint) = (desired.account.clone(), desired.fingerprint().to_owned());
    facts.observed.check_untried(Write::Add, &account, &fingerprint)?;
    let write_ahead = facts.edited(|ledger| {
        ledger.upsert(desired.record(&fingerprint), |own| (own.state, own.spec_digest) = (RecordState::Managed, None));
        if cause == Cause::Drift {
            ledger.note_repair(facts.now);
        }
    });
    Ok(Box::new(Add { write_ahead, replaces: None, account, fingerprint, draft, write: Write::Add }))
}

fn check_not_refused(facts: &Facts, desired: &Desired) -> Result<(), Stop> {
    match &facts.ledger.refused_change {
        Some(refused) if refused.digest == desired.change_digest() => {
            Err(Problem { stalled: true, ..Problem::new(refused.reason, &refused.message) }.into())
        }
        _ => Ok(()),
    }
}
