//! Decides the life of a connection's token, and of the short-lived tokens of service accounts. Start at [`next_step`].
//!
//! GitLab's own rotation ends the old token and shows the new one once. Sent with a token that is already revoked, it
//! also revokes that token's live successor. So a rotation is first claimed in the Secret, which keeps out every other
//! process, and is sent only just after GitLab has accepted the token.

mod choice;
mod facts;
mod lifecycle;
#[cfg(test)]
mod model;
pub mod replies;
pub mod secret;
pub mod service_accounts;
mod state;
mod step;
mod tidying;

pub use facts::{Check, Facts, Observed, Rival};
pub use lifecycle::next_step;
pub use state::{Method, StoredToken};
pub use step::{Order, Outcome, Step};
