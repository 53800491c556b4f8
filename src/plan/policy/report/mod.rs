//! The status and events of a policy, and when it is reconciled again.

use std::time::Duration;

use jiff::Timestamp;

use super::account::is_same_row;
use super::{AccountSurvey, Brake, Coverage, Membership, Role, Survey};
use crate::api::time::until;
use crate::api::view::{Policy, PolicyRules};
use crate::api::{
    Condition, Event, MAX_LISTED_KEYS, PolicyStatus, Problem, Reason, UndeclaredKey, UndeclaredKeyAction,
};
use crate::plan::status::conditions::{condition, conditions, is_news};
use crate::plan::status::requeue::{self, Attempt, Priority, Reconciled};

const COMPLIANT: &str = "Compliant";
/// How often a policy looks whether the resource that it waits for has come to know its key.
const AWAITED_POLL: Duration = Duration::from_secs(5);
/// How soon a key that has come back since its removal is removed again.
const RETURNED_PAUSE: Duration = Duration::from_secs(2);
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
    let old = &policy.status;
    let generation = policy.meta.generation;
    let general = general.or_else(|| of_membership(survey));
    let is_blind = general.is_some() || survey.covered().any(|(_, account)| account.keeps_failing());
    let problem =
        general.or_else(|| too_many(rules, survey)).or_else(|| of_accounts(survey)).or_else(|| unchecked(survey));
    let is_complete =
        !is_blind && survey.covered().all(|(_, account)| account.checked_at.is_some() && account.fault().is_none());
    let count = survey.findings().count();

    let named = survey.accounts.values().filter(|account| account.coverage == Coverage::Named);
    let mut status = PolicyStatus {
        undeclared_count: count.try_into().ok(),
        undeclared: denied_first(survey).take(MAX_LISTED_KEYS).cloned().collect(),
        accounts: named.filter_map(|account| account.user.clone()).collect(),
        excluded_accounts: survey.exclusions.to_stored(),
        observed_generation: Some(generation),
        ..old.clone()
    };
    if !survey.membership.is_in_doubt() {
        status.covered_count = survey.covered().count().try_into().ok();
        status.checked_count =
            survey.covered().filter(|(_, account)| account.checked_at.is_some()).count().try_into().ok();
    }
    survey.brake.store(&mut status);
    let is_passing = problem.as_ref().is_some_and(|problem| {
        (problem.reason.is_transient() || problem.reason == Reason::Progressing) && !problem.stalled
    });
    if policy.asks_for_check() && !is_passing {
        status.last_handled_reconcile_at = policy.meta.requests.reconcile.clone();
    }
    // A policy that is Ready stays so through a passing problem, as long as it can still see its accounts.
    let verdict_stands = is_passing && !is_blind && policy.is_ready();
    let mut events = Vec::new();
    if !verdict_stands {
        let remarks = remarks(rules, survey);
        let success = format!("Every account has been checked.{}{}", renames(survey), remarks.concat());
        status.conditions = conditions(&old.conditions, generation, problem.as_ref().map_or(Ok(&success), Err), now);
        if let Some(problem) = &problem
            && is_news(&old.conditions, problem)
        {
            events.push(Event::from(problem));
        }
        let old_message = Condition::find(&old.conditions, "Ready").map_or("", |ready| &ready.message);
        for remark in remarks.iter().filter(|remark| problem.is_none() && !old_message.contains(*remark)) {
            events.push(Event::warning("SelectionIncomplete", remark.trim().into()));
        }
    }
    let was_compliant = Condition::is_true(&old.conditions, COMPLIANT);
    let compliance = |truth: &str, reason: &str, message: &str| Condition {
        reason: reason.into(),
        ..condition(&old.conditions, generation, COMPLIANT, truth, message, now)
    };
    let compliant = if count > 0 {
        let is_held = problem.as_ref().is_some_and(|problem| problem.reason == Reason::TooManyRemovals);
        let reason = if is_held { Reason::TooManyRemovals.to_string() } else { "UndeclaredKeys".into() };
        compliance("False", &reason, &findings_in_words(policy, rules, survey, count))
    } else if is_complete || (verdict_stands && was_compliant) {
        compliance("True", "AllDeclared", "Every key is declared or allowed.")
    } else {
        compliance("Unknown", "NotChecked", "Not every account could be checked.")
    };
    status.conditions.retain(|condition| condition.type_ != COMPLIANT);
    status.conditions.push(compliant);
    Report { status, problem, events }
}

