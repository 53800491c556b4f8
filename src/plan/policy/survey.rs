//! What a policy has found on its accounts, and which of those keys are due for removal.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::{Claims, Verdict};
use crate::api::time::{after, whole_seconds};
use crate::api::view::{KeyId, Policy, PolicyRules};
use crate::api::{KeyKind, Problem, Reason, UndeclaredKey, UndeclaredKeyAction};
use crate::keys::{Kind, RegisteredKey, text::one_line};

/// Keys that lose their resources together are seen a little apart, and must still count together.
const LONGEST_LOOKAHEAD: Duration = Duration::from_secs(60);

/// Status holds a part of this, and the rest is lost in a restart, which only makes grace periods longer.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    pub accounts: BTreeMap<String, AccountSurvey>,
    /// An earlier process or round has checked every account for this spec.
    is_established: bool,
}

#[derive(Clone, Debug, Default)]
pub struct AccountSurvey {
    /// The user that the name meant first.
    pub user_id: Option<i64>,
    pub findings: Vec<UndeclaredKey>,
    /// Why the last check or removal failed.
    pub problem: Option<Problem>,
    /// How many checks in a row GitLab or Kubernetes has failed.
    pub failures: u32,
    /// Why its keys can be seen, but none may be removed.
    pub obstacle: Option<Problem>,
    pub awaited: Option<KeyId>,
    /// When its last kind of key was checked, by this process and for this spec.
    pub checked_at: Option<Timestamp>,
    /// The kinds that have been checked since then.
    kinds_checked: BTreeSet<Kind>,
    /// The kinds whose list GitLab failed to give when it was last asked.
    kinds_failing: BTreeSet<Kind>,
}

#[derive(Debug, PartialEq)]
pub enum Due {
    Keys(Vec<UndeclaredKey>),
    TooMany(usize),
}

impl Survey {
    pub fn of(Policy { status, .. }: &Policy) -> Self {
        let mut survey = Self::default();
        status.accounts.iter().for_each(|known| survey.account(&known.username).user_id = Some(known.user_id));
        status.undeclared.iter().for_each(|key| survey.account(&key.username).findings.push(key.clone()));
        survey
    }

    pub fn account(&mut self, username: &str) -> &mut AccountSurvey {
        self.accounts.entry(username.into()).or_default()
    }

    /// For a new spec, or a request for a reconcile, after which a key that GitLab kept is tried once more.
    pub fn begin_anew(&mut self, policy: &Policy, rules: &PolicyRules) {
        let is_requested = policy.asks_for_check();
        self.is_established = policy.is_ready();
        self.accounts.retain(|username, _| rules.usernames.contains(username));
        for username in &rules.usernames {
            let account = self.account(username);
            (account.checked_at, account.problem, account.kinds_checked, account.kinds_failing) = Default::default();
            account
                .findings
                .retain(|key| rules.kinds.contains(&key.kind.kind()) && !is_allowed(rules, key.fingerprint.as_deref()));
            account.findings.iter_mut().for_each(|key| key.kept_by_gitlab &= !is_requested);
        }
    }

    /// Those that have waited longest come first, so that a rate limit starves none.
    pub fn usernames_to_check(&self) -> Vec<String> {
        let mut accounts: Vec<_> = self.accounts.iter().collect();
        accounts.sort_by_key(|(_, account)| account.checked_at);
        accounts.into_iter().map(|(username, _)| username.clone()).collect()
    }

    pub fn findings(&self) -> impl Iterator<Item = &UndeclaredKey> {
        self.accounts.values().flat_map(|account| &account.findings)
    }

    /// Each key that will be removed unless something changes, with the end of its grace period.
    fn removals<'a>(
        &'a self,
        rules: &'a PolicyRules,
    ) -> impl Iterator<Item = (&'a AccountSurvey, &'a UndeclaredKey, Timestamp)> {
        let accounts = self.accounts.values().filter(|account| account.obstacle.is_none());
        let keys = accounts.flat_map(|account| account.findings.iter().map(move |key| (account, key)));
        keys.filter(|(_, key)| rules.action == UndeclaredKeyAction::Remove && !key.kept_by_gitlab)
            .filter_map(|(account, key)| Some((account, key, after(key.undeclared_since?, rules.grace))))
    }

    pub fn due(&self, rules: &PolicyRules, now: Timestamp) -> Due {
        let soon = after(now, (rules.grace / 4).min(LONGEST_LOOKAHEAD));
        // While accounts take turns, keys that belong together are found as much as a round apart.
        let is_taking_turns = self.accounts.values().any(AccountSurvey::is_put_off);
        let count = self.removals(rules).filter(|(.., due)| *due <= soon || is_taking_turns).count();
        if count > rules.max_removals && self.removals(rules).any(|(.., due)| due <= now) {
            return Due::TooMany(count);
        }
        // An account that has not been checked yet may put the count over the limit.
        let is_pending = |account: &AccountSurvey| {
            account.checked_at.is_none() && account.problem.as_ref().is_none_or(|problem| problem.reason.is_transient())
        };
        if !self.is_established && self.accounts.values().any(is_pending) {
            return Due::Keys(Vec::new());
        }
        let due = self.removals(rules).filter(|(account, key, due)| *due <= now && account.reaches(key.kind.kind()));
        Due::Keys(due.map(|(_, key, _)| key.clone()).collect())
    }

    pub fn next_due(&self, rules: &PolicyRules, now: Timestamp) -> Option<Timestamp> {
        self.removals(rules).map(|(.., due)| due).filter(|due| *due > now).min()
    }
}

