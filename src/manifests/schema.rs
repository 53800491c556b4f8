//! Checks a document against the very schema that the API server is given. No message quotes a value.

use std::collections::{HashMap, HashSet};

use regex_lite::Regex;
use serde_json::{Map, Value, json};

use super::Severity;
use super::diagnostics::terminal_safe;
use super::yaml::{Content, Node};
use crate::api::{crds, names, rules};

pub struct Schemas {
    by_kind: HashMap<String, Value>,
    patterns: HashMap<String, Option<Regex>>,
}

pub struct Finding {
    pub severity: Severity,
    pub line: usize,
    pub message: String,
}

pub struct Checked {
    /// The document without its faulty parts, so that the rest can be checked further.
    pub value: Value,
    pub findings: Vec<Finding>,
}

impl Schemas {
    pub fn new() -> Self {
        let by_kind = crds().into_iter().map(|crd| {
            let spec = &json!(crd.spec.versions)[0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
            let fields =
                json!({"apiVersion": {}, "kind": {}, "metadata": metadata_schema(), "spec": spec, "status": {}});
            (crd.spec.names.kind, json!({"type": "object", "properties": fields, "required": ["metadata", "spec"]}))
        });
        Self { by_kind: by_kind.collect(), patterns: HashMap::new() }
    }

    pub fn kinds(&self) -> impl Iterator<Item = &str> {
        self.by_kind.keys().map(String::as_str)
    }

    pub fn check(&mut self, kind: &str, document: &Node) -> Checked {
        let mut walk = Walk { patterns: &mut self.patterns, findings: Vec::new() };
        let value = self.by_kind.get(kind).and_then(|schema| walk.check(schema, document, "", document.line));
        Checked { value: value.unwrap_or_default(), findings: walk.findings }
    }
}

fn metadata_schema() -> Value {
    let texts = json!({"type": "object", "additionalProperties": {"type": "string"}, "keys": "metadata"});
    let mut fields = json!({
        "name": {"type": "string", "maxLength": 253, "pattern": rules::OBJECT_NAME},
        "namespace": {"type": "string", "maxLength": 63, "pattern": format!("^$|{}", rules::NAMESPACE)},
        "annotations": texts,
        "labels": texts,
        "finalizers": {"type": "array", "items": {"type": "string"}},
    });
    fields["labels"]["additionalProperties"] = json!({"type": "string", "maxLength": 63, "pattern": LABEL_VALUE});
    for unchecked in [
        "generateName",
        "uid",
        "resourceVersion",
        "generation",
        "creationTimestamp",
        "deletionTimestamp",
        "deletionGracePeriodSeconds",
        "ownerReferences",
        "managedFields",
        "selfLink",
    ] {
        fields[unchecked] = json!({});
    }
    json!({"type": "object", "properties": fields, "required": ["name"]})
}

const LABEL_VALUE: &str = "^([a-zA-Z0-9]([-_.a-zA-Z0-9]*[a-zA-Z0-9])?)?$";

pub fn suggestion<'a>(word: &str, choices: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.to_lowercase().chars().take(64).collect();
    let scored = choices.map(|choice| (strsim::jaro_winkler(&word, &choice.to_lowercase()), choice));
    scored.filter(|(score, _)| *score > 0.8).max_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, choice)| choice)
}

struct Walk<'a> {
    patterns: &'a mut HashMap<String, Option<Regex>>,
    findings: Vec<Finding>,
}

