//! How the checks of one account have gone, and which removals that allows.

use std::collections::BTreeSet;

use crate::api::view::KeyCollection;
use crate::api::{Problem, Reason};

/// How an account's latest checks and removals have gone. `failures` counts those in a row that have failed for
/// another reason than a rate limit.
#[derive(Clone, Debug, Default)]
pub(super) enum Health {
    #[default]
    Good,
    /// The last check or removal failed as a whole.
    Failed { problem: Problem, failures: u32 },
    /// GitLab failed to give the lists of these kinds. The problem stands until each of them has been read.
    ListsFailed { problem: Problem, failures: u32, kinds: BTreeSet<KeyCollection> },
}

impl Health {
    pub(super) fn problem(&self) -> Option<&Problem> {
        match self {
            Self::Good => None,
            Self::Failed { problem, .. } | Self::ListsFailed { problem, .. } => Some(problem),
        }
    }

    pub(super) fn failures(&self) -> u32 {
        match self {
            Self::Good => 0,
            Self::Failed { failures, .. } | Self::ListsFailed { failures, .. } => *failures,
        }
    }

    pub(super) fn after_failure(self, problem: Problem) -> Self {
        if problem.reason != Reason::RateLimited {
            return Self::Failed { problem, failures: self.failures().saturating_add(1) };
        }
        match self {
            // A rate limit only puts the next check off, so it must not hide that a list has failed.
            Self::ListsFailed { .. } => self,
            Self::Good | Self::Failed { .. } => Self::Failed { problem, failures: self.failures() },
        }
    }

    pub(super) fn after_failed_lists(self, failed: &BTreeSet<KeyCollection>, problem: Problem) -> Self {
        let kinds = match &self {
            Self::ListsFailed { kinds, .. } => kinds | failed,
            Self::Good | Self::Failed { .. } => failed.clone(),
        };
        match self.after_failure(problem) {
            Self::Failed { problem, failures } | Self::ListsFailed { problem, failures, .. } if !kinds.is_empty() => {
                Self::ListsFailed { problem, failures, kinds }
            }
            health => health,
        }
    }

    pub(super) fn after_lists_read(self, read: &BTreeSet<KeyCollection>) -> Self {
        match self {
            Self::ListsFailed { problem, failures, kinds } if !kinds.is_subset(read) => {
                Self::ListsFailed { problem, failures, kinds: &kinds - read }
            }
            _ => Self::Good,
        }
    }

    /// Whether the only problem is a rate limit, which has put the next check off.
    pub(super) fn is_put_off(&self) -> bool {
        self.problem().is_some_and(|problem| problem.reason == Reason::RateLimited)
    }

    /// A removal reads what it needs itself, so it waits neither for a check that the limit has put off nor for the
    /// list of the other kind.
    pub(super) fn allows_removal(&self, kind: KeyCollection) -> bool {
        match self {
            Self::Good => true,
            Self::Failed { .. } => self.is_put_off(),
            Self::ListsFailed { kinds, .. } => self.is_put_off() || !kinds.contains(&kind),
        }
    }
}
