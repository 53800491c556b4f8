//! Plans the add of a key: a first add, a replacement, a repair, or the undoing of a replacement that failed.

use std::time::Duration;

use jiff::Timestamp;

use super::place::{Reach, alias};
use super::release::{HEIR_PAUSE, Succession, give_up};
use super::step::{Stop, Write};
use super::{
    Add, Consistency, Desired, Facts, NewPairCause, Outcome, Provenance, Removal, Repair, Step, denial, evidence,
};
use crate::api::names::RECONCILE_ANNOTATION;
use crate::api::time::{after, until};
use crate::api::view::Connection;
use crate::api::{Account, DriftPolicy, Event, KeyRecord, Ledger, MAX_REPAIRS, Problem, Reason, RecordState, Rollback};
use crate::keys::{Draft, KeyFormat, PublicKey, RegisteredKey, RemovalMethod, text_to_publish};

const REPAIR_WINDOW: Duration = Duration::from_secs(3600);
pub const COMMITS_UNVERIFIED_BY_MOVE: &str =
    "GitLab judges this key's commits again, and those made by the account that it leaves become unverified.";

/// Plans what to do about a desired key that the account does not hold.
pub(super) fn add(facts: &Facts, desired: &Desired) -> Result<Outcome, Stop> {
    let fingerprint = desired.fingerprint();
    if desired.provenance == Provenance::Declared {
        check_not_revoked(facts, fingerprint)?;
    }
    let is_elsewhere = |record: &&KeyRecord| record.fingerprint == fingerprint && !record.account.is(&desired.account);
    let mut lives_on_another_instance = false;
    for old in facts.ledger.keys.iter().filter(is_elsewhere) {
        if old.account.url != desired.account.url
            && alias(facts, old, &desired.account, Reach::DesiredAccount)?.is_none()
        {
            lives_on_another_instance = true;
        } else if let Some(key) = facts.observed.require_current(old)? {
            return move_within_instance(facts, desired, old, &key);
        }
    }

    let interrupted = facts.ledger.in_replacement(fingerprint);
    if interrupted.is_some() {
        check_not_refused(facts, desired)?;
    }
    let own = facts.record_of(desired);
    let is_our_removal = own.is_some_and(|own| evidence::is_our_late_removal(own, facts.now));
    let may_add_generated = match own {
        Some(own) => is_our_removal || (own.key_id.is_none() && own.state == RecordState::Managed),
        None => desired.provenance == Provenance::Staged || lives_on_another_instance,
    };
    let repair = if is_our_removal { None } else { repair_needed(facts, desired, &[])? };
    if desired.provenance != Provenance::Declared && interrupted.is_none() && !may_add_generated {
        return Ok(Outcome::needing_new_pair(NewPairCause::Removed));
    }
    let rollback = interrupted.and_then(|record| record.rollback.as_deref());
    let old_key = rollback.map(|rollback| RegisteredKey::read_text(KeyFormat::Gpg, &rollback.key));
    let previous = interrupted.zip(old_key.as_ref()).map(|(record, key)| Previous { account: &record.account, key });
    let previous_title = rollback.and_then(|rollback| rollback.title.as_ref());
    let mut add = add_step(facts, desired, previous_title, previous, repair)?;
    add.write_ahead.edit(&desired.account, fingerprint, |own| {
        // A replacement keeps the old id, by which it knows a read that still shows the old key.
        if own.rollback.is_none() {
            own.set_row(None, None);
            own.set_subkeys(&desired.key);
        }
    });
    Err(Step::Add(add).into())
}

/// Adding a revoked GPG key again would make the commits that were forged with it verified again.
fn check_not_revoked(facts: &Facts, fingerprint: &str) -> Result<(), Stop> {
    let peers = facts.observed.require_peers(fingerprint, Consistency::Cached)?;
    match peers.holders.iter().find(|peer| peer.has_revoked) {
        Some(peer) => Err(revoked_through(&peer.description).into()),
        None => Ok(()),
    }
}

pub(super) fn revoked_through(revoker: &str) -> Problem {
    let message = format!("This key was revoked through {revoker}, so it is not added again. Declare another key.");
    Problem::new(Reason::InvalidKey, message)
}

