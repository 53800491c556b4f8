//! Every decision, as pure functions of gathered facts and the time. Nothing here does I/O or reads a clock.
//!
//! A planner returns one step at a time. When it lacks a fact, the step is to go and read it.

pub mod audit;
pub mod change;
pub mod clock;
pub mod finalizers;
pub mod hints;
pub mod key;
pub mod permission;
pub mod policy;
pub mod secret;
pub mod status;
pub mod token;

use crate::api::Problem;

/// How the parts of a planner return early, so that `?` reads as "once this is done". It holds a step to take first,
/// or the reason why planning cannot go on. Each planner has its own kind of step.
enum Stop<S> {
    Step(Box<S>),
    Problem(Problem),
}

impl<S> From<Problem> for Stop<S> {
    fn from(problem: Problem) -> Self {
        Self::Problem(problem)
    }
}

#[cfg(test)]
pub mod tests {
    pub mod fixtures;
}