impl Walk<'_> {
    fn report(&mut self, severity: Severity, line: usize, path: &str, message: &str) {
        self.findings.push(Finding { severity, line, message: format!("{}: {message}", path.trim_start_matches('.')) });
    }

    fn check(&mut self, schema: &Value, node: &Node, path: &str, line: usize) -> Option<Value> {
        let result = match (schema["type"].as_str()?, &node.content) {
            ("object", Content::Map(_)) => self.object(schema, node, path, line),
            ("array", Content::List(items)) => within(schema, "Items", items.len(), "entries").map(|()| {
                let path = format!("{path}[]");
                items.iter().filter_map(|item| self.check(&schema["items"], item, &path, item.line)).collect()
            }),
            ("string", Content::Scalar(value @ Value::String(text))) => {
                check_text(schema, text, path).map(|()| {
                    // Kept even so: without a required field, nothing else in the spec could be checked.
                    if let Err(message) = self.pattern(schema, text) {
                        self.report(Severity::Error, line, path, &message);
                    }
                    value.clone()
                })
            }
            ("integer", Content::Scalar(value)) if value.is_i64() => {
                match (schema["minimum"].as_f64(), schema["maximum"].as_f64()) {
                    (Some(least), _) if value.as_f64() < Some(least) => Err(format!("must be {least} or more")),
                    (_, Some(most)) if value.as_f64() > Some(most) => Err(format!("must be {most} or less")),
                    _ => Ok(value.clone()),
                }
            }
            ("boolean", Content::Scalar(value @ Value::Bool(_))) => Ok(value.clone()),
            ("string", Content::Scalar(Value::Bool(_))) => {
                Err("YAML reads this as a boolean, not a string; put it in quotes".into())
            }
            ("string", Content::Scalar(Value::Number(_))) => {
                Err("YAML reads this as a number, not a string; put it in quotes".into())
            }
            ("string", _) => Err("must be a string; put it in quotes, or after `|` if it has several lines".into()),
            ("integer", _) => Err("must be a whole number, without quotes".into()),
            ("boolean", _) => Err("must be true or false, without quotes".into()),
            ("array", _) => Err("must be a list, such as [a, b]".into()),
            _ => Err("must be a mapping of fields; check the indentation".into()),
        };
        result.map_err(|message| self.report(Severity::Error, line, path, &message)).ok()
    }

    fn object(&mut self, schema: &Value, node: &Node, path: &str, line: usize) -> Result<Value, String> {
        let known = schema["properties"].as_object();
        let (mut checked, mut seen, mut set) = (Map::new(), HashSet::new(), HashSet::new());
        for field in node.fields().iter().rev() {
            let path = format!("{path}.{}", terminal_safe(&field.name));
            if !seen.insert(&field.name) {
                if !field.is_merged {
                    self.report(
                        Severity::Warning,
                        field.line,
                        &path,
                        "is given again below, and kubectl takes the last; remove one",
                    );
                }
                continue;
            }
            let Some(field_schema) =
                known.map_or(Some(&schema["additionalProperties"]), |known| known.get(&field.name))
            else {
                let near = suggestion(&field.name, known.into_iter().flatten().map(|(name, _)| name.as_str()));
                let fix =
                    near.map_or("remove it, or check its indentation".into(), |near| format!("did you mean {near}?"));
                self.report(Severity::Error, field.line, &path, &format!("unknown field; {fix}"));
                continue;
            };
            if schema["keys"] == "metadata" && !names::is_metadata_key(&field.name) {
                self.report(
                    Severity::Error,
                    field.line,
                    &path,
                    "must be named in up to 63 letters, digits, '-', '_' and '.'",
                );
            }
            if !matches!(field.value.content, Content::Scalar(Value::Null)) {
                set.insert(field.name.as_str());
                checked.extend(
                    self.check(field_schema, &field.value, &path, field.line).map(|value| (field.name.clone(), value)),
                );
            }
        }
        for name in schema["required"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
            .filter(|name| !set.contains(name))
        {
            self.report(Severity::Error, line, &format!("{path}.{name}"), "is required; add it");
        }
        within(schema, "Properties", set.len(), "entries").map(|()| checked.into())
    }

    fn pattern(&mut self, schema: &Value, text: &str) -> Result<(), String> {
        let Some(pattern) = schema["pattern"].as_str() else { return Ok(()) };
        let regex = self.patterns.entry(pattern.into()).or_insert_with(|| Regex::new(pattern).ok());
        if regex.as_ref().is_some_and(|regex| regex.is_match(text)) {
            return Ok(());
        }
        Err(match pattern {
            _ if pattern == rules::OBJECT_NAME || pattern.ends_with(rules::NAMESPACE) => {
                "must be a Kubernetes name: lower-case letters and digits, with '-' between them".into()
            }
            rules::USERNAME => {
                "must be a GitLab username (letters, digits, '_', '.' and '-'), not a full name or an address".into()
            }
            _ => format!("must match {pattern}"),
        })
    }
}

fn check_text(schema: &Value, text: &str, path: &str) -> Result<(), String> {
    // A key's comment is the one place where a lost character does no harm.
    if text.contains(char::REPLACEMENT_CHARACTER) && path != ".spec.key" {
        return Err("holds bytes that are not UTF-8, probably from a Windows code page; save the file as UTF-8".into());
    }
    if let Some(choices) = schema["enum"].as_array().filter(|choices| !choices.iter().any(|choice| choice == text)) {
        return Err(format!(
            "must be one of {}",
            choices.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(", ")
        ));
    }
    within(schema, "Length", text.chars().count(), "characters")
}

fn within(schema: &Value, measure: &str, size: usize, unit: &str) -> Result<(), String> {
    match (schema[format!("min{measure}")].as_u64(), schema[format!("max{measure}")].as_u64()) {
        (Some(least), _) if (size as u64) < least => Err("must not be empty".into()),
        (_, Some(most)) if size as u64 > most => Err(format!("is over the limit of {most} {unit}; shorten it")),
        _ => Ok(()),
    }
}
