//! Sorts unsuccessful replies by what they prove. Only a reply from GitLab itself can condemn a token or a key.

use std::collections::BTreeSet;

use reqwest::Method;
use serde_json::{Map, Value};

use super::{Credentials, Error, advice};
use crate::api::Failure;
use crate::keys::text::one_line;

const MAX_QUOTE: usize = 400;
/// GitLab's errors about a parameter begin with its name.
const PARAMETERS: [&str; 8] = ["key", "title", "expires_at", "usage_type", "user_id", "id ", "fingerprint", "per_page"];
/// The fields under which GitLab reports a duplicate. Which of them it uses depends on the kind and the release.
const IDENTITY_FIELDS: [&str; 4] = ["key", "fingerprint", "fingerprint_sha256", "primary_keyid"];
/// What those fields say, in English, of a key that GitLab cannot read.
const UNREADABLE: [&str; 3] = ["can't be blank", "cannot be generated", "is invalid"];
/// The core of "has already been taken" in the languages that GitLab is most used in.
const TAKEN: [&str; 22] = [
    "already been taken",
    "bereits vergeben",
    "déjà",
    "n'est pas disponible",
    "ya está en uso",
    "ya ha sido",
    "já está em uso",
    "già presente",
    "già in uso",
    "al in gebruik",
    "allerede",
    "już zajęt",
    "уже существует",
    "уже занят",
    "вже зайнят",
    "hali hazırda",
    "すでに存在",
    "既に存在",
    "已经被使用",
    "已經被使用",
    "已被使用",
    "이미 존재",
];

pub struct Refusal<'a> {
    pub method: &'a Method,
    /// Such as `/user/keys`.
    pub route: &'a str,
    /// The route as it was sent, with its ids filled in.
    pub path: &'a str,
    pub status: u16,
    pub body: &'a [u8],
}

impl Refusal<'_> {
    pub fn has_encoded_slash(&self) -> bool {
        self.path.contains("%2F")
    }
}

pub fn classify(refusal: &Refusal, credentials: &Credentials) -> Error {
    let status = refusal.status;
    let fields = error_fields(refusal.body).unwrap_or_default();
    let parts = ["message", "error", "error_description"].into_iter().filter_map(|name| fields.get(name));
    let said = parts.map(flatten).collect::<Vec<_>>().join(": ");
    let quote = one_line(&credentials.redact(&said), MAX_QUOTE);
    let words = |speaker: &str| match &*quote {
        "" => format!("the server answered {status}"),
        quote => format!("{speaker} answered {status} \"{quote}\""),
    };
    let Some(failure) = failure(refusal, &fields, credentials.is_token_in(&said)) else {
        return from_gateway(refusal, words("the server"));
    };
    let mut error = Error::new(failure, words("GitLab"));
    error.advice = match failure {
        Failure::Unauthorized | Failure::Forbidden if !credentials.has_token() => Some(advice::NO_TOKEN),
        Failure::Unauthorized => {
            error.token_source = credentials.token_source.clone();
            credentials.likely_mistake()
        }
        Failure::Forbidden => advice::for_forbidden(refusal, &said),
        Failure::Unavailable => advice::for_unavailable(refusal, &said),
        _ => None,
    };
    error
}

fn from_gateway(refusal: &Refusal, words: String) -> Error {
    let error = match refusal.status {
        status @ 300..400 => Error::new(
            Failure::Unavailable,
            format!("the server answered {status}, a redirect, which is never followed"),
        ),
        403 | 405 | 411 | 413 | 501 => Error::new(Failure::Blocked, words),
        _ => Error::new(Failure::NoAnswer, words),
    };
    Error { advice: Some(advice::for_gateway(refusal)), ..error }
}