/// For a policy that is suspended, or whose spec cannot be read. What it had found stays, but nobody is watching
/// those keys, so their grace periods start anew.
pub fn idle(policy: &Policy, now: Timestamp) -> PolicyStatus {
    let mut status = PolicyStatus { observed_generation: Some(policy.meta.generation), ..policy.status.clone() };
    for key in &mut status.undeclared {
        key.undeclared_since = None;
    }
    status.removing_since = None;
    let problem = match &policy.rules {
        Err(fault) => Some(Problem::new(Reason::InvalidSpec, format!("{fault}."))),
        Ok(_) if status.conditions.is_empty() => {
            Some(Problem::new(Reason::Suspended, "Nothing is done while suspend is true."))
        }
        Ok(_) => None,
    };
    if let Some(problem) = problem {
        status.conditions = conditions(&status.conditions, policy.meta.generation, Err(&problem), now);
    }
    if policy.rules.is_ok() {
        status.conditions.retain(|condition| condition.type_ == "Ready" || condition.type_ == COMPLIANT);
    }
    status
}

pub fn refusal_in_a_shard() -> Problem {
    let message = "An operator with --label-selector cannot see every resource, so it removes no undeclared key. Set \
        undeclaredKeys to Report, or run the operator without shards.";
    Problem::new(Reason::InvalidSpec, message)
}

/// Neither the name nor the id `first` that it meant leads to that user. `cause` is what the id has led to.
pub fn user_lost(username: &str, first: i64, namesake: Option<i64>, cause: Problem) -> Problem {
    let (reason, fate) = match cause.reason {
        Reason::UserNotFound => (Reason::UserNotFound, "who has been deleted"),
        // A grant hides whether a user exists, so the findings stay.
        Reason::NotGranted => (Reason::UserChanged, "who has been deleted, or has a new name that is not granted"),
        _ => return cause,
    };
    let message = format!("The name {username} meant user id {first}, {fate}.");
    match namesake {
        Some(namesake) => Problem::new(
            Reason::UserChanged,
            format!(
                "{message} It now means user id {namesake}, whose keys are left alone. To accept that user, take the \
                 name out of usernames and put it back, or make the policy anew."
            ),
        ),
        None => Problem::new(reason, format!("{message} Correct usernames.")),
    }
}

fn denied_first(survey: &Survey) -> impl Iterator<Item = &UndeclaredKey> {
    let denied = survey.findings().filter(|key| key.denied);
    denied.chain(survey.findings().filter(|key| !key.denied))
}

fn renames(survey: &Survey) -> String {
    let users = survey.accounts.values().filter_map(|account| account.user.as_ref());
    let renames = users.filter_map(|user| Some(format!(" {} is now {}.", user.username, user.renamed_to.as_ref()?)));
    renames.take(MAX_NAMED).collect()
}

fn count_ungranted(survey: &Survey) -> usize {
    let is_ungranted = |account: &&AccountSurvey| {
        !account.is_covered() && account.problem().is_some_and(|problem| problem.reason == Reason::NotGranted)
    };
    survey.accounts.values().filter(is_ungranted).count()
}

/// Where a selection that works covers other accounts than its owner may think. Each remark begins with a space.
fn remarks(rules: &PolicyRules, survey: &Survey) -> Vec<String> {
    let mut remarks = Vec::new();
    let ungranted = count_ungranted(survey);
    if ungranted > 0 {
        remarks.push(format!(
            " {} does not grant this namespace {ungranted} of the selected accounts, so they are left out. A pattern \
             in a grant never covers an administrator or an auditor.",
            rules.connection
        ));
    }
    let mut selected = survey.covered().filter(|(_, account)| account.coverage != Coverage::Named).peekable();
    if rules.all_users && selected.peek().is_some() && selected.all(|(_, account)| account.role() == Role::Unknown) {
        remarks.push(
            " The token is not an administrator's, so blocked users may be missing and bots may be selected.".into(),
        );
    }
    let missing: Vec<&str> = survey.exclusions.missing.iter().take(MAX_NAMED).map(String::as_str).collect();
    if !missing.is_empty() {
        remarks
            .push(format!(" GitLab shows no user for {} in excludeUsernames; check the spelling.", missing.join(", ")));
    }
    remarks
}

