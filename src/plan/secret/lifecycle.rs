//! The next step in the life of a generated key.

use std::time::Duration;

use jiff::Timestamp;
use kube::ResourceExt;

use super::facts::{Facts, Planned, Stop, write};
use super::ownership::copy_conflict;
use super::render::with_namespace_mark;
use super::state::{Retiring, StoredKey};
use super::step::{NewKeyCause, Purpose, Role};
use super::{Step, new_key, revocation, target};
use crate::api::{Account, KeyRecord, Problem, Reason, RecordState};
use crate::plan::key::{Desired, Goal, Intent, NewPairCause, Outcome, Overlap, Provenance, Query, denial};

/// How often to look for a slow key. This is only a fallback, since a key that is finished wakes its resource.
const KEY_ORDER_POLL: Duration = Duration::from_secs(30);

/// The next thing to do for a resource that generates its key. Every write names its [`Purpose`].
pub fn next_step(facts: &Facts) -> Step {
    let mut outcome = match plan(facts) {
        Ok(outcome) => outcome,
        Err(Stop::Step(step)) => return *step,
        Err(Stop::Problem(problem)) => problem.into(),
    };
    // A key that should be revoked and is still live matters more than anything else that has gone wrong.
    let is_unrevoked = facts.ledger.keys.iter().any(|record| record.revoke);
    if is_unrevoked
        && let Some(revoked) = &facts.progress.revoked
        && revoked.problem.is_some()
    {
        outcome.problem = revoked.problem.clone();
    }
    Step::Done(outcome)
}

fn plan(facts: &Facts) -> Planned<Outcome> {
    take_up_secrets(facts)?;
    begin_revocation(facts)?;
    finish_type_change(facts)?;
    let account = facts.account.map_err(Problem::clone)?;
    drop_spent_staging(facts)?;
    drop_superseded_former(facts)?;
    inherit_records(facts, account)?;
    condemn_denied_keys(facts, account)?;

    let rotation = match (facts.secrets().next(), &facts.progress.next) {
        (Some(next), _) => promote(facts, account, next),
        // One reconcile tries one new key at most.
        (None, Some(outcome)) if outcome.needs_new_pair() => {
            let message = "The next key was removed from GitLab before it came into use; making another.";
            return Ok(Problem::new(Reason::Progressing, message).into());
        }
        (None, Some(_)) => {
            let mut outcome = keep_current(facts, account)?;
            if facts.progress.is_due(facts.started) {
                outcome.requeue_at = Some(facts.now);
            }
            return Ok(outcome);
        }
        (None, None) => match cause_of_new_key(facts, account)? {
            None => return keep_current(facts, account),
            Some(cause) => {
                let cause = new_key::true_cause(facts, cause);
                new_key::stage(facts, cause).and_then(|()| wait_for_new_key(facts, account))
            }
        },
    };
    match rotation {
        // Whatever stops the rotation, the key in use is still checked and the ones before it are still retired.
        Err(Stop::Problem(problem)) => {
            let requeue_at = match keep_current(facts, account) {
                Ok(outcome) => outcome.requeue_at,
                Err(Stop::Problem(_)) => None,
                Err(step) => return Err(step),
            };
            Ok(Outcome { requeue_at, ..problem.into() })
        }
        result => result,
    }
}

/// The first attempt adds the successor before it removes anything, so that access is not interrupted. Every
/// later one removes first, so that an add which hangs or fails holds nothing up.
fn begin_revocation(facts: &Facts) -> Planned<()> {
    let resource = facts.resource();
    if let Some(ledger) = revocation::begin(resource, facts.secrets(), facts.ledger, facts.account.ok()) {
        let is_marking = ledger.keys.iter().any(|record| record.revoke);
        let step = if is_marking { Step::Save(ledger) } else { Step::Note(ledger) };
        return Err(step.into());
    }
    if facts.account.is_err() || resource.status.ledger.keys.iter().any(|record| record.revoke) {
        revoke(facts)?;
    }
    Ok(())
}

/// A Secret that was restored or taken over may hold a denied key that is on no record, and yet in GitLab.
fn condemn_denied_keys(facts: &Facts, account: &Account) -> Planned<()> {
    let secrets = facts.secrets();
    for key in [secrets.current(), secrets.displaced(), secrets.next()].into_iter().flatten() {
        if facts.progress.denied.names_part_of(&key.pair.public) && !facts.ledger.has_revoked(key.fingerprint()) {
            let mut record = desired(facts, account, key, Provenance::Issued).record(key.fingerprint());
            record.set_subkeys(&key.pair.public);
            record.generated = true;
            let mut ledger = facts.ledger.clone();
            denial::mark(&mut ledger, &record);
            return Err(Step::Save(ledger).into());
        }
    }
    Ok(())
}

