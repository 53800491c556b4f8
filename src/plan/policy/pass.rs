//! The next step of one pass over a policy: check accounts, set the brake, store, remove what is due, and store again.
//! A denied key goes as soon as its account has been checked.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use jiff::Timestamp;

use super::finding::is_same_key;
use super::{AccountSurvey, Brake, Coverage, Survey};
use crate::api::view::{KeyCollection, PolicyRules};
use crate::api::{Problem, UndeclaredKey};
use crate::plan::clock::is_within;

/// How long one read of the resources from the API server is good for removals. The watch covers the time between.
const RESOURCES_SERVE: Duration = Duration::from_secs(10);
/// The same for one read of the groups' members.
const MEMBERS_SERVE: Duration = Duration::from_secs(10);
/// How often a long round shows its progress in status.
const STORE_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Judge the account's keys as they were last read, since one of them seems to be denied.
    CheckSuspect(String),
    /// Judge these kinds of the account's keys, which a hook has just had read.
    CheckHinted(String, BTreeSet<KeyCollection>),
    Check(String),
    /// End the pass for more urgent work. The next one goes on with the round.
    Yield,
    SetBrake(Brake),
    Store,
    /// List the selected accounts again, so that no leaver loses a key, and no joiner keeps a denied one.
    ListMembers,
    /// Read the policy, its connection, and the resources that may claim these keys, from the API server.
    ReadResources(Vec<UndeclaredKey>),
    /// Remove these keys, of one account and kind, unless those resources claim them.
    Remove(Vec<UndeclaredKey>),
    Done,
}

/// What a pass has yet to do, and what it has done.
#[derive(Debug, Default)]
pub struct Pass {
    /// The accounts that were last seen with a denied key.
    pub suspects: VecDeque<String>,
    /// The accounts that hooks have pointed to.
    pub hinted: VecDeque<String>,
    /// The accounts whose routine check is still to come.
    pub round: VecDeque<String>,
    /// A problem that is not any one account's. Nothing is removed while there is one.
    pub general: Option<Problem>,
    /// A hook or an edit of the connection is waiting, so the pass ends before its next routine check.
    pub must_yield: bool,
    unstored: Unstored,
    /// When the first routine check since the last store ended.
    checking_since: Option<Timestamp>,
    last_checked: Option<String>,
    members_listed_at: Option<Timestamp>,
    resources: Option<ReadResources>,
    attempted: Vec<UndeclaredKey>,
}

/// What the pass has changed that is not in status yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Unstored {
    #[default]
    Findings,
    Removals,
    Nothing,
}

/// When the resources were last read, and for which keys.
#[derive(Debug)]
struct ReadResources {
    at: Timestamp,
    keys: Vec<UndeclaredKey>,
}

pub fn next_step(rules: &PolicyRules, survey: &Survey, pass: &Pass, now: Timestamp) -> Step {
    if let Some(account) = pass.last_checked.as_ref().and_then(|username| survey.accounts.get(username))
        && let Some(step) = next_removal(rules, survey, pass, survey.denied_due(rules, account), now)
    {
        return step;
    }
    if let Some(username) = pass.suspects.front() {
        return Step::CheckSuspect(username.clone());
    }
    if survey.are_members_outdated && pass.general.is_none() {
        return Step::ListMembers;
    }
    if let Some(username) = pass.hinted.front() {
        return Step::CheckHinted(username.clone(), hinted_kinds(rules, survey, username));
    }
    let check = |username: &String| if pass.must_yield { Step::Yield } else { Step::Check(username.clone()) };
    let is_broken = |username: &&String| survey.accounts.get(*username).is_some_and(AccountSurvey::is_broken);
    if let Some(username) = pass.round.front().filter(|username| !is_broken(username)) {
        let is_store_due = pass.checking_since.is_some_and(|since| !is_within(STORE_INTERVAL, since, now));
        return if is_store_due { Step::Store } else { check(username) };
    }
    let brake = survey.next_brake(rules, now);
    if brake != survey.brake {
        return Step::SetBrake(brake);
    }
    if let Some(step) = next_removal(rules, survey, pass, survey.due(rules, now).collect(), now) {
        return step;
    }
    match pass.round.front() {
        Some(username) => check(username),
        None if pass.unstored == Unstored::Nothing => Step::Done,
        None => Step::Store,
    }
}

