//! The pass over a key resource that is being deleted.

use super::apply::{Progress, World};
use super::cluster::Abort;
use super::events::Notice;
use super::key_pass::Pass;
use super::report::Findings;
use super::vault::{self, Vault};
use crate::api::{DeletionPolicy, KeyRecord, Problem};
use crate::plan::{Goal, Look, Outcome};

pub async fn release(pass: &mut Pass<'_>, progress: &mut Progress) -> Result<Outcome, Abort> {
    let policy = pass.resource.declaration.deletion;
    let (mut via, mut current) = (None, pass.status.fingerprint.clone().filter(|_| pass.status.key_id.is_some()));
    if policy != DeletionPolicy::Orphan {
        // Status may not have caught up with a rotation.
        let (issued, generated) = generated_keys(pass).await?;
        current = issued.or(current);
        if progress.ledger.keys.is_empty() && !pass.status.keys_complete {
            match Box::pin(recover_records(pass, &generated)).await {
                Ok(records) => progress.ledger.keys = records,
                Err(problem) if problem.reason.is_passing() && !problem.stalled => return Ok(problem.into()),
                Err(problem) => {
                    let note = format!(
                        "If this resource had a key in GitLab before a restore, it is still there. {}",
                        problem.message
                    );
                    pass.notices.push(Notice::warning("KeyOrphaned", note));
                }
            }
        }
        via = pass.own_account().await.map(Box::new);
    }
    let outcome = progress.pursue(pass, &pass.wish(Goal::Release { policy, via, current })).await?;
    if progress.ledger.keys.is_empty() {
        match policy {
            DeletionPolicy::Orphan => vault::orphan_all(pass).await?,
            _ => vault::discard_all(pass).await?,
        }
        pass.set_finalizer(false).await?;
    }
    Ok(outcome)
}

/// The fingerprint of the key in the Secret, and all the fingerprints that the Secrets know of.
async fn generated_keys(pass: &Pass<'_>) -> Result<(Option<String>, Vec<String>), Abort> {
    let Some(generation) = pass.resource.declaration.generation().filter(|_| pass.check_spec().is_ok()) else {
        return Ok(Default::default());
    };
    let Vault { current, next, .. } = match Box::pin(Vault::open(pass, generation)).await {
        // The Secret is someone else's, or on its way out.
        Err(Abort::Failed(problem)) if !problem.reason.is_passing() => return Ok(Default::default()),
        result => result?,
    };
    let retiring = current.iter().flat_map(|key| &key.state.retiring).map(|key| key.fingerprint.clone());
    let all = current.iter().chain(&next).map(|key| key.pair.public.fingerprint.clone()).chain(retiring).collect();
    Ok((current.map(|key| key.pair.public.fingerprint), all))
}

/// A resource restored from a backup has our finalizer, but no record until its first good pass.
async fn recover_records(pass: &mut Pass<'_>, generated: &[String]) -> Result<Vec<KeyRecord>, Problem> {
    let (key, account) = pass.observe(&mut Findings::default()).await?;
    let mut records = Vec::new();
    for fingerprint in key.iter().map(|key| &key.fingerprint).chain(generated) {
        if let Some(key) = pass.look(&Look::current(&account, fingerprint, None)).await? {
            records
                .push_mut(KeyRecord {
                    fingerprint: fingerprint.clone(),
                    account: account.clone(),
                    ..KeyRecord::default()
                })
                .confirm(&key);
        }
    }
    Ok(records)
}
