//! Decides which keys on an account nobody has declared, and which of those to remove.
//!
//! [`Claims`] judges each key. A [`Survey`] keeps the findings from one reconcile to the next, and says which are due.

mod claims;
pub mod report;
mod survey;
#[cfg(test)]
mod tests;

pub use claims::{Claims, Surroundings, Verdict};
pub use survey::{AccountSurvey, Due, Judged, Survey, finding, is_allowed, is_same_key};
