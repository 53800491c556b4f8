//! Reads manifests, and finds all that the API server or the controller would refuse in them.

mod connections;
mod diagnostics;
mod files;
mod keys;
mod load;
mod metadata;
mod policies;
mod referents;
mod resources;
mod schema;
mod sources;
mod triage;
mod yaml;

pub use diagnostics::{Diagnostics, Place, Severity};
pub use keys::KeyManifest;
pub use load::Manifests;
pub use policies::PolicyManifest;
