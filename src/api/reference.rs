//! How a resource names its connection.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rules;

/// Names a connection.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct ConnectionRef {
    /// GitLabConnection (in the resource's namespace) or ClusterGitLabConnection.
    pub kind: ConnectionKind,
    /// The connection's name.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub name: String,
}

impl Default for ConnectionRef {
    fn default() -> Self {
        Self { kind: ConnectionKind::default(), name: "default".into() }
    }
}

impl fmt::Display for ConnectionRef {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}/{}", self.kind, self.name)
    }
}

/// The two kinds of connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum ConnectionKind {
    #[default]
    GitLabConnection,
    ClusterGitLabConnection,
}
