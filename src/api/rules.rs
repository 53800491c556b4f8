//! Patterns and CEL rules, by which the API server refuses a mistake at `kubectl apply`.

use serde_json::{Value, json};

use super::time::{
    DATE_HELP, DEFAULT_TOKEN_LIFE, DURATION_HELP, LATEST, LONGEST, LONGEST_TIMEOUT, SHORTEST_TOKEN_LIFE, TIMEOUT_HELP,
};
use crate::keys::{KeyError, PRIVATE_MARKERS};

pub const OBJECT_NAME: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";
pub const NAMESPACE: &str = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
pub const DATA_KEY: &str = "^[-._a-zA-Z0-9]+$";
pub const USERNAME: &str = "^@?[a-zA-Z0-9_.][a-zA-Z0-9_.-]*$";
pub const USERNAME_PATTERN: &str = "^@?[a-zA-Z0-9_.*][a-zA-Z0-9_.*-]*$";
pub const URL: &str = r"^(?i)https?://[^/?#@\s]+(/[^?#\s]*)?$";
pub const FULL_PATH: &str = "^[a-zA-Z0-9_][a-zA-Z0-9_.-]*(/[a-zA-Z0-9_.][a-zA-Z0-9_.-]*)*$";
pub const FINGERPRINT: &str = "^(SHA256:[A-Za-z0-9+/]{43}=?|(0x)?([0-9A-Fa-f] *){40}(([0-9A-Fa-f] *){24})?)$";
pub const NOT_BLANK: &str = r"\S";
pub const EMAIL: &str = r"^[^<>@\x00-\x20]+@[^<>@\x00-\x20]+$";
pub const PERSON_NAME: &str = r"^[^<>\x00-\x20][^<>\x00-\x1f]*$";
const DURATION_FORM: &str = "^([0-9]{1,9}d)?([0-9]{1,9}h)?([0-9]{1,9}m)?([0-9]{1,9}s)?$";

pub const ONE_SOURCE: &str = "set exactly one of key, keyFrom and generate";
pub const ONE_USER: &str = "set username or userID, not both";
pub const SOME_ACCOUNTS: &str = "set at least one of usernames, groups and allUsers: true";
pub const ALL_OF_GITLAB_COM: &str =
    "GitLab.com has millions of users who are not yours; list your groups in groups instead";
pub const ONE_REFERENCE: &str = "set exactly one of secretKeyRef and configMapKeyRef";
pub const ONE_NAMESPACE_CHOICE: &str = "set exactly one of namespaces and namespaceSelector";
pub const SELECTOR_VALUES: &str = "In and NotIn need values; Exists and DoesNotExist take none";
pub const EXPIRY_OF_GENERATED: &str = "a generated key takes its expiry from generate.duration; remove expiresAt";
pub const AT_LEAST_A_SECOND: &str = "must be 1s or more";
pub const RENEW_BEFORE: &str = "needs a duration, and must be shorter than it";
pub const OVERLAP: &str = "must be shorter than duration";
pub const DISTINCT_ENTRIES: &str = "the private key and the public key need entries of different names";
pub const ONE_OWNER: &str = "set exactly one of group and project";
pub const TOKEN_DURATION: &str = "must be 3d or more, since GitLab counts a token's life in whole days";
pub const TOKEN_RENEW_BEFORE: &str = "must be shorter than duration, which is 30d unless it is set";
pub const OWN_TOKEN_SECRET: &str = "must differ from the name in tokenSecretRef, which the operator never writes";
pub const URL_HELP: &str =
    "must begin with https:// and have no user, query or space, as in https://gitlab.example.com";
pub const PLAIN_HTTP: &str = "http:// sends the token unencrypted; use https://, or set insecureHTTP: true";

fn rule(rule: &str, message: &str) -> Value {
    json!({"rule": rule, "message": message})
}

fn rule_for(field: &str, rule: &str, message: &str) -> Value {
    json!({"rule": rule, "message": message, "fieldPath": format!(".{field}")})
}

/// CEL's own `duration` knows no days.
fn seconds(field: &str) -> String {
    format!(
        "(({field}.contains('d') ? int({field}.substring(0, {field}.indexOf('d'))) * 86400 : 0) + \
         duration('0s' + {field}.substring({field}.indexOf('d') + 1)).getSeconds())"
    )
}

pub fn duration() -> Vec<Value> {
    let check =
        format!("self != '' && self.matches('{DURATION_FORM}') && {} <= {}", seconds("self"), LONGEST.as_secs());
    vec![rule(&check, DURATION_HELP)]
}

pub fn positive_duration() -> Vec<Value> {
    let mut rules = duration();
    rules.push(rule("self.matches('[1-9]')", AT_LEAST_A_SECOND));
    rules
}

