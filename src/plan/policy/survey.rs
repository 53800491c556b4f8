//! What a policy has found on its accounts, and which of those keys are due for removal.

use std::collections::{BTreeMap, VecDeque};

use jiff::Timestamp;

use super::{AccountSurvey, Coverage, Exclusions, Membership};
use crate::api::time::after;
use crate::api::view::{Policy, PolicyRules};
use crate::api::{PolicyStatus, UndeclaredKey, UndeclaredKeyAction};
use crate::plan::clock::restart_if_ahead;

/// A policy's findings on all its accounts. Status holds a part of them, and the rest is lost in a restart, which only
/// makes grace periods longer.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    pub accounts: BTreeMap<String, AccountSurvey>,
    pub brake: Brake,
    pub membership: Membership,
    /// A key has been denied since the members were listed, and a joiner may have it.
    pub(super) are_members_outdated: bool,
    pub exclusions: Exclusions,
    /// An earlier process or round has checked every account for this spec.
    pub(super) is_established: bool,
}

impl Survey {
    pub fn of(policy: &Policy) -> Self {
        let status = &policy.status;
        let exclusions = Exclusions::of(&status.excluded_accounts);
        let mut survey = Self { brake: Brake::of(status), exclusions, ..Self::default() };
        for user in &status.accounts {
            survey.account(&user.username).user = Some(user.clone());
        }
        for key in &status.undeclared {
            survey.account(&key.username).findings.push(key.clone());
        }
        survey
    }

    pub fn account(&mut self, username: &str) -> &mut AccountSurvey {
        self.accounts.entry(username.into()).or_default()
    }

    /// Has every account checked again, after an edit of the spec or a request for a reconcile.
    pub fn begin_anew(&mut self, policy: &Policy, rules: &PolicyRules) {
        self.is_established = policy.is_ready();
        self.membership = if rules.has_selection() { Membership::Unread } else { Membership::NotNeeded };
        self.are_members_outdated = false;
        self.exclusions.keep_listed(rules);
        let may_be_selected = |username: &String| rules.has_selection() && !rules.excluded.contains(username);
        self.accounts.retain(|username, _| rules.usernames.contains(username) || may_be_selected(username));
        for username in &rules.usernames {
            self.account(username);
        }
        for (username, account) in &mut self.accounts {
            account.coverage = if rules.usernames.contains(username) { Coverage::Named } else { Coverage::Unconfirmed };
            account.begin_anew(rules, policy.asks_for_check());
        }
    }

    /// `has_grown` says whether the deny list in `rules` has a fingerprint that the last pass did not know.
    pub fn take_deny_list(&mut self, rules: &PolicyRules, has_grown: bool) {
        self.are_members_outdated |= has_grown && rules.has_selection();
        for account in self.accounts.values_mut() {
            account.mark_denied(rules);
        }
    }

    /// Those that have waited longest come first, so that a rate limit starves none.
    pub fn usernames_to_check(&self) -> VecDeque<String> {
        let mut accounts: Vec<_> =
            self.accounts.iter().filter(|(_, account)| account.coverage != Coverage::Unconfirmed).collect();
        accounts.sort_by_key(|(_, account)| (account.is_broken(), account.checked_at));
        accounts.into_iter().map(|(username, _)| username.clone()).collect()
    }

    pub fn findings(&self) -> impl Iterator<Item = &UndeclaredKey> {
        self.accounts.values().flat_map(|account| &account.findings)
    }

    pub(super) fn denied_first(&self) -> impl Iterator<Item = &UndeclaredKey> {
        let denied = self.findings().filter(|key| key.denied);
        denied.chain(self.findings().filter(|key| !key.denied))
    }

    pub fn covered(&self) -> impl Iterator<Item = (&String, &AccountSurvey)> {
        self.accounts.iter().filter(|(_, account)| account.is_covered())
    }

    /// A copy that has only the accounts with findings.
    pub fn with_findings(&self) -> Self {
        let accounts = self.accounts.iter().filter(|(_, account)| !account.findings.is_empty());
        Self { accounts: accounts.map(|(name, account)| (name.clone(), account.clone())).collect(), ..Self::default() }
    }

    pub(super) fn next_brake(&self, rules: &PolicyRules, now: Timestamp) -> Brake {
        self.brake.next(rules, self.count_removable(), self.is_counted(), now)
    }

