//! Reads a policy's accounts, through the lists that the key resources share.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::{HintedAccounts, claims};
use crate::api::declaration::UserSelector;
use crate::api::view::{KeyResource, Policy, PolicyRules};
use crate::api::{Problem, Reason, UndeclaredKeyAction};
use crate::cluster::{Cluster, Scope};
use crate::controller::accounts::{AccountKeys, Accounts, Lookup, Resolved, cache_lifetime};
use crate::controller::connection::Sessions;
use crate::gitlab::Urgency;
use crate::keys::Kind;
use crate::plan::policy::{AccountSurvey, Claims, Judged, Survey, Verdict, is_allowed};

/// A round gets at least so far, so that no stream of hooks can keep it from its end.
const SHORTEST_ROUND: Duration = Duration::from_millis(200);

pub struct Checker<'a> {
    pub cluster: &'a Cluster,
    pub scope: &'a Scope,
    pub sessions: &'a Sessions<'a>,
    pub accounts: &'a Accounts,
    pub policy: &'a Policy,
    pub rules: &'a PolicyRules,
}

/// One round over the accounts.
pub struct Round {
    not_before: Option<Instant>,
    urgency: Urgency,
    began: Instant,
    /// When the oldest list that the round relied on was read.
    pub listed_at: Instant,
    /// For a shard, the resources of all shards.
    all_resources: Option<Vec<Arc<KeyResource>>>,
}

impl Round {
    pub fn new(not_before: Option<Instant>, urgency: Urgency) -> Self {
        Self { not_before, urgency, began: Instant::now(), listed_at: Instant::now(), all_resources: None }
    }
}