impl AccountSurvey {
    /// Whether the name still means the user that it first meant.
    pub fn identify(&mut self, username: &str, user_id: i64) -> Result<(), Problem> {
        match *self.user_id.get_or_insert(user_id) {
            first if first == user_id => Ok(()),
            first => {
                let message = format!(
                    "The name {username} meant user id {first}, and now means user id {user_id}, whose keys are left alone. \
                     Correct usernames or, to accept the new user, take the name out and put it back, or make the policy anew."
                );
                Err(Problem::new(Reason::UserChanged, message))
            }
        }
    }

    /// A limit that only puts off the next check is no fault, or a policy with many accounts would never be ready.
    pub fn fault(&self) -> Option<&Problem> {
        self.problem.as_ref().filter(|_| !self.is_put_off() || self.checked_at.is_none())
    }

    fn is_put_off(&self) -> bool {
        self.problem.as_ref().is_some_and(|problem| problem.reason == Reason::RateLimited)
    }

    /// A removal reads what it needs itself, so it waits neither for a check that the limit has put off nor for the
    /// list of the other kind.
    fn reaches(&self, kind: Kind) -> bool {
        let fails_elsewhere = !self.kinds_failing.is_empty() && !self.kinds_failing.contains(&kind);
        self.problem.is_none() || self.is_put_off() || fails_elsewhere
    }

    /// What was found stays through a failure that says nothing about the account.
    pub fn fail(&mut self, problem: Problem) {
        if matches!(problem.reason, Reason::UserNotFound | Reason::UserChanged | Reason::NotGranted) {
            (self.findings, self.checked_at, self.kinds_checked) = Default::default();
        }
        if problem.reason != Reason::RateLimited {
            self.failures = self.failures.saturating_add(1);
            self.kinds_failing.clear();
        }
        if self.kinds_failing.is_empty() {
            self.problem = Some(problem);
        }
    }

    /// The problem stands until those lists have been read, though their turn may be a round away.
    pub fn fail_to_list(&mut self, kinds: &BTreeSet<Kind>, problem: Problem) {
        let failing = &self.kinds_failing | kinds;
        self.fail(problem);
        self.kinds_failing = failing;
    }

    /// `lists` has, for some or all kinds, the account's keys and the claims on them.
    pub fn update(&mut self, username: &str, rules: &PolicyRules, lists: &[Judged], now: Timestamp) {
        self.awaited = lists.iter().find_map(|list| list.claims.awaited()).cloned();
        let is_listed = |key: &mut UndeclaredKey| lists.iter().any(|list| list.kind == key.kind.kind());
        let earlier: Vec<UndeclaredKey> = self.findings.extract_if(.., is_listed).collect();
        for Judged { kind, keys, claims } in lists {
            for key in keys.iter().filter(|key| !is_allowed(rules, Some(&key.key.fingerprint))) {
                let (verdict, mut finding) = (claims.verdict(key), finding(username, *kind, key));
                let known = earlier.iter().find(|known| is_same_key(known, &finding));
                let since = known.and_then(|known| known.undeclared_since).unwrap_or(now);
                finding.undeclared_since = (verdict == Verdict::Undeclared && self.awaited.is_none()).then_some(since);
                finding.kept_by_gitlab = known.is_some_and(|known| known.kept_by_gitlab && known.key_id == key.id);
                self.findings.extend((verdict != Verdict::Declared).then_some(finding));
            }
        }
        self.findings.sort_by_key(|key| (key.kind, key.key_id));
        self.kinds_checked.extend(lists.iter().map(|list| list.kind));
        if self.kinds_checked.is_superset(&rules.kinds) {
            (self.checked_at, self.kinds_checked) = (Some(now), BTreeSet::new());
        }
        self.kinds_failing.retain(|kind| lists.iter().all(|list| list.kind != *kind));
        if self.kinds_failing.is_empty() {
            (self.problem, self.failures) = (None, 0);
        }
    }

    /// The key has gone, whoever removed it.
    pub fn forget(&mut self, key: &UndeclaredKey) {
        self.findings.retain(|known| !is_same_key(known, key));
    }

    pub fn edit(&mut self, key: &UndeclaredKey, edit: impl FnOnce(&mut UndeclaredKey)) {
        self.findings.iter_mut().find(|known| is_same_key(known, key)).map(edit);
    }
}

/// An account's keys of one kind.
pub struct Judged {
    pub kind: Kind,
    pub keys: Vec<Arc<RegisteredKey>>,
    pub claims: Claims,
}

pub fn is_allowed(rules: &PolicyRules, fingerprint: Option<&str>) -> bool {
    fingerprint.is_some_and(|fingerprint| rules.allowed.contains(fingerprint))
}

/// By fingerprint where there is one, so that adding a key anew does not win it another grace period.
pub fn is_same_key(one: &UndeclaredKey, other: &UndeclaredKey) -> bool {
    (&one.username, one.kind, &one.fingerprint) == (&other.username, other.kind, &other.fingerprint)
        && (one.fingerprint.is_some() || (one.key_id, one.created_at) == (other.key_id, other.created_at))
}

pub fn finding(username: &str, kind: Kind, key: &RegisteredKey) -> UndeclaredKey {
    UndeclaredKey {
        username: username.into(),
        kind: KeyKind::of(kind),
        key_id: key.id,
        fingerprint: key.is_readable().then(|| key.key.fingerprint.clone()),
        title: key.title.as_deref().map(|title| one_line(title, 255)),
        created_at: key.created_at.map(whole_seconds),
        last_used_at: key.last_used_at,
        ..UndeclaredKey::default()
    }
}