pub fn timeout() -> Vec<Value> {
    let check = format!(
        "self.matches('{DURATION_FORM}') && self.matches('[1-9]') && {} <= {}",
        seconds("self"),
        LONGEST_TIMEOUT.as_secs()
    );
    vec![rule(&check, TIMEOUT_HELP)]
}

pub fn date() -> Vec<Value> {
    let form = "^[0-9]{4}-[0-9]{2}-[0-9]{2}(T[0-9]{2}:[0-9]{2}:[0-9]{2}([.][0-9]{1,9})?(Z|[+-][0-9]{2}:[0-9]{2}))?$";
    let instant = "timestamp(size(self) == 10 ? self + 'T00:00:00Z' : self)";
    vec![rule(&format!("self.matches('{form}') && {instant} <= timestamp('{LATEST}')"), DATE_HELP)]
}

pub fn key_spec() -> Vec<Value> {
    // On the spec, because the API server quotes the value when a rule on the field itself fails.
    let is_private = PRIVATE_MARKERS.map(|marker| format!("self.key.contains('{marker}')")).join(" || ");
    vec![
        rule("[has(self.key), has(self.keyFrom), has(self.generate)].exists_one(set, set)", ONE_SOURCE),
        rule_for("userID", "!(has(self.username) && has(self.userID))", ONE_USER),
        rule_for("key", &format!("!has(self.key) || !({is_private})"), &KeyError::Private.to_string()),
    ]
}

pub fn ssh_key_spec() -> Vec<Value> {
    let mut rules = key_spec();
    rules.push(rule_for("expiresAt", "!(has(self.generate) && has(self.expiresAt))", EXPIRY_OF_GENERATED));
    rules
}

pub fn key_from() -> Vec<Value> {
    vec![rule("has(self.secretKeyRef) != has(self.configMapKeyRef)", ONE_REFERENCE)]
}

pub fn generate() -> Vec<Value> {
    let shorter = |field: &str| format!("{} < {}", seconds(&format!("self.{field}")), seconds("self.duration"));
    vec![
        rule_for(
            "renewBefore",
            &format!("!has(self.renewBefore) || (has(self.duration) && {})", shorter("renewBefore")),
            RENEW_BEFORE,
        ),
        rule_for("overlap", &format!("!has(self.overlap) || !has(self.duration) || {}", shorter("overlap")), OVERLAP),
    ]
}

pub fn entries() -> Vec<Value> {
    vec![rule("!has(self.privateKey) || !has(self.publicKey) || self.privateKey != self.publicKey", DISTINCT_ENTRIES)]
}

pub fn connection_spec() -> Vec<Value> {
    let loopback = r"(?i)^http://(localhost|127([.][0-9]+){3}|[[]::1[]])(:[0-9]+)?(/|$)";
    let check = format!("self.insecureHTTP || !self.url.matches('(?i)^http:') || self.url.matches('{loopback}')");
    // The pattern refuses it too, but the API server then shows only the pattern.
    let has_scheme = rule_for("url", "self.url.matches('(?i)^https?://')", URL_HELP);
    let has_own_secret = "!has(self.tokenRotation) || self.tokenRotation.secretName != self.tokenSecretRef.name";
    vec![
        rule_for("url", &check, PLAIN_HTTP),
        has_scheme,
        rule_for("tokenRotation.secretName", has_own_secret, OWN_TOKEN_SECRET),
    ]
}

pub fn policy_spec() -> Vec<Value> {
    let has_accounts = "(has(self.usernames) && size(self.usernames) > 0) || (has(self.groups) && size(self.groups) > 0) \
                        || (has(self.allUsers) && self.allUsers)";
    vec![rule(has_accounts, SOME_ACCOUNTS)]
}

pub fn token_rotation() -> Vec<Value> {
    let duration = format!("(has(self.duration) ? {} : {})", seconds("self.duration"), DEFAULT_TOKEN_LIFE.as_secs());
    let is_shorter = format!("!has(self.renewBefore) || {} < {duration}", seconds("self.renewBefore"));
    vec![
        rule_for("duration", &format!("{duration} >= {}", SHORTEST_TOKEN_LIFE.as_secs()), TOKEN_DURATION),
        rule_for("renewBefore", &is_shorter, TOKEN_RENEW_BEFORE),
    ]
}

pub fn service_accounts() -> Vec<Value> {
    vec![rule("has(self.group) != has(self.project)", ONE_OWNER)]
}

pub fn grant() -> Vec<Value> {
    vec![rule("has(self.namespaces) != has(self.namespaceSelector)", ONE_NAMESPACE_CHOICE)]
}

pub fn selector_requirement() -> Vec<Value> {
    vec![rule("(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)", SELECTOR_VALUES)]
}

/// The schema of a map of text, with its bounds.
pub fn text_map(longest_value: usize) -> Value {
    json!({"type": "string", "maxLength": longest_value})
}
