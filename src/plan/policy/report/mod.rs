//! The status and events of a policy, and when it is reconciled again.

mod events;
mod messages;
mod requeue;

use jiff::Timestamp;

pub use self::events::{new_findings, removal};
use self::messages::{findings_in_words, of_accounts, of_membership, remarks, renames, too_many, unchecked};
pub use self::messages::{no_grant, refusal_in_a_shard, user_lost};
pub use self::requeue::next_reconcile;
use super::{Coverage, Survey};
use crate::api::view::{Policy, PolicyRules};
use crate::api::{Condition, Event, MAX_LISTED_KEYS, PolicyStatus, Problem, Reason};
use crate::plan::status::conditions::{condition, conditions, is_news};

const COMPLIANT: &str = "Compliant";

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
        undeclared: survey.denied_first().take(MAX_LISTED_KEYS).cloned().collect(),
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
