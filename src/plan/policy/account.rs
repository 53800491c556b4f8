//! What a policy knows of one account: whose it is, its findings, and how its checks have gone.

use std::collections::BTreeSet;
use std::mem::take;
use std::sync::Arc;

use jiff::Timestamp;

use super::finding::{finding, is_allowed, is_same_key, is_same_row};
use super::health::Health;
use super::{Claims, Coverage, Role, Verdict};
use crate::api::view::{KeyCollection, KeyId, PolicyRules};
use crate::api::{PolicyAccount, Problem, Reason, UndeclaredKey};
use crate::keys::RegisteredKey;
use crate::plan::clock::restart_if_ahead;

/// A check that fails less often than this in a row is taken for a passing fault.
const LASTING_FAILURES: u32 = 3;

#[derive(Clone, Debug, Default)]
pub struct AccountSurvey {
    pub coverage: Coverage,
    /// The user that the policy's name meant when it was first looked up, or that the list of members has.
    pub user: Option<PolicyAccount>,
    pub findings: Vec<UndeclaredKey>,
    health: Health,
    /// Why its keys can be seen, but none may be removed.
    pub obstacle: Option<Problem>,
    /// The name has passed to another user, who is not checked.
    pub name_clash: Option<Problem>,
    /// Removals are paused until this resource's key is known.
    pub awaited: Option<KeyId>,
    /// When its last kind of key was checked, by this process and for this spec.
    pub checked_at: Option<Timestamp>,
    /// The findings that their own resources are removing.
    leaving: Vec<UndeclaredKey>,

    /// Why its denied keys are still there. Their removal comes before the round, whose check must not hide that it failed.
    failed_denial: Option<Problem>,
    /// One of its own lists has failed since its last good check, and not only GitLab as a whole.
    has_failed_to_list: bool,
    /// The kinds that have been checked since `checked_at`.
    kinds_checked: BTreeSet<KeyCollection>,
}

/// The user that a look-up or a list has found.
#[derive(Clone, Debug, Default)]
pub struct FoundUser {
    pub id: i64,
    /// The present name, in lower case.
    pub username: String,
    pub created_at: Option<Timestamp>,
    pub role: Role,
    /// The id of another user who now has the name that the policy lists.
    pub namesake: Option<i64>,
}

/// An account's keys of one kind.
pub struct KeyList {
    pub kind: KeyCollection,
    pub keys: Vec<Arc<RegisteredKey>>,
    pub claims: Claims,
}

/// What one check of an account has read.
#[derive(Default)]
pub struct AccountCheck {
    pub user: FoundUser,
    /// The lists that could be read, which may not be those of every kind.
    pub lists: Vec<KeyList>,
    /// Why the token may not remove the account's keys.
    pub obstacle: Option<Problem>,
}

/// What has become of a key that was due.
pub enum RemovalResult {
    Gone,
    /// GitLab accepted its removal and kept it.
    Kept,
    /// It is on the account under a new id.
    Returned(UndeclaredKey),
}

impl AccountSurvey {
    /// Forgets the checks that were made for an earlier spec. After a request for a reconcile, a key that GitLab kept
    /// is tried once more.
    pub(super) fn begin_anew(&mut self, rules: &PolicyRules, is_requested: bool) {
        self.health = Health::Good;
        self.has_failed_to_list = false;
        self.failed_denial = None;
        self.forget_checks();
        self.findings.retain(|key| rules.kinds.contains(&key.kind.collection()));
        self.findings.retain(|key| key.denied || !is_allowed(rules, key.fingerprint.as_deref()));
        if is_requested {
            for key in &mut self.findings {
                key.kept_by_gitlab = false;
            }
        }
    }

    /// The list of members has this account, as `user`.
    pub(super) fn select(&mut self, user: &FoundUser, coverage: Coverage) {
        let earlier_role = self.role();
        self.coverage = coverage;
        // A group's list shows no role, so the one from the last look-up stands.
        if user.role == Role::Unknown {
            self.note_role(earlier_role);
        }
        self.name_clash = None;
        self.accept(&user.username, user);
        for key in self.findings.iter_mut().chain(&mut self.leaving) {
            key.username.clone_from(&user.username);
        }
    }

    pub fn user_id(&self) -> Option<i64> {
        Some(self.user.as_ref()?.user_id)
    }