fn move_within_instance(
    facts: &Facts,
    desired: &Desired,
    old: &KeyRecord,
    key: &RegisteredKey,
) -> Result<Outcome, Stop> {
    facts.ensure(|ledger| ledger.edit(&old.account, &old.fingerprint, |old| old.confirm(key)))?;
    check_not_refused(facts, desired)?;
    // A group token that is made anew belongs to a new bot user, and has no power over the old one.
    if let Err(Stop::Problem(problem)) = facts.observed.check_untried(Write::Remove, &old.account, &old.fingerprint)
        && problem.reason == Reason::Forbidden
    {
        if desired.provenance != Provenance::Declared {
            return Ok(Outcome::needing_new_pair(NewPairCause::Stranded));
        }
        let message = format!(
            "{} Or declare a new key, since this one cannot leave {}.",
            problem.message,
            old.account.describe()
        );
        return Err(Problem { message, ..problem }.into());
    }
    facts.observed.check_untried(Write::Add, &desired.account, desired.fingerprint())?;
    match give_up(facts, old, Consistency::Complete)? {
        Succession::Nobody => Err(replace(facts, desired, old, key, None)?.into()),
        Succession::Undecided => {
            let message = "Waiting to see whether another resource wants the key where it is.";
            Err(Problem::new(Reason::Progressing, message).retrying_after(HEIR_PAUSE).into())
        }
    }
}

pub(super) fn replace(
    facts: &Facts,
    desired: &Desired,
    old: &KeyRecord,
    key: &RegisteredKey,
    repair: Option<Repair>,
) -> Result<Step, Stop> {
    let previous = Previous { account: &old.account, key: &key.key };
    let mut add = add_step(facts, desired, key.title.as_ref(), Some(previous), repair)?;
    let rollback = Rollback {
        since: facts.now,
        key: text_to_publish(&key.key, facts.now),
        title: key.title.clone(),
        usage_type: key.usage.clone(),
        expires_at: key.expires_at,
    };
    add.write_ahead.edit(&old.account, &old.fingerprint, |old| old.begin_replacement(rollback));
    add.replaces = Some(Removal {
        account: old.account.clone(),
        fingerprint: old.fingerprint.clone(),
        key_id: key.id,
        method: RemovalMethod::Delete,
        is_denied: false,
    });
    Ok(Step::Add(add))
}

fn add_step(
    facts: &Facts,
    desired: &Desired,
    previous_title: Option<&String>,
    previous: Option<Previous>,
    repair: Option<Repair>,
) -> Result<Box<Add>, Stop> {
    let account = desired.account.clone();
    let fingerprint = desired.fingerprint().to_owned();
    facts.observed.check_untried(Write::Add, &account, &fingerprint)?;
    let write_ahead = facts.edited(|ledger| {
        let is_generated = desired.provenance != Provenance::Declared;
        ledger.upsert(desired.record(&fingerprint), |own| own.prepare_add(is_generated));
        if repair.is_some() {
            ledger.note_repair(facts.now);
        }
    });
    let draft = desired.draft(previous_title, facts.now);
    let warnings = warn_of_unverified_commits(desired, previous, facts.now);
    Ok(Box::new(Add { write_ahead, replaces: None, account, fingerprint, draft, write: Write::Add, repair, warnings }))
}

