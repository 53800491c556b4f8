//! One reconcile of a key resource of either kind: observe, plan and apply, report.

use jiff::Timestamp;

use super::access::{ClusterAccess, GitLabAccess};
use super::object::KeyObject;
use crate::api::declaration::Generation;
use crate::api::{Account, Event, Problem};
use crate::cluster::Abort;
use crate::plan::finalizers::OwnedSecrets;
use crate::plan::key::{Desired, Goal, Intent, Outcome, Progress};
use crate::plan::secret::{SecretProgress, revocation};
use crate::plan::status::requeue::Priority;
use crate::plan::status::{self, Findings, Generated};

/// One reconcile under way. Its methods are in this file and in `deletion`, `denial`, `restores`, `secrets` and `steps`.
pub struct Reconciliation<'a, C, G> {
    pub object: KeyObject<'a, C>,
    pub gitlab: G,
    pub progress: Progress,
}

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

impl<C: ClusterAccess, G: GitLabAccess> Reconciliation<'_, C, G> {
    pub async fn run(&mut self, priority: Priority) -> Result<Completed, Abort> {
        let result = self.sync_and_report(priority).await;
        let cleaned_up = self.clean_up_if_deleted().await;
        let completed = result?;
        cleaned_up?;
        Ok(completed)
    }

    async fn sync_and_report(&mut self, priority: Priority) -> Result<Completed, Abort> {
        let resource = self.object.resource;
        let mut findings = Findings::default();
        let result = match resource.meta.deleted {
            Some(_) if !self.object.has_finalizer() => return Ok(Completed::Skipped),
            Some(_) => self.delete().await,
            None if resource.declaration.suspend => match self.enforce_deny_list(&mut findings).await.transpose() {
                Some(result) => result,
                None => {
                    self.object.commit(status::key::suspended(resource, self.object.cluster.now())).await?;
                    return Ok(Completed::Skipped);
                }
            },
            None => self.place(&mut findings).await,
        };
        findings.user_state = self.gitlab.user().and_then(|user| user.state.clone());
        findings.outcome = match result {
            Ok(_) if resource.meta.deleted.is_some() && !self.object.has_finalizer() => return Ok(Completed::Deleted),
            Ok(outcome) => outcome,
            Err(Abort::Failed(problem)) => problem.into(),
            Err(Abort::Stale) => return Err(Abort::Stale),
        };
        findings.address_warning = self.check_addresses(&findings).await;
        self.report(findings, priority).await
    }

    async fn place(&mut self, findings: &mut Findings) -> Result<Outcome, Abort> {
        let resource = self.object.resource;
        // `kubectl replace` drops the finalizer, and it must not stay off while GitLab is slow to answer.
        // If this fails, storing the status tries again and reports it.
        if let Err(Abort::Stale) = self.object.sync_finalizer(&self.progress.ledger, OwnedSecrets::NotChecked).await {
            return Err(Abort::Stale);
        }
        // A denied key goes before anything is read that could fail or hang. If it stays, the steps below report that.
        self.remove_denied_keys().await?;
        let outcome = match (resource.check_spec(), resource.declaration.generation()) {
            (Err(problem), _) => {
                let unrevoked = self.revoke_without_secrets(None, None).await?;
                self.hold(unrevoked.unwrap_or(problem)).await?
            }
            (Ok(()), Some(generation)) => self.place_generated(findings, generation).await?,
            (Ok(()), None) => self.place_supplied(findings).await?,
        };
        match &findings.account {
            Some(account) => self.end_revived_keys(account, outcome).await,
            None => Ok(outcome),
        }
    }

    /// Reports `problem`, after putting back whatever an unfinished replacement has taken away.
    async fn hold(&mut self, problem: Problem) -> Result<Outcome, Abort> {
        self.sync_key(&Intent::of(self.object.resource, Goal::Hold(problem))).await
    }

    /// Carries out a revocation, whatever is wrong with the spec or the Secrets. Returns why a key is still live.
    async fn revoke_without_secrets(
        &mut self,
        account: Option<&Account>,
        declared: Option<&str>,
    ) -> Result<Option<Problem>, Abort> {
        if let Some(ledger) =
            revocation::begin_without_secrets(self.object.resource, &self.progress.ledger, account, declared)
        {
            self.object.save(&ledger).await?;
            self.progress.saved(ledger);
        }
        Ok(self.sync_key(&Intent::of(self.object.resource, Goal::Revoke)).await?.problem)
    }

    async fn place_supplied(&mut self, findings: &mut Findings) -> Result<Outcome, Abort> {
        let resource = self.object.resource;
        let key = self.object.cluster.declared_key().await;
        let declared = key.as_ref().ok().map(|key| &*key.fingerprint);
        let unrevoked = self.revoke_without_secrets(None, declared).await?;
        revocation::decline(resource, &mut self.progress);
        let key = match key {
            Ok(key) => key,
            Err(problem) => return self.hold(problem).await,
        };
        findings.key = Some(key.clone());
        let account = match self.gitlab.desired_account().await {
            Ok(account) => account,
            Err(problem) => return self.hold(problem).await,
        };
        findings.account = Some(account.clone());
        self.progress.observed.skew = self.gitlab.skew();
        // The turn lasts until our claim is stored, so that a second resource with this key sees the claim.
        self.object.cluster.take_turn(&account, &key.fingerprint).await;
        let desired = Desired::new(&resource.id.name.name, &resource.declaration, key, account);
        let outcome = self.sync_key(&Intent::of(resource, Goal::Place(Box::new(desired)))).await?;
        if outcome.placed.is_some() {
            self.clean_up().await?;
            findings.generated = Some(Generated::default());
        }
        Ok(Outcome { problem: unrevoked.or(outcome.problem), ..outcome })
    }

    async fn place_generated(&mut self, findings: &mut Findings, generation: &Generation) -> Result<Outcome, Abort> {
        // The turn lasts until this resource has its key in the Secret, or on record.
        self.object.cluster.take_turn_on_secret(&generation.secret_name).await;
        // The Secrets are read first, so that what is wrong with them shows even while GitLab is down.
        let mut secrets = match self.read_secrets(generation).await {
            Ok(secrets) => SecretProgress::new(self.object.resource, generation, secrets),
            Err(problem) => {
                let is_cached = self.object.cluster.marked_secrets().contains(&generation.secret_name);
                findings.is_secret_missing = problem.reason.is_transient() && !is_cached;
                let is_asked = self.object.resource.revocation_request(&self.progress.ledger).is_some();
                let account = if is_asked { self.gitlab.desired_account().await.ok() } else { None };
                let unrevoked = self.revoke_without_secrets(account.as_ref(), None).await?;
                return self.hold(unrevoked.unwrap_or(problem)).await;
            }
        };
        let account = self.gitlab.desired_account().await;
        findings.account = account.as_ref().ok().cloned();
        self.progress.observed.skew = self.gitlab.skew();
        secrets.skew = self.gitlab.skew();
        secrets.host_keys = self.object.cluster.host_keys();
        let connection = &self.object.resource.declaration.connection;
        secrets.denied = self.progress.observed.denied.list(connection).cloned().unwrap_or_default();
        secrets.rivals = self.object.cluster.secret_rivals(&generation.secret_name);
        secrets.profile = self.gitlab.user().map(|user| user.profile.clone()).unwrap_or_default();
        let outcome = self.sync_generated_key(&mut secrets, account.as_ref()).await;
        secrets.describe(findings, &mut self.progress);
        match (account, outcome) {
            (Err(problem), Ok(_)) => self.hold(problem).await,
            (_, outcome) => outcome,
        }
    }

    async fn check_addresses(&mut self, findings: &Findings) -> Option<Event> {
        let account = findings.account.as_ref()?;
        let on_key = status::key::addresses_to_check(
            self.object.resource,
            &findings.outcome,
            account,
            &self.gitlab.user()?.profile.email,
        )?;
        status::key::warn_of_unverified_addresses(&on_key, &self.gitlab.verified_addresses(account).await?, account)
    }

    async fn report(&mut self, findings: Findings, priority: Priority) -> Result<Completed, Abort> {
        let resource = self.object.resource;
        let now = self.object.cluster.now();
        let report = status::key::report(&status::key::Facts {
            resource,
            progress: &self.progress,
            findings: &findings,
            priority,
            now,
        });
        if let Err(abort) = self.object.commit(report.status).await {
            if let Abort::Failed(problem) = &abort
                && let Some(status) =
                    status::key::after_failed_report(resource, self.object.stored_status(), problem, now)
            {
                self.object.write_status(status).await?;
            }
            return Err(abort);
        }
        self.progress.events.extend(report.events);
        Ok(Completed::Reported(Box::new(Reported { outcome: findings.outcome, problem: report.problem, at: now })))
    }
}