    /// The role of a selected account. That of a named one makes no difference, and is not kept.
    pub fn role(&self) -> Role {
        match self.coverage {
            Coverage::Selected { role, .. } => role,
            Coverage::Named | Coverage::Unconfirmed => Role::Unknown,
        }
    }

    fn note_role(&mut self, found: Role) {
        if let Coverage::Selected { role, .. } = &mut self.coverage {
            *role = found;
        }
    }

    /// A selected user who is gone or is not granted is no fault of the policy, which did not name them.
    pub fn is_covered(&self) -> bool {
        let is_out_of_reach = |problem: &Problem| {
            matches!(problem.reason, Reason::UserNotFound | Reason::UserChanged | Reason::NotGranted)
        };
        self.coverage == Coverage::Named || !self.problem().is_some_and(is_out_of_reach)
    }

    /// The id to look up, if the name has led to another user or to none. A user can be renamed, and GitLab hides
    /// the name of one who is blocked.
    pub fn id_to_follow(&self, by_name: Result<i64, &Problem>) -> Option<i64> {
        let known = self.user.as_ref()?.user_id;
        let has_strayed = match by_name {
            Ok(id) => id != known,
            Err(problem) => problem.reason == Reason::UserNotFound,
        };
        has_strayed.then_some(known)
    }

    /// Whether the last check has already accepted `user` as this account's.
    fn is_known_as(&self, user: &FoundUser) -> bool {
        let Some(known) = &self.user else { return false };
        // Whoever has a selected id is selected, under any name.
        known.user_id == user.id && (known.current_name() == user.username || self.coverage != Coverage::Named)
    }

    /// Whether removals may go on, now that a fresh look-up has found `user`.
    pub fn confirm_user(&mut self, rules: &PolicyRules, user: &FoundUser) -> bool {
        self.note_role(user.role);
        if let Coverage::Selected { has_excluded_name, .. } = &mut self.coverage {
            *has_excluded_name |= rules.excluded.contains(&user.username);
        }
        self.is_known_as(user)
    }

    /// A restored GitLab hands out its latest ids again, so a user under a new name must be shown to be the same.
    fn is_same_person(&self, username: &str, checked: &AccountCheck) -> bool {
        let AccountCheck { user, lists, .. } = checked;
        let Some(known) = &self.user else { return true };
        if user.username == username || self.is_known_as(user) {
            return true;
        }
        if let (Some(first), Some(present)) = (known.created_at, user.created_at) {
            return first == present;
        }
        // Only the findings of a user who was accepted have a grace period, so only those can vouch for this one.
        let was_found = |key: &UndeclaredKey| self.removable_findings().any(|earlier| is_same_row(earlier, key));
        lists.iter().any(|KeyList { kind, keys, claims }| {
            let is_known = |key: &Arc<RegisteredKey>| {
                was_found(&finding(username, *kind, key)) || claims.has_on_record(key, known.current_name())
            };
            keys.iter().any(is_known)
        })
    }

    pub fn update(&mut self, username: &str, rules: &PolicyRules, checked: AccountCheck, now: Timestamp) {
        let is_same_person = self.is_same_person(username, &checked);
        let AccountCheck { user, lists, obstacle } = checked;
        self.note_role(user.role);
        self.obstacle = if is_same_person { obstacle } else { Some(stranger(username, &user)) };
        if self.coverage == Coverage::Named {
            self.name_clash = user.namesake.map(|namesake| name_clash(username, &user, namesake));
            if is_same_person {
                self.accept(username, &user);
            }
        }
        self.awaited = lists.iter().find_map(|list| list.claims.awaited()).cloned();
        let grace_start = is_same_person.then_some(now);
        for list in &lists {
            self.judge(username, rules, list, grace_start);
        }
        self.findings.sort_by_key(|key| (key.kind, key.key_id));
        // The token's rights make no difference where it has nothing to remove.
        if self.coverage.exemption().is_some() && !self.has_denied_key() {
            self.obstacle = None;
        }
        for since in self.findings.iter_mut().filter_map(|key| key.undeclared_since.as_mut()) {
            restart_if_ahead(since, now);
        }
        self.note_checked(rules, lists.iter().map(|list| list.kind).collect(), now);
    }

    fn accept(&mut self, username: &str, user: &FoundUser) {
        let created_at = user.created_at.or(self.user.as_ref().and_then(|known| known.created_at));
        let renamed_to = (user.username != username).then(|| user.username.clone());
        self.user = Some(PolicyAccount { username: username.into(), user_id: user.id, created_at, renamed_to });
    }

