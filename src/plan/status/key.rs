//! Works out the status and events of a key resource from what its reconcile has found.

use jiff::Timestamp;

use super::conditions::{conditions, is_news};
use super::requeue::Priority;
use crate::api::time::{EXPIRY_WARNING, after, whole_seconds};
use crate::api::view::KeyResource;
use crate::api::{Account, Event, KeyRecord, KeyStatus, Ledger, MAX_EMAILS, Problem, Reason};
use crate::keys::{PublicKey, RegisteredKey, Signing};
use crate::plan::key::{Outcome, Progress};

/// What a reconcile of a key resource has learned, as far as it got.
#[derive(Debug, Default)]
pub struct Findings {
    /// The key that the resource wants in use.
    pub key: Option<PublicKey>,
    /// The account that the spec means.
    pub account: Option<Account>,
    /// The account's state in GitLab, unless the token may not read that.
    pub user_state: Option<String>,
    /// Absent while it is unknown, and then the values in status stay.
    pub generated: Option<Generated>,
    /// The Secret that the spec generates into is known to be absent, or to hold no key.
    pub is_secret_missing: bool,
    /// The key in that Secret should have been rotated by now.
    pub is_rotation_due: bool,
    /// Someone has asked for the key in that Secret to be revoked, and it has no successor yet.
    pub is_revoked: bool,
    /// The key has just been found to have no verified address of the account.
    pub address_warning: Option<Event>,
    /// Says that the clocks disagree, and what that puts off.
    pub clock_warning: Option<String>,
    pub outcome: Outcome,
}

/// The fields of status that only a generated key has.
#[derive(Clone, Debug, Default)]
pub struct Generated {
    pub public_key: Option<String>,
    pub renewal_time: Option<Timestamp>,
}

impl Findings {
    /// Whether `record` is of the desired key and account. One that the reconcile has not learned matches any.
    fn is_about(&self, record: &KeyRecord) -> bool {
        self.key.as_ref().is_none_or(|key| key.fingerprint == record.fingerprint)
            && self.account.as_ref().is_none_or(|account| account.is(&record.account))
    }
}

pub struct Facts<'a> {
    /// The resource as it was when the reconcile began.
    pub resource: &'a KeyResource,
    pub progress: &'a Progress,
    pub findings: &'a Findings,
    pub priority: Priority,
    pub now: Timestamp,
}

pub struct Report {
    pub status: KeyStatus,
    /// Why the reconcile fell short. The conditions leave it out if it says nothing about the key.
    pub problem: Option<Problem>,
    /// To be published once the status is stored, or each retry would repeat them.
    pub events: Vec<Event>,
}

pub fn report(facts: &Facts) -> Report {
    let Facts { resource, progress, findings, now, .. } = *facts;
    let mut status = describe(resource, progress, findings, now);
    let mut events = Vec::new();
    let mut problem = problem_of(&findings.outcome).map(|problem| with_consequence(facts, problem));
    if let Some(problem) = &mut problem {
        problem.message = with_warnings(&problem.message, findings, now);
    }

    // The problem that the conditions tell of.
    let mut reported = None;
    match &problem {
        None => {
            let account = findings.account.as_ref().map(Account::describe).unwrap_or_default();
            let success = with_warnings(&format!("The key is on {account}."), findings, now);
            set_verdict(&mut status, resource, Ok(&success), now);
        }
        Some(problem) if !says_nothing_new(facts, problem) => {
            reported = Some(problem);
            set_verdict(&mut status, resource, Err(problem), now);
            if problem.reason != Reason::Progressing && is_news(&resource.status.conditions, problem) {
                events.push(Event::from(problem));
            }
        }
        // The key works, so it stays Ready. The overdue rotation is told of, or nobody would know until the key
        // expired.
        Some(problem) if resource.is_ready() && findings.is_rotation_due => {
            set_verdict(&mut status, resource, Ok(&format!("The key still works. {}", problem.message)), now);
            if status.conditions != resource.status.conditions {
                events.push(Event::warning("RotationOverdue", problem.message.clone()));
            }
        }
        Some(_) => {}
    }
    if resource.asks_for_check() && problem.as_ref().is_none_or(|problem| !problem.is_transient()) {
        status.last_handled_reconcile_at = resource.meta.requests.reconcile.clone();
    }

    let is_new = |warning: &str| mentions(&status, warning) && !mentions(&resource.status, warning);
    for caution in cautions(findings, now) {
        if is_new(&caution) {
            events.push(Event::warning("KeyWarning", caution));
        }
    }
    if let Some(warning) = &findings.clock_warning
        && is_new(warning)
    {
        events.push(Event::warning("ClockSkew", warning.clone()));
    }
    events.extend(adoption(facts, &status));
    events.extend(findings.address_warning.clone());
    events.extend(warn_of_user_state(&resource.status, &status));
    events.extend(warn_of_expiry(&mut status, findings, reported, now));
    Report { status, problem, events }
}