/// `None` if the reply is not in the shape that GitLab gives that status. Gateways answer in JSON too.
fn failure(refusal: &Refusal, fields: &Map<String, Value>, quotes_token: bool) -> Option<Failure> {
    let status = refusal.status;
    let by_field = fields.get("message").and_then(Value::as_object);
    let text = |name: &str| fields.get(name).and_then(Value::as_str).unwrap_or_default();
    let message = text("message");
    let error = text("error");
    let is_numbered = message.starts_with(&format!("{status} ")) || error.starts_with(&format!("{status} "));
    Some(match (status, by_field) {
        (400 | 422, Some(by_field)) => validation_failure(refusal.route, by_field),
        // Every add has a key, so it was lost on the way.
        (400, _) if error.starts_with("key is missing") => Failure::Unavailable,
        (400 | 422, _) if is_numbered || PARAMETERS.iter().any(|name| error.starts_with(name)) => Failure::Rejected,
        (401, _) if is_numbered || error == "invalid_token" || quotes_token => Failure::Unauthorized,
        (403, _) if error.starts_with("insufficient_") || message == "403 Forbidden" => Failure::Forbidden,
        (403, _) if is_numbered && advice::for_barred_owner(message).is_some() => Failure::Forbidden,
        // A read-only organization refuses only writes, in translated words. So a refused read, or a message about
        // the account, means that the token's owner is barred.
        (403, _) if is_numbered && (refusal.method == Method::GET || message.contains("account")) => Failure::Forbidden,
        (403, _) if is_numbered || message.contains("read-only") => Failure::Unavailable,
        (404, _) if message == "404 User Not Found" => Failure::UserNotFound,
        (404, _) if message == "404 Key Not Found" || message == "404 GPG Key Not Found" => Failure::KeyNotFound,
        (404, _) if message == "404 Group Not Found" && refusal.route.ends_with("/members/all") => {
            Failure::UserNotFound
        }
        (405, _) if error.starts_with("Keyset pagination") => Failure::Rejected,
        // The general throttle answers in plain text of the administrator's choosing.
        (429, _) if !refusal.body.trim_ascii_start().starts_with(b"<") => Failure::RateLimited,
        (500, _) if is_numbered => Failure::Crashed,
        (503, _) if message.contains("aintenance") => Failure::Unavailable,
        (400..500, _) if is_numbered => Failure::Unavailable,
        _ => return None,
    })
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

/// Texts may be translated, so the field names decide where they can. A duplicate draws the same words under each of
/// its fields, in every language. Any second wording is therefore a second objection.
fn validation_failure(route: &str, fields: &Map<String, Value>) -> Failure {
    let objections: BTreeSet<String> = fields.values().flat_map(texts).collect();
    let mut names: Vec<&str> = fields.keys().map(String::as_str).collect();
    names.sort_unstable();
    if objections.len() != 1 || !names.iter().all(|name| IDENTITY_FIELDS.contains(name)) {
        return Failure::Rejected;
    }
    let says = |phrases: &[&str]| objections.iter().any(|text| phrases.iter().any(|phrase| text.contains(phrase)));
    match names[..] {
        _ if says(&UNREADABLE) => Failure::Rejected,
        _ if says(&TAKEN) => Failure::Taken,
        // An SSH key that cannot be read draws other words under `key`. Old releases report a duplicate there too.
        ["fingerprint_sha256" | "fingerprint"] | ["fingerprint_sha256" | "fingerprint", "key"] => Failure::Taken,
        ["fingerprint", "primary_keyid"] => Failure::TakenOrUnreadable,
        ["key"] if route.ends_with("/gpg_keys") => Failure::TakenOrUnreadable,
        _ => Failure::Rejected,
    }
}

fn texts(value: &Value) -> Vec<String> {
    match value {
        Value::Array(items) => items.iter().map(flatten).collect(),
        other => vec![flatten(other)],
    }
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

    fn error(method: Method, status: u16, body: &str) -> Error {
        let token = crate::api::Token::read(b"s3cret").ok();
        let credentials = Credentials::new(token, [("X-Gate".into(), b"Basic open-sesame".into())]).unwrap();
        classify(
            &Refusal { method: &method, route: "/user/keys", path: "/user/keys", status, body: body.as_bytes() },
            &credentials,
        )
    }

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
            (
                400,
                r#"{"message":{"fingerprint":["muss ausgefüllt werden"],"primary_keyid":["muss ausgefüllt werden"]}}"#,
                TakenOrUnreadable,
            ),
            (400, r#"{"message":{"key":["已过期"]}}"#, Rejected),
            (400, r#"{"error":"title is missing"}"#, Rejected),
            (401, r#"{"message":"401 Unauthorized"}"#, Unauthorized),
            (403, r#"{"message":"403 Forbidden"}"#, Forbidden),
            (403, r#"{"message":"403 Forbidden - Your account has been blocked."}"#, Forbidden),
            (403, r#"{"message":"403 Forbidden - Diese Organisation ist schreibgeschützt."}"#, Unavailable),
            (500, r#"{"message":"500 Internal Server Error"}"#, Crashed),
            (403, r#"{"message":"You cannot perform write operations on a read-only instance"}"#, Unavailable),
            (404, r#"{"message":"404 GPG Key Not Found"}"#, KeyNotFound),
            (404, r#"{"error":"404 Not Found"}"#, Unavailable),
            (429, "Retry later", RateLimited),
            (301, "", Unavailable),
            (200, "{}", NoAnswer),
            (502, "", NoAnswer),
        ] {
            assert_eq!(error(Method::POST, status, body).failure, failure, "{status} {body}");
        }
    }

    #[test]
    fn a_barred_owner_gets_its_own_advice_on_reads_and_writes() {
        for (said, fix) in [
            ("Your account has been blocked.", "blocked or banned"),
            ("Your account is pending approval from your administrator and hence blocked.", "approve"),
            ("Your account has been deactivated by your administrator.", "activate the account"),
            ("You (@alice) must accept the Terms of Service in order to perform this action.", "accept the terms"),
            ("Your primary email address is not confirmed.", "Confirm the primary"),
            ("Your password expired.", "new password"),
            ("This action cannot be performed by internal users", "another account's"),
        ] {
            for method in [Method::GET, Method::POST] {
                let error = error(method, 403, &format!(r#"{{"message":"403 Forbidden - {said}"}}"#));
                assert_eq!(error.failure, Forbidden, "{said}");
                let message = error.problem("try").message;
                assert!(message.contains(fix) && !message.contains("scope"), "{message}");
            }
        }
    }

    #[test]
    fn the_advice_fits_the_cause() {
        for (status, body, fix) in [
            (403, r#"{"error":"insufficient_scope"}"#, "needs the api scope"),
            (403, r#"{"error":"insufficient_granular_scope"}"#, "lacks a permission"),
            (403, r#"{"message":"403 Forbidden"}"#, "Admin Mode"),
            (403, r#"{"message":"You cannot perform write operations on a read-only instance"}"#, "read-only for now"),
            (403, r#"{"message":"403 Forbidden - Diese Organisation ist schreibgeschützt."}"#, "read-only for now"),
            (503, r#"{"message":"GitLab Maintenance: system is in maintenance mode"}"#, "read-only for now"),
            (500, r#"{"message":"500 Internal Server Error"}"#, "GitLab's logs"),
            (401, r#"{"message":"401 Unauthorized"}"#, "drops the Authorization header"),
            (400, r#"{"error":"key is missing, title is missing"}"#, "dropped its body"),
            (403, "Forbidden", "blocked this address"),
            (302, "", "sign-in page"),
            (405, "", "refuses this method"),
            (501, "", "refuses this method"),
            (407, "", "wants a password"),
            (411, "", "Content-Length"),
            (413, "", "size of requests"),
        ] {
            let message = error(Method::POST, status, body).problem("try").message;
            assert!(message.contains(fix), "{message}");
        }
    }

    #[test]
    fn a_duplicate_is_told_from_a_second_objection_in_any_language() {
        for (route, message, failure) in [
            ("/user/keys", r#"{"fingerprint":["on jo käytössä"],"key":["on jo käytössä"]}"#, Taken),
            ("/user/keys", r#"{"fingerprint":["on jo käytössä"],"key":["on jo käytössä","on vanhentunut"]}"#, Rejected),
            (
                "/user/keys",
                r#"{"fingerprint":["has already been taken"],"key":["has already been taken","has expired"]}"#,
                Rejected,
            ),
            ("/user/keys", r#"{"fingerprint_sha256":["est déjà utilisé"],"key":["a déjà expiré"]}"#, Rejected),
            ("/user/keys", r#"{"fingerprint_sha256":["on jo käytössä"],"title":["on jo käytössä"]}"#, Rejected),
            ("/user/keys", r#"{"key":["on vanhentunut"]}"#, Rejected),
            ("/user/gpg_keys", r#"{"key":["on jo käytössä"]}"#, TakenOrUnreadable),
            ("/user/gpg_keys", r#"{"fingerprint":["on jo käytössä"],"primary_keyid":["on tyhjä"]}"#, Rejected),
            ("/user/gpg_keys", "{}", Rejected),
        ] {
            assert_eq!(validation_failure(route, &serde_json::from_str(message).unwrap()), failure, "{message}");
        }
    }

    #[test]
    fn no_reply_of_a_gateway_is_a_verdict() {
        for body in [
            "",
            "Forbidden",
            "<html>Blocked</html>",
            r#"{"message":"Unauthorized"}"#,
            r#"{"error":"blocked"}"#,
            r#"{"code":1020}"#,
        ] {
            for method in [Method::GET, Method::POST] {
                for status in 300..600 {
                    let problem = error(method.clone(), status, body).problem("try");
                    let is_throttle = status == 429 && !body.starts_with('<');
                    let blames_gateway =
                        problem.reason == crate::api::Reason::GitLabUnavailable && problem.message.contains("gateway");
                    assert!(is_throttle || blames_gateway, "{status} {body}");
                }
            }
        }
    }

    #[test]
    fn only_gitlabs_shape_is_quoted_and_never_a_credential() {
        let words = |body: &str| error(Method::GET, 403, body).words;
        assert_eq!(
            words(r#"{"message":"403 no\ns3cret open-sesame"}"#),
            r#"GitLab answered 403 "403 no [token] [header]""#
        );
        assert_eq!(words(r#"{"message":"inner","kind":"Status"}"#), "the server answered 403");
        assert_eq!(words("inner"), "the server answered 403");
        assert!(words(&format!(r#"{{"error":"{}"}}"#, "é".repeat(9000))).chars().count() < 450);
    }
}