/// Removes the keys that are marked for revocation.
fn revoke(facts: &Facts) -> Planned<Outcome> {
    match &facts.progress.revoked {
        None if facts.ledger.keys.iter().any(|record| record.revoke) => {
            Err(Step::Sync(Role::Revoked, Box::new(Intent::of(facts.resource(), Goal::Revoke))).into())
        }
        outcome => Ok(outcome.clone().unwrap_or_default()),
    }
}

fn cause_of_new_key(facts: &Facts, account: &Account) -> Planned<Option<NewKeyCause>> {
    Ok(match facts.secrets().current() {
        None if facts.resource().status.public_key.is_some() => Some(NewKeyCause::SecretLost),
        None => Some(NewKeyCause::First),
        Some(key) if revocation::condemns(facts.ledger, key) => Some(NewKeyCause::Revoked),
        Some(_) if facts.progress.is_due(facts.started) => Some(NewKeyCause::Due),
        Some(_) => match keep_current(facts, account)?.new_pair {
            Some(NewPairCause::Stranded) => Some(NewKeyCause::Stranded),
            Some(NewPairCause::Removed) => Some(NewKeyCause::RemovedFromGitLab),
            None => None,
        },
    })
}

/// After a crash between deleting the target and creating it again, the key in use is only in the staging Secret.
/// Putting it back needs nothing from GitLab.
fn finish_type_change(facts: &Facts) -> Planned<()> {
    let Some(staged) = facts.secrets().staged() else { return Ok(()) };
    let was_in_use = facts.resource().status.public_key.as_ref() == Some(&staged.pair.public.text);
    if !was_in_use || facts.secrets().current().is_some() {
        return Ok(());
    }
    match target::fill(facts, staged, Purpose::Reformat) {
        Err(step @ Stop::Step(_)) => Err(step),
        // If the target is refused, the key is kept in step with GitLab as a staged one, and that reports it.
        _ => Ok(()),
    }
}

/// Marks Secrets that come from a backup or from the first release as belonging in this namespace.
fn take_up_secrets(facts: &Facts) -> Planned<()> {
    let secrets = facts.secrets();
    if secrets.is_unproven
        && let Some(target) = &secrets.target
    {
        let account = facts.account.map_err(Problem::clone)?;
        match (&target.key, facts.progress.is_on_account) {
            (Some(key), None) => return Err(Step::Read(Query::current(account, key.fingerprint(), None)).into()),
            (Some(_), Some(true)) => {}
            _ => return Err(copy_conflict(&target.secret).into()),
        }
    }
    // The staging Secret comes first, since it is recognised by having the same mark as the target.
    for held in secrets.staging.iter().chain(&secrets.target) {
        let marked = with_namespace_mark(&facts.resource().id, held.secret.clone());
        if marked != held.secret && !facts.progress.marked.contains(&marked.name_any()) {
            return write(Purpose::MarkNamespace, marked);
        }
    }
    Ok(())
}

/// Deletes the staging Secret once its key is of no more use.
fn drop_spent_staging(facts: &Facts) -> Planned<()> {
    let Some(staging) = &facts.secrets().staging else { return Ok(()) };
    let is_spent = match (facts.secrets().next(), &staging.key) {
        (Some(next), _) if revocation::condemns(facts.ledger, next) => true,
        (Some(next), _) => {
            next.is_due(facts.generation(), facts.started, facts.progress.skew) && !is_only_working_key(facts, next)
        }
        (None, Some(_)) => !target::is_changing_type(facts),
        (None, None) => true,
    };
    if is_spent { write(Purpose::DropStaging, staging.secret.clone()) } else { Ok(()) }
}

/// Whether the staged key is in GitLab while consumers have no other. It is then published even if it is due.
fn is_only_working_key(facts: &Facts, staged: &StoredKey) -> bool {
    let is_placed = |record: &KeyRecord| {
        record.fingerprint == staged.fingerprint()
            && record.state == RecordState::Managed
            && (record.key_id.is_some() || facts.ledger.in_replacement(&record.fingerprint).is_some())
    };
    facts.secrets().current().is_none()
        && facts.ledger.keys.iter().any(is_placed)
        && staged.state.expires_at.is_none_or(|expiry| expiry > facts.progress.skew.earliest(facts.started))
}

