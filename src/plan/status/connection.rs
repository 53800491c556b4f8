//! The status and events of a connection.

use jiff::Timestamp;

use super::conditions::{conditions, is_news};
use crate::api::time::{EXPIRY_WARNING, after, whole_seconds};
use crate::api::view::Connection;
use crate::api::{Condition, ConnectionStatus, Event, MAX_MESSAGE, Problem, Reason};
use crate::keys::text::one_line;
use crate::plan::token;

/// What GitLab has said of a token that it accepts. A fine-grained token may not be able to read any of it.
#[derive(Clone, Debug, Default)]
pub struct Accepted {
    pub user_id: Option<i64>,
    pub username: Option<String>,
    pub expires_at: Option<Timestamp>,
    pub version: Option<String>,
    pub lacks_api_scope: bool,
    pub lacks_admin_mode: bool,
}

pub struct Report {
    pub status: ConnectionStatus,
    pub events: Vec<Event>,
    /// The connection works again, so its keys should not wait for their own retries.
    pub has_recovered: bool,
}

/// `None` if there is nothing to write. `renewal` is absent for a connection that does not rotate its token.
/// Each of `notices` goes into the message, and is published when it is new there.
pub fn report(
    connection: &Connection,
    probe: &Result<Accepted, Problem>,
    renewal: Option<&token::Outcome>,
    notices: &[Event],
    now: Timestamp,
) -> Option<Report> {
    let old = &connection.status;
    let generation = connection.meta.generation;
    let problem = probe.as_ref().err().map(|problem| with_whereabouts(connection, problem.clone()));
    let problem = problem.as_ref();
    let says_nothing = |problem: &Problem| {
        matches!(problem.reason, Reason::RateLimited | Reason::KubernetesError | Reason::Progressing)
            && !problem.stalled
    };
    if connection.is_ready() && old.observed_generation == Some(generation) && problem.is_some_and(says_nothing) {
        return None;
    }
    let mut status = ConnectionStatus { observed_generation: Some(generation), ..old.clone() };
    if connection.asks_for_check() {
        status.last_handled_reconcile_at = connection.meta.requests.reconcile.clone();
    }
    if let Ok(Accepted { user_id, username, expires_at, version, .. }) = probe.clone() {
        status = ConnectionStatus { user_id, username, token_expires_at: expires_at, version, ..status };
    }
    describe_renewal(&mut status, connection, renewal, problem, now);
    let warning = match renewal.and_then(|renewal| renewal.warning.clone()) {
        Some(warning) if problem.is_none() => Some(Event::warning("TokenRenewalFailed", warning)),
        _ => None,
    };
    let renewal_notices = renewal.iter().flat_map(|renewal| &renewal.notices);
    let notices: Vec<&Event> = warning.iter().chain(renewal_notices).chain(notices).collect();
    let mut sentences = vec![problem.map_or(success(connection), |problem| &problem.message)];
    sentences.extend(probe.as_ref().ok().and_then(limit_of_token));
    sentences.extend(notices.iter().map(|notice| &*notice.note));
    let message = sentences.join(" ");
    let failure = problem.map(|problem| Problem { message: message.clone(), ..problem.clone() });
    status.conditions = conditions(&old.conditions, generation, failure.as_ref().map_or(Ok(&message), Err), now);

    let mut events = Vec::new();
    if let Some(failure) = failure
        && failure.reason != Reason::Progressing
        && is_news(&old.conditions, &failure)
    {
        events.push(Event::from(&failure));
    }
    let told = Condition::find(&old.conditions, "Ready").map_or("", |ready| &ready.message);
    for notice in notices {
        if !told.contains(&one_line(&notice.note, MAX_MESSAGE)) {
            events.push(notice.clone());
        }
    }
    if problem.is_none() {
        events.extend(warn_of_expiry(&mut status, renewal, now));
    }
    if status == *old {
        return None;
    }
    let has_recovered = problem.is_none() && !connection.is_ready() && !old.conditions.is_empty();
    Some(Report { status, events, has_recovered })
}

