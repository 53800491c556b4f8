//! Decides the life of a generated key and its Secrets. Start at [`next_step`].
//!
//! The next key is stored in a staging Secret, added to GitLab, and only then put into the Secret that the
//! spec names. So the key in that Secret always works, and every step can be taken up again after a crash.

pub mod cleanup;
mod lifecycle;
mod ownership;
mod progress;
mod render;
mod secrets;
mod state;
mod step;
#[cfg(test)]
mod tests;

pub use lifecycle::{Facts, next_step};
pub use ownership::names_to_read;
pub use progress::{KeyOrder, SecretProgress};
pub use secrets::Secrets;
pub use step::{Action, SecretWrite, Step};
#[cfg(test)]
pub use {ownership::staging_name, state::KeyState};
