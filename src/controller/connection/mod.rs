//! Reconciles both kinds of connection, and lends their sessions with GitLab to the keys.

mod credentials;
mod open;
mod reconciler;
mod sessions;
mod triggers;

pub use open::OpenConnection;
pub use reconciler::ConnectionReconciler;
pub use sessions::Sessions;
