//! Gets the desired key onto the desired account.

use std::sync::Arc;

use super::add::{add, check_not_refused, repair_needed, replace, revoked_through};
use super::peers::Peer;
use super::release::{abandon, release_each};
use super::step::Stop;
use super::{Consistency, Desired, Facts, Outcome, Provenance, Query, ReadPurpose, Step, denial, evidence, restores};
use crate::api::names::{ABANDON_ANNOTATION, digest};
use crate::api::{
    Account, DriftPolicy, KeyRecord, MAX_RECORDS, Problem, Reason, RecordState, RefusedChange, UsageType,
};
use crate::keys::{RegisteredKey, RemovalMethod};

const USAGE_IGNORED: &str = "This GitLab ignores usageType, as versions before 15.7 do";
const USAGE_FIX: &str = "Upgrade GitLab, or set usageType to auth_and_signing.";

/// Checks that the key may be placed, adopts, adds or replaces it, and then lets go of every other key on record.
pub(super) fn place(facts: &Facts, desired: &Desired) -> Result<Outcome, Stop> {
    let others = || facts.ledger.keys.iter().filter(|record| !record.is(&desired.account, desired.fingerprint()));
    abandon(facts, others())?;
    follow_addresses(facts, &desired.account, Reach::DesiredAccount)?;
    check_same_user(facts, desired)?;
    restores::check_same_person(facts, desired)?;
    facts.ensure(|ledger| {
        for record in ledger.keys.iter_mut().filter(|record| record.account.is(&desired.account)) {
            record.account = desired.account.clone();
            record.account_digest = desired.account_digest.clone();
        }
    })?;
    denial::check_not_denied(facts, desired)?;
    check_still_valid(facts, desired)?;
    if facts.record_of(desired).is_none() && facts.ledger.keys.len() >= MAX_RECORDS {
        return make_room(facts, others());
    }

    check_may_claim(facts, desired)?;
    let listed = read(facts, desired, None, ReadPurpose::Routine)?;
    share_doubts(facts, desired)?;
    let mut outcome = if let Some(conflict) = yield_to_rival(facts, desired, listed.as_deref())? {
        Outcome::from(conflict)
    } else {
        let key = read_fresh_enough(facts, desired, listed.as_deref())?;
        if let Some(outcome) = enforce_usage_type(facts, desired, key.as_deref())? {
            return Ok(outcome);
        }
        let Some(key) = key else { return add(facts, desired) };
        keep_or_replace(facts, desired, &key)?;
        Outcome { placed: Some(key), ..Outcome::default() }
    };
    // Only now that the new key is there may the old ones go.
    if listed.is_some() && desired.provenance != Provenance::Staged {
        facts.ensure(|ledger| {
            for record in &mut ledger.keys {
                record.end_replacement();
            }
        })?;
        release_each(facts, others(), |_| RemovalMethod::Delete, &mut outcome)?;
    }
    Ok(outcome)
}

/// Stops if the key has expired, or has been revoked through this resource.
fn check_still_valid(facts: &Facts, desired: &Desired) -> Result<(), Stop> {
    if let Some(expiry) = desired.expiry()
        && expiry <= facts.observed.skew.earliest(facts.now)
    {
        let message = format!("The key expired at {expiry}. Give it a later expiry, or declare a new key.");
        return Err(Problem::new(Reason::Expired, message).into());
    }
    if facts.ledger.has_revoked(desired.fingerprint()) && desired.provenance == Provenance::Declared {
        return Err(revoked_through("this resource").into());
    }
    Ok(())
}

fn read(
    facts: &Facts,
    desired: &Desired,
    key_id: Option<i64>,
    purpose: ReadPurpose,
) -> Result<Option<Arc<RegisteredKey>>, Stop> {
    facts.observed.require(Query { purpose, ..Query::current(&desired.account, desired.fingerprint(), key_id) })
}

