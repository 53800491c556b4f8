//! Which kind a connection is.

use super::cluster::Resource;
pub use crate::api::view::{Connection, Name, Settings};

pub fn resource_of(connection: &Name) -> Resource {
    if connection.namespace.is_empty() { Resource::ClusterConnection } else { Resource::Connection }
}
