//! Objects as the operator reads them: decoded leniently, checked, and without the parts that it has no use for.

mod connection;
mod fingerprints;
mod host_keys;
mod key;
mod kinds;
mod labels;
mod meta;
mod name;
mod policy;
mod settings;
mod tokens;

pub use connection::Connection;
pub use fingerprints::Fingerprints;
pub use host_keys::HostKeys;
pub use key::{Dependence, KeyResource};
pub use kinds::{KeyCollection, ResourceKind};
pub use labels::Labels;
pub use meta::{Meta, Presence};
pub use name::{KeyId, Name};
pub use policy::{Policy, PolicyRules};
pub use settings::{Input, Limits, Settings};
pub use tokens::{Rotation, ServiceAccountOwner};