/// Deletes a Secret under an earlier name once its key has a successor. This comes before any key is retired, so that
/// such a Secret never holds a dead key.
fn drop_superseded_former(facts: &Facts) -> Planned<()> {
    let Some(key) = facts.secrets().in_target() else { return Ok(()) };
    let is_retiring =
        |old: &StoredKey| key.state.retiring.iter().any(|retiring| retiring.fingerprint == old.fingerprint());
    let superseded = facts.secrets().former.iter().find(|former| former.key.as_ref().is_some_and(is_retiring));
    match superseded {
        Some(former) => write(Purpose::DeleteFormer, former.secret.clone()),
        None => Ok(()),
    }
}

/// After a restore without status, or a rename, only the Secret knows of the keys that are retiring. As a
/// standby we take them over from a resource that still has them, rather than let it cut their overlap short.
fn inherit_records(facts: &Facts, account: &Account) -> Planned<()> {
    let Some(current) = facts.secrets().current() else { return Ok(()) };
    let has_synced = facts.progress.current.is_some() || facts.progress.next.is_some();
    if has_synced || !facts.ledger.keys.is_empty() {
        return Ok(());
    }
    let desired = desired(facts, account, current, Provenance::Issued);
    let inherited = |key: &Retiring| {
        let mut record = desired.record(&key.fingerprint);
        if key.revoke {
            record.mark_for_revocation();
        } else {
            record.stand_by();
        }
        record
    };
    put_on_record(facts, current.state.retiring.iter().map(inherited))
}

fn put_on_record(facts: &Facts, records: impl IntoIterator<Item = KeyRecord>) -> Planned<()> {
    let mut ledger = facts.ledger.clone();
    ledger.keys.extend(records.into_iter().filter(|record| !facts.is_on_record(&record.fingerprint)));
    if ledger == *facts.ledger { Ok(()) } else { Err(Step::Note(ledger).into()) }
}

fn desired(facts: &Facts, account: &Account, key: &StoredKey, provenance: Provenance) -> Desired {
    let resource = facts.resource();
    let desired = Desired::new(&resource.id.name.name, &resource.declaration, key.pair.public.clone(), account.clone());
    // A GPG key carries its own expiry.
    let expires_at = if key.pair.public.certificate.is_some() { None } else { key.state.expires_at };
    Desired { provenance, expires_at, is_repair: key.state.repair, ..desired }
}

fn intent(facts: &Facts, account: &Account, key: &StoredKey, provenance: Provenance) -> Intent {
    Intent::of(facts.resource(), Goal::Place(Box::new(desired(facts, account, key, provenance))))
}

/// Checks the current key in GitLab, retires earlier ones, and brings the Secret in line with the spec.
fn keep_current(facts: &Facts, account: &Account) -> Planned<Outcome> {
    let Some(current) = facts.secrets().current().filter(|key| !revocation::condemns(facts.ledger, key)) else {
        return revoke(facts);
    };
    // A key that came with an offered Secret is not ours, so nothing is done to it until its successor works.
    if facts.secrets().offered_key().is_some() {
        return Ok(Outcome::default());
    }
    let mut current = current.clone();
    // While the clocks disagree, it may be ours that is behind, and a wait begun by it would end too soon.
    if facts.progress.skew.is_none() {
        current.state.restart_waits(facts.now);
    }
    let current = &current;
    let Some(outcome) = facts.progress.current.clone() else {
        let mut overlaps = current.state.overlaps(facts.generation(), facts.progress.skew);
        // Overlaps that have ended are left out here. The planner of keys goes by the start of the reconcile, and would
        // take an overlap of zero that began since for one that still runs.
        overlaps.retain(|overlap| overlap.until > facts.now);
        if facts.progress.is_due(facts.started) {
            // A key that no Secret knows of stays until the rotation. Consumers may have read it, and its record is
            // what makes the next add count as a repair.
            let until_rotated =
                |record: &KeyRecord| Overlap { fingerprint: record.fingerprint.clone(), until: Timestamp::MAX };
            overlaps.extend(new_key::thrown_away(facts).map(until_rotated));
        }
        let successor = facts.secrets().next().map(|next| next.fingerprint().into());
        let intent = Intent { overlaps, successor, ..intent(facts, account, current, Provenance::Issued) };
        return Err(Step::Sync(Role::Current, Box::new(intent)).into());
    };
    if outcome.needs_new_pair() {
        return Ok(outcome);
    }
    match target::fill(facts, current, Purpose::Reformat) {
        Err(Stop::Problem(problem)) => Ok(Outcome { requeue_at: outcome.requeue_at, ..problem.into() }),
        Err(step) => Err(step),
        Ok(()) => Ok(outcome),
    }
}

