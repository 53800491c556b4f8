//! Sorts GitLab's replies by what they prove.

use std::time::Duration;

use serde_json::{Map, Value};

use crate::api::{Failure, Problem, Reason};
use crate::keys::text::one_line;

const MAX_QUOTE: usize = 400;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{words}")]
pub struct Error {
    pub failure: Failure,
    /// What happened. It holds nothing that changes from one retry to the next.
    pub words: String,
    pub retry_after: Option<Duration>,
}

impl Error {
    pub fn new(failure: Failure, words: impl Into<String>) -> Self {
        Self { failure, words: words.into(), retry_after: None }
    }

    pub(super) fn not_gitlab(what: &str) -> Self {
        Self::new(Failure::NoAnswer, format!("the reply is not GitLab's: {what}"))
    }

    /// `token` is blanked, should the server echo it.
    pub(super) fn from_reply(status: u16, body: &[u8], token: Option<&str>) -> Self {
        let fields = error_fields(body).unwrap_or_default();
        let message = fields.get("message").unwrap_or(&Value::Null);
        let says = |text: &str| message.as_str().is_some_and(|message| message.contains(text));
        let failure = match status {
            400 if only_says_taken(message) => Failure::Taken,
            400 | 422 if !fields.is_empty() => Failure::Rejected,
            401 => Failure::Unauthorized,
            403 if says("read-only instance") => Failure::Unavailable,
            403 => Failure::Forbidden,
            404 if message == "404 User Not Found" => Failure::UserNotFound,
            404 if message == "404 Key Not Found" || message == "404 GPG Key Not Found" => Failure::KeyNotFound,
            429 => Failure::RateLimited,
            500 => Failure::Crashed,
            503 if says("aintenance") => Failure::Unavailable,
            300..500 => Failure::Unavailable,
            _ => Failure::NoAnswer,
        };
        let mut quote = ["message", "error", "error_description"].map(|name| fields.get(name).map(flatten));
        for (part, token) in quote.iter_mut().flatten().zip(token.into_iter().cycle()) {
            *part = part.replace(token, "[token]");
        }
        let quote = one_line(&quote.into_iter().flatten().collect::<Vec<_>>().join(": "), MAX_QUOTE);
        let words = match status {
            300..400 => format!("the server answered {status}, a redirect, which is never followed"),
            _ if quote.is_empty() => format!("the server answered {status}"),
            _ => format!("GitLab answered {status} \"{quote}\""),
        };
        Self::new(failure, words)
    }

    /// The error for a resource's owner. `attempt` completes "Could not".
    pub fn problem(&self, attempt: &str) -> Problem {
        let (reason, advice) = match self.failure {
            Failure::Paced | Failure::RateLimited => (Reason::RateLimited, "The work goes on when the limit allows."),
            Failure::Unavailable | Failure::NoAnswer | Failure::Crashed | Failure::KeyNotFound => {
                (Reason::GitLabUnavailable, "If this lasts, check the URL, the CA and the way to GitLab.")
            }
            Failure::Unauthorized => (Reason::Unauthorized, "Supply a valid token."),
            Failure::Forbidden => (
                Reason::Forbidden,
                "The token needs the api scope; for another user's keys it must be an administrator's, \
                 with admin_mode if Admin Mode is on.",
            ),
            Failure::UserNotFound => (Reason::UserNotFound, "Correct username or userID."),
            Failure::Taken => (
                Reason::KeyTaken,
                "Another account or a deploy key holds this key; remove it there, or use another key.",
            ),
            Failure::NothingCreated => {
                (Reason::Rejected, "One of its subkeys probably belongs to another key on the instance.")
            }
            Failure::Rejected => (Reason::Rejected, "Change the key or the spec to meet the instance's rules."),
        };
        let mut problem = Problem::new(reason, format!("Could not {attempt}: {}. {advice}", self.words));
        problem.stalled &= self.failure != Failure::NothingCreated;
        problem.retry_after = self.retry_after;
        problem
    }
}