/// The more a decision could cost, the fresher the facts it needs.
fn read_fresh_enough(
    facts: &Facts,
    desired: &Desired,
    listed: Option<&RegisteredKey>,
) -> Result<Option<Arc<RegisteredKey>>, Stop> {
    let own = facts.record_of(desired);
    let as_desired = listed.filter(|key| desired.differences(key, facts.now).is_empty());
    let purpose = match (own, as_desired) {
        (Some(own), Some(key))
            if own.state == RecordState::Managed && own.is_in_place() && own.key_id == Some(key.id) =>
        {
            ReadPurpose::Routine
        }
        (None, Some(_)) => ReadPurpose::Adoption,
        (None, None) if listed.is_none() && desired.provenance != Provenance::Issued => ReadPurpose::FirstAdd,
        _ => ReadPurpose::Proof,
    };
    let recorded_id = own.and_then(|own| own.key_id);
    let key_id = listed.map(|key| key.id).or(recorded_id);
    read(facts, desired, key_id, purpose)
}

/// A connection that is being deleted gives out no new key, not even by adoption. A key that another resource already
/// has through it may still be handed over, as in a rename.
fn check_may_claim(facts: &Facts, desired: &Desired) -> Result<(), Stop> {
    let Some(problem) = &facts.observed.closed else { return Ok(()) };
    if facts.record_of(desired).is_some() {
        return Ok(());
    }
    let peers = facts.observed.require_peers(desired.fingerprint(), Consistency::Cached)?;
    let is_held = peers.holders.iter().flat_map(|peer| &peer.records).any(|record| record.account == desired.account);
    if is_held { Ok(()) } else { Err(problem.clone().into()) }
}

/// Stops if the spec has come to mean another user without being edited.
fn check_same_user(facts: &Facts, desired: &Desired) -> Result<(), Stop> {
    if let Some(vacated) = &facts.ledger.vacated_account
        && vacated.account_digest == desired.account_digest
        && let Some(new) = desired.account.user_id
        && new != vacated.user_id
    {
        return Err(Problem::new(Reason::UserChanged, other_user(vacated.user_id, new)).into());
    }
    let Some(old) = desired.record_of_former_user(facts.ledger) else {
        return Ok(());
    };
    let message = match (old.account.user_id, desired.account.user_id) {
        (Some(old), Some(new)) => other_user(old, new),
        _ => format!(
            "The token has changed, may not read who owns it, and does not see the key. Restore the token, or \
             set the annotation {ABANDON_ANNOTATION} to {} to add the key to the new token's account.",
            old.handle()
        ),
    };
    Err(Problem::new(Reason::UserChanged, message).into())
}

fn other_user(old_id: i64, new_id: i64) -> String {
    format!(
        "The spec is unchanged, but it now means user id {new_id} and the key belongs to user id {old_id}. \
         Nothing was changed. Restore the token, or set userID to the account that should have the key."
    )
}

/// The ledger is full, so the keys that are leaving, or were never seen, must go before another is added.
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

/// A resource that comes to a key which another has just added or removed must distrust the same reads.
fn share_doubts(facts: &Facts, desired: &Desired) -> Result<(), Stop> {
    let own = facts.record_of(desired);
    if own.is_some_and(|own| own.state != RecordState::Standby) {
        return Ok(());
    }
    let is_news = |theirs: &&KeyRecord| {
        theirs.account.is(&desired.account)
            && theirs.key_id.is_some()
            && theirs.key_id >= own.and_then(|own| own.key_id)
            && evidence::has_recent_write(theirs, facts.now)
    };
    let peers = facts.observed.require_peers(desired.fingerprint(), Consistency::Cached)?;
    let records = peers.holders.iter().flat_map(|peer| &peer.records);
    let Some(theirs) = records.filter(is_news).max_by_key(|theirs| (theirs.key_id, theirs.removed_at)) else {
        return Ok(());
    };
    let is_known = own.is_some_and(|own| own.key_id == theirs.key_id && own.removed_at >= theirs.removed_at);
    if is_known || facts.observed.is_gone(theirs) {
        return Ok(());
    }
    let mut ledger = facts.ledger.clone();
    ledger.upsert(desired.record(desired.fingerprint()), |own| own.stand_by_after_write(theirs));
    Err(Step::Note(ledger).into())
}

