//! What a resource's owner is told: the reasons of conditions, problems and events.

use std::{fmt, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) const MAX_MESSAGE: usize = 2048;

/// The reason of a condition. `docs/troubleshooting.md` gives the fix for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Reason {
    /// GitLab holds what the resource declares.
    Synced,
    /// The resource was suspended before its first pass.
    Suspended,
    /// The operator is waiting for something that needs no person.
    Progressing,
    /// The spec contradicts itself or cannot be read.
    InvalidSpec,
    /// The key material cannot be used.
    InvalidKey,
    /// The declared key has expired.
    Expired,
    /// A Secret or ConfigMap, or the entry in it, is missing.
    SourceNotFound,
    /// The connection is missing or cannot be used.
    ConnectionNotReady,
    /// The connection points outside `--allowed-urls`.
    URLNotAllowed,
    /// No grant covers this namespace and account.
    NotGranted,
    /// GitLab does not accept the token.
    Unauthorized,
    /// The token may not do this.
    Forbidden,
    /// GitLab has no such user.
    UserNotFound,
    /// The name or the token now means another user.
    UserChanged,
    /// Another account or a deploy key holds the key.
    KeyTaken,
    /// Another resource manages the key.
    Conflict,
    /// The Secret for a generated key belongs to something else.
    SecretConflict,
    /// GitLab refused the key.
    Rejected,
    /// The key was changed or removed in GitLab and is not being repaired.
    Drifted,
    /// A rate limit holds the work back.
    RateLimited,
    /// GitLab gave no usable reply.
    GitLabUnavailable,
    /// Kubernetes refused or failed a request.
    KubernetesError,
    /// A key that should be gone is still in GitLab.
    DeleteFailed,
    /// More keys are due for removal than a policy's `maxRemovals` allows.
    TooManyRemovals,
    /// The connection lists the key in `deniedFingerprints`.
    KeyDenied,
}

impl Reason {
    /// Whether waiting can help. If not, only a person can, and the resource is `Stalled`.
    pub(crate) fn retry_can_help(self) -> bool {
        self.is_transient() || matches!(self, Self::Progressing | Self::SourceNotFound | Self::ConnectionNotReady)
    }

    /// Whether the failure says nothing about the key itself.
    pub(crate) fn is_transient(self) -> bool {
        matches!(self, Self::RateLimited | Self::GitLabUnavailable | Self::KubernetesError)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

/// What stands between a resource and `Ready`, in words for its owner.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem {
    pub reason: Reason,
    pub message: String,
    /// Only a person can help.
    pub stalled: bool,
    /// When to try again, if that is known.
    pub retry_after: Option<Duration>,
    /// A read has contradicted a recent write of ours, and will be repeated.
    pub is_unsettled: bool,
}

impl Problem {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self {
            reason,
            message: message.into(),
            stalled: !reason.retry_can_help(),
            retry_after: None,
            is_unsettled: false,
        }
    }

    /// Whether it says nothing about the key itself.
    pub fn is_transient(&self) -> bool {
        self.reason.is_transient() || self.is_unsettled
    }

    pub fn retrying_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..self }
    }
}

/// Something to tell a resource's owner, as a Kubernetes event and in the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Event {
    pub is_warning: bool,
    pub reason: String,
    pub note: String,
}

impl Event {
    pub fn normal(reason: &str, note: String) -> Self {
        Self { is_warning: false, reason: reason.into(), note }
    }

    pub fn warning(reason: &str, note: String) -> Self {
        Self { is_warning: true, ..Self::normal(reason, note) }
    }
}

impl From<&Problem> for Event {
    fn from(problem: &Problem) -> Self {
        Self::warning(&problem.reason.to_string(), problem.message.clone())
    }
}
