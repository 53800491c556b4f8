//! What the planner of tokens can ask the controller to do.

use jiff::Timestamp;

use super::{Method, StoredToken};
use crate::api::{Problem, Token, TokenOrder};

#[derive(Debug)]
pub enum Step {
    /// Ask GitLab whether it accepts this token. That is harmless even if it is revoked.
    Check(Token),
    /// Find out whether the token's owner may make tokens.
    ReadPowers,
    /// Find the Secrets of other connections that hold this token.
    ReadRivals(Token),
    /// Write the Secret, unless what it says of the token has changed since it was read.
    Store(Box<StoredToken>),
    /// The same, once no write to GitLab is under way and a dry run shows that the Secret can take another token.
    Claim(Box<StoredToken>),
    /// Send the rotation, once, and store what comes of it.
    Send(Box<Order>),
    Revoke(Token),
    /// Revoke the tokens of this user id that have this name.
    Sweep {
        user_id: i64,
        name: String,
    },
    Done(Outcome),
}

#[derive(Clone, Debug)]
pub struct Order {
    /// The Secret's contents, with the claim.
    pub claimed: StoredToken,
    pub method: Method,
    pub token: TokenOrder,
    pub request: Option<String>,
    pub occasion: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    /// Why the connection has no token that is known to work.
    pub problem: Option<Problem>,
    pub expires_at: Option<Timestamp>,
    /// Absent if the rotation is due now.
    pub renewal_time: Option<Timestamp>,
    /// What has gone wrong, though the token works.
    pub warning: Option<String>,
    /// When there will be more to do.
    pub requeue_at: Option<Timestamp>,
}

pub(super) type Stop = crate::plan::stop::Stop<Step>;

impl From<Step> for Stop {
    fn from(step: Step) -> Self {
        Self::Step(Box::new(step))
    }
}

pub(super) fn store<T>(stored: StoredToken) -> Result<T, Stop> {
    Err(Step::Store(Box::new(stored)).into())
}
