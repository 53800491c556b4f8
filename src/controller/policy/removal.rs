//! Removes undeclared and denied keys, once every fact behind that decision has been read again.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use super::check::Checker;
use super::claims;
use crate::api::declaration::UserSelector;
use crate::api::view::{KeyResource, Meta};
use crate::api::{Event, Freshness, KeyKind, Problem, Reason, UndeclaredKey, Urgency};
use crate::cluster::{Abort, ObjectKind};
use crate::controller::accounts::{AccountKeys, Writes};
use crate::gitlab::Error;
use crate::keys::{RegisteredKey, RemovalMethod};
use crate::plan::key::denial;
use crate::plan::policy::{AccountSurvey, Claims, RemovalResult, Survey, finding, is_same_key, report};

/// The resources that may claim a batch of keys, as the API server has them.
pub struct LiveResources {
    resources: Vec<Arc<KeyResource>>,
    read_at: Instant,
}

pub struct Remover<'a> {
    pub checker: &'a Checker<'a>,

    pub live: &'a LiveResources,
    pub account: &'a mut AccountSurvey,
    /// An event for each key that we have removed, or could not revoke.
    pub events: Vec<Event>,
}

impl LiveResources {
    /// Fails as stale if the policy or its connection has changed.
    pub async fn read(checker: &Checker<'_>, survey: &Survey, due: &[UndeclaredKey]) -> Result<Self, Abort> {
        let Checker { context, policy, .. } = *checker;
        let read_at = Instant::now();
        // No resource can protect a denied key, and reading them all would only delay its removal.
        let resources =
            if due.iter().all(|key| key.denied) { Vec::new() } else { Self::scan(checker, survey, due).await? };
        let connection = policy.connection();
        context.cluster.refresh(ObjectKind::of_connection(&connection), &connection).await?;
        let live = context.cluster.refresh(ObjectKind::Policy, &policy.name).await?;
        if checker.is_connection_edited()
            || live.is_none_or(|live| Meta::of(&live.metadata).asks_more_than(&policy.meta))
        {
            return Err(Abort::Stale);
        }
        Ok(Self { resources, read_at })
    }

    async fn scan(
        checker: &Checker<'_>,
        survey: &Survey,
        due: &[UndeclaredKey],
    ) -> Result<Vec<Arc<KeyResource>>, Problem> {
        let context = checker.context;
        let users = due.iter().filter_map(|key| survey.accounts.get(&key.username)?.user.as_ref());
        let names = users.flat_map(|user| {
            [
                UserSelector::named(&user.username),
                UserSelector::named(user.current_name()),
                UserSelector::Id(user.user_id),
            ]
        });
        let selectors: HashSet<UserSelector> = names.chain([UserSelector::TokenOwner]).collect();
        let fingerprints: HashSet<&str> = due.iter().filter_map(|key| key.fingerprint.as_deref()).collect();
        let is_wanted = |resource: &KeyResource| {
            selectors.contains(&resource.declaration.user)
                || resource.records().iter().any(|record| fingerprints.contains(&*record.fingerprint))
        };
        let resources = claims::scan(context, is_wanted).await?;
        claims::refresh_generated_secrets(context.cluster, &resources).await?;
        Ok(resources)
    }
}

