//! TLS: whom the client trusts, how it identifies itself, and what its errors mean.

mod config;
mod errors;
mod verifier;

pub use config::Tls;
pub(super) use errors::explain;
