//! Reads the accounts that hooks point to, and wakes the resources and policies that then have work to do.

mod audience;
mod reconciler;

pub use reconciler::HintReconciler;
