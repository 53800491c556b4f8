//! What the reply to a rotation means for our Secret.

use std::time::Duration;

use jiff::Timestamp;

use super::state::{Issue, Setback, TokenState};
use super::{Method, Order, StoredToken};
use crate::api::time::{after, backoff, whole_seconds};
use crate::api::{Failure, IssuedToken};

const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const MAX_STRAYS: usize = 16;

#[derive(Clone, Debug)]
pub enum Reply {
    Issued(IssuedToken),
    /// With GitLab's words.
    Failed(Failure, String),
}

/// What to store, given what the Secret holds by now. `None` if there is nothing to store.
pub fn settle(order: &Order, reply: &Reply, found: Option<&StoredToken>, now: Timestamp) -> Option<StoredToken> {
    let still_claimed = found.filter(|found| found.state.claim == order.claimed.state.claim);
    match reply {
        Reply::Issued(issued) if found.is_some_and(|found| found.token == issued.token) => None,
        // Whoever ended our claim revokes this token by its name.
        Reply::Issued(_) if order.method != Method::Rotate && still_claimed.is_none() => None,
        // A person has given a new token meanwhile, so ours is only to be revoked.
        Reply::Issued(issued) if found.is_some_and(|found| found.state.lineage != order.claimed.state.lineage) => {
            let mut stored = found.filter(|found| !found.previous.contains(&issued.token))?.clone();
            stored.previous.push(issued.token.clone());
            Some(stored)
        }
        Reply::Issued(issued) => Some(successor(order, issued, now)),
        Reply::Failed(failure, words) => {
            let stored = still_claimed?.edited(|state| match &mut state.claim {
                Some(claim) if failure.is_uncertain() => claim.unanswered = true,
                claim => *claim = None,
            });
            let message = format!("Could not rotate the token: {words}. {}", advice(*failure, order.method));
            Some(with_setback(stored, message, &order.occasion, now))
        }
    }
}

pub fn successor(order: &Order, issued: &IssuedToken, now: Timestamp) -> StoredToken {
    let issue = Issue { at: whole_seconds(now), expires_at: issued.expires_at, request: order.request.clone() };
    let mut stored =
        order.claimed.edited(|state| (state.issue, state.claim, state.setback) = (Some(issue), None, None));
    let old = std::mem::replace(&mut stored.token, issued.token.clone());
    stored.previous.extend((order.method != Method::Rotate).then_some(old));
    stored
}

fn advice(failure: Failure, method: Method) -> &'static str {
    match (failure, method) {
        (Failure::Rejected, _) => {
            "Check that tokenRotation.duration is within the instance's limit, which is 365d at most, and that the \
             instance accepts this kind of token."
        }
        (Failure::Forbidden, Method::Rotate) => "The token needs the api scope, or permission to rotate itself.",
        (Failure::Forbidden, Method::Create(_)) => "Check that the administrator may make personal access tokens.",
        _ => "It will be tried again. Rotation needs GitLab 16.10 or later, and an access token that is not for OAuth.",
    }
}

pub(super) fn with_setback(stored: StoredToken, message: String, occasion: &str, now: Timestamp) -> StoredToken {
    let count = stored.state.setback.as_ref().map_or(0, |setback| setback.count.saturating_add(1));
    let retry_at = after(now, backoff(FIRST_PAUSE, LONGEST_PAUSE, count, 0.0));
    stored.edited(|state| state.setback = Some(Setback { message, count, retry_at, occasion: occasion.into() }))
}

/// Ends a claim whose process has not come back to it.
pub(super) fn ended(state: &mut TokenState) {
    state.strays.extend(state.claim.take().filter(|claim| claim.method != Method::Rotate));
    state.strays.drain(..state.strays.len().saturating_sub(MAX_STRAYS));
}