    /// Replaces the findings of one kind. The grace period of a new one begins at `start`, if that is given.
    fn judge(&mut self, username: &str, rules: &PolicyRules, list: &KeyList, start: Option<Timestamp>) {
        let earlier: Vec<UndeclaredKey> =
            self.findings.extract_if(.., |key| key.kind.collection() == list.kind).collect();
        self.leaving.retain(|key| key.kind.collection() != list.kind);
        for key in &list.keys {
            let mut finding = finding(username, list.kind, key);
            finding.denied = rules.denied.names_part_of(&key.key);
            let known = earlier.iter().find(|known| is_same_key(known, &finding));
            match list.claims.verdict(key) {
                _ if finding.denied => {}
                _ if is_allowed(rules, Some(&key.key.fingerprint)) => continue,
                Verdict::Declared => continue,
                Verdict::Leaving => self.leaving.push(finding.clone()),
                Verdict::Protected => {}
                Verdict::Undeclared if self.coverage.exemption().is_some() => {}
                Verdict::Undeclared => {
                    finding.undeclared_since = known.and_then(|known| known.undeclared_since).or(start);
                }
            }
            finding.kept_by_gitlab = known.is_some_and(|known| known.kept_by_gitlab && known.key_id == key.id);
            self.findings.push(finding);
        }
    }

    fn note_checked(&mut self, rules: &PolicyRules, kinds: BTreeSet<KeyCollection>, now: Timestamp) {
        self.health = take(&mut self.health).after_lists_read(&kinds);
        if self.health.problem().is_none() {
            self.has_failed_to_list = false;
        }
        self.kinds_checked.extend(kinds);
        if self.kinds_checked.is_superset(&rules.kinds) {
            self.checked_at = Some(now);
            self.kinds_checked.clear();
        }
    }

    /// A check or a removal has failed as a whole.
    pub fn fail(&mut self, problem: Problem) {
        self.drop_findings_after(&problem);
        self.health = take(&mut self.health).after_failure(problem);
    }

    /// The removal of `keys` has been tried.
    pub fn end_removal(&mut self, keys: &[UndeclaredKey], failure: Option<Problem>) {
        if keys.iter().any(|key| key.denied) {
            self.failed_denial = failure.clone();
        }
        if let Some(problem) = failure {
            self.fail(problem);
        }
    }

    /// The problem stands until those lists have been read, though their turn may be a round away.
    pub fn fail_to_list(&mut self, kinds: &BTreeSet<KeyCollection>, problem: Problem) {
        self.drop_findings_after(&problem);
        self.health = take(&mut self.health).after_failed_lists(kinds, problem);
        self.has_failed_to_list = true;
    }

    /// What was found stays, unless the user is gone or this namespace may no longer know of the account.
    fn drop_findings_after(&mut self, problem: &Problem) {
        if matches!(problem.reason, Reason::UserNotFound | Reason::NotGranted) {
            self.findings.clear();
            self.forget_checks();
        }
    }

    fn forget_checks(&mut self) {
        self.checked_at = None;
        self.kinds_checked.clear();
    }

    /// Why the last check or removal failed.
    pub fn problem(&self) -> Option<&Problem> {
        self.health.problem().or(self.failed_denial())
    }

    fn failed_denial(&self) -> Option<&Problem> {
        if self.has_denied_key() { self.failed_denial.as_ref() } else { None }
    }

    /// The problem to report. A rate limit that only puts off the next check is none, or a policy with many accounts
    /// would never be ready.
    pub fn fault(&self) -> Option<&Problem> {
        if self.health.is_put_off() && self.checked_at.is_some() { self.failed_denial() } else { self.problem() }
    }

    pub(super) fn keeps_failing(&self) -> bool {
        self.health.failures() >= LASTING_FAILURES
    }

    /// Whether the account's own lists keep failing. That makes all of GitLab seem down for a while, so such an account
    /// is checked after all other work.
    pub(super) fn is_broken(&self) -> bool {
        self.has_failed_to_list && self.keeps_failing()
    }

    /// Whether the account is still to be checked, with no lasting problem in the way.
    pub(super) fn is_pending(&self) -> bool {
        self.checked_at.is_none() && self.problem().is_none_or(|problem| problem.reason.is_transient())
    }

