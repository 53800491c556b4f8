//! How the parts of a planner return early, so that `?` reads as "once this is done".

use crate::api::Problem;

/// A step to take first, or the reason why planning cannot go on. Each planner has its own kind of step.
pub(super) enum Stop<S> {
    Step(Box<S>),
    Problem(Problem),
}

impl<S> From<Problem> for Stop<S> {
    fn from(problem: Problem) -> Self {
        Self::Problem(problem)
    }
}
