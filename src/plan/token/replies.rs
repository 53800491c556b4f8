//! What the reply to a rotation means for our Secret.

use jiff::Timestamp;

use super::state::{Displaced, Issue};
use super::{Method, Order, StoredToken};
use crate::api::time::whole_seconds;
use crate::api::{Failure, IssuedToken};

#[derive(Clone, Debug)]
pub enum Reply {
    Issued(IssuedToken),
    /// The rotation failed, with this message from GitLab, and the fix if the reply shows its cause.
    Failed(Failure, String, Option<&'static str>),
}

/// What to store, given what the Secret holds by now. `None` if there is nothing to store.
pub fn settle(order: &Order, reply: &Reply, found: Option<&StoredToken>, now: Timestamp) -> Option<StoredToken> {
    let name = |stored: &StoredToken| stored.state.claim.as_ref().map(|claim| claim.name.clone());
    let still_claimed = found.filter(|found| name(found) == name(&order.claimed));
    match (reply, order.method) {
        (Reply::Issued(issued), _) if found.is_some_and(|found| holds(found, issued)) => None,
        // If our claim has been ended, whoever did that revokes this token by its name.
        (Reply::Issued(issued), Method::Create(_)) => Some(with_second_token(still_claimed?, order, issued, now)),
        (Reply::Issued(issued), Method::Rotate) => match found {
            Some(found) if found.state.lineage != order.claimed.state.lineage => {
                Some(with_token_to_revoke(found, order, issued, now))
            }
            // An earlier attempt to store the token has worked, and another process has rotated it since.
            Some(found) if still_claimed.is_none() && has_later_token(found, issued) => None,
            _ => Some(rotated(still_claimed.unwrap_or(&order.claimed), order, issued, now)),
        },
        (Reply::Failed(failure, words, fix), method) => {
            let fix = fix.unwrap_or(advice(*failure, method));
            Some(with_setback(still_claimed?, order, *failure, words, fix, now))
        }
    }
}

/// A person has given a new token while the rotation was under way, so the one that it has made is only to be revoked.
fn with_token_to_revoke(found: &StoredToken, order: &Order, issued: &IssuedToken, now: Timestamp) -> StoredToken {
    let mut stored = found.clone();
    // The Secret may already have an entry that says that this token is lost.
    let since = order.claimed.state.claim.as_ref().map(|claim| claim.since);
    let is_this = |lost: &Displaced| lost.is_lost_successor() && Some(lost.since) == since;
    if let Some(index) = stored.state.displaced.iter().position(is_this) {
        stored.state.displaced.remove(index);
    }
    let displaced = issue(order, issued, now).displaced(issued.token.digest(), now);
    stored.revoke_later(&issued.token, displaced);
    stored.state.note_ended(&order.claimed.token, now);
    stored
}

/// The rotation has failed. Its claim stays only if GitLab may yet carry it out.
fn with_setback(
    claimed: &StoredToken,
    order: &Order,
    failure: Failure,
    words: &str,
    fix: &str,
    now: Timestamp,
) -> StoredToken {
    claimed.edited(|state| {
        if !failure.is_uncertain() {
            state.claim = None;
        } else if let Some(claim) = &mut state.claim {
            claim.unanswered = true;
        }
        // The replica that accepted the token was trailing. A second attempt could end its live successor.
        if words.contains("already revoked") {
            state.note_ended(&order.claimed.token, now);
        }
        let message = format!("Could not rotate the token: {words}. {fix}");
        state.note_setback(message, &order.occasion, now);
    })
}

fn holds(stored: &StoredToken, issued: &IssuedToken) -> bool {
    let token = &issued.token;
    stored.token == *token || stored.next.as_ref() == Some(token) || stored.previous.contains(token)
}

/// Ids only grow, so a higher one is that of a later token.
fn has_later_token(stored: &StoredToken, issued: &IssuedToken) -> bool {
    let stored_id = stored.state.issue.as_ref().and_then(|issue| issue.id);
    stored_id.zip(issued.id).is_some_and(|(stored, issued)| stored > issued)
}

/// The Secret once GitLab's own rotation has ended the old token.
pub fn successor(order: &Order, issued: &IssuedToken, now: Timestamp) -> StoredToken {
    rotated(&order.claimed, order, issued, now)
}

fn rotated(claimed: &StoredToken, order: &Order, issued: &IssuedToken, now: Timestamp) -> StoredToken {
    let mut stored = claimed.edited(|state| {
        state.issue = Some(issue(order, issued, now));
        state.claim = None;
        state.setback = None;
        state.note_ended(&order.claimed.token, now);
    });
    stored.token = issued.token.clone();
    stored
}

/// The first token stays in use, and the claim stays, until GitLab accepts the second.
fn with_second_token(claimed: &StoredToken, order: &Order, issued: &IssuedToken, now: Timestamp) -> StoredToken {
    if !issued.is_active {
        let message = format!(
            "Could not rotate the token: GitLab made one that expires at {}, which it takes to have come already. \
             Check the operator's clock and GitLab's.",
            issued.expires_at
        );
        return claimed.edited(|state| {
            state.end_claim();
            state.note_setback(message, &order.occasion, now);
        });
    }
    let mut stored = claimed.edited(|state| state.next = Some(issue(order, issued, now)));
    stored.next = Some(issued.token.clone());
    stored
}

fn issue(order: &Order, issued: &IssuedToken, now: Timestamp) -> Issue {
    let IssuedToken { expires_at, id, user_id, .. } = *issued;
    Issue { at: whole_seconds(now), expires_at, request: order.request.clone(), id, user_id }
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
