//! What a `ClusterGitLabConnection` still does once it has been deleted, while its finalizer holds it.
//!
//! Deleting it is how an administrator takes the token back, so one key that is left must not keep it open
//! for everyone. It goes on checking and removing the keys that it has, and gives out no new one.

use super::Add;
use super::step::Write;
use crate::api::view::{Connection, KeyResource};
use crate::api::{KeyRecord, Problem, Reason};

/// A resource with no key there gets none, not even by adoption.
pub fn check_may_use(connection: &Connection, resource: &KeyResource) -> Result<(), Problem> {
    let is_there = |record: &KeyRecord| resource.id.name.connection(&record.account.connection_ref) == connection.name;
    if resource.meta.deleted.is_some() || resource.records().iter().any(is_there) {
        Ok(())
    } else {
        check_open(connection)
    }
}

/// Putting back the key that an unfinished replacement removed gives out nothing new.
pub fn check_may_add(connection: &Connection, add: &Add) -> Result<(), Problem> {
    if add.write == Write::Restore { Ok(()) } else { check_open(connection) }
}

fn check_open(connection: &Connection) -> Result<(), Problem> {
    if !connection.is_cluster_wide() || connection.meta.deleted.is_none() {
        return Ok(());
    }
    let message = format!(
        "ClusterGitLabConnection/{} is being deleted, and gives out no new key. Use another connection, or ask its administrator.",
        connection.name
    );
    Err(Problem { stalled: true, ..Problem::new(Reason::ConnectionNotReady, message) })
}
