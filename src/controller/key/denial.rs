//! What a reconcile does about denied keys before, or instead of, its other work.

use super::access::{ClusterAccess, GitLabAccess};
use super::reconcile::Reconciliation;
use crate::cluster::Abort;
use crate::keys::{PublicKey, RegisteredKey};
use crate::plan::key::{Desired, Goal, Intent, Outcome, Provenance, denial};
use crate::plan::status::Findings;

impl<C: ClusterAccess, G: GitLabAccess> Reconciliation<'_, C, G> {
    /// Returns `None` if no denied key is on record.
    pub(super) async fn remove_denied_keys(&mut self) -> Result<Option<Outcome>, Abort> {
        if self.progress.observed.denied.first_on_record(&self.progress.ledger).is_none() {
            return Ok(None);
        }
        self.sync_key(&Intent::of(self.object.resource, Goal::Revoke)).await.map(Some)
    }

    /// All that a suspended resource does. Returns `None` if it neither has nor wants a denied key.
    pub(super) async fn enforce_deny_list(&mut self, findings: &mut Findings) -> Result<Option<Outcome>, Abort> {
        let resource = self.object.resource;
        let denied = self.progress.observed.denied.clone();
        if denied.is_empty() {
            return Ok(None);
        }
        let recorded = denied.first_on_record(&self.progress.ledger);
        let verdict =
            recorded.map(|record| denial::while_suspended(&record.account.connection_ref, &record.fingerprint));
        let removal = self.remove_denied_keys().await?;
        let wanted = self.wanted_key().await;
        let Some(key) = wanted.filter(|key| denied.has_key(&resource.declaration.connection, key)) else {
            return Ok(removal.map(|outcome| Outcome { problem: outcome.problem.or(verdict), ..outcome }));
        };

        // A denied key is never placed, so this only looks for it on the account, and removes it if it is there.
        findings.key = Some(key.clone());
        let goal = match self.gitlab.desired_account().await {
            Ok(account) => {
                findings.account = Some(account.clone());
                let mut desired = Desired::new(&resource.id.name.name, &resource.declaration, key, account);
                if resource.declaration.generation().is_some() {
                    desired.provenance = Provenance::Issued;
                }
                Goal::Place(Box::new(desired))
            }
            Err(problem) => Goal::Hold(problem),
        };
        self.sync_key(&Intent::of(resource, goal)).await.map(Some)
    }

    /// The key that the spec declares, or the one that was last generated.
    async fn wanted_key(&mut self) -> Option<PublicKey> {
        let resource = self.object.resource;
        resource.check_spec().ok()?;
        if resource.declaration.generation().is_none() {
            return self.object.cluster.declared_key().await.ok();
        }
        Some(RegisteredKey::read_text(resource.id.kind.format(), resource.status.public_key.as_ref()?))
    }
}
