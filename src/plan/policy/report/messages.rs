//! What a policy's conditions say: its problems, and why findings are still there.

use crate::api::view::{Policy, PolicyRules};
use crate::api::{MAX_LISTED_KEYS, Problem, Reason, UndeclaredKey, UndeclaredKeyAction};
use crate::plan::policy::{AccountSurvey, Brake, Coverage, Membership, Role, Survey};

const MAX_NAMED: usize = 5;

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

pub(super) fn renames(survey: &Survey) -> String {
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
pub(super) fn remarks(rules: &PolicyRules, survey: &Survey) -> Vec<String> {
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

pub(super) fn of_membership(survey: &Survey) -> Option<Problem> {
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

pub(super) fn too_many(rules: &PolicyRules, survey: &Survey) -> Option<Problem> {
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

pub(super) fn unchecked(survey: &Survey) -> Option<Problem> {
    let is_waiting = survey.covered().any(|(_, account)| account.checked_at.is_none());
    is_waiting.then(|| Problem::new(Reason::Progressing, "Some accounts have yet to be checked."))
}

/// The problem of one account to report. One that needs a person comes before one that will pass.
pub(super) fn of_accounts(survey: &Survey) -> Option<Problem> {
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

pub(super) fn findings_in_words(policy: &Policy, rules: &PolicyRules, survey: &Survey, count: usize) -> String {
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