    pub(super) fn is_leaving(&self, key: &UndeclaredKey) -> bool {
        self.leaving.iter().any(|leaving| is_same_key(leaving, key))
    }

    fn removable_findings(&self) -> impl Iterator<Item = &UndeclaredKey> {
        self.findings.iter().filter(|key| key.undeclared_since.is_some())
    }

    /// The keys that count against `maxRemovals`, whether or not they are due.
    pub(super) fn removable(&self) -> impl Iterator<Item = &UndeclaredKey> {
        let may_remove = self.obstacle.is_none() && self.coverage.exemption().is_none() && self.is_covered();
        self.removable_findings().filter(move |key| may_remove && !key.kept_by_gitlab)
    }

    /// The removable keys that neither a failure nor an awaited resource holds up.
    pub(super) fn unpaused(&self) -> impl Iterator<Item = &UndeclaredKey> {
        self.removable().filter(|key| self.awaited.is_none() && self.health.allows_removal(key.kind.collection()))
    }

    pub fn has_denied_key(&self) -> bool {
        self.findings.iter().any(|key| key.denied)
    }

    /// Marks the findings that have been denied since their last check, which may be long ago or may keep failing.
    pub(super) fn mark_denied(&mut self, rules: &PolicyRules) {
        for key in &mut self.findings {
            if key.fingerprint.as_deref().is_some_and(|fingerprint| rules.denied.contains(fingerprint)) {
                key.denied = true;
                key.undeclared_since = None;
            }
        }
    }

    /// The denied keys that can be removed. No resource, role or brake protects them.
    pub(super) fn removable_denied(&self) -> impl Iterator<Item = &UndeclaredKey> {
        let can_go = |key: &&UndeclaredKey| !key.kept_by_gitlab && self.health.allows_removal(key.kind.collection());
        self.findings.iter().filter(|key| key.denied && self.obstacle.is_none()).filter(can_go)
    }

    /// Whether `key`, which GitLab holds as `held`, may go now. `rules` and `claims` come from the API server.
    pub fn confirm_removal(
        &mut self,
        rules: &PolicyRules,
        key: &UndeclaredKey,
        held: &RegisteredKey,
        claims: &Claims,
    ) -> bool {
        let is_denied = rules.denied.names_part_of(&held.key);
        if is_denied || key.denied {
            // If only one of them says so, the key waits for its next check.
            return is_denied && key.denied;
        }
        if self.coverage.exemption().is_some() {
            self.edit(key, |key| key.undeclared_since = None);
            return false;
        }
        self.awaited = claims.awaited().cloned();
        let is_undeclared = claims.verdict(held) == Verdict::Undeclared;
        if !is_undeclared {
            self.edit(key, |key| key.undeclared_since = None);
        }
        is_undeclared && self.awaited.is_none()
    }

    pub fn note_removal(&mut self, key: &UndeclaredKey, result: RemovalResult) {
        match result {
            RemovalResult::Gone => self.findings.retain(|known| !is_same_key(known, key)),
            RemovalResult::Kept => self.edit(key, |key| key.kept_by_gitlab = true),
            RemovalResult::Returned(returned) => {
                self.edit(key, |key| {
                    *key = UndeclaredKey { undeclared_since: key.undeclared_since, denied: key.denied, ..returned }
                });
            }
        }
    }

    fn edit(&mut self, key: &UndeclaredKey, edit: impl FnOnce(&mut UndeclaredKey)) {
        if let Some(known) = self.findings.iter_mut().find(|known| is_same_key(known, key)) {
            edit(known);
        }
    }
}

fn name_clash(username: &str, user: &FoundUser, namesake: i64) -> Problem {
    let message = format!(
        "The name {username} meant user id {}, who is now {}, and the policy follows that user. The name now means \
         user id {namesake}, whose keys are left alone. Correct usernames or, to accept the new user, take the name \
         out and put it back, or make the policy anew.",
        user.id, user.username
    );
    Problem::new(Reason::UserChanged, message)
}

fn stranger(username: &str, user: &FoundUser) -> Problem {
    let message = format!(
        "The name {username} meant user id {}, which is now {present}. After a restore of GitLab that may be another \
         person, so the keys are only reported. If it is the same person, put {present} in usernames instead.",
        user.id,
        present = user.username
    );
    Problem::new(Reason::UserChanged, message)
}
