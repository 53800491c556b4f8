//! What our Secret stores about its token. Every decision rests on this, and on nothing that a crash would lose.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::api::Token;
use crate::api::time::{after, before, until};
use crate::api::view::Rotation;

/// A rotation that has not been sent by then is given up, so that its claim can be known to have ended.
pub(super) const SEND_WITHIN: Duration = Duration::from_secs(10);
/// That, and the minute after which GitLab ends any request.
pub(super) const SETTLE: Duration = Duration::from_secs(75);
/// By then a reply has as a rule been stored.
const REPLY_WITHIN: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, PartialEq)]
pub struct StoredToken {
    pub token: Token,
    /// Earlier tokens that still have to be revoked.
    pub previous: Vec<Token>,
    pub state: TokenState,
}

/// Stored as JSON in an annotation of the Secret.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TokenState {
    /// The digest of the token that this one descends from. It names the account while its owner cannot be read.
    pub lineage: String,
    /// The digest of the last value of `tokenSecretRef` that was taken up.
    pub source: String,
    /// Absent while the token is the one that a person gave.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issue: Option<Issue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim: Option<Claim>,
    /// Claims that may have made an administrator's token which nobody has.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub strays: Vec<Claim>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub setback: Option<Setback>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Issue {
    pub at: Timestamp,
    pub expires_at: Timestamp,
    /// The request for rotation that the token answers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<String>,
}

/// One process is rotating the token, or was.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    /// Unique, and also the name of a token that it makes.
    pub name: String,
    pub since: Timestamp,
    pub method: Method,
    /// It was sent, and no reply came.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unanswered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Method {
    /// GitLab's own rotation.
    Rotate,
    /// An administrator makes a second token for this user id, and revokes the first once the second is stored.
    Create(i64),
}

/// A rotation that failed. Our own writes to the Secret wake the connection, so the pause has to be stored too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Setback {
    pub message: String,
    pub count: u32,
    pub retry_at: Timestamp,
    /// Stands for the spec and the requests at the time. A change of them ends the pause.
    pub occasion: String,
}

impl Claim {
    /// Until when its process may be about to store a reply.
    pub fn awaited_until(&self) -> Timestamp {
        if self.unanswered { self.since } else { after(self.since, REPLY_WITHIN) }
    }

    /// Until when no other rotation may begin. A second token does no harm, so only GitLab's own has to settle.
    pub(super) fn holds_until(&self) -> Timestamp {
        if self.method == Method::Rotate { after(self.since, SETTLE) } else { self.awaited_until() }
    }
}

impl StoredToken {
    /// A token that a person gave.
    pub fn given(token: Token) -> Self {
        let state = TokenState { lineage: token.digest(), source: token.digest(), ..TokenState::default() };
        Self { token, previous: Vec::new(), state }
    }

    pub(super) fn edited(&self, edit: impl FnOnce(&mut TokenState)) -> Self {
        let mut stored = self.clone();
        edit(&mut stored.state);
        stored
    }

    /// `None` for a token that a person gave, which is due at once. `reported` is the expiry that GitLab gives.
    pub(super) fn renewal_time(&self, rotation: &Rotation, reported: Option<Timestamp>) -> Option<Timestamp> {
        let Issue { at, expires_at, .. } = *self.state.issue.as_ref()?;
        let planned = before(reported.unwrap_or(expires_at), rotation.renew_before);
        // Rounding, or an instance's limit, can make a token due from its first moment, and each rotation sends a mail.
        let rest = (rotation.duration - rotation.renew_before).min(until(at, expires_at) / 2);
        Some(if reported.is_none_or(|reported| reported == expires_at) {
            planned.max(after(at, rest))
        } else {
            planned
        })
    }
}