/// A reconcile that has placed no key has fallen short, even if nothing has gone wrong.
fn problem_of(outcome: &Outcome) -> Option<Problem> {
    if outcome.problem.is_none() && outcome.placed.is_none() {
        let message = "Waiting to be sure that no key is left behind or still wanted.";
        return Some(Problem::new(Reason::Progressing, message));
    }
    outcome.problem.clone()
}

fn cautions(findings: &Findings, now: Timestamp) -> Vec<String> {
    let Some(key) = &findings.key else { return Vec::new() };
    key.cautions_at(now).iter().map(|caution| format!("Note that {caution}.")).collect()
}

fn with_warnings(message: &str, findings: &Findings, now: Timestamp) -> String {
    let mut sentences = vec![message.to_owned()];
    sentences.extend(findings.clock_warning.clone());
    sentences.extend(cautions(findings, now));
    sentences.join(" ")
}

fn mentions(status: &KeyStatus, words: &str) -> bool {
    status.conditions.iter().any(|condition| condition.message.contains(words))
}

/// Says first what the problem means for a generated key's consumers.
fn with_consequence(facts: &Facts, problem: Problem) -> Problem {
    let Facts { resource, findings, .. } = *facts;
    let consequence = match (problem.reason, resource.declaration.generation()) {
        // A declared key has no Secret to speak of, and the messages of these two reasons already do.
        (Reason::Progressing | Reason::Drifted, _) | (_, None) => return problem,
        (_, Some(spec)) if findings.is_secret_missing && resource.status.public_key.is_some() => {
            format!("The Secret {} is missing or holds no key.", spec.secret_name)
        }
        _ if findings.is_revoked => "The key in the Secret is to be revoked, and has no successor yet.".into(),
        _ if findings.is_rotation_due => "The key's rotation is overdue.".into(),
        _ => return problem,
    };
    Problem { message: format!("{consequence} {}", problem.message), ..problem }
}

/// The status of a suspended resource.
pub fn suspended(resource: &KeyResource, now: Timestamp) -> KeyStatus {
    let mut status = KeyStatus { observed_generation: Some(resource.meta.generation), ..resource.status.clone() };
    // An earlier verdict stands, with the generation that it was about.
    if status.conditions.is_empty() {
        let problem = Problem::new(Reason::Suspended, "Nothing is done while suspend is true.");
        set_verdict(&mut status, resource, Err(&problem), now);
    }
    status.conditions.retain(|condition| condition.type_ == "Ready");
    status
}

/// The status to try when storing a report has failed with `problem`. What was refused may have been only
/// a finalizer, and then the status can still say so.
pub fn after_failed_report(
    resource: &KeyResource,
    stored: &KeyStatus,
    problem: &Problem,
    now: Timestamp,
) -> Option<KeyStatus> {
    if !problem.stalled {
        return None;
    }
    let mut status = stored.clone();
    set_verdict(&mut status, resource, Err(problem), now);
    Some(status)
}

fn set_verdict(status: &mut KeyStatus, resource: &KeyResource, verdict: Result<&str, &Problem>, now: Timestamp) {
    status.conditions = conditions(&status.conditions, resource.meta.generation, verdict, now);
    status.observed_generation = Some(resource.meta.generation);
}

