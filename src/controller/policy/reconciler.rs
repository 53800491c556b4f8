//! One reconcile of a policy, which carries out the steps of [`crate::plan::policy`].

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;

use super::check::{Checker, Round};
use super::memory::Memory;
use super::removal::{LiveResources, Remover};
use super::{members, triggers};
use crate::api::view::{Meta, Name, Policy, PolicyRules};
use crate::api::{Freshness, PolicyStatus, Problem, Reason, UndeclaredKey, UndeclaredKeyAction, Urgency};
use crate::cluster::{Abort, Change, ObjectKind, ObjectRef};
use crate::controller::Context;
use crate::controller::scheduling::wake;
use crate::plan::policy::{Coverage, Pass, Step, Survey, next_step, report};
use crate::plan::status::requeue::{Attempt, Priority, Reconciled};

/// A round runs at least this long before it gives way, so that no stream of hooks can keep it from its end.
const SHORTEST_ROUND: Duration = Duration::from_millis(200);
/// The check of more accounts than this must leave room under the read limit for changes, even when it is new.
const FEW_ACCOUNTS: usize = 20;

pub struct PolicyReconciler<'a> {
    context: &'a Context<'a>,
    /// The accounts that each policy should look at before any other, because of a hook.
    hinted: Mutex<HashMap<Name, BTreeSet<String>>>,
    memory: Mutex<HashMap<Name, Memory>>,
    /// The names of the accounts that each policy has selected. Hooks need them while a reconcile has the memory.
    selected: Mutex<HashMap<Name, HashSet<String>>>,
    /// The policies as they were before this process had read any list.
    at_start: OnceLock<HashMap<Name, Meta>>,
}

impl<'a> PolicyReconciler<'a> {
    pub fn new(context: &'a Context<'a>) -> Self {
        Self {
            context,
            hinted: Mutex::default(),
            memory: Mutex::default(),
            selected: Mutex::default(),
            at_start: OnceLock::new(),
        }
    }

    /// Has the policy check this account before any other.
    pub fn take_hint(&self, policy: &Policy, username: &str) {
        self.hinted.lock().entry(policy.name.clone()).or_default().insert(username.into());
        wake::policy(self.context.queue, policy, Priority::Hint);
    }

    pub fn has_selected(&self, policy: &Name, username: &str) -> bool {
        self.selected.lock().get(policy).is_some_and(|usernames| usernames.contains(username))
    }

    pub fn on_change(&self, change: &Change) {
        let cache = self.context.cluster.cache();
        if let Change::Policy(name) = change
            && cache.policy(name).is_none()
        {
            self.memory.lock().remove(name);
            self.selected.lock().remove(name);
        }
        if let Change::Complete = change {
            self.at_start
                .get_or_init(|| cache.policies().map(|policy| (policy.name.clone(), policy.meta.clone())).collect());
        }
        triggers::on_change(self.context.queue, &cache, change);
    }

    pub async fn reconcile(&self, name: &Name, attempt: Attempt) -> Result<Reconciled, Abort> {
        let hinted = self.hinted.lock().remove(name).unwrap_or_default();
        let cached = self.context.cluster.cache().policy(name).cloned();
        let Some(policy) = cached.filter(|policy| policy.meta.deleted.is_none()) else {
            return Ok(Reconciled::SKIPPED);
        };
        let Some(rules) = policy.rules.as_ref().ok().filter(|rules| !rules.suspend) else {
            self.memory.lock().remove(name);
            self.store(&policy, report::idle(&policy, Timestamp::now())).await?;
            return Ok(Reconciled::SKIPPED);
        };
        let connection = self.context.cluster.cache().connection(&policy.connection()).cloned();
        let denied = connection.as_ref().map(|connection| connection.denied.clone()).unwrap_or_default();
        let rules = &PolicyRules { denied, ..rules.clone() };
        let checker = Checker { context: self.context, policy: &policy, rules, connection };
        let known = self.memory.lock().remove(name);
        let at_start = self.at_start.get().and_then(|policies| policies.get(name));
        let mut memory = Memory::recall(known, at_start, &policy, rules);
        let result = self.enforce(&policy, &checker, &mut memory, &hinted, attempt).await;
        if self.context.cluster.cache().policy(name).is_some() {
            self.memory.lock().insert(name.clone(), memory);
        }
        result
    }

