//! Finds the keys of a resource that was restored from a backup and deleted before its first reconcile.
//! It has our finalizer but no status, so nothing is on record.

use super::Progress;
use crate::api::view::KeyResource;
use crate::api::{DeletionPolicy, Event, KeyRecord, Problem};

pub fn is_needed(resource: &KeyResource) -> bool {
    resource.declaration.deletion != DeletionPolicy::Orphan
        && resource.status.ledger.keys.is_empty()
        && !resource.status.keys_complete
}

/// Puts what was found on record. Fails if the search is worth trying again; otherwise the deletion goes on.
pub fn after_search(progress: &mut Progress, found: Result<Vec<KeyRecord>, Problem>) -> Result<(), Problem> {
    match found {
        Ok(records) => progress.ledger.keys = records,
        Err(problem) if problem.reason.is_transient() && !problem.stalled => return Err(problem),
        Err(problem) => {
            let note = format!(
                "If this resource had a key in GitLab before a restore, it is still there. {}",
                problem.message
            );
            progress.events.push(Event::warning("KeyOrphaned", note));
        }
    }
    Ok(())
}
