//! Reconciles `UserKeyPolicy`.

mod check;
mod claims;
mod members;
mod memory;

mod reconciler;
mod removal;
mod triggers;

pub use check::found_user;
pub use reconciler::PolicyReconciler;
