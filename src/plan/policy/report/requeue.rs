//! When a policy is reconciled again.

use std::time::Duration;

use jiff::Timestamp;

use crate::api::Problem;
use crate::api::time::until;
use crate::api::view::PolicyRules;
use crate::plan::policy::{AccountSurvey, Membership, Survey};
use crate::plan::status::requeue::{self, Attempt, Priority, Reconciled};

/// How often a policy looks whether the resource that it waits for has come to know its key.
const AWAITED_POLL: Duration = Duration::from_secs(5);
/// How soon a key that has come back since its removal is removed again.
const RETURNED_PAUSE: Duration = Duration::from_secs(2);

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