fn next_removal(
    rules: &PolicyRules,
    survey: &Survey,
    pass: &Pass,
    due: Vec<&UndeclaredKey>,
    now: Timestamp,
) -> Option<Step> {
    if pass.general.is_some() {
        return None;
    }
    let is_untried = |key: &&UndeclaredKey| !pass.attempted.iter().any(|tried| is_same_key(tried, key));
    let due: Vec<UndeclaredKey> = due.into_iter().filter(is_untried).cloned().collect();
    let is_on_same_list =
        |one: &UndeclaredKey, other: &UndeclaredKey| one.username == other.username && one.kind == other.kind;
    let list = due.chunk_by(is_on_same_list).next()?;
    // Each name's user and each finding are stored before any key goes.
    if pass.unstored == Unstored::Findings {
        return Some(Step::Store);
    }
    let is_read = |read: &ReadResources| {
        is_within(RESOURCES_SERVE, read.at, now) && list.iter().all(|key| read.keys.contains(key))
    };
    if pass.resources.as_ref().is_some_and(is_read) {
        return Some(Step::Remove(list.to_vec()));
    }
    let are_members_fresh = pass.members_listed_at.is_some_and(|at| is_within(MEMBERS_SERVE, at, now));
    if !are_members_fresh && due.iter().any(|key| may_have_left(rules, survey, &key.username)) {
        return Some(Step::ListMembers);
    }
    Some(Step::ReadResources(due))
}

/// Nobody leaves `allUsers` but by being deleted, which the removal's own look-up shows.
fn may_have_left(rules: &PolicyRules, survey: &Survey, username: &str) -> bool {
    let is_selected = |account: &AccountSurvey| account.coverage != Coverage::Named;
    !rules.all_users && survey.accounts.get(username).is_some_and(is_selected)
}

/// GitLab sends no hook about a GPG key, but an account that has only just been made needs a whole check.
fn hinted_kinds(rules: &PolicyRules, survey: &Survey, username: &str) -> BTreeSet<KeyCollection> {
    let is_new = survey.accounts.get(username).is_some_and(|account| account.user.is_none());
    rules.kinds.iter().copied().filter(|kind| is_new || kind.has_hooks()).collect()
}

impl Pass {
    pub fn fail(&mut self, problem: Problem) {
        self.general = Some(problem);
        self.unstored = Unstored::Findings;
    }

    /// `step` has been carried out, whatever came of it.
    pub fn note(&mut self, step: Step, now: Timestamp) {
        match step {
            Step::CheckSuspect(_) => {
                self.last_checked = self.suspects.pop_front();
                self.unstored = Unstored::Findings;
            }
            Step::CheckHinted(..) => {
                self.last_checked = self.hinted.pop_front();
                self.unstored = Unstored::Findings;
            }
            Step::Check(_) => {
                self.last_checked = self.round.pop_front();
                self.checking_since.get_or_insert(now);
                self.unstored = Unstored::Findings;
            }
            Step::ListMembers => {
                self.members_listed_at = Some(now);
                self.unstored = Unstored::Findings;
            }
            Step::SetBrake(_) => self.unstored = Unstored::Findings,
            Step::Store => {
                self.checking_since = None;
                self.unstored = Unstored::Nothing;
            }
            Step::ReadResources(keys) => self.resources = Some(ReadResources { at: now, keys }),
            Step::Remove(keys) => {
                self.attempted.extend(keys);
                self.unstored = Unstored::Removals;
            }
            Step::Yield | Step::Done => {}
        }
    }
}