/// A working key of the kind that the spec asks for stays `Ready` while its successor is made.
fn wait_for_new_key(facts: &Facts, account: &Account) -> Planned<Outcome> {
    let outcome = keep_current(facts, account)?;
    let fits = facts.secrets().current().is_some_and(|current| current.state.fits(facts.generation()));
    let waiting = Problem::new(Reason::Progressing, "An RSA key is being made.").retrying_after(KEY_ORDER_POLL);
    Ok(if fits && outcome.placed.is_some() { outcome } else { waiting.into() })
}

/// Gets the staged key into GitLab, and then into the target.
fn promote(facts: &Facts, account: &Account, next: &StoredKey) -> Planned<Outcome> {
    let leaving = |key: &StoredKey| {
        let mut record = desired(facts, account, key, Provenance::Issued).record(key.fingerprint());
        record.begin_removal();
        record
    };
    let offered = facts.secrets().offered_key();
    let Some(outcome) = facts.progress.next.clone() else {
        if !facts.is_on_record(next.fingerprint()) {
            // A key that could never be published would cost its owner a mail for nothing.
            new_key::check_no_rival(facts)?;
            target::check_accepts(facts, &as_successor(facts, next), Purpose::Publish)?;
        }
        if offered.is_none()
            && let Some(current) = facts.secrets().current()
            && !facts.ledger.has_revoked(current.fingerprint())
        {
            put_on_record(facts, [leaving(current)])?;
        }
        let intent = intent(facts, account, next, Provenance::Staged);
        return Err(Step::Sync(Role::Next, Box::new(intent)).into());
    };
    if outcome.placed.is_some() {
        if let Some(key) = offered {
            retire_offered(facts, account, leaving(key))?;
        }
        target::fill(facts, &as_successor(facts, next), Purpose::Publish)?;
    }
    if outcome.needs_new_pair()
        && let Some(staging) = &facts.secrets().staging
    {
        return write(Purpose::DropRemovedKey, staging.secret.clone());
    }
    match outcome.problem {
        Some(problem) => Err(problem.into()),
        None => Ok(outcome),
    }
}

/// Puts the offered key on record just before it leaves the Secret, if the account has it.
fn retire_offered(facts: &Facts, account: &Account, record: KeyRecord) -> Planned<()> {
    match facts.progress.is_on_account {
        None => Err(Step::Read(Query::current(account, &record.fingerprint, None)).into()),
        Some(true) if !facts.is_on_record(&record.fingerprint) => {
            let mut ledger = facts.ledger.clone();
            ledger.keys.push(record);
            Err(Step::Save(ledger).into())
        }
        Some(_) => Ok(()),
    }
}

/// `next` as the target will hold it, with the keys before it retiring.
fn as_successor(facts: &Facts, next: &StoredKey) -> StoredKey {
    let mut next = next.clone();
    next.state.rotation_request = facts.resource().meta.requests.rotate.clone();
    next.state.repair = false;
    let predecessors = facts.secrets().displaced().into_iter().chain(facts.secrets().current());
    // If the clocks disagree, an overlap begins by the later one so that it is never cut short. One of zero begins by
    // the earlier, so that it is over at once.
    let since = if facts.generation().overlap.is_zero() {
        facts.progress.skew.earliest(facts.now)
    } else {
        facts.progress.skew.latest(facts.now)
    };
    let mut retiring = Vec::new();
    for previous in predecessors.filter(|key| !revocation::condemns(facts.ledger, key)) {
        let earlier = previous.state.retiring.iter().filter(|key| facts.is_on_record(&key.fingerprint)).cloned();
        let latest = Retiring { fingerprint: previous.fingerprint().into(), since, revoke: false };
        retiring.extend(earlier);
        retiring.push(latest);
    }
    if !retiring.is_empty() {
        next.state.retiring = retiring;
    }
    // A restore without status must not forget a key that has yet to be revoked.
    let marked: Vec<&KeyRecord> = facts.ledger.keys.iter().filter(|record| record.revoke).collect();
    next.state.retiring.retain(|key| !marked.iter().any(|record| record.fingerprint == key.fingerprint));
    for record in marked {
        next.state.retiring.push(Retiring { fingerprint: record.fingerprint.clone(), since: facts.now, revoke: true });
    }
    next
}