/// A key that is in place stays `Ready` through a transient failure to check it.
fn says_nothing_new(facts: &Facts, problem: &Problem) -> bool {
    let Facts { resource, progress, findings, priority, .. } = *facts;
    if !problem.is_transient() || problem.stalled || resource.meta.deleted.is_some() || resource.verdict().is_none() {
        return false;
    }
    if !resource.is_ready() {
        return priority == Priority::DriftCheck && problem.reason == Reason::RateLimited;
    }
    let is_intact = |record: &KeyRecord| {
        findings.is_about(record)
            && record.is_in_place()
            && record.spec_digest.is_some()
            && !progress.observed.is_gone(record)
    };
    !findings.is_secret_missing
        && !findings.is_revoked
        && progress.observed.denied.first_on_record(&progress.ledger).is_none()
        && progress.ledger.keys.iter().any(is_intact)
        && !has_expired(facts)
}

/// The end of a key's last signing subkey does not count, though `expiresAt` may give that time.
fn has_expired(facts: &Facts) -> bool {
    let expiry = match &facts.findings.key {
        Some(key) if key.signing_ends_at(facts.now).is_some() => key.expires_at(),
        _ => facts.resource.status.expires_at,
    };
    expiry.is_some_and(|expiry| expiry <= facts.progress.started)
}

fn adoption(facts: &Facts, status: &KeyStatus) -> Option<Event> {
    let key = facts.findings.outcome.placed.as_ref()?;
    let account = facts.findings.account.as_ref()?;
    if facts.progress.has_written_to_gitlab || facts.resource.status.key_id == status.key_id {
        return None;
    }
    let note = format!("Found {} on {}, and manage it from now on.", key.key.fingerprint, account.describe());
    Some(Event::normal("KeyAdopted", note))
}

/// Warns of an account that is not active. GitLab lets an administrator add keys to it, and lists them, but they do not
/// work.
fn warn_of_user_state(old: &KeyStatus, new: &KeyStatus) -> Option<Event> {
    let state = new.user_state.as_ref()?;
    let is_told = old.user_state == new.user_state && old.user_id == new.user_id;
    if state == "active" || is_told {
        return None;
    }
    let name = new.username.as_deref().unwrap_or_default();
    Some(Event::warning("UserNotActive", format!("The account {name} is {state} in GitLab, so its keys do not work.")))
}

/// Notes the warning in `status`, so that it is given once for each expiry.
fn warn_of_expiry(
    status: &mut KeyStatus,
    findings: &Findings,
    problem: Option<&Problem>,
    now: Timestamp,
) -> Option<Event> {
    // A generated key is no cause for concern until its rotation is overdue.
    let will_rotate = status.renewal_time.is_some_and(|time| time > now || problem.is_none());
    let expiry = status.expires_at?;
    if !is_expiring_soon(expiry, now)
        || will_rotate
        || status.key_id.is_none()
        || status.warned_of_expiry == Some(expiry)
    {
        return None;
    }
    status.warned_of_expiry = Some(expiry);
    let note = if findings.key.as_ref().and_then(|key| key.signing_ends_at(now)) == Some(expiry) {
        format!("The key's last signing subkey expires at {expiry}. Extend it or add another.")
    } else {
        format!("The key expires at {expiry}. Extend or replace it.")
    };
    Some(Event::warning("ExpiringSoon", note))
}

pub fn is_expiring_soon(expiry: Timestamp, now: Timestamp) -> bool {
    expiry > now && expiry <= after(now, EXPIRY_WARNING)
}

/// When a key in GitLab stops being of use, which for a GPG key may be when its last signing subkey expires.
fn end_of_use(seen: &RegisteredKey, desired: Option<&PublicKey>, now: Timestamp) -> Option<Timestamp> {
    let key = match desired {
        // Expired signing subkeys are left out of an upload, so only the desired key may know of them.
        Some(desired) if desired.fingerprint == seen.key.fingerprint && seen.key.signing(now) == Signing::Never => {
            desired
        }
        _ => &seen.key,
    };
    key.signing_ends_at(now).or(seen.expiry())
}