fn of_membership(survey: &Survey) -> Option<Problem> {
    match &survey.membership {
        Membership::Failed(problem) => Some(problem.clone()),
        Membership::Unread => Some(Problem::new(Reason::Progressing, "The selected accounts have yet to be listed.")),
        Membership::Read(_) if survey.covered().next().is_none() && count_ungranted(survey) > 0 => Some(no_grant()),
        Membership::Read(_) | Membership::NotNeeded => None,
    }
}

pub fn no_grant() -> Problem {
    let message =
        "The connection grants this namespace none of the selected accounts. Ask its administrator for a grant.";
    Problem::new(Reason::NotGranted, message)
}

fn too_many(rules: &PolicyRules, survey: &Survey) -> Option<Problem> {
    let Brake::Held(count) = survey.brake else { return None };
    let limit = rules.max_removals;
    let message = match survey.uncounted() {
        Some(username) if survey.count_removable() <= limit => {
            format!("Removals were held for being too many, and stay held until {username} has been checked again.")
        }
        _ => format!(
            "The number of keys that the policy could remove is {count} and maxRemovals is {limit}, so none is \
             removed. Check that no manifests are missing, and then declare the keys or raise maxRemovals. Removals \
             begin one gracePeriod after that."
        ),
    };
    Some(Problem::new(Reason::TooManyRemovals, message))
}

fn unchecked(survey: &Survey) -> Option<Problem> {
    let is_waiting = survey.covered().any(|(_, account)| account.checked_at.is_none());
    is_waiting.then(|| Problem::new(Reason::Progressing, "Some accounts have yet to be checked."))
}

/// The problem of one account to report. One that needs a person comes before one that will pass.
fn of_accounts(survey: &Survey) -> Option<Problem> {
    let mut lasting = Vec::new();
    let mut passing = Vec::new();
    for (name, account) in survey.covered() {
        let Some(problem) = account.fault().or(account.obstacle.as_ref()).or(account.name_clash.as_ref()) else {
            continue;
        };
        if problem.reason.is_transient() && !problem.stalled {
            passing.push((name, problem));
        } else {
            lasting.push((name, problem));
        }
    }
    let (_, first) = lasting.first().or(passing.first())?;
    let mut first = Problem::clone(first);
    // The account that waits differs from pass to pass, and each new message would be an event.
    if first.reason == Reason::RateLimited && survey.membership != Membership::NotNeeded {
        first.message = "A rate limit holds back the first check of some accounts. Compare status.checkedCount with \
                         status.coveredCount to see the progress."
            .into();
    }
    if lasting.len() > 1 {
        let names: Vec<&str> = lasting[1..].iter().take(MAX_NAMED).map(|(name, _)| name.as_str()).collect();
        let more = if lasting.len() > MAX_NAMED + 1 { " and others" } else { "" };
        first.message += &format!(" There is also a problem with {}{more}.", names.join(", "));
    }
    if matches!(survey.brake, Brake::Released(_))
        && let Some(username) = survey.awaited_account()
    {
        first.message += &format!(" Nothing is removed until {username} has been checked, or has failed three checks.");
    }
    Some(first)
}

fn findings_in_words(policy: &Policy, rules: &PolicyRules, survey: &Survey, count: usize) -> String {
    let subject = if count == 1 { "key is" } else { "keys are" };
    let denied = survey.findings().filter(|key| key.denied).count();
    let verdict = match denied {
        0 => "undeclared".into(),
        _ if denied == count => "denied".into(),
        _ => format!("undeclared or denied ({denied} denied)"),
    };
    let mut sentences = vec![format!("{count} {subject} {verdict}; see status.undeclared.")];
    if count > MAX_LISTED_KEYS {
        sentences.push(format!("It has the first {MAX_LISTED_KEYS}, and gitlab-keys-operator audit lists every key."));
    }
    let with_findings = survey.covered().filter(|(_, account)| !account.findings.is_empty());
    let waits = with_findings.filter_map(|(username, account)| why_not_removed(policy, rules, username, account));
    sentences.extend(waits.take(MAX_NAMED));
    if survey.findings().any(|key| key.kept_by_gitlab) {
        sentences.push(
            "GitLab keeps a key that was removed, as it does with keys from LDAP. Remove it at its source.".into(),
        );
    }
    sentences.join(" ")
}

