//! Passes hints from a standby, or from a replica that is stopping, to the leader, in an annotation of their connection.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;

use super::Inbox;
use crate::api::hint::RelayedHint;
use crate::api::names::RELAYED_HOOKS_ANNOTATION;
use crate::api::view::Name;
use crate::cluster::{Abort, Cluster, ObjectKind, ObjectRef};
use crate::plan::hints::{MAX_RELAYED, relayed};

/// The pause between two writes to a connection. A flood of hooks is merged in the inbox meanwhile.
const PAUSE: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

/// Returns once the inbox is closed and empty.
pub async fn run(cluster: &Cluster, inbox: &Inbox) {
    while !inbox.is_drained() {
        tokio::time::sleep(PAUSE).await;
        pass_on(cluster, inbox).await;
    }
}

/// What does not fit, or cannot be written, goes back into the inbox.
async fn pass_on(cluster: &Cluster, inbox: &Inbox) {
    let at = Timestamp::now();
    let mut by_connection: BTreeMap<Name, Vec<RelayedHint>> = BTreeMap::new();
    for ((name, username), hint) in inbox.take_unread() {
        by_connection.entry(name).or_default().push(RelayedHint { at, username, hint });
    }
    for (name, hints) in by_connection {
        let batch = &hints[..hints.len().min(MAX_RELAYED)];
        let written = match write(cluster, &name, batch).await {
            Ok(()) => batch.len(),
            Err(Abort::Stale) => 0,
            Err(Abort::Failed(problem)) => {
                tracing::warn!(connection = %name, "could not pass hooks to the leader: {}", problem.message);
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                0
            }
        };
        for unwritten in hints.into_iter().skip(written) {
            inbox.put(&name, unwritten.username, unwritten.hint);
        }
    }
}

async fn write(cluster: &Cluster, name: &Name, new: &[RelayedHint]) -> Result<(), Abort> {
    let Some(connection) = cluster.cache().connection(name).cloned() else { return Ok(()) };
    let hints = relayed(&connection.relayed_hints, new, Timestamp::now());
    let text = serde_json::to_string(&hints).unwrap_or_default();
    let object = ObjectRef { kind: ObjectKind::of_connection(name), name, meta: &connection.meta };
    cluster.annotate(object, RELAYED_HOOKS_ANNOTATION, &text).await
}