/// The fields that describe the key: the desired one if it is in place, or else the one that still is.
fn describe(resource: &KeyResource, progress: &Progress, findings: &Findings, now: Timestamp) -> KeyStatus {
    let mut status = KeyStatus { ledger: progress.ledger.clone(), ..resource.status.clone() };
    // During a deletion these fields stay as they are, or a retired key could come to pass for the one to revoke.
    if resource.meta.deleted.is_some() {
        return status;
    }
    let record = record_to_describe(&progress.ledger, status.key_id, findings);
    let seen = record.and_then(|record| progress.observed.key(&record.account, &record.fingerprint));
    let key = if record.is_some() { seen.as_ref().map(|seen| &seen.key) } else { findings.key.as_ref() };
    // What status says of a key stays if it is still the same key, and this reconcile has not read it.
    let is_same_key = record.is_some_and(|record| record.key_id == status.key_id);
    if key.is_some() || !is_same_key {
        status.expires_at = match (&seen, &record) {
            (Some(seen), _) => end_of_use(seen, findings.key.as_ref(), now),
            (None, Some(_)) => None,
            (None, None) => {
                key.and_then(|key| resource.declaration.expires_at.or(key.signing_ends_at(now)).or(key.expires_at()))
            }
        };
        let certificate = key.and_then(|key| key.certificate.as_ref());
        status.last_used_at = match &seen {
            Some(seen) if certificate.is_none() => seen.last_used_at,
            _ => None,
        };
        status.emails = certificate.map(|certificate| certificate.emails()).unwrap_or_default();
        status.emails.truncate(MAX_EMAILS);
    }
    let account = record.map(|record| &record.account).or(findings.account.as_ref());
    status.user_id = account.and_then(|account| account.user_id);
    status.username = account.and_then(|account| account.username.clone());
    if let Some(desired) = &findings.account {
        let is_desired = account.is_some_and(|account| account.is(desired));
        status.user_state = if is_desired { findings.user_state.clone() } else { None };
    }
    status.fingerprint = record.map(|record| &record.fingerprint).or(key.map(|key| &key.fingerprint)).cloned();
    status.key_id = record.and_then(|record| record.key_id);
    status.created_at = record.and_then(|record| record.created_at).map(whole_seconds);
    if let Some(generated) = &findings.generated {
        status.public_key = generated.public_key.clone();
        status.renewal_time = generated.renewal_time;
    }
    status
}

/// Of the keys that are in place: the desired one, or else the one that status has, or else the latest.
fn record_to_describe<'a>(ledger: &'a Ledger, reported_id: Option<i64>, findings: &Findings) -> Option<&'a KeyRecord> {
    let in_place = || ledger.keys.iter().rev().filter(|record| record.is_in_place());
    if findings.key.is_some()
        && findings.account.is_some()
        && let Some(desired) = in_place().find(|record| findings.is_about(record))
    {
        return Some(desired);
    }
    in_place().find(|record| record.key_id == reported_id).or_else(|| in_place().next())
}

/// The addresses of the key that is in place, if they are to be checked now. That is once for each key, and on
/// request, so that an interval costs nothing. `known` is the account's address that has been read already.
pub fn addresses_to_check(
    resource: &KeyResource,
    outcome: &Outcome,
    account: &Account,
    known: &str,
) -> Option<Vec<String>> {
    let placed = outcome.placed.as_ref()?;
    let addresses = placed.key.certificate.as_ref()?.emails();
    let is_due = resource.status.key_id != Some(placed.id) || resource.asks_for_check();
    let is_verified =
        |address: &String| address.eq_ignore_ascii_case(known) || is_private_commit_address(address, account);
    (is_due && !addresses.iter().any(is_verified)).then_some(addresses)
}

/// GitLab counts an account's private commit address as verified, though no list has it.
fn is_private_commit_address(address: &str, account: &Account) -> bool {
    account.user_id.is_some_and(|id| address.starts_with(&format!("{id}-")) && address.contains("@users.noreply."))
}

/// Warns of a GPG key whose commits GitLab will never verify, for want of a verified address of the account.
/// The account's own addresses are not named, since whoever reads events may have no right to know them.
pub fn warn_of_unverified_addresses(on_key: &[String], verified: &[String], account: &Account) -> Option<Event> {
    let is_verified = |address: &String| verified.iter().any(|other| other.eq_ignore_ascii_case(address));
    if on_key.iter().any(is_verified) {
        return None;
    }
    let note = format!(
        "No address on the key is a verified address of {}, so GitLab will show its commits as unverified. \
         Verify one of status.emails in GitLab, or give the key an address that is verified.",
        account.describe()
    );
    Some(Event::warning("UnverifiedAddress", note))
}
