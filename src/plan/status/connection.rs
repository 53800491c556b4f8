//! The status and events of a connection.

use jiff::Timestamp;

use super::conditions::{conditions, is_news};
use crate::api::view::Connection;
use crate::api::{ConnectionStatus, Event, Problem, Reason};

/// What GitLab has said of a token that it accepts. A fine-grained token may not be able to read any of it.
#[derive(Clone, Debug, Default)]
pub struct Accepted {
    pub user_id: Option<i64>,
    pub username: Option<String>,
    pub expires_at: Option<Timestamp>,
    pub version: Option<String>,
}

pub struct Report {
    pub status: ConnectionStatus,
    pub event: Option<Event>,
    /// The connection works again, so its keys should not wait for their own retries.
    pub has_recovered: bool,
}

/// `None` if there is nothing to write.
pub fn report(connection: &Connection, probe: &Result<Accepted, Problem>, now: Timestamp) -> Option<Report> {
    let (old, generation, problem) = (&connection.status, connection.meta.generation, probe.as_ref().err());
    let says_nothing =
        |problem: &Problem| matches!(problem.reason, Reason::RateLimited | Reason::KubernetesError) && !problem.stalled;
    if connection.is_ready() && old.observed_generation == Some(generation) && problem.is_some_and(says_nothing) {
        return None;
    }
    let mut status = ConnectionStatus { observed_generation: Some(generation), ..old.clone() };
    if connection.asks_for_check() {
        status.last_handled_reconcile_at = connection.meta.requests.reconcile.clone();
    }
    if let Ok(Accepted { user_id, username, expires_at, version }) = probe.clone() {
        status = ConnectionStatus { user_id, username, token_expires_at: expires_at, version, ..status };
    }
    status.conditions = conditions(&old.conditions, generation, problem.map_or(Ok(success(connection)), Err), now);
    (status != *old).then(|| Report {
        status,
        event: problem.filter(|problem| is_news(&old.conditions, problem)).map(Event::from),
        has_recovered: problem.is_none() && !connection.is_ready() && !old.conditions.is_empty(),
    })
}

fn success(connection: &Connection) -> &'static str {
    match connection.meta.deleted {
        Some(_) if connection.is_cluster_wide() => {
            "GitLab accepts the token. This connection is being deleted, and gives out no new key. It will be gone \
             once no key needs it for its own removal."
        }
        Some(_) => {
            "GitLab accepts the token. This connection will be deleted once no key needs it for its own removal."
        }
        None => "GitLab accepts the token.",
    }
}
