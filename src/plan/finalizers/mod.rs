//! Decides which of our finalizers each object needs. Every answer that keeps one says why.

mod need;
mod rules;
#[cfg(test)]
mod tests;

pub use need::Need;
pub use rules::{
    ConnectionFacts, OwnedSecrets, SecretFacts, connections_to_protect, for_connection, for_key, for_secret, leftovers,
    recheck_after,
};