    async fn enforce(
        &self,
        policy: &Arc<Policy>,
        checker: &Checker<'_>,
        memory: &mut Memory,
        hinted: &BTreeSet<String>,
        attempt: Attempt,
    ) -> Result<Reconciled, Abort> {
        let began = Instant::now();
        let rules = checker.rules;
        let is_newly_denying = memory.take_deny_list(rules);
        let planned_round = memory.next_round.take();
        let later_round = if attempt.priority == Priority::Hint { planned_round } else { None };
        let mut pass = self.begin_pass(checker, &mut memory.survey, hinted, later_round.is_none()).await;
        if pass.general.is_none() {
            pass.suspects = checker.suspects(&memory.survey, is_newly_denying);
        }
        let is_small_change = attempt.priority == Priority::Change && memory.survey.accounts.len() <= FEW_ACCOUNTS;
        let urgency = if is_small_change { Urgency::Normal } else { Urgency::DriftCheck };
        let mut round =
            Round::new(Freshness::within(rules.interval, began).and(memory.freshness).with_urgency(urgency));

        let mut stored = policy.clone();
        let mut problem = None;
        let mut live = None;
        let now = loop {
            let now = Timestamp::now();
            let step = next_step(rules, &memory.survey, &pass, now);
            match &step {
                Step::CheckSuspect(username) => {
                    checker.check(username, &rules.kinds, &mut memory.survey, &mut Round::new(Freshness::ANY)).await;
                }
                Step::CheckHinted(username, kinds) => {
                    let mut round = Round::new(memory.freshness.with_urgency(Urgency::Hint));
                    checker.check(username, kinds, &mut memory.survey, &mut round).await;
                }
                Step::Check(username) => {
                    checker.check(username, &rules.kinds, &mut memory.survey, &mut round).await;
                    // A thousand accounts whose lists are cached must not keep other work waiting.
                    tokio::task::yield_now().await;
                    let is_hinted = began.elapsed() > SHORTEST_ROUND && self.hinted.lock().contains_key(&policy.name);
                    pass.must_yield = is_hinted || checker.is_connection_edited();
                }
                Step::Yield => {
                    // The hook or the edit has queued the policy again.
                    memory.next_round = Some(began);
                    return Ok(Reconciled::SKIPPED);
                }
                Step::SetBrake(brake) => memory.survey.brake = *brake,
                Step::Store => problem = self.report(&mut stored, rules, memory, pass.general.clone()).await?,
                Step::ListMembers => self.list_members(checker, &mut memory.survey).await,
                Step::ReadResources(due) => match LiveResources::read(checker, &memory.survey, due).await {
                    Err(Abort::Failed(cause)) => pass.fail(cause),
                    result => live = Some(result?),
                },
                Step::Remove(due) => {
                    let live = live.as_ref().ok_or(Abort::Stale)?;
                    self.remove(checker, live, &mut memory.survey, due).await?;
                }
                Step::Done => break now,
            }
            pass.note(step, Timestamp::now());
        };
        if problem.as_ref().is_some_and(|problem| problem.reason == Reason::Unauthorized) {
            self.context.sessions.report_refused_token(&policy.connection(), began);
        }
        let mut reconciled =
            report::next_reconcile(rules, &memory.survey, problem.as_ref(), round.listed_at.elapsed(), now, attempt);
        if let Some(requeue) = &mut reconciled.requeue {
            let planned = Instant::now() + requeue.after;
            let next_round = later_round.map_or(planned, |earlier| earlier.min(planned));
            memory.next_round = Some(next_round);
            requeue.after = next_round.saturating_duration_since(Instant::now());
        }
        Ok(reconciled)
    }

