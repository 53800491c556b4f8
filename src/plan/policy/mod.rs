//! Decides which keys on an account nobody has declared, and which of those to remove. Start at [`next_step`].
//!
//! [`Claims`] judges each key. A [`Survey`] keeps the findings, and the [`Brake`] on removals, between passes.
//! [`Coverage`] says whether the policy names an account or has selected it.

mod account;
mod claims;
mod finding;
mod health;
mod pass;
pub mod report;
mod selection;
mod survey;
#[cfg(test)]
mod tests;

pub use account::{AccountCheck, AccountSurvey, FoundUser, KeyList, RemovalResult};
pub use claims::{Claims, ConnectionLookup, Verdict};
pub use finding::{finding, is_allowed, is_same_key};
pub use pass::{Pass, Step, next_step};
pub use selection::{Coverage, Exclusions, Membership, Role, selected};
pub use survey::{Brake, Survey};
