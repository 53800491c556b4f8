//! One pass over a connection: ask GitLab about the token, and report.

use std::time::{Duration, Instant};

use kube::api::{Api, DynamicObject, ListParams};
use kube::core::PartialObjectMeta;

use super::access::Found;
use super::cluster::{self, Abort};
use super::conditions::{conditions, is_news, outcome};
use super::connection::resource_of;
use super::events::Notice;
use super::queue::Class;
use super::store::Tag;
use super::{Context, End, retry};
use crate::api::view::Name;
use crate::api::{Condition, ConnectionStatus, Problem, Reason};
use crate::gitlab::Urgency;

const INTERVAL: Duration = Duration::from_secs(600);

pub async fn run(context: &Context, name: &Name) -> End {
    let Some(found) = context.store.lock().connections.get(name).cloned() else {
        return End::IDLE;
    };
    let (connection, memory) = &found;
    let (resource, old) = (resource_of(name), &connection.status);
    let mut status = ConnectionStatus { observed_generation: Some(connection.meta.generation), ..old.clone() };
    let problem = match is_in_shard(context, name).await {
        Ok(false) => return End::IDLE,
        Ok(true) => probe(context, &found, &mut status).await.err(),
        Err(problem) => Some(problem),
    };
    let failures = {
        let failures = &mut memory.probe.lock().failures;
        std::mem::replace(failures, if problem.is_some() { failures.saturating_add(1) } else { 0 })
    };
    let wait = problem.as_ref().map_or(INTERVAL, |problem| retry::after(problem, failures, INTERVAL, Class::Prompt));
    let end = End { outcome: outcome(problem.as_ref()), again: Some((wait, Class::Upkeep)) };

    let was_ready = Condition::is_true(&old.conditions, "Ready");
    let says_nothing =
        |problem: &Problem| matches!(problem.reason, Reason::RateLimited | Reason::KubernetesError) && !problem.stalled;
    if was_ready && old.observed_generation == status.observed_generation && problem.as_ref().is_some_and(says_nothing)
    {
        return end;
    }
    let success = match connection.meta.deleted {
        Some(_) => {
            "GitLab accepts the token. This connection will be deleted once no key needs it for its own removal."
        }
        None => "GitLab accepts the token.",
    };
    status.conditions =
        conditions(&old.conditions, connection.meta.generation, problem.as_ref().map_or(Ok(success), Err));
    if status == *old {
        return end;
    }
    match context.write_status(resource, (name, &connection.meta), &status).await {
        Ok(_) => {}
        Err(Abort::Stale) => return End::retry(Duration::from_millis(100)),
        Err(Abort::Failed(problem)) => {
            tracing::warn!(kind = resource.kind(), resource = %name, "{}", problem.message);
            return End::retry(retry::after(&problem, failures, INTERVAL, Class::Prompt));
        }
    }
    match &problem {
        Some(problem) if is_news(&old.conditions, problem) => {
            context.publish(resource, (name, &connection.meta), Notice::of_problem(problem)).await;
        }
        None if !was_ready && !old.conditions.is_empty() => context.wake_users(&context.store.lock(), name),
        _ => {}
    }
    end
}

/// A shard reports on the connections that its keys use, and on those that carry its labels.
async fn is_in_shard(context: &Context, name: &Name) -> Result<bool, Problem> {
    let is_used = context.store.lock().any_tagged(&Tag::Uses(name.clone()));
    let Some(selector) = context.config.label_selector.as_ref().filter(|_| !is_used) else {
        return Ok(true);
    };
    let api: Api<PartialObjectMeta<DynamicObject>> = context.cluster.api(resource_of(name), &name.namespace);
    let params = ListParams::default().labels(selector).fields(&format!("metadata.name={}", name.name));
    Ok(!cluster::read("list connections", api.list(&params)).await?.items.is_empty())
}

async fn probe(context: &Context, found: &Found, status: &mut ConnectionStatus) -> Result<(), Problem> {
    let (connection, memory) = found;
    let request = &connection.meta.requests.reconcile;
    let is_asked = request.is_some() && *request != status.last_handled_reconcile_at;
    if is_asked {
        memory.probe.lock().doubted_at = Some(Instant::now());
        status.last_handled_reconcile_at = request.clone();
    }
    let access = context.open(found).await?;
    if is_asked {
        access.session.client().pacer.resume();
    }
    let not_before = Instant::now().checked_sub(INTERVAL).max(memory.probe.lock().doubted_at);
    let owner = access.session.owner(not_before, Urgency::Normal).await;
    let owner = owner.map_err(|error| error.problem("ask GitLab who owns the token"))?;
    let facts = access.session.facts(not_before).await.map_err(|error| error.problem("ask GitLab about the token"))?;
    (status.user_id, status.username) = owner.map(|owner| (owner.id, owner.username)).unzip();
    (status.token_expires_at, status.version) = (facts.expires_at, facts.version);
    Ok(())
}