    pub(super) fn is_counted(&self) -> bool {
        !self.membership.is_in_doubt() && self.uncounted().is_none()
    }

    pub(super) fn count_removable(&self) -> usize {
        self.accounts.values().flat_map(AccountSurvey::removable).count()
    }

    /// An account whose check is still to come, and may put the count over the limit.
    pub(super) fn uncounted(&self) -> Option<&str> {
        // A hold does not end on keys that we have merely lost sight of.
        let is_held = matches!(self.brake, Brake::Held(_));
        let is_waited_for = |account: &AccountSurvey| account.is_pending() && (is_held || !account.keeps_failing());
        let (username, account) = self.accounts.iter().find(|(_, account)| is_waited_for(account))?;
        // This goes into messages, and the namespace may not be granted a selected account.
        Some(if account.coverage == Coverage::Named { username } else { "every selected account" })
    }

    /// The uncounted account that a new or edited policy waits for before it removes anything.
    pub(super) fn awaited_account(&self) -> Option<&str> {
        if self.is_established { None } else { self.uncounted() }
    }

    /// Each key that will be removed unless something changes, with the end of its grace period.
    fn removals<'a>(&'a self, rules: &'a PolicyRules) -> impl Iterator<Item = (&'a UndeclaredKey, Timestamp)> {
        let released = match self.brake {
            Brake::Released(since) if !self.membership.is_in_doubt() && self.awaited_account().is_none() => Some(since),
            _ => None,
        };
        let keys = self.accounts.values().flat_map(AccountSurvey::unpaused);
        keys.filter_map(move |key| {
            let grace_start = key.undeclared_since?.max(released?);
            Some((key, after(grace_start, rules.grace)))
        })
    }

    pub(super) fn due<'a>(&'a self, rules: &'a PolicyRules, now: Timestamp) -> impl Iterator<Item = &'a UndeclaredKey> {
        self.removals(rules).filter(move |(_, due)| *due <= now).map(|(key, _)| key)
    }

    /// The denied keys of `account` that go now. A failed list of members leaves open whether a selected one is covered.
    pub(super) fn denied_due<'a>(&self, rules: &PolicyRules, account: &'a AccountSurvey) -> Vec<&'a UndeclaredKey> {
        let is_certain = account.coverage == Coverage::Named || !self.membership.is_in_doubt();
        let may_remove = rules.action == UndeclaredKeyAction::Remove && is_certain;
        if may_remove { account.removable_denied().collect() } else { Vec::new() }
    }

    pub(super) fn due_times<'a>(&'a self, rules: &'a PolicyRules) -> impl Iterator<Item = Timestamp> {
        self.removals(rules).map(|(_, due)| due)
    }
}

/// What holds back all of a policy's removals: too many of them, or a quiet period that has yet to pass.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Brake {
    /// The policy does not remove keys.
    #[default]
    Off,
    /// Removals are held, because the policy could remove this many keys, which is too many.
    Held(usize),
    /// No key goes until one grace period after this, since manifests may still be on their way.
    Released(Timestamp),
}

impl Brake {
    pub fn of(status: &PolicyStatus) -> Self {
        match (status.held_removals, status.removing_since) {
            (Some(count), _) => Self::Held(count.try_into().unwrap_or_default()),
            (None, Some(since)) => Self::Released(since),
            (None, None) => Self::Off,
        }
    }

    pub fn store(self, status: &mut PolicyStatus) {
        status.held_removals = None;
        status.removing_since = None;
        match self {
            Self::Off => {}
            Self::Held(count) => status.held_removals = count.try_into().ok(),
            Self::Released(since) => status.removing_since = Some(since),
        }
    }

    /// `count` keys are known to be removable. Unless `is_whole`, some accounts have not been counted.
    fn next(self, rules: &PolicyRules, count: usize, is_whole: bool, now: Timestamp) -> Self {
        if rules.action == UndeclaredKeyAction::Report {
            return Self::Off;
        }
        match self {
            Self::Held(earlier) if !is_whole => Self::Held(earlier.max(count)),
            _ if count > rules.max_removals => Self::Held(count),
            Self::Off | Self::Held(_) => Self::Released(now),
            Self::Released(mut since) => {
                restart_if_ahead(&mut since, now);
                Self::Released(since)
            }
        }
    }
}
