//! The accounts that a policy covers without naming them: the members of its groups, or everyone.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::mem::take;

use jiff::Timestamp;

use super::{AccountSurvey, FoundUser, Survey};
use crate::api::view::PolicyRules;
use crate::api::{PolicyAccount, Problem, Reason};
use crate::plan::clock::is_within;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// GitLab shows a role only to an administrator.
    #[default]
    Unknown,
    Person,
    /// An administrator or an auditor.
    Privileged,
    /// A bot or a service account.
    Bot,
}

/// Why a policy looks at an account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Coverage {
    #[default]
    Named,
    Selected {
        role: Role,
        /// It has taken a name in `excludeUsernames` that meant another user.
        has_excluded_name: bool,
    },
    /// Only its earlier findings are known, until the members have been listed.
    Unconfirmed,
}

impl Coverage {
    /// Why no undeclared key may be removed from the account, in words that follow its name.
    pub fn exemption(self) -> Option<&'static str> {
        match self {
            Self::Named | Self::Selected { role: Role::Person, has_excluded_name: false } => None,
            Self::Selected { has_excluded_name: true, .. } => {
                Some("has taken a name in excludeUsernames that meant another user")
            }
            Self::Selected { role: Role::Privileged, .. } => Some("is an administrator or an auditor"),
            Self::Selected { role: Role::Bot, .. } => Some("is a bot"),
            Self::Selected { role: Role::Unknown, .. } => {
                Some("has a role that GitLab shows only to an administrator's token")
            }
            Self::Unconfirmed => Some("is not yet known to be selected"),
        }
    }
}

/// How the last attempt to list the selected accounts went.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Membership {
    /// The policy selects nobody.
    #[default]
    NotNeeded,
    Unread,
    Failed(Problem),
    Read(Timestamp),
}

impl Membership {
    pub(super) fn is_in_doubt(&self) -> bool {
        matches!(self, Self::Unread | Self::Failed(_))
    }

    pub fn is_due(&self, rules: &PolicyRules, now: Timestamp) -> bool {
        match self {
            Self::NotNeeded => false,
            Self::Unread | Self::Failed(_) => true,
            Self::Read(at) => !is_within(rules.interval, *at, now),
        }
    }
}

/// What is known of the names in `excludeUsernames`.
#[derive(Clone, Debug, Default)]
pub struct Exclusions {
    /// The id that each name meant when it was first found.
    pub ids: BTreeMap<String, i64>,
    /// The names that GitLab has said are nobody's.
    pub missing: BTreeSet<String>,
}

impl Exclusions {
    pub(super) fn of(stored: &[PolicyAccount]) -> Self {
        let ids = stored.iter().map(|user| (user.username.clone(), user.user_id)).collect();
        Self { ids, missing: BTreeSet::new() }
    }

    pub(super) fn to_stored(&self) -> Vec<PolicyAccount> {
        let stored = |(username, id): (&String, &i64)| PolicyAccount {
            username: username.clone(),
            user_id: *id,
            ..PolicyAccount::default()
        };
        self.ids.iter().map(stored).collect()
    }

    pub(super) fn keep_listed(&mut self, rules: &PolicyRules) {
        self.ids.retain(|username, _| rules.excluded.contains(username));
        self.missing.clear();
    }

    pub fn to_look_up(&self, rules: &PolicyRules) -> Vec<String> {
        rules.excluded.iter().filter(|username| !self.ids.contains_key(*username)).cloned().collect()
    }

    /// Fails if the look-up has left open who is excluded.
    pub fn note_lookup(&mut self, username: &str, found: Result<i64, Problem>) -> Result<(), Problem> {
        self.missing.remove(username);
        match found {
            Ok(id) => _ = self.ids.insert(username.into(), id),
            Err(problem) if problem.reason == Reason::UserNotFound => _ = self.missing.insert(username.into()),
            // The policy cannot reach that account anyway.
            Err(problem) if problem.reason == Reason::NotGranted => {}
            Err(problem) => return Err(problem),
        }
        Ok(())
    }
}

/// The users that a selection covers, by name. `listed` may have a user twice, and the first row counts.
pub fn selected(
    rules: &PolicyRules,
    exclusions: &Exclusions,
    listed: Vec<FoundUser>,
) -> BTreeMap<String, (FoundUser, Coverage)> {
    let mut passed_over: HashSet<i64> = exclusions.ids.values().copied().collect();
    let mut selected = BTreeMap::new();
    for user in listed {
        let has_excluded_name = rules.excluded.contains(&user.username);
        let is_excluded_by_name = has_excluded_name && !exclusions.ids.contains_key(&user.username);
        if passed_over.insert(user.id) && !is_excluded_by_name && !rules.usernames.contains(&user.username) {
            let coverage = Coverage::Selected { role: user.role, has_excluded_name };
            selected.insert(user.username.clone(), (user, coverage));
        }
    }
    selected
}

impl Survey {
    /// Replaces the selected accounts. One that stays keeps its checks and its findings, also under a new name.
    pub fn take_members(&mut self, rules: &PolicyRules, listed: Vec<FoundUser>, now: Timestamp) {
        // Once every account has been counted, no joiner holds up the removals from the others.
        if self.is_counted() {
            self.is_established = true;
        }
        let mut by_id = HashMap::new();
        let mut by_name = HashMap::new();
        for (username, account) in take(&mut self.accounts) {
            match account.user_id() {
                _ if account.coverage == Coverage::Named => _ = self.accounts.insert(username, account),
                Some(id) => _ = by_id.insert(id, account),
                None => _ = by_name.insert(username, account),
            }
        }
        // A named user who has been renamed is listed under the new name.
        let named: HashSet<i64> = self.accounts.values().filter_map(AccountSurvey::user_id).collect();
        for (username, (user, coverage)) in selected(rules, &self.exclusions, listed) {
            if !named.contains(&user.id) {
                let mut account = by_id.remove(&user.id).or_else(|| by_name.remove(&username)).unwrap_or_default();
                account.select(&user, coverage);
                self.accounts.insert(username, account);
            }
        }
        self.membership = Membership::Read(now);
        self.are_members_outdated = false;
    }

    /// What was found stays, unless this namespace may no longer know of any account.
    pub fn fail_to_list_members(&mut self, problem: Problem) {
        if problem.reason == Reason::NotGranted {
            self.accounts.retain(|_, account| account.coverage == Coverage::Named);
        }
        self.membership = Membership::Failed(problem);
        self.are_members_outdated = false;
    }
}