fn why_not_removed(policy: &Policy, rules: &PolicyRules, username: &str, account: &AccountSurvey) -> Option<String> {
    if let Some(fault) = account.fault() {
        return Some(fault.message.clone());
    }
    if account.findings.iter().all(|key| key.denied) {
        return None;
    }
    if let Some(exemption) = account.coverage.exemption() {
        let is_surprising = rules.action == UndeclaredKeyAction::Remove && account.coverage != Coverage::Unconfirmed;
        return is_surprising
            .then(|| format!("{username} {exemption}, and loses undeclared keys only if usernames has that name."));
    }
    if let Some(id) = &account.awaited {
        let is_neighbour = id.name.namespace == policy.name.namespace;
        let resource = if is_neighbour { id.as_owner() } else { "a resource in another namespace".into() };
        return Some(format!("Nothing is removed from {username} until the key and account of {resource} are known."));
    }
    let has_no_grace = |key: &UndeclaredKey| key.undeclared_since.is_none() && !key.denied;
    let is_protected = account.obstacle.is_none() && account.findings.iter().any(has_no_grace);
    if !is_protected {
        return None;
    }
    Some(format!(
        "A key of {username} is not removed, because a resource names it. That resource no longer wants the key, \
         has expired, means another account or address, or has not shown that it may manage this one."
    ))
}

fn describe(key: &UndeclaredKey) -> String {
    let title = key.title.as_ref().map(|title| format!(" (\"{title}\")")).unwrap_or_default();
    let name = key.fingerprint.clone().unwrap_or_else(|| format!("with id {}, which cannot be read,", key.key_id));
    format!("{:?} key {name}{title}", key.kind)
}

/// One event for each finding that `told` lacks, up to as many as status lists. A key that is added anew or becomes
/// denied is told of anew.
pub fn new_findings(survey: &Survey, told: &Survey) -> Vec<Event> {
    let is_told_by = |survey: &Survey, key: &UndeclaredKey| {
        let Some(account) = survey.accounts.get(&key.username) else { return false };
        let is_this = |known: &UndeclaredKey| is_same_row(known, key) && known.denied == key.denied;
        account.findings.iter().any(is_this) && !account.is_leaving(key)
    };
    let mut new = denied_first(survey).filter(|key| is_told_by(survey, key) && !is_told_by(told, key));
    let mut events: Vec<Event> = new.by_ref().take(MAX_LISTED_KEYS).map(finding).collect();
    let untold = new.count();
    if untold > 0 {
        let note = format!("Besides these {MAX_LISTED_KEYS} keys, the check has found {untold} more.");
        events.push(Event::warning("UndeclaredKey", note));
    }
    events
}

fn finding(key: &UndeclaredKey) -> Event {
    let place = format!("the {} on the account {}", describe(key), key.username);
    if key.denied {
        Event::warning(&Reason::KeyDenied.to_string(), format!("The connection denies {place}."))
    } else {
        Event::warning("UndeclaredKey", format!("No resource declares {place}."))
    }
}

pub fn removal(key: &UndeclaredKey) -> Event {
    let note = format!(
        "Removed the {} {} from the account {}. The operator's log has the public key.",
        if key.denied { "denied" } else { "undeclared" },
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
    let list_age = match survey.membership {
        Membership::Read(at) => list_age.max(until(at, now)),
        _ => list_age,
    };
    // The interval counts from when the lists were read, so that the next reads are shared with the key resources.
    // The lists of many accounts come due one by one, so a tenth of the interval is the least.
    let mut wait = rules.interval.saturating_sub(list_age).max(rules.interval / 10);
    if let Some(problem) = problem {
        wait = wait.min(requeue::retry_wait(problem, rules.interval, attempt));
    }
    for account in survey.accounts.values() {
        if account.awaited.is_some() && !account.findings.is_empty() {
            wait = wait.min(AWAITED_POLL);
        }
        if let Some(problem) = account.problem()
            && problem.reason.is_transient()
        {
            wait = wait.min(requeue::retry_wait(problem, rules.interval, attempt));
        }
    }
    // A key that is overdue because of a problem waits for that problem's retry.
    let is_untroubled = problem.is_none() && survey.covered().all(|(_, account)| account.problem().is_none());
    let has_denied_key = |account: &AccountSurvey| !survey.denied_due(rules, account).is_empty();
    if is_untroubled && survey.accounts.values().any(has_denied_key) {
        wait = wait.min(RETURNED_PAUSE);
    }
    if let Some(due) = survey.due_times(rules).filter(|due| *due > now || is_untroubled).min() {
        let until_due = if due > now { until(now, due) } else { RETURNED_PAUSE };
        wait = wait.min(until_due);
    }
    Reconciled::requeue(requeue::Ending::of(problem), wait + requeue::MARGIN, Priority::DriftCheck)
}
