//! Reads a policy's accounts, through the lists that the key resources share.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;

use super::claims;
use crate::api::declaration::UserSelector;
use crate::api::view::{Connection, KeyCollection, KeyResource, Policy, PolicyRules};
use crate::api::{Account, Freshness, Problem, Reason, UndeclaredKeyAction, Urgency};
use crate::controller::Context;
use crate::controller::accounts::{AccountKeys, Lookup, Resolved, cache_lifetime};
use crate::controller::connection::OpenConnection;
use crate::gitlab::User;
use crate::keys::RegisteredKey;
use crate::plan::permission::GrantCheck;
use crate::plan::policy::{
    AccountCheck, AccountSurvey, Claims, Coverage, FoundUser, KeyList, Role, Survey, Verdict, is_allowed, report,
};

pub struct Checker<'a> {
    pub context: &'a Context<'a>,
    pub policy: &'a Policy,
    pub rules: &'a PolicyRules,
    /// The connection that the deny list in `rules` is from, if it exists.
    pub connection: Option<Arc<Connection>>,
}

/// One round over the accounts.
pub struct Round {
    freshness: Freshness,

    /// When the oldest list that the round relied on was read.
    pub listed_at: Instant,
    /// A shard reads the resources of all shards once in a round.
    all_resources: Option<Vec<Arc<KeyResource>>>,
}

impl Round {
    pub fn new(freshness: Freshness) -> Self {
        Self { freshness, listed_at: Instant::now(), all_resources: None }
    }
}

/// One of a policy's accounts, and the way to it.
pub struct Located {
    pub open: Arc<OpenConnection>,
    pub account: Account,
    pub user: FoundUser,
}