pub(super) fn check_not_refused(facts: &Facts, desired: &Desired) -> Result<(), Stop> {
    match &facts.ledger.refused_change {
        Some(refused) if refused.digest == desired.change_digest() => {
            Err(Problem { stalled: true, ..Problem::new(refused.reason, &refused.message) }.into())
        }
        _ => Ok(()),
    }
}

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
        let was_removed = once_matched.is_some() && differences.is_empty();
        return Ok(was_removed.then_some(Repair::Removed));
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
pub(super) fn repair_warning(repair: Repair, desired: &Desired) -> Event {
    let key = desired.fingerprint();
    let account = desired.account.describe();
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

/// Fails after too many repairs. Each add mails a person, so a fight with something outside must end.
pub fn check_repair_limit(ledger: &Ledger, what_happened: &str, now: Timestamp) -> Result<(), Problem> {
    let Some(oldest) = ledger.repairs.iter().rev().nth(MAX_REPAIRS - 1) else { return Ok(()) };
    let resume = after(*oldest, REPAIR_WINDOW);
    if resume <= now {
        return Ok(());
    }
    let message = format!(
        "{what_happened} again after three repairs within an hour. Each add mails the key's owner, so repairs \
         have stopped until {resume}. Stop whatever keeps undoing them, then set the annotation {RECONCILE_ANNOTATION}."
    );
    Err(Problem::new(Reason::Drifted, message).retrying_after(until(now, resume)))
}

/// Puts back the keys that a replacement removed and did not get to add.
pub(super) fn roll_back(facts: &Facts) -> Result<(), Stop> {
    for record in &facts.ledger.keys {
        let Some(rollback) = &record.rollback else { continue };
        let account = record.account.clone();
        let fingerprint = record.fingerprint.clone();
        if let Some(key) = facts.observed.require_current(record)? {
            facts.ensure(|ledger| {
                ledger.edit(&account, &fingerprint, |record| {
                    record.confirm(&key);
                    record.cancel_removal();
                    if !evidence::may_yet_be_removed(record, facts.now) {
                        record.end_replacement();
                    }
                });
            })?;
            continue;
        }
        facts.observed.check_untried(Write::Restore, &account, &fingerprint)?;
        let Rollback { key, title, usage_type, expires_at, .. } = (**rollback).clone();
        let draft = Draft { text: key, title, usage: usage_type, expires_at };
        let write_ahead = facts.edited(|ledger| ledger.edit(&account, &fingerprint, KeyRecord::cancel_removal));
        let add = Add {
            write_ahead,
            replaces: None,
            account,
            fingerprint,
            draft,
            write: Write::Restore,
            repair: None,
            warnings: Vec::new(),
        };
        return Err(Step::Add(Box::new(add)).into());
    }
    Ok(())
}

/// The same key as GitLab held it before a replacement.
struct Previous<'a> {
    pub account: &'a Account,
    pub key: &'a PublicKey,
}

/// `None` unless `new` lacks an address that `old` has.
pub fn warn_of_dropped_addresses(old: &PublicKey, new: &PublicKey) -> Option<String> {
    let mut dropped = old.certificate.as_ref()?.emails();
    let kept = new.certificate.as_ref()?.emails();
    dropped.retain(|address| !kept.iter().any(|kept| kept.eq_ignore_ascii_case(address)));
    if dropped.is_empty() {
        return None;
    }
    let dropped = dropped.join(" or ");
    Some(format!("The key no longer has the address {dropped}, so the commits made under it become unverified."))
}

/// What adding a GPG key does to the commits that it has signed, which GitLab judges again as of today.
fn warn_of_unverified_commits(desired: &Desired, previous: Option<Previous>, now: Timestamp) -> Vec<Event> {
    let mut warnings = Vec::new();
    if let Some(note) = desired.key.note_on_expired_signers(now) {
        warnings.push(Event::warning("SubkeysLeftOut", format!("Of {}, {note}.", desired.fingerprint())));
    }
    if let Some(previous) = previous
        && desired.key.certificate.is_some()
    {
        let note = if previous.account.is(&desired.account) {
            warn_of_dropped_addresses(previous.key, &desired.key)
        } else {
            let from = previous.account.describe();
            let to = desired.account.describe();
            Some(format!("The key has moved from {from} to {to}. {COMMITS_UNVERIFIED_BY_MOVE}"))
        };
        if let Some(note) = note {
            warnings.push(Event::warning("CommitsUnverified", note));
        }
    }
    warnings
}

/// Checks an add against the connection as it is just before the add is sent.
pub fn check_may_add(connection: &Connection, add: &Add) -> Result<(), Problem> {
    denial::check_add(&connection.denied, add)?;
    // Putting back the key that an unfinished replacement removed gives out nothing new.
    if add.write == Write::Restore { Ok(()) } else { check_connection_is_open(connection) }
}

/// A `ClusterGitLabConnection` that has been deleted, and that its finalizer holds, gives out no new key.
///
/// Deleting it is how an administrator takes the token back, so one key that is left must not keep it open for
/// everyone. It goes on checking, handing over and removing the keys that it has.
pub fn check_connection_is_open(connection: &Connection) -> Result<(), Problem> {
    if !connection.is_cluster_wide() || connection.meta.deleted.is_none() {
        return Ok(());
    }
    let message = format!(
        "ClusterGitLabConnection/{} is being deleted, and gives out no new key. Use another connection, or ask its administrator.",
        connection.name
    );
    Err(Problem { stalled: true, ..Problem::new(Reason::ConnectionNotReady, message) })
}