pub fn hook_secret_missing(secret: &str, entry: &str) -> Event {
    let note = format!(
        "Hooks are refused, because the Secret {secret} is missing or has nothing in its entry {entry}. Create it, or \
         correct hookSecretRef."
    );
    Event::warning("HookSecretMissing", note)
}

fn describe_renewal(
    status: &mut ConnectionStatus,
    connection: &Connection,
    renewal: Option<&token::Outcome>,
    problem: Option<&Problem>,
    now: Timestamp,
) {
    // A renewal that is due keeps the time at which it became so, so that an alert can count from it.
    let due_since = status.token_renewal_time.filter(|time| *time <= now).unwrap_or(whole_seconds(now));
    match (connection.rotation(), renewal) {
        (Some(rotation), Some(renewal)) if renewal.problem.is_none() => {
            status.token_renewal_time = Some(renewal.renewal_time.map_or(due_since, whole_seconds));
            status.token_expires_at = renewal.expires_at.or(status.token_expires_at);
            status.token_id = renewal.token_id;
            if renewal.renewal_time.is_some() {
                status.token_secret_name = Some(rotation.secret.name.to_string());
            }
        }
        // Without a token that works, the renewal will not come, so it counts as due.
        (Some(_), _) if problem.is_some_and(|problem| problem.stalled) => {
            status.token_renewal_time = Some(due_since);
        }
        (Some(_), _) => {}
        (None, _) if problem.is_none() => {
            status.token_renewal_time = None;
            status.token_secret_name = None;
            status.token_id = None;
        }
        (None, _) => status.token_renewal_time = None,
    }
}

/// Says where the live token is. Once `tokenRotation` is removed, `tokenSecretRef` names a token that we have ended.
fn with_whereabouts(connection: &Connection, problem: Problem) -> Problem {
    match &connection.status.token_secret_name {
        Some(secret) if connection.rotation().is_none() && problem.reason == Reason::Unauthorized => {
            let message = format!(
                "{} The last rotated token is in the Secret {secret}. Point tokenSecretRef to it, or put tokenRotation back.",
                problem.message
            );
            Problem { message, ..problem }
        }
        _ => problem,
    }
}

/// For a connection that has stopped rotating, or is gone.
pub fn secret_kept(secret: &str) -> Event {
    let note = format!(
        "The Secret {secret} is kept, because it holds the live token, which this connection no longer rotates. If you \
         are renaming the connection, the new one goes on using that token. Otherwise, name the Secret in a \
         connection's tokenSecretRef, or revoke the token in GitLab once nothing uses it and delete the Secret. If it \
         has an entry previous or next, revoke those tokens too."
    );
    Event::warning("TokenSecretKept", note)
}

/// Notes the warning in `status`, so that it is given once for each expiry.
fn warn_of_expiry(status: &mut ConnectionStatus, renewal: Option<&token::Outcome>, now: Timestamp) -> Option<Event> {
    let will_renew = renewal.is_some_and(|renewal| renewal.renewal_time.is_some() || renewal.warning.is_none());
    let expiry = status.token_expires_at?;
    if will_renew || expiry > after(now, EXPIRY_WARNING) || status.warned_of_expiry == Some(expiry) {
        return None;
    }
    status.warned_of_expiry = Some(expiry);
    let fix = if renewal.is_some() { "Its rotation has failed" } else { "Replace it, or set tokenRotation" };
    Some(Event::warning("TokenExpiringSoon", format!("The token expires at {expiry}. {fix}.")))
}

/// Such a token is enough for a policy that only reports, so this is no problem and no warning.
fn limit_of_token(accepted: &Accepted) -> Option<&'static str> {
    if accepted.lacks_api_scope {
        Some("It lacks the api scope, so it can only read: no key can be added or removed with it.")
    } else if accepted.lacks_admin_mode {
        Some("Admin Mode is on and it lacks the admin_mode scope, so it cannot act as an administrator.")
    } else {
        None
    }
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
