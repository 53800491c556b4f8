//! The status and events of a policy, and when it is reconciled again.

use std::time::Duration;

use jiff::Timestamp;

use super::{Due, Survey, is_same_key};
use crate::api::time::until;
use crate::api::view::{Policy, PolicyRules};
use crate::api::{Condition, Event, MAX_LISTED_KEYS, PolicyAccount, PolicyStatus, Problem, Reason, UndeclaredKey};
use crate::plan::status::conditions::{condition, conditions, is_news};
use crate::plan::status::requeue::{self, Attempt, Priority, Reconciled};

const COMPLIANT: &str = "Compliant";
/// How often a policy looks whether the resource that it waits for has come to know its key.
const AWAITED_POLL: Duration = Duration::from_secs(5);
/// A check that fails less often than this in a row leaves the conditions as they are.
const FAILURES_TO_REPORT: u32 = 3;
const MAX_NAMED: usize = 5;

pub struct Report {
    pub status: PolicyStatus,
    /// Why the reconcile fell short. The conditions leave it out if it says nothing about any account.
    pub problem: Option<Problem>,
    /// To be published once the status is stored.
    pub events: Vec<Event>,
}

/// `general` is a problem that is not any one account's.
pub fn report(
    policy: &Policy,
    rules: &PolicyRules,
    survey: &Survey,
    general: Option<Problem>,
    now: Timestamp,
) -> Report {
    let (old, generation) = (&policy.status, policy.meta.generation);
    let is_blind = general.is_some() || survey.accounts.values().any(|account| account.failures >= FAILURES_TO_REPORT);
    let problem =
        general.or_else(|| too_many(rules, survey, now)).or_else(|| of_accounts(survey)).or_else(|| unchecked(survey));
    let is_complete =
        !is_blind && survey.accounts.values().all(|account| account.checked_at.is_some() && account.fault().is_none());
    let count = survey.findings().count();
    let pinned = survey.accounts.iter().filter_map(|(name, account)| Some((name.clone(), account.user_id?)));
    let mut status = PolicyStatus {
        undeclared_count: count.try_into().ok(),
        undeclared: survey.findings().take(MAX_LISTED_KEYS).cloned().collect(),
        accounts: pinned.map(|(username, user_id)| PolicyAccount { username, user_id }).collect(),
        observed_generation: Some(generation),
        ..old.clone()
    };
    let is_passing = problem.as_ref().is_some_and(|problem| problem.reason.is_transient() && !problem.stalled);
    if policy.asks_for_check() && !is_passing {
        status.last_handled_reconcile_at = policy.meta.requests.reconcile.clone();
    }
    let verdict_stands = is_passing && !is_blind && policy.is_ready();
    let mut events = Vec::new();
    if !verdict_stands {
        let success = "Every account has been checked.";
        status.conditions = conditions(&old.conditions, generation, problem.as_ref().map_or(Ok(success), Err), now);
        events.extend(problem.iter().filter(|problem| is_news(&old.conditions, problem)).map(Event::from));
    }
    let was_compliant = Condition::is_true(&old.conditions, COMPLIANT);
    let compliant = match count {
        0 if is_complete || (verdict_stands && was_compliant) => {
            ["True", "AllDeclared", "Every key is declared or allowed."].map(Into::into)
        }
        0 => ["Unknown", "NotChecked", "Not every account could be checked."].map(Into::into),
        _ => {
            let is_held = problem.as_ref().is_some_and(|problem| problem.reason == Reason::TooManyRemovals);
            let reason = if is_held { Reason::TooManyRemovals.to_string() } else { "UndeclaredKeys".into() };
            ["False".into(), reason, findings_in_words(policy, survey, count)]
        }
    };
    let [truth, reason, message]: [String; 3] = compliant;
    status.conditions.retain(|condition| condition.type_ != COMPLIANT);
    status
        .conditions
        .push(Condition { reason, ..condition(&old.conditions, generation, COMPLIANT, &truth, &message, now) });
    Report { status, problem, events }
}

/// For a policy that is suspended, or whose spec cannot be read. What it had found stays, but nobody is watching
/// those keys, so their grace periods start anew.
pub fn idle(policy: &Policy, now: Timestamp) -> PolicyStatus {
    let mut status = PolicyStatus { observed_generation: Some(policy.meta.generation), ..policy.status.clone() };
    status.undeclared.iter_mut().for_each(|key| key.undeclared_since = None);
    let problem = match &policy.rules {
        Err(fault) => Some(Problem::new(Reason::InvalidSpec, format!("{fault}."))),
        Ok(_) => status
            .conditions
            .is_empty()
            .then(|| Problem::new(Reason::Suspended, "Nothing is done while suspend is true.")),
    };
    if let Some(problem) = problem {
        status.conditions = conditions(&status.conditions, policy.meta.generation, Err(&problem), now);
    }
    status.conditions.retain(|condition| policy.rules.is_err() || ["Ready", COMPLIANT].contains(&&*condition.type_));
    status
}

pub fn refusal_in_a_shard() -> Problem {
    let message = "An operator with --label-selector cannot see every resource, so it removes no undeclared key. Set \
        undeclaredKeys to Report, or run the operator without shards.";
    Problem::new(Reason::InvalidSpec, message)
}

