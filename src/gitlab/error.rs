//! A failed request to GitLab, and its words for a resource's owner.

use std::sync::Arc;
use std::time::Duration;

use super::advice::GATEWAY;
use crate::api::{Failure, Problem, Reason};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{words}")]
pub struct Error {
    pub failure: Failure,
    /// What happened. It holds nothing that changes from one retry to the next.
    pub words: String,
    /// The fix, where more is known than `failure` says. It comes before any advice of a caller's own.
    pub advice: Option<&'static str>,
    /// Where to put another token, if this one was refused.
    pub token_source: Option<Arc<str>>,
    pub retry_after: Option<Duration>,
    /// The HTTP status of the reply, if one came.
    pub status: Option<u16>,
}

impl Error {
    pub fn new(failure: Failure, words: impl Into<String>) -> Self {
        Self { failure, words: words.into(), advice: None, token_source: None, retry_after: None, status: None }
    }

    /// For a reply that GitLab did not write. A gateway can replace the reply to a write that was carried out.
    pub(super) fn not_gitlab(what: &str) -> Self {
        Self { advice: Some(GATEWAY), ..Self::new(Failure::NoAnswer, format!("the reply is not GitLab's: {what}")) }
    }

    /// Whether a fine-grained token lacks a permission. A blocked owner or wrong scopes are refused in other words.
    pub fn is_scope_refusal(&self) -> bool {
        self.failure == Failure::Forbidden && (self.words.contains("Access denied") || self.words.contains("granular"))
    }

    /// GitLab knows the token, and says that it is revoked or has expired. A replica that lags cannot say that of a
    /// new token.
    pub fn says_token_has_ended(&self) -> bool {
        self.failure == Failure::Unauthorized && self.words.contains("invalid_token")
    }

    /// GitLab does not know the token, which may only be too new for the replica that was asked.
    pub fn says_token_is_unknown(&self) -> bool {
        self.failure == Failure::Unauthorized && !self.says_token_has_ended()
    }

    /// The error for a resource's owner. `attempt` completes "Could not".
    pub fn problem(&self, attempt: &str) -> Problem {
        let (reason, advice) = match self.failure {
            Failure::Paced | Failure::RateLimited => (Reason::RateLimited, "The work goes on when the limit allows."),
            Failure::Crashed => {
                (Reason::GitLabUnavailable, "If this lasts, have an administrator look in GitLab's logs.")
            }
            Failure::Unavailable | Failure::NoAnswer | Failure::Blocked | Failure::KeyNotFound => {
                (Reason::GitLabUnavailable, "If this lasts, check the URL, the CA and the way to GitLab.")
            }
            Failure::Unauthorized => (Reason::Unauthorized, "Supply a valid token."),
            Failure::Forbidden => (
                Reason::Forbidden,
                "The token's owner may not do this. For another user's keys, use an administrator's token, with \
                 the admin_mode scope if Admin Mode is on.",
            ),
            Failure::UserNotFound => (Reason::UserNotFound, "Correct username or userID."),
            Failure::Taken => (
                Reason::KeyTaken,
                "Another account or a deploy key holds this key; remove it there, or use another key.",
            ),
            Failure::TakenOrUnreadable => (
                Reason::Rejected,
                "Either GitLab cannot read this key, or another account holds it; its reply is the same for both.",
            ),
            Failure::NothingCreated => {
                (Reason::Rejected, "One of its subkeys probably belongs to another key on the instance.")
            }
            Failure::Rejected => (Reason::Rejected, "Change the key or the spec to meet the instance's rules."),
        };
        let mut advice = match (self.failure, &self.token_source, self.advice) {
            (Failure::Unauthorized, Some(source), None) => format!("Supply a valid token in {source}."),
            (Failure::Unauthorized, Some(source), Some(known)) => format!("{known} It goes in {source}."),
            _ => self.advice.unwrap_or(advice).into(),
        };
        // GitLab answers a request without a token as it answers one with a token that it does not know.
        if self.says_token_is_unknown() && self.advice.is_none() {
            advice.push_str(" If the token is valid, check that no proxy drops the Authorization header.");
        }
        let mut problem = Problem::new(reason, format!("Could not {attempt}: {}. {advice}", self.words));
        if self.failure == Failure::NothingCreated {
            problem.stalled = false;
        }
        problem.retry_after = self.retry_after;
        problem
    }
}
