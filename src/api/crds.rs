//! The CustomResourceDefinitions, finished with what the derive macros cannot say.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceColumnDefinition as Column, CustomResourceDefinition, JSON, JSONSchemaProps, JSONSchemaPropsOrArray,
};
use kube::CustomResourceExt;
use serde_json::json;

use super::{ClusterGitLabConnection, GitLabConnection, UserGPGKey, UserKeyPolicy, UserSSHKey};

/// The definitions of all the kinds, as `crds/` holds them.
pub fn crds() -> Vec<CustomResourceDefinition> {
    let key_columns = columns(
        [column("User", "string", ".status.username"), column("Key ID", "integer", ".status.keyID")],
        expires(".status.expiresAt"),
        column("Fingerprint", "string", ".status.fingerprint"),
    );
    let connection_columns = columns(
        [column("URL", "string", ".spec.url"), column("User", "string", ".status.username")],
        expires(".status.tokenExpiresAt"),
        column("Version", "string", ".status.version"),
    );
    let mut policy_columns = columns(
        [
            column("Action", "string", ".spec.undeclaredKeys"),
            column("Undeclared", "integer", ".status.undeclaredCount"),
        ],
        column("Compliant", "string", &condition("Compliant", "status")),
        column("Findings", "string", &condition("Compliant", "message")),
    );
    policy_columns.insert(1, column("Suspended", "boolean", ".spec.suspend"));
    for (name, path) in [("Covered", ".status.coveredCount"), ("Checked", ".status.checkedCount")] {
        policy_columns.push(Column { priority: Some(1), ..column(name, "integer", path) });
    }
    vec![
        finish(GitLabConnection::crd(), &connection_columns, None),
        finish(ClusterGitLabConnection::crd(), &connection_columns, None),
        finish(UserSSHKey::crd(), &key_columns, Some("emails")),
        finish(UserGPGKey::crd(), &key_columns, Some("lastUsedAt")),
        finish(UserKeyPolicy::crd(), &policy_columns, None),
    ]
}

fn column(name: &str, type_: &str, path: &str) -> Column {
    Column { name: name.into(), type_: type_.into(), json_path: path.into(), ..Column::default() }
}

fn condition(type_: &str, field: &str) -> String {
    format!(r#".status.conditions[?(@.type=="{type_}")].{field}"#)
}

/// kubectl prints a date column as an age, which is invalid for a time to come.
fn expires(path: &str) -> Column {
    column("Expires", "string", path)
}

fn columns(first: [Column; 2], last: Column, wide: Column) -> Vec<Column> {
    let ready = |field: &str| condition("Ready", field);
    let usual = [
        column("Ready", "string", &ready("status")),
        column("Reason", "string", &ready("reason")),
        last,
        column("Age", "date", ".metadata.creationTimestamp"),
    ];
    let wide = [wide, column("Message", "string", &ready("message"))].map(|c| Column { priority: Some(1), ..c });
    first.into_iter().chain(usual).chain(wide).collect()
}

fn finish(
    mut crd: CustomResourceDefinition,
    columns: &[Column],
    unused_status: Option<&str>,
) -> CustomResourceDefinition {
    for version in &mut crd.spec.versions {
        version.additional_printer_columns = Some(columns.to_vec());
        let Some(root) = version.schema.as_mut().and_then(|schema| schema.open_api_v3_schema.as_mut()) else {
            continue;
        };
        tidy(root);
        if let Some(status) = root.properties.as_mut().and_then(|fields| fields.get_mut("status")) {
            // Without this, kstatus takes a resource that nobody has looked at yet for a healthy one.
            status.default = Some(JSON(json!({"observedGeneration": -1})));
            if let Some(unused) = unused_status
                && let Some(fields) = &mut status.properties
            {
                fields.remove(unused);
            }
        }
    }
    crd
}

fn tidy(schema: &mut JSONSchemaProps) {
    // The API server then drops `field: null`, so that `has(self.field)` means what it says.
    schema.nullable = None;
    if let Some(choices) = &mut schema.enum_ {
        choices.retain(|choice| !choice.0.is_null());
    }
    schema.default.take_if(|default| default.0.is_null());
    if let Some(description) = &mut schema.description {
        *description = description.replace('\n', " ");
    }
    if schema.format.as_deref() == Some("date-time") {
        schema.max_length = Some(40);
    }
    if let Some(fields) = &mut schema.properties {
        for field in fields.values_mut() {
            tidy(field);
        }
    }
    if let Some(JSONSchemaPropsOrArray::Schema(item)) = &mut schema.items {
        tidy(item);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    fn check(path: &str, schema: &Value) {
        let bound = match schema["type"].as_str().unwrap_or("string") {
            "string" if schema["enum"].is_null() => "maxLength",
            "array" => "maxItems",
            "object" if schema["properties"].is_null() => "maxProperties",
            _ => "type",
        };
        assert!(!schema[bound].is_null(), "{path} has no {bound}");
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            assert!(field["description"].is_string(), "{path}.{name} has no description");
            check(&format!("{path}.{name}"), field);
        }
        for inner in [&schema["items"], &schema["additionalProperties"]].into_iter().filter(|s| s.is_object()) {
            check(&format!("{path}[]"), inner);
        }
    }

    #[test]
    fn every_field_is_described_and_bounded() {
        for crd in super::crds() {
            let schema = serde_json::to_value(&crd.spec.versions[0].schema).unwrap();
            check(&crd.spec.names.kind, &schema["openAPIV3Schema"]);
        }
    }
}
