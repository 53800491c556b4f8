//! Reads manifests, and finds all that the API server or the controller would refuse in them.

mod diagnostics;
mod files;
mod keys;
mod load;
mod referents;
mod schema;
mod yaml;

pub use diagnostics::{Diagnostics, Place, Severity};
pub use keys::KeyManifest;
pub use load::Manifests;
