//! Removes one undeclared key, once every fact behind that decision has been read again.

use std::sync::Arc;
use std::time::Instant;

use super::check::Checker;
use super::claims;
use crate::api::view::Meta;
use crate::api::{Event, Problem, UndeclaredKey};
use crate::cluster::{Abort, ObjectKind};
use crate::controller::accounts::Writes;
use crate::controller::scheduling::Drain;
use crate::gitlab::{Error, Urgency};
use crate::keys::{RegisteredKey, RemovalMethod};
use crate::plan::policy::{Survey, finding, is_same_key, report};

/// Returns the event for a key that is gone through us. It is stale if the policy or a resource has just changed.
pub async fn remove(
    checker: &Checker<'_>,
    drain: &Drain,
    survey: &mut Survey,
    key: &UndeclaredKey,
) -> Result<Option<Event>, Abort> {
    let Checker { cluster, policy, .. } = *checker;
    let username = &key.username;
    let (fingerprint, kind) = (key.fingerprint.as_deref().unwrap_or_default(), key.kind.kind());
    let resolved = checker.resolve(username, survey, Some(Instant::now()), Urgency::Normal).await?;
    let failed = |error: Error| -> Problem {
        error.problem(&format!("remove an undeclared key from {}", resolved.account.describe()))
    };
    let _turn = checker.accounts.take_turn(&resolved.account, fingerprint).await;
    let keys = Arc::new(checker.keys(&resolved, kind).await?);
    let confirm = async || {
        let held = keys.list.confirm(&keys.routes, key.key_id, fingerprint, Urgency::Normal).await.map_err(failed)?;
        Ok::<_, Problem>(held.filter(|held| is_same_key(key, &finding(username, kind, held))))
    };
    let Some(held) = confirm().await? else {
        survey.account(username).forget(key);
        return Ok(None);
    };

    let (scanned_at, mut claims) = (Instant::now(), checker.no_claims(&resolved));
    let resources = claims::scan(cluster, checker.scope, |resource| claims.may_concern(resource)).await?;
    claims::add_live(&mut claims, cluster, &resources).await;
    if !claims.allows_removal_of(&held) {
        survey.account(username).edit(key, |key| key.undeclared_since = None);
        return Ok(None);
    }
    let live = cluster.refresh(ObjectKind::Policy, &policy.name).await?;
    let is_unchanged = |meta: &Meta| !meta.asks_more_than(&policy.meta);
    if !live.is_some_and(|live| is_unchanged(&Meta::of(&live.metadata))) {
        return Err(Abort::Stale);
    }

    let mut _writing = None;
    let writes = Writes::prepare(vec![keys.clone()], async { _writing = Some(drain.begin_writing().await) }).await?;
    // Preparing may have waited for a rate limit.
    let is_outdated = {
        let cache = cluster.cache();
        claims::has_changed_since(&cache, &claims, &held, scanned_at)
            || !cache.policy(&policy.name).is_some_and(|now| is_unchanged(&now.meta))
    };
    if is_outdated {
        return Err(Abort::Stale);
    }
    log(&policy.name.to_string(), key, &held);
    let removal = writes.send(&resolved.account, async |list, routes| {
        list.remove(routes, held.id, fingerprint, RemovalMethod::Delete).await
    });
    removal.await.map_err(failed)?;
    drop(writes);

    // GitLab answers 204 for a key that comes from LDAP, and keeps it. If we cannot tell, the next list shows it.
    if let Ok(Some(_)) = confirm().await {
        survey.account(username).edit(key, |key| key.kept_by_gitlab = true);
        return Ok(None);
    }
    survey.account(username).forget(key);
    Ok(Some(report::removal(key)))
}

/// Before the request, so that no crash can lose what is needed to put the key back.
fn log(policy: &str, key: &UndeclaredKey, held: &RegisteredKey) {
    tracing::warn!(
        resource = policy,
        username = key.username,
        key_id = key.key_id,
        fingerprint = key.fingerprint,
        title = key.title,
        usage_type = held.usage,
        expires_at = held.expires_at.map(|time| time.to_string()),
        public_key = held.key.text,
        "removing an undeclared key"
    );
}
