//! What a `ClusterGitLabConnection` still does once it has been deleted, while its finalizer holds it.
//!
//! Deleting it is how an administrator takes the token back, so one key that is left must not keep it open
//! for everyone. It goes on checking, handing over and removing the keys that it has, and gives out no new one.

use super::Add;
use super::step::Write;
use crate::api::view::Connection;
use crate::api::{Problem, Reason};

/// Putting back the key that an unfinished replacement removed gives out nothing new.
pub fn check_may_add(connection: &Connection, add: &Add) -> Result<(), Problem> {
    if add.write == Write::Restore { Ok(()) } else { check_open(connection) }
}

pub fn check_open(connection: &Connection) -> Result<(), Problem> {
    if !connection.is_cluster_wide() || connection.meta.deleted.is_none() {
        return Ok(());
    }
    let message = format!(
        "ClusterGitLabConnection/{} is being deleted, and gives out no new key. Use another connection, or ask its administrator.",
        connection.name
    );
    Err(Problem { stalled: true, ..Problem::new(Reason::ConnectionNotReady, message) })
}