/// Only a reply in GitLab's own error shape is quoted, so that a connection cannot be used to read other servers.
fn error_fields(body: &[u8]) -> Option<Map<String, Value>> {
    let fields: Map<String, Value> = serde_json::from_slice(body).ok()?;
    let is_text =
        |value: &Value| value.is_string() || value.as_array().is_some_and(|list| list.iter().all(Value::is_string));
    let is_gitlabs = |(name, value): (&String, &Value)| match (name.as_str(), value) {
        ("message", Value::Object(by_field)) => by_field.values().all(is_text),
        ("message" | "error" | "error_description" | "scope", _) => is_text(value),
        _ => false,
    };
    fields.iter().all(is_gitlabs).then_some(fields)
}

/// Texts may be translated, so the field names decide. Past the check for English, a lone error on a
/// fingerprint can only be a duplicate: an unreadable key draws errors on other fields too.
fn only_says_taken(message: &Value) -> bool {
    let Some(fields) = message.as_object().filter(|fields| !fields.is_empty()) else {
        return false;
    };
    let all_say =
        |texts: &Value, words: &str| texts.as_array().is_some_and(|texts| texts.iter().all(|text| text == words));
    let is_duplicate = |(field, texts): (&String, &Value)| match field.as_str() {
        "fingerprint_sha256" | "fingerprint" => {
            !all_say(texts, "can't be blank") && !all_say(texts, "cannot be generated")
        }
        "primary_keyid" => fields.contains_key("fingerprint"),
        "key" => all_say(texts, "has already been taken"),
        _ => false,
    };
    fields.iter().all(is_duplicate)
}

fn flatten(value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(flatten).collect::<Vec<_>>().join(", "),
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| format!("{name} {}", flatten(value))).collect::<Vec<_>>().join("; ")
        }
        other => other.as_str().unwrap_or_default().to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::{Failure::*, *};

    #[test]
    fn replies_are_sorted_by_status_and_field() {
        for (status, body, failure) in [
            (400, r#"{"message":{"fingerprint_sha256":["has already been taken"]}}"#, Taken),
            (400, r#"{"message":{"fingerprint_sha256":["ist bereits vergeben"]}}"#, Taken),
            (400, r#"{"message":{"key":["has already been taken"]}}"#, Taken),
            (400, r#"{"message":{"fingerprint":["déjà pris"],"primary_keyid":["déjà pris"]}}"#, Taken),
            (400, r#"{"message":{"fingerprint":["can't be blank"],"primary_keyid":["can't be blank"]}}"#, Rejected),
            (400, r#"{"message":{"primary_keyid":["can't be blank"]}}"#, Rejected),
            (400, r#"{"message":{"fingerprint_sha256":["has already been taken"],"key":["has expired"]}}"#, Rejected),
            (400, "<html>", Unavailable),
            (403, r#"{"message":"You cannot perform write operations on a read-only instance"}"#, Unavailable),
            (404, r#"{"message":"404 GPG Key Not Found"}"#, KeyNotFound),
            (404, r#"{"error":"404 Not Found"}"#, Unavailable),
            (429, "Retry later", RateLimited),
            (301, "", Unavailable),
            (200, "{}", NoAnswer),
            (502, "", NoAnswer),
        ] {
            assert_eq!(Error::from_reply(status, body.as_bytes(), None).failure, failure, "{status} {body}");
        }
    }

    #[test]
    fn only_gitlabs_shape_is_quoted_and_never_the_token() {
        let words = |body: &str| Error::from_reply(403, body.as_bytes(), Some("s3cret")).words;
        assert_eq!(words(r#"{"message":"no\ns3cret"}"#), r#"GitLab answered 403 "no [token]""#);
        assert_eq!(words(r#"{"message":"inner","kind":"Status"}"#), "the server answered 403");
        assert_eq!(words("inner"), "the server answered 403");
        assert!(words(&format!(r#"{{"error":"{}"}}"#, "é".repeat(9000))).chars().count() < 450);
    }
}
