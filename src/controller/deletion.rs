//! The pass over a key resource that is being deleted.

use super::apply::{Progress, World};
use super::cluster::Abort;
use super::key_pass::Pass;
use super::report::Findings;
use super::vault::{self, Vault};
use crate::api::{DeletionPolicy, KeyRecord};
use crate::plan::{Goal, Look, Outcome};

pub async fn release(pass: &mut Pass<'_>, progress: &mut Progress) -> Result<Outcome, Abort> {
    let policy = pass.resource.declaration.deletion;
    let (mut via, mut current) = (None, pass.status.fingerprint.clone().filter(|_| pass.status.key_id.is_some()));
    if policy != DeletionPolicy::Orphan {
        // Status may not have caught up with a rotation.
        let (issued, generated) = generated_keys(pass).await;
        current = issued.or(current);
        if progress.ledger.keys.is_empty() {
            Box::pin(recover_records(pass, progress, generated)).await;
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
async fn generated_keys(pass: &Pass<'_>) -> (Option<String>, Vec<String>) {
    let Some(generation) = pass.resource.declaration.generation().filter(|_| pass.check_spec().is_ok()) else {
        return Default::default();
    };
    let Ok(Vault { current, next, .. }) = Box::pin(Vault::open(pass, generation)).await else {
        return Default::default();
    };
    let retiring = current.iter().flat_map(|key| &key.state.retiring).map(|key| key.fingerprint.clone());
    let all = current.iter().chain(&next).map(|key| key.pair.public.fingerprint.clone()).chain(retiring).collect();
    (current.map(|key| key.pair.public.fingerprint), all)
}

/// A resource restored from a backup has our finalizer but no record until its first good pass. One that never
/// wrote looks the same and must go without credentials, so this gives up at the first obstacle.
async fn recover_records(pass: &mut Pass<'_>, progress: &mut Progress, generated: Vec<String>) {
    let Ok((key, account)) = pass.observe(&mut Findings::default()).await else { return };
    for fingerprint in key.map(|key| key.fingerprint).into_iter().chain(generated) {
        let Ok(seen) = pass.look(&Look::current(&account, &fingerprint, None)).await else { return };
        if let Some(key) = seen {
            let record = KeyRecord { fingerprint, account: account.clone(), ..KeyRecord::default() };
            progress.ledger.upsert(record, |record| record.confirm(&key));
        }
    }
}