fn too_many(rules: &PolicyRules, survey: &Survey, now: Timestamp) -> Option<Problem> {
    let Due::TooMany(count) = survey.due(rules, now) else { return None };
    let message = format!(
        "The number of keys due for removal is {count} and maxRemovals is {}, so none is removed. Check that no manifests are \
         missing, and then declare the keys or raise maxRemovals.",
        rules.max_removals
    );
    Some(Problem::new(Reason::TooManyRemovals, message))
}

fn unchecked(survey: &Survey) -> Option<Problem> {
    let is_waiting = survey.accounts.values().any(|account| account.checked_at.is_none());
    is_waiting.then(|| Problem::new(Reason::Progressing, "Some accounts have yet to be checked."))
}

/// One that needs a person comes before one that will pass.
fn of_accounts(survey: &Survey) -> Option<Problem> {
    let failed = survey
        .accounts
        .iter()
        .filter_map(|(name, account)| Some((name, account.fault().or(account.obstacle.as_ref())?)));
    let (lasting, passing): (Vec<_>, Vec<_>) =
        failed.partition(|(_, problem)| !problem.reason.is_transient() || problem.stalled);
    let mut first = lasting.first().or(passing.first())?.1.clone();
    if lasting.len() > 1 {
        let names: Vec<&str> = lasting[1..].iter().take(MAX_NAMED).map(|(name, _)| name.as_str()).collect();
        let more = if lasting.len() > MAX_NAMED + 1 { " and others" } else { "" };
        first.message += &format!(" There is also a problem with {}{more}.", names.join(", "));
    }
    Some(first)
}

fn findings_in_words(policy: &Policy, survey: &Survey, count: usize) -> String {
    let mut sentences =
        vec![format!("{count} {} undeclared; see status.undeclared.", if count == 1 { "key is" } else { "keys are" })];
    let with_findings = survey.accounts.iter().filter(|(_, account)| !account.findings.is_empty());
    let waits = with_findings.filter_map(|(username, account)| {
        let resource = match account.awaited.as_ref() {
            Some(id) if id.name.namespace == policy.name.namespace => id.as_owner(),
            Some(_) => "a resource in another namespace".into(),
            None if account.findings.iter().all(|key| key.undeclared_since.is_some()) => return None,
            None => return Some(format!("A key of {username} is not removed, because a resource in another namespace names it, through a connection that does not work or has another address.")),
        };
        Some(format!("Nothing is removed from {username} until the key and account of {resource} are known."))
    });
    sentences.extend(waits.take(MAX_NAMED));
    if survey.findings().any(|key| key.kept_by_gitlab) {
        sentences.push(
            "GitLab keeps a key that was removed, as it does with keys from LDAP. Remove it at its source.".into(),
        );
    }
    sentences.join(" ")
}

fn describe(key: &UndeclaredKey) -> String {
    let title = key.title.as_ref().map(|title| format!(" (\"{title}\")")).unwrap_or_default();
    let name = key.fingerprint.clone().unwrap_or_else(|| format!("with id {}, which cannot be read,", key.key_id));
    format!("{:?} key {name}{title}", key.kind)
}

/// One event for each finding that `told` lacks.
pub fn new_findings(survey: &Survey, told: &Survey) -> Vec<Event> {
    let is_new = |key: &&UndeclaredKey| {
        told.accounts
            .get(&key.username)
            .is_none_or(|account| !account.findings.iter().any(|known| is_same_key(known, key)))
    };
    let event = |key: &UndeclaredKey| {
        Event::warning(
            "UndeclaredKey",
            format!("No resource declares the {} on the account {}.", describe(key), key.username),
        )
    };
    survey.findings().filter(is_new).map(event).collect()
}

pub fn removal(key: &UndeclaredKey) -> Event {
    let note = format!(
        "Removed the undeclared {} from the account {}. The operator's log has the public key.",
        describe(key),
        key.username
    );
    Event::warning("UndeclaredKeyRemoved", note)
}

/// `list_age` is that of the oldest list that the reconcile relied on.
pub fn next_reconcile(
    rules: &PolicyRules,
    survey: &Survey,
    problem: Option<&Problem>,
    list_age: Duration,
    now: Timestamp,
    attempt: Attempt,
) -> Reconciled {
    // Timed from the lists, to share the next ones with the resources. Those of many accounts come due one by one.
    let routine = rules.interval.saturating_sub(list_age).max(rules.interval / 10);
    let is_waiting = survey.accounts.values().any(|account| account.awaited.is_some() && !account.findings.is_empty());
    let held = survey
        .accounts
        .values()
        .filter_map(|account| account.problem.as_ref())
        .filter(|problem| problem.reason.is_transient());
    let retries = problem.into_iter().chain(held).map(|problem| requeue::retry_wait(problem, rules.interval, attempt));
    let moments = [survey.next_due(rules, now).map(|due| until(now, due)), is_waiting.then_some(AWAITED_POLL)];
    let wait = moments.into_iter().flatten().chain(retries).fold(routine, Duration::min);
    Reconciled::requeue(requeue::Ending::of(problem), wait + requeue::MARGIN, Priority::DriftCheck)
}