impl Checker<'_> {
    /// Does nothing for an account that the policy no longer has, or has yet to find among its members.
    pub async fn check(&self, username: &str, kinds: &BTreeSet<KeyCollection>, survey: &mut Survey, round: &mut Round) {
        if let Some(account) = survey.accounts.get_mut(username)
            && account.coverage != Coverage::Unconfirmed
            && let Err(problem) = self.try_check(username, kinds, account, round).await
        {
            account.fail(problem);
        }
    }

    /// The accounts that were last seen with a denied key. A key that was declared or allowed is no finding, so after a
    /// new denial this also searches the lists in memory.
    pub fn suspects(&self, survey: &Survey, is_newly_denying: bool) -> VecDeque<String> {
        let is_suspect =
            |account: &AccountSurvey| account.has_denied_key() || (is_newly_denying && self.lists_denied_key(account));
        survey.covered().filter(|(_, account)| is_suspect(account)).map(|(username, _)| username.clone()).collect()
    }

    fn lists_denied_key(&self, account: &AccountSurvey) -> bool {
        let Some(Ok(settings)) = self.connection.as_ref().map(|connection| &connection.settings) else { return false };
        let account = Account { url: settings.url.to_string(), user_id: account.user_id(), ..Account::default() };
        let lists = self.rules.kinds.iter().filter_map(|kind| self.context.accounts.list_in_use(&account, *kind));
        lists.flat_map(|list| list.keys()).any(|key| self.rules.denied.names_part_of(&key.key))
    }

    async fn try_check(
        &self,
        username: &str,
        kinds: &BTreeSet<KeyCollection>,
        account: &mut AccountSurvey,
        round: &mut Round,
    ) -> Result<(), Problem> {
        let located = match self.locate_by_row(account).await? {
            Some(located) => located,
            None => self.locate(username, account, round.freshness).await?,
        };
        let mut checked = AccountCheck { user: located.user.clone(), ..AccountCheck::default() };
        let mut put_off = Vec::new();
        let mut failed = BTreeSet::new();
        let mut failure = None;
        for &kind in kinds {
            let keys = self.keys(&located, kind).await?;
            let read_at = keys.list.refresh(&keys.routes, round.freshness).await;
            match read_at.map_err(|error| error.problem(&format!("read the keys of {}", keys.account.describe()))) {
                Ok(read_at) => {
                    round.listed_at = round.listed_at.min(read_at);
                    checked.lists.push(self.judge(self.no_claims(username, &located), &keys, round).await?);
                }
                // Each kind has its own limit, and the account's two turns may be hours apart.
                Err(problem) if problem.reason == Reason::RateLimited => put_off.push(problem),
                // A problem that comes with a wait is about GitLab as a whole, not about this list. But if the list
                // before it has timed out, that is the cause, and it must count against this account.
                Err(problem) if problem.retry_after.is_some() && failure.is_none() => return Err(problem),
                Err(problem) if problem.retry_after.is_some() => break,
                Err(problem) => {
                    failed.insert(kind);
                    failure.get_or_insert(problem);
                }
            }
        }
        if !checked.lists.is_empty() || kinds.is_empty() {
            if self.rules.action == UndeclaredKeyAction::Remove {
                checked.obstacle = located.open.check_may_write(&located.account).await.err();
            }
            self.record(username, checked, account);
        }
        if let Some(problem) = failure {
            account.fail_to_list(&failed, problem);
        }
        match put_off.into_iter().min_by_key(|problem| problem.retry_after) {
            Some(soonest) => Err(soonest),
            None => Ok(()),
        }
    }

    async fn judge(&self, mut claims: Claims, listed: &AccountKeys, round: &mut Round) -> Result<KeyList, Problem> {
        // No await comes between these two reads, so a key that a resource is removing is on record or not listed.
        let keys = listed.list.keys();
        claims::add_records(&mut claims, &self.context.cluster.cache(), &keys);
        let is_open = |key: &&Arc<RegisteredKey>| {
            claims.verdict(key) != Verdict::Declared && !is_allowed(self.rules, Some(&key.key.fingerprint))
        };
        let open: Vec<Arc<RegisteredKey>> = keys.iter().filter(is_open).cloned().collect();
        if !open.is_empty() {
            self.add_other_claims(&mut claims, &open, round).await?;
        }
        Ok(KeyList { kind: listed.routes.collection, keys, claims })
    }

    fn record(&self, username: &str, checked: AccountCheck, account: &mut AccountSurvey) {
        let awaited_before = account.awaited.clone();
        account.update(username, self.rules, checked, Timestamp::now());
        if let Some(id) = &account.awaited
            && account.awaited != awaited_before
        {
            // This is logged, because status must not name a resource of another namespace.
            let awaited = format!("{} {}", id.kind.name(), id.name);
            tracing::info!(resource = %self.policy.name, username, awaited, "removals wait for a resource's key");
        }
    }

    async fn add_other_claims(
        &self,
        claims: &mut Claims,
        keys: &[Arc<RegisteredKey>],
        round: &mut Round,
    ) -> Result<(), Problem> {
        if self.context.scope.label_selector.is_none() {
            claims::add_cached(claims, self.context.cluster, keys).await;
            return Ok(());
        }
        if round.all_resources.is_none() {
            let is_wanted = |resource: &KeyResource| match &resource.declaration.user {
                UserSelector::Name(name) if resource.is_ready() => {
                    self.rules.has_selection() || self.rules.usernames.contains(name)
                }
                _ => true,
            };
            round.all_resources = Some(claims::scan(self.context, is_wanted).await?);
        }
        claims::add_live(claims, self.context.cluster, round.all_resources.as_deref().unwrap_or_default()).await;
        Ok(())
    }

    /// Takes a selected account as the list of members has it, unless a look-up would tell its role.
    async fn locate_by_row(&self, account: &AccountSurvey) -> Result<Option<Located>, Problem> {
        let (Coverage::Selected { role, .. }, Some(listed)) = (account.coverage, &account.user) else {
            return Ok(None);
        };
        let reference = &self.rules.connection;
        let connection = self.context.sessions.find(&self.policy.name, reference)?;
        let allowance = self.context.cluster.cache().allowance(&connection, &self.policy.name.namespace);
        let grants = GrantCheck { allowance, connection: reference, selector: &UserSelector::named(&listed.username) };
        grants.check_before_lookup()?;

        let open = self.context.sessions.open_for_key(&connection, reference).await?;
        if !self.rules.all_users && open.is_administrators().await? {
            return Ok(None);
        }
        grants.check_user(Some(&listed.username), role == Role::Privileged)?;
        let user = FoundUser { id: listed.user_id, username: listed.username.clone(), role, ..FoundUser::default() };
        Ok(Some(Located { account: open.account_of(reference, user.id, &user.username), open, user }))
    }

    /// Finds the user that the name meant when the policy first saw it. Fails unless the namespace is granted that user.
    pub async fn locate(
        &self,
        username: &str,
        account: &AccountSurvey,
        freshness: Freshness,
    ) -> Result<Located, Problem> {
        let by_name = self.resolve(&UserSelector::Name(username.into()), freshness).await;
        let named_id = by_name.as_ref().map(|resolved| resolved.account.user_id.unwrap_or_default());
        let Some(id) = account.id_to_follow(named_id) else { return Ok(Located::of(by_name?, None)) };
        let namesake = named_id.ok();
        match self.resolve(&UserSelector::Id(id), freshness).await {
            Ok(resolved) => Ok(Located::of(resolved, namesake)),
            Err(problem) => Err(report::user_lost(username, id, namesake, problem)),
        }
    }

    pub async fn resolve(&self, selector: &UserSelector, freshness: Freshness) -> Result<Resolved, Problem> {
        let lookup = Lookup {
            from: &self.policy.name,
            connection: &self.rules.connection,
            selector,
            freshness,
            interval: self.rules.interval,
            is_routine: freshness.urgency == Urgency::DriftCheck,
            is_requested: false,
        };
        let resolved = lookup.resolve(self.context).await;
        // A policy has neither of the fields that the advice names.
        resolved.map_err(|problem| Problem {
            message: problem.message.replace("username or userID", "usernames"),
            ..problem
        })
    }

    pub async fn keys(&self, located: &Located, kind: KeyCollection) -> Result<AccountKeys, Problem> {
        let keep_for = cache_lifetime(self.rules.interval);
        self.context.accounts.keys(located.open.clone(), &located.account, kind, keep_for).await
    }

    pub fn no_claims(&self, username: &str, located: &Located) -> Claims {
        Claims::new(&self.policy.name.namespace, username, &located.account, located.user.role == Role::Privileged)
    }

    /// Whether the connection has been edited since the pass began, which may have changed its deny list or grants.
    pub fn is_connection_edited(&self) -> bool {
        match (self.context.cluster.cache().connection(&self.policy.connection()), &self.connection) {
            (Some(present), Some(earlier)) => present.meta.asks_more_than(&earlier.meta),
            (present, earlier) => present.is_some() != earlier.is_some(),
        }
    }
}

impl Located {
    fn of(resolved: Resolved, namesake: Option<i64>) -> Self {
        let Resolved { open, account, user } = resolved;
        let user = user.as_ref().map(found_user).unwrap_or_default();
        Self { open, account, user: FoundUser { namesake, ..user } }
    }
}

pub fn found_user(user: &User) -> FoundUser {
    let role = match user {
        _ if user.is_privileged() => Role::Privileged,
        User { is_bot: true, .. } => Role::Bot,
        User { shows_role: true, .. } => Role::Person,
        _ => Role::Unknown,
    };
    FoundUser {
        id: user.id,
        username: user.username.to_ascii_lowercase(),
        created_at: user.created_at,
        role,
        namesake: None,
    }
}
