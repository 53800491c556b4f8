//! The sections `tokenRotation` and `serviceAccounts` of both kinds of connection.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::rules;

/// How the operator keeps a connection's token from expiring.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::token_rotation()))]
#[non_exhaustive]
pub struct TokenRotation {
    /// The Secret that the operator makes to keep the live token in, in the namespace of tokenSecretRef.
    /// The operator never deletes it.
    #[schemars(length(max = 253), pattern(rules::OBJECT_NAME))]
    pub secret_name: String,
    /// How long each token is valid. At least 3d; 30d if absent. GitLab rounds the expiry down to a whole day.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 40), extend("x-kubernetes-validations" = rules::duration()))]
    pub duration: Option<String>,
    /// How long before its expiry a token is rotated. A third of duration if absent. Less than 1h counts as 1h.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 40), extend("x-kubernetes-validations" = rules::positive_duration()))]
    pub renew_before: Option<String>,
}

/// Whose service accounts a connection manages. Set exactly one field.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = rules::service_accounts()))]
#[non_exhaustive]
pub struct ServiceAccounts {
    /// The group that made them, by path or id. The token must be that of one of its Owners.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "PathOrId", default)]
    pub group: Option<PathOrId>,
    /// The project that made them, by path or id. The token must be that of one of its Maintainers.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "PathOrId", default)]
    pub project: Option<PathOrId>,
}

/// Names a group or a project in GitLab.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum PathOrId {
    Id(u64),
    /// Such as `platform/bots`.
    Path(String),
}

impl fmt::Display for PathOrId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(formatter),
            Self::Path(path) => path.fmt(formatter),
        }
    }
}

impl JsonSchema for PathOrId {
    fn schema_name() -> Cow<'static, str> {
        "PathOrId".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-int-or-string": true, "maxLength": 1024, "pattern": rules::FULL_PATH, "minimum": 1})
    }
}
