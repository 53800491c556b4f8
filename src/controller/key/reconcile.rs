//! One reconcile of a key resource of either kind: observe, plan and apply, report.

use jiff::Timestamp;

use super::access::{ClusterAccess, GitLabAccess};
use super::deletion::delete;
use super::object::Object;
use super::secrets::{clean_up, read_secrets, sync_generated_key};
use super::steps::sync_key;
use crate::api::{Account, Problem};
use crate::cluster::Abort;
use crate::keys::PublicKey;
use crate::plan::key::{Desired, Goal, Intent, Outcome, Progress};
use crate::plan::secret::SecretProgress;
use crate::plan::status::requeue::Priority;
use crate::plan::status::{self, Findings, Generated};

pub enum Completed {
    /// The resource is suspended, or is not ours to delete.
    Skipped,
    Deleted,
    Reported(Box<Reported>),
}

pub struct Reported {
    pub outcome: Outcome,
    pub problem: Option<Problem>,
    pub at: Timestamp,
}

pub async fn reconcile(
    object: &mut Object<'_, impl ClusterAccess>,
    gitlab: &mut impl GitLabAccess,
    progress: &mut Progress,
    priority: Priority,
) -> Result<Completed, Abort> {
    let (resource, mut findings) = (object.resource, Findings::default());
    let result = match resource.meta.deleted {
        Some(_) if !object.has_finalizer() => return Ok(Completed::Skipped),
        Some(_) => Box::pin(delete(object, gitlab, progress)).await,
        None if resource.declaration.suspend => {
            object.write_status(status::key::suspended(resource, object.cluster.now())).await?;
            return Ok(Completed::Skipped);
        }
        None => Box::pin(place(object, gitlab, progress, &mut findings)).await,
    };
    findings.outcome = match result {
        Ok(_) if resource.meta.deleted.is_some() && !object.has_finalizer() => return Ok(Completed::Deleted),
        Ok(outcome) => outcome,
        Err(Abort::Failed(problem)) => problem.into(),
        Err(Abort::Stale) => return Err(Abort::Stale),
    };
    Box::pin(report(object, progress, findings, priority)).await
}

async fn place(
    object: &mut Object<'_, impl ClusterAccess>,
    gitlab: &mut impl GitLabAccess,
    progress: &mut Progress,
    findings: &mut Findings,
) -> Result<Outcome, Abort> {
    let resource = object.resource;
    let account = match observe(object, gitlab, findings).await {
        Ok(account) => account,
        Err(problem) => return Box::pin(sync_key(object, gitlab, progress, &Goal::Hold(problem).into())).await,
    };
    match (resource.declaration.generation(), findings.key.clone()) {
        (Some(generation), _) => {
            let mut secrets =
                SecretProgress::new(resource.id.kind, generation, read_secrets(object, generation).await?);
            let outcome = Box::pin(sync_generated_key(object, gitlab, progress, &mut secrets, &account)).await;
            secrets.describe(findings);
            outcome
        }
        (None, Some(key)) => place_declared(object, gitlab, progress, findings, key, account).await,
        (None, None) => Ok(Outcome::default()),
    }
}

/// Fills in `findings` as far as it gets.
async fn observe(
    object: &mut Object<'_, impl ClusterAccess>,
    gitlab: &mut impl GitLabAccess,
    findings: &mut Findings,
) -> Result<Account, Problem> {
    object.resource.check_spec()?;
    if object.resource.declaration.generation().is_none() {
        findings.key = Some(Box::pin(object.cluster.declared_key()).await?);
    }
    Ok(findings.account.insert(Box::pin(gitlab.desired_account()).await?).clone())
}

async fn place_declared(
    object: &mut Object<'_, impl ClusterAccess>,
    gitlab: &mut impl GitLabAccess,
    progress: &mut Progress,
    findings: &mut Findings,
    key: PublicKey,
    account: Account,
) -> Result<Outcome, Abort> {
    let resource = object.resource;
    // The turn lasts until our claim is stored, so that a second resource with this key sees the claim.
    object.cluster.take_turn(&account, &key.fingerprint).await;
    let desired = Desired::new(&resource.id.name.name, &resource.declaration, key, account);
    let outcome = sync_key(object, gitlab, progress, &Intent::of(resource, Goal::Place(Box::new(desired)))).await?;
    if outcome.placed.is_some() {
        Box::pin(clean_up(object)).await?;
        findings.generated = Some(Generated::default());
    }
    Ok(outcome)
}

async fn report(
    object: &mut Object<'_, impl ClusterAccess>,
    progress: &mut Progress,
    findings: Findings,
    priority: Priority,
) -> Result<Completed, Abort> {
    let (resource, now) = (object.resource, object.cluster.now());
    let report = status::key::report(&status::key::Facts { resource, progress, findings: &findings, priority, now });
    if let Err(abort) = object.commit(report.status).await {
        if let Abort::Failed(problem) = &abort
            && let Some(status) = status::key::after_failed_report(resource, object.stored_status(), problem, now)
        {
            object.write_status(status).await?;
        }
        return Err(abort);
    }
    progress.events.extend(report.events);
    Ok(Completed::Reported(Box::new(Reported { outcome: findings.outcome, problem: report.problem, at: now })))
}
