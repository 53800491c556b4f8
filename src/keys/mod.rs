//! Reads, fingerprints and generates SSH and OpenPGP keys.

mod algorithm;
mod error;
mod format;
mod generate;
mod openpgp;
mod public;
mod read;
mod registered;
mod ssh;
#[cfg(test)]
mod tests;
pub mod text;
mod unread;

pub use algorithm::{Algorithm, Family};
pub use error::KeyError;
pub use format::KeyFormat;
pub use generate::{KeyPair, NewKey, Recipe, UserId};
pub use openpgp::text_to_publish;
pub use public::{Certificate, PublicKey, Signer, Signing, SigningSubkey};
pub use read::{Origin, PRIVATE_MARKERS, exposed_entry, is_private, read_public_key};
pub use registered::{Draft, RegisteredKey, RemovalMethod, Removed};
pub use ssh::encoding::Encoding;
