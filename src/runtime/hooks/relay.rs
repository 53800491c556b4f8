//! Passes hints from a standby to the leader, in an annotation of their connection.

use std::time::Duration;

use jiff::Timestamp;

use super::Inbox;
use crate::api::hint::RelayedHint;
use crate::api::names::RELAYED_HOOKS_ANNOTATION;
use crate::api::view::Name;
use crate::cluster::{Abort, Cluster, ObjectKind, ObjectRef};
use crate::plan::hints::{MAX_RELAYED, relayed};

/// Between two writes to a connection, which also merges a flood.
const PAUSE: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

/// Never returns.
pub async fn run(cluster: &Cluster, inbox: &Inbox) {
    loop {
        tokio::time::sleep(PAUSE).await;
        pass_on(cluster, inbox).await;
    }
}

/// What does not fit, or cannot be written, goes back into the inbox.
pub async fn pass_on(cluster: &Cluster, inbox: &Inbox) {
    let at = Timestamp::now();
    let entries =
        inbox.take_unread().into_iter().map(|((name, username), hint)| (name, RelayedHint { at, username, hint }));
    for of_connection in entries.collect::<Vec<_>>().chunk_by(|(one, _), (other, _)| one == other) {
        let name = &of_connection[0].0;
        let batch: Vec<RelayedHint> = of_connection.iter().take(MAX_RELAYED).map(|(_, entry)| entry.clone()).collect();
        let written = match write(cluster, name, &batch).await {
            Ok(()) => batch.len(),
            Err(Abort::Stale) => 0,
            Err(Abort::Failed(problem)) => {
                tracing::warn!(connection = %name, "could not pass hooks to the leader: {}", problem.message);
                tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                0
            }
        };
        of_connection[written..]
            .iter()
            .for_each(|(_, entry)| _ = inbox.put(name, entry.username.clone(), entry.hint.clone()));
    }
}

async fn write(cluster: &Cluster, name: &Name, new: &[RelayedHint]) -> Result<(), Abort> {
    let Some(connection) = cluster.cache().connection(name).cloned() else { return Ok(()) };
    let text = serde_json::to_string(&relayed(&connection.relayed_hints, new, Timestamp::now())).unwrap_or_default();
    let object = ObjectRef { kind: ObjectKind::of_connection(name), name, meta: &connection.meta };
    cluster.annotate(object, RELAYED_HOOKS_ANNOTATION, &text).await
}
