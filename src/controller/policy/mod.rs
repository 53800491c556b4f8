//! Reconciles `UserKeyPolicy`.

mod check;
mod claims;
mod hinted;
mod reconciler;
mod removal;
mod triggers;

pub use hinted::HintedAccounts;
pub use reconciler::PolicyReconciler;