impl Remover<'_> {
    /// The keys in `due` are of one account and kind. Fails as stale if the policy or a resource has just changed.
    pub async fn remove(&mut self, due: &[UndeclaredKey]) -> Result<(), Abort> {
        let Some(UndeclaredKey { username, kind, .. }) = due.first() else { return Ok(()) };
        let checker = self.checker;
        let located = checker.locate(username, self.account, Freshness::since(Instant::now())).await?;
        if !self.account.confirm_user(checker.rules, &located.user) {
            let message = format!("The account of {username} has a new name, and is being checked again.");
            return Err(Problem::new(Reason::Progressing, message).into());
        }
        let keys = Arc::new(checker.keys(&located, kind.collection()).await?);
        let mut held = Vec::new();
        for (key, found) in due.iter().zip(find_all(&keys, due).await?) {
            match found {
                Some(found) if found.id == key.key_id => held.push((key, found)),
                found => self.account.note_removal(key, removal_result(key, found.as_deref())),
            }
        }
        let mut claims = checker.no_claims(username, &located);
        let listed: Vec<Arc<RegisteredKey>> = held.iter().map(|(_, found)| found.clone()).collect();
        claims::add_live(&mut claims, checker.context.cluster, &self.live.resources).await;
        claims::add_cached(&mut claims, checker.context.cluster, &listed).await;

        let mut sent = Vec::new();
        let mut result = Ok(());
        for (key, found) in held {
            if !self.account.confirm_removal(checker.rules, key, &found, &claims) {
                continue;
            }
            match self.send(&keys, &claims, key, &found).await {
                Ok(()) => sent.push(key.clone()),
                // One key that GitLab will not remove must not keep the others live. Only a problem that comes with a wait is
                // about GitLab as a whole.
                Err(Abort::Failed(problem)) if problem.retry_after.is_none() => result = Err(problem.into()),
                Err(abort) => {
                    result = Err(abort);
                    break;
                }
            }
        }
        self.read_back(&keys, &sent).await;
        result
    }

    async fn send(
        &mut self,
        keys: &Arc<AccountKeys>,
        claims: &Claims,
        key: &UndeclaredKey,
        held: &RegisteredKey,
    ) -> Result<(), Abort> {
        let Checker { context, policy, .. } = *self.checker;
        let fingerprint = &held.key.fingerprint;
        let _turn = context.accounts.take_turn(&keys.account, fingerprint).await;
        let mut _writing = None;
        let begin = async { _writing = Some(context.drain.begin_writing().await) };
        let is_revocation = key.denied && key.kind == KeyKind::GPG;
        let method = if is_revocation { RemovalMethod::Revoke } else { RemovalMethod::Delete };
        let writes = Writes::prepare(vec![keys.clone(); if is_revocation { 2 } else { 1 }], begin).await?;
        // Preparing may have waited for a rate limit.
        let is_outdated = {
            let cache = context.cluster.cache();
            (!key.denied && claims::has_changed_since(&cache, claims, held, self.live.read_at))
                || cache.policy(&policy.name).is_none_or(|now| now.meta.asks_more_than(&policy.meta))
        };
        if is_outdated || self.checker.is_connection_edited() {
            return Err(Abort::Stale);
        }
        log(&policy.name.to_string(), key, held);
        let removal = writes.remove_or_delete(&keys.account, held.id, fingerprint, method).await;
        let (_, used) = removal.map_err(|error| failed(keys, &error))?;
        if used != method {
            self.events.push(denial::warn_of_deletion(&keys.account, fingerprint));
        }
        Ok(())
    }

    /// GitLab answers 204 for a key that comes from LDAP, and keeps it. If we cannot tell, the next list shows it.
    async fn read_back(&mut self, keys: &AccountKeys, sent: &[UndeclaredKey]) {
        let found = find_all(keys, sent).await.unwrap_or_else(|_| vec![None; sent.len()]);
        for (key, found) in sent.iter().zip(found) {
            let removal_result = removal_result(key, found.as_deref());
            if !matches!(removal_result, RemovalResult::Kept) {
                self.events.push(report::removal(key));
            }
            self.account.note_removal(key, removal_result);
        }
    }
}

fn removal_result(key: &UndeclaredKey, found: Option<&RegisteredKey>) -> RemovalResult {
    match found {
        None => RemovalResult::Gone,
        Some(found) if found.id == key.key_id => RemovalResult::Kept,
        Some(found) => RemovalResult::Returned(finding(&key.username, key.kind.collection(), found)),
    }
}

/// Asks GitLab for each of `wanted`, which are all on this account. A list may show one under a new id.
async fn find_all(keys: &AccountKeys, wanted: &[UndeclaredKey]) -> Result<Vec<Option<Arc<RegisteredKey>>>, Problem> {
    let AccountKeys { list, routes, .. } = keys;
    let is_listed = list.refresh_for_removals(routes, Freshness::since(Instant::now()), wanted.len()).await;
    let is_listed = is_listed.map_err(|error| failed(keys, &error))?;
    let mut found = Vec::new();
    for key in wanted {
        let candidates = match &key.fingerprint {
            Some(fingerprint) if is_listed => Vec::from_iter(list.key(fingerprint)),
            None if is_listed => list.keys(),
            fingerprint => {
                let by_id =
                    list.confirm(routes, key.key_id, fingerprint.as_deref().unwrap_or_default(), Urgency::Normal);
                Vec::from_iter(by_id.await.map_err(|error| failed(keys, &error))?)
            }
        };
        found.push(
            candidates.into_iter().find(|held| is_same_key(key, &finding(&key.username, routes.collection, held))),
        );
    }
    Ok(found)
}

fn failed(keys: &AccountKeys, error: &Error) -> Problem {
    error.problem(&format!("remove an undeclared or denied key from {}", keys.account.describe()))
}

/// This is logged before the request, so that no crash can lose what is needed to put the key back.
fn log(policy: &str, key: &UndeclaredKey, held: &RegisteredKey) {
    tracing::warn!(
        resource = policy,
        username = key.username,
        key_id = key.key_id,
        fingerprint = key.fingerprint,
        title = key.title,
        denied = key.denied,
        usage_type = held.usage,
        expires_at = held.expires_at.map(|time| time.to_string()),
        public_key = held.key.text,
        "removing an undeclared key"
    );
}