    async fn begin_pass(
        &self,
        checker: &Checker<'_>,
        survey: &mut Survey,
        hinted: &BTreeSet<String>,
        has_round: bool,
    ) -> Pass {
        let Checker { policy, rules, .. } = *checker;
        let mut pass = Pass::default();
        if let Err(problem) = self.check_connection(policy, rules).await {
            pass.fail(problem);
        } else {
            pass.hinted = hinted.iter().cloned().collect();
            if has_round && survey.membership.is_due(rules, Timestamp::now()) {
                self.list_members(checker, survey).await;
                pass.note(Step::ListMembers, Timestamp::now());
            }
            if has_round {
                pass.round = survey.usernames_to_check();
            }
        }
        if rules.action == UndeclaredKeyAction::Remove && self.context.scope.label_selector.is_some() {
            pass.fail(report::refusal_in_a_shard());
        }
        pass
    }

    async fn list_members(&self, checker: &Checker<'_>, survey: &mut Survey) {
        members::list(checker, survey).await;
        let selected = survey.accounts.iter().filter(|(_, account)| account.coverage != Coverage::Named);
        let usernames = selected.map(|(username, _)| username.clone()).collect();
        self.selected.lock().insert(checker.policy.name.clone(), usernames);
    }

    async fn remove(
        &self,
        checker: &Checker<'_>,
        live: &LiveResources,
        survey: &mut Survey,
        due: &[UndeclaredKey],
    ) -> Result<(), Abort> {
        let Some(first) = due.first() else { return Ok(()) };
        let account = survey.account(&first.username);
        let mut remover = Remover { checker, live, account, events: Vec::new() };
        let result = remover.remove(due).await;
        for event in remover.events {
            self.context.recorder.publish(object(checker.policy), event);
        }
        match result {
            Ok(()) => account.end_removal(due, None),
            Err(Abort::Failed(problem)) => account.end_removal(due, Some(problem)),
            Err(abort) => return Err(abort),
        }
        Ok(())
    }

    async fn check_connection(&self, policy: &Policy, rules: &PolicyRules) -> Result<(), Problem> {
        let connection = self.context.sessions.find(&policy.name, &rules.connection)?;
        let allowance = self.context.cluster.cache().allowance(&connection, &policy.name.namespace);
        // A namespace without any grant learns nothing of the connection. Each account says that it is not granted.
        if allowance.is_none_or(|allowance| !allowance.is_empty()) {
            let open = self.context.sessions.open_for_key(&connection, &rules.connection).await?;
            if policy.asks_for_check() {
                open.session.client().pacer.resume();
            }
        }
        Ok(())
    }

    /// Stores the status, publishes the events, and replaces `policy` with the stored version.
    async fn report(
        &self,
        policy: &mut Arc<Policy>,
        rules: &PolicyRules,
        memory: &mut Memory,
        general: Option<Problem>,
    ) -> Result<Option<Problem>, Abort> {
        let report = report::report(policy, rules, &memory.survey, general, Timestamp::now());
        *policy = self.store(policy, report.status).await?;
        for event in report.events.into_iter().chain(report::new_findings(&memory.survey, &memory.told)) {
            self.context.recorder.publish(object(policy), event);
        }
        memory.told = memory.survey.with_findings();
        Ok(report.problem)
    }

    async fn store(&self, policy: &Arc<Policy>, status: PolicyStatus) -> Result<Arc<Policy>, Abort> {
        if status == policy.status {
            return Ok(policy.clone());
        }
        let meta = self.context.cluster.write_status(object(policy), &status).await?;
        Ok(Arc::new(Policy { name: policy.name.clone(), meta, rules: policy.rules.clone(), status }))
    }
}

fn object(policy: &Policy) -> ObjectRef<'_> {
    ObjectRef { kind: ObjectKind::Policy, name: &policy.name, meta: &policy.meta }
}
