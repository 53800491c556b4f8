//! Reads a policy's accounts, through the lists that the key resources share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::claims;
use crate::api::declaration::UserSelector;
use crate::api::view::{KeyResource, Policy, PolicyRules};
use crate::api::{Problem, Reason, UndeclaredKeyAction};
use crate::cluster::{Cluster, Scope};
use crate::controller::accounts::{AccountKeys, Accounts, Lookup, Resolved};
use crate::controller::connection::Sessions;
use crate::gitlab::Urgency;
use crate::keys::Kind;
use crate::plan::policy::{Claims, Judged, Survey, Verdict, is_allowed};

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
    pub not_before: Option<Instant>,
    pub urgency: Urgency,
    /// When the oldest list that the round relied on was read.
    pub listed_at: Instant,
    /// For a shard, the resources of all shards.
    pub all_resources: Option<Vec<Arc<KeyResource>>>,
}

impl Checker<'_> {
    pub async fn check_all(&self, survey: &mut Survey, round: &mut Round) {
        for username in survey.usernames_to_check() {
            if let Err(problem) = self.check(&username, survey, round).await {
                survey.account(&username).fail(problem);
            }
            // A thousand accounts whose lists are cached must not keep other work waiting.
            tokio::task::yield_now().await;
        }
    }

    async fn check(&self, username: &str, survey: &mut Survey, round: &mut Round) -> Result<(), Problem> {
        let resolved = self.resolve(username, survey, round.not_before, round.urgency).await?;
        let mut lists = Vec::new();
        for &kind in &self.rules.kinds {
            let AccountKeys { list, routes, account, .. } = self.keys(&resolved, kind).await?;
            let read_at = list.refresh(&routes, round.not_before, round.urgency).await;
            round.listed_at = round
                .listed_at
                .min(read_at.map_err(|error| error.problem(&format!("read the keys of {}", account.describe())))?);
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
        let obstacle = match self.rules.action {
            UndeclaredKeyAction::Remove => resolved.open.check_may_write(&resolved.account).await.err(),
            UndeclaredKeyAction::Report => None,
        };
        let account = survey.account(username);
        account.update(username, self.rules, &lists, Timestamp::now());
        account.obstacle = obstacle;
        Ok(())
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
        let is_routine = urgency == Urgency::DriftCheck;
        let lookup = Lookup {
            from: &self.policy.name,
            connection: &self.rules.connection,
            selector: &UserSelector::Name(username.into()),
            not_before,
            keep_for: self.cache_lifetime(),
            urgency,
            routine_interval: Some(self.rules.interval).filter(|_| is_routine),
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
        self.accounts.keys(resolved.open.clone(), &resolved.account, kind, self.cache_lifetime()).await
    }

    pub fn no_claims(&self, resolved: &Resolved) -> Claims {
        let is_privileged = resolved.user.as_ref().is_some_and(|user| user.is_privileged());
        Claims::new(&self.policy.name.namespace, &resolved.account, is_privileged)
    }

    fn cache_lifetime(&self) -> Duration {
        self.rules.interval + Duration::from_secs(60)
    }
}