impl Checker<'_> {
    /// Returns false if it broke off because a hook is waiting.
    pub async fn check_all(&self, survey: &mut Survey, round: &mut Round, hinted: &HintedAccounts) -> bool {
        for username in survey.usernames_to_check() {
            if let Err(problem) = self.check(&username, &self.rules.kinds, survey, round).await {
                survey.account(&username).fail(problem);
            }
            // A thousand accounts whose lists are cached must not keep other work waiting.
            tokio::task::yield_now().await;
            if round.began.elapsed() > SHORTEST_ROUND && hinted.has_any(&self.policy.name) {
                return false;
            }
        }
        true
    }

    /// Looks at the SSH keys alone, as they have just been read.
    pub async fn check_hinted(&self, usernames: &BTreeSet<String>, survey: &mut Survey) {
        let (kinds, mut round) = (&self.rules.kinds & &[Kind::Ssh].into(), Round::new(None, Urgency::Hint));
        for username in usernames.intersection(&self.rules.usernames) {
            if let Err(problem) = self.check(username, &kinds, survey, &mut round).await {
                survey.account(username).fail(problem);
            }
        }
    }

    async fn check(
        &self,
        username: &str,
        kinds: &BTreeSet<Kind>,
        survey: &mut Survey,
        round: &mut Round,
    ) -> Result<(), Problem> {
        let resolved = self.resolve(username, survey, round.not_before, round.urgency).await?;
        let (mut lists, mut put_off, mut failed, mut failure) = (Vec::new(), Vec::new(), BTreeSet::new(), None);
        for &kind in kinds {
            let AccountKeys { list, routes, account, .. } = self.keys(&resolved, kind).await?;
            let read_at = list.refresh(&routes, round.not_before, round.urgency).await;
            match read_at.map_err(|error| error.problem(&format!("read the keys of {}", account.describe()))) {
                Ok(read_at) => round.listed_at = round.listed_at.min(read_at),
                // Each kind has its own limit, and the account's two turns may be hours apart.
                Err(problem) if problem.reason == Reason::RateLimited => {
                    put_off.push(problem);
                    continue;
                }
                // One that comes with a wait is about GitLab as a whole.
                Err(problem) if problem.retry_after.is_some() => return Err(problem),
                Err(problem) => {
                    failed.insert(kind);
                    failure.get_or_insert(problem);
                    continue;
                }
            }
            // With no pause between these two, a key that a resource is removing is either on record or not listed.
            let (keys, mut claims) = (list.keys(), self.no_claims(&resolved));
            claims::add_records(&mut claims, &self.cluster.cache(), &keys);
            if keys.iter().any(|key| {
                claims.verdict(key) != Verdict::Declared && !is_allowed(self.rules, Some(&key.key.fingerprint))
            }) {
                self.add_other_claims(&mut claims, round).await?;
            }
            lists.push(Judged { kind, keys, claims });
        }
        if !lists.is_empty() || kinds.is_empty() {
            self.record(username, &resolved, &lists, survey.account(username)).await;
        }
        if let Some(problem) = failure {
            survey.account(username).fail_to_list(&failed, problem);
        }
        put_off.into_iter().min_by_key(|problem| problem.retry_after).map_or(Ok(()), Err)
    }

    async fn record(&self, username: &str, resolved: &Resolved, lists: &[Judged], account: &mut AccountSurvey) {
        let obstacle = match self.rules.action {
            UndeclaredKeyAction::Remove => resolved.open.check_may_write(&resolved.account).await.err(),
            UndeclaredKeyAction::Report => None,
        };
        let awaited = account.awaited.clone();
        account.update(username, self.rules, lists, Timestamp::now());
        if let Some(id) = account.awaited.as_ref().filter(|_| account.awaited != awaited) {
            // Status cannot name a resource of another namespace.
            let awaited = format!("{} {}", id.kind.resource(), id.name);
            tracing::info!(resource = %self.policy.name, username, awaited, "removals wait for a resource's key");
        }
        account.obstacle = obstacle;
    }

    async fn add_other_claims(&self, claims: &mut Claims, round: &mut Round) -> Result<(), Problem> {
        if self.scope.label_selector.is_none() {
            claims::add_cached(claims, self.cluster).await;
            return Ok(());
        }
        if round.all_resources.is_none() {
            let is_wanted = |resource: &KeyResource| match &resource.declaration.user {
                UserSelector::Name(name) if resource.is_ready() => self.rules.usernames.contains(name),
                _ => true,
            };
            round.all_resources = Some(claims::scan(self.cluster, &Kind::ALL, self.scope, is_wanted).await?);
        }
        claims::add_live(claims, self.cluster, round.all_resources.as_deref().unwrap_or_default()).await;
        Ok(())
    }

    /// Fails unless the name is granted, and still means the user that it first meant.
    pub async fn resolve(
        &self,
        username: &str,
        survey: &mut Survey,
        not_before: Option<Instant>,
        urgency: Urgency,
    ) -> Result<Resolved, Problem> {
        let lookup = Lookup {
            from: &self.policy.name,
            connection: &self.rules.connection,
            selector: &UserSelector::Name(username.into()),
            not_before,
            interval: self.rules.interval,
            urgency,
            is_routine: urgency == Urgency::DriftCheck,
            is_requested: false,
        };
        let resolved =
            lookup.resolve(self.cluster, self.sessions, self.accounts).await.map_err(|problem| {
                match problem.reason {
                    Reason::UserNotFound => {
                        Problem { message: format!("GitLab has no user {username}. Correct usernames."), ..problem }
                    }
                    _ => problem,
                }
            })?;
        survey.account(username).identify(username, resolved.account.user_id.unwrap_or_default())?;
        Ok(resolved)
    }

    pub async fn keys(&self, resolved: &Resolved, kind: Kind) -> Result<AccountKeys, Problem> {
        self.accounts.keys(resolved.open.clone(), &resolved.account, kind, cache_lifetime(self.rules.interval)).await
    }

    pub fn no_claims(&self, resolved: &Resolved) -> Claims {
        let is_privileged = resolved.user.as_ref().is_some_and(|user| user.is_privileged());
        Claims::new(&self.policy.name.namespace, &resolved.account, is_privileged)
    }
}
