//! Something to tell a resource's owner, as a Kubernetes event and in the log.

use super::Problem;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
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