/// Stands by if another resource manages the key, so that the key is handed over when that one lets go.
fn yield_to_rival(facts: &Facts, desired: &Desired, listed: Option<&RegisteredKey>) -> Result<Option<Problem>, Stop> {
    let key_id = listed.map(|key| key.id);
    let created_at = listed.and_then(|key| key.created_at);
    let we_manage = facts.record_of(desired).is_some_and(|own| own.state == RecordState::Managed);
    let manages = |record: &KeyRecord| {
        record.state == RecordState::Managed
            && (record.account.is(&desired.account) || record.is_same_row(key_id, created_at))
    };
    let is_rival = |peer: &&Peer| (peer.is_senior || !we_manage) && peer.records.iter().any(manages);
    let peers = facts.observed.require_peers(desired.fingerprint(), Consistency::Cached)?;
    let Some(rival) = peers.holders.iter().find(is_rival) else { return Ok(None) };
    // Health checks take a standby's key id to mean that the key is in place, so the id of a key that is gone is
    // dropped.
    let recorded_id = facts.record_of(desired).and_then(|own| own.key_id);
    let is_gone =
        listed.is_none() && recorded_id.is_some() && read(facts, desired, recorded_id, ReadPurpose::Proof)?.is_none();
    facts.ensure(|ledger| {
        ledger.upsert(desired.record(desired.fingerprint()), |own| {
            own.stand_by();
            // Two operators may hold lists of different ages. Ids only grow, so the higher one is the later.
            if key_id > own.key_id || is_gone {
                own.set_row(key_id, created_at);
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

/// Returns `Ok` once `key` is as desired and on record. Otherwise it stops with the step that records or replaces it.
fn keep_or_replace(facts: &Facts, desired: &Desired, key: &RegisteredKey) -> Result<(), Stop> {
    let differences = desired.differences(key, facts.now);
    let is_new_to_us = facts.record_of(desired).is_none_or(|own| own.state == RecordState::Standby);
    facts.ensure(|ledger| {
        ledger.upsert(desired.record(desired.fingerprint()), |own| {
            let was_leaving = own.state == RecordState::Removing;
            own.confirm(key);
            own.manage();
            own.mark_not_removed();
            if desired.provenance == Provenance::Declared {
                own.generated = false;
            }
            // We did not add a key that we adopt, so no read can be trailing an add of ours.
            if is_new_to_us {
                own.mark_seen();
            }
            // A replacement is called off once the key is as desired. Until then it may need its rollback.
            let is_undone = differences.is_empty() && own.rollback.is_some();
            if is_undone {
                own.end_replacement();
            }
            if was_leaving || is_undone {
                own.taken_back_at = Some(facts.now);
            }
            // Under Report, a difference found on adoption is drift like any other.
            if differences.is_empty() || (is_new_to_us && desired.drift == DriftPolicy::Report) {
                own.spec_digest = Some(desired.spec_digest());
            }
        });
        ledger.vacated_account = None;
        // That the key in use is fine does not lift a refusal of its successor.
        if differences.is_empty() && facts.intent.successor.is_none() {
            ledger.refused_change = None;
        }
    })?;
    match facts.record_of(desired) {
        Some(own) if !differences.is_empty() => {
            check_not_refused(facts, desired)?;
            let repair = repair_needed(facts, desired, &differences)?;
            Err(replace(facts, desired, own, key, repair)?.into())
        }
        _ => Ok(()),
    }
}

/// GitLab before 15.7 drops `usage_type` in silence, so a key meant only for signing would grant Git access.
///
/// `None` if the restriction holds, or if there is none. A key that we have just added is removed again. One that
/// was there before is only reported, since someone may depend on it.
fn enforce_usage_type(facts: &Facts, desired: &Desired, key: Option<&RegisteredKey>) -> Result<Option<Outcome>, Stop> {
    if desired.usage.as_deref().is_none_or(|usage| usage == UsageType::AuthAndSigning.as_str()) {
        return Ok(None);
    }
    let digest = digest([&desired.change_digest(), "usage"]);
    let refused = facts.ledger.refused_change.as_ref();
    let was_refused = refused.is_some_and(|refused| refused.digest == digest);
    let own = facts.record_of(desired);
    match key {
        None if !was_refused => return Ok(None),
        None => {}
        Some(key) if key.usage.is_some() => return Ok(None),
        Some(key) => {
            // An earlier reconcile may have added the key and ended before it could look at the result.
            let is_unconfirmed = own.is_some_and(|own| own.state != RecordState::Standby && own.spec_digest.is_none());
            let was_added_earlier = is_unconfirmed && (refused.is_none() || was_refused);
            if !facts.observed.added.contains(&key.id) && !was_added_earlier {
                let message = format!(
                    "{USAGE_IGNORED}, so the key that is on the account is not restricted to one use. {USAGE_FIX}"
                );
                return Err(Problem::new(Reason::Rejected, message).into());
            }
        }
    }
    let message =
        format!("{USAGE_IGNORED}. The key would not be restricted to one use, so it was removed again. {USAGE_FIX}");
    let refusal = RefusedChange { digest, reason: Reason::Rejected, message: message.clone() };
    facts.ensure(|ledger| ledger.refused_change = Some(Box::new(refusal)))?;
    let mut outcome = Outcome::default();
    release_each(facts, own, |_| RemovalMethod::Delete, &mut outcome)?;
    if outcome.problem.is_none() && outcome.requeue_at.is_none() {
        // As after any refusal, what the change took away is now put back.
        return Err(Problem::new(Reason::Rejected, message).into());
    }
    outcome.problem.get_or_insert(Problem::new(Reason::Rejected, message));
    Ok(Some(outcome))
}

/// What the account that we look through is to the resource.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// The spec means it, and the connection has been checked for it.
    DesiredAccount,
    /// It is only the token's own, so it serves for records of the same connection and no others.
    SameConnection,
}

/// Rewrites the records of keys that turn out to be visible through `via`, so that a second
/// address for one instance, or a second token for one account, moves nothing.
pub(super) fn follow_addresses(facts: &Facts, via: &Account, reach: Reach) -> Result<(), Stop> {
    for record in &facts.ledger.keys {
        let is_same_connection = record.account.connection_ref == via.connection_ref;
        if reach == Reach::SameConnection && !is_same_connection {
            continue;
        }
        let Some(alias) = alias(facts, record, via, reach)? else { continue };
        if is_same_connection || alias.is(via) {
            return facts.ensure(|ledger| {
                ledger.forget(&alias, &record.fingerprint);
                ledger.edit(&record.account, &record.fingerprint, |record| {
                    // Only an account that the connection was checked for may carry a claim.
                    if !alias.is(via) {
                        record.drop_claim();
                    }
                    record.account = alias;
                });
            });
        }
    }
    Ok(())
}

/// The record's account under another name, if its very key can be seen through `via`.
pub(super) fn alias(facts: &Facts, record: &KeyRecord, via: &Account, reach: Reach) -> Result<Option<Account>, Stop> {
    let alias = if record.account.user_id.is_none() || (reach == Reach::DesiredAccount && via.user_id.is_none()) {
        via.clone()
    } else {
        Account { connection_ref: via.connection_ref.clone(), url: via.url.clone(), ..record.account.clone() }
    };
    if record.key_id.is_none() || alias.is(&record.account) {
        return Ok(None);
    }
    match facts.observed.require(Query::current(&alias, &record.fingerprint, record.key_id)) {
        Ok(Some(key))
            if record.is_same_row(Some(key.id), key.created_at) && !facts.observed.added.contains(&key.id) =>
        {
            Ok(Some(alias))
        }
        Ok(_) => Ok(None),
        Err(Stop::Problem(problem)) if problem.stalled => Ok(None),
        Err(stop) => Err(stop),
    }
}
