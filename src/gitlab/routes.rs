//! The routes, with their replies read leniently: unknown fields are ignored and optional ones may be absent.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::Route;
use super::{Client, Error, Failure, Urgency};
use crate::api::time::{LATEST, parse_date, whole_seconds};
use crate::keys::{Draft, Kind, RegisteredKey, text::one_line};

const PAGE_SIZE: usize = 100;
const MAX_PAGES: usize = 200;
const MAX_LIST_BYTES: usize = 64 << 20;
const MAX_LIST_TIME: Duration = Duration::from_secs(60);

/// Whose keys a request is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    TokenOwner,
    User(i64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub id: i64,
    pub username: String,
    /// Shown only to administrators.
    pub is_admin: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Token {
    pub scopes: Vec<String>,
    pub expires_at: Option<Timestamp>,
}

#[derive(Clone, Copy)]
enum Part {
    All,
    One(i64),
    Revoke(i64),
}

fn key_route(kind: Kind, holder: Holder, part: Part) -> Route {
    let name = match (kind, holder, part) {
        (Kind::Ssh, Holder::TokenOwner, Part::All) => "/user/keys",
        (Kind::Ssh, Holder::TokenOwner, _) => "/user/keys/:key_id",
        (Kind::Ssh, Holder::User(_), Part::All) => "/users/:id/keys",
        (Kind::Ssh, Holder::User(_), _) => "/users/:id/keys/:key_id",
        (Kind::Gpg, Holder::TokenOwner, Part::All) => "/user/gpg_keys",
        (Kind::Gpg, Holder::TokenOwner, Part::One(_)) => "/user/gpg_keys/:key_id",
        (Kind::Gpg, Holder::TokenOwner, Part::Revoke(_)) => "/user/gpg_keys/:key_id/revoke",
        (Kind::Gpg, Holder::User(_), Part::All) => "/users/:id/gpg_keys",
        (Kind::Gpg, Holder::User(_), Part::One(_)) => "/users/:id/gpg_keys/:key_id",
        (Kind::Gpg, Holder::User(_), Part::Revoke(_)) => "/users/:id/gpg_keys/:key_id/revoke",
    };
    let mut path = name.to_owned();
    if let Holder::User(id) = holder {
        path = path.replace(":id", &id.to_string());
    }
    if let Part::One(id) | Part::Revoke(id) = part {
        path = path.replace(":key_id", &id.to_string());
    }
    Route { name, path }
}

fn fixed(name: &'static str) -> Route {
    Route { name, path: name.into() }
}

impl Client {
    /// All of an account's keys, in order of id. Never a part of them.
    pub async fn list_keys(&self, kind: Kind, holder: Holder, urgency: Urgency) -> Result<Vec<RegisteredKey>, Error> {
        let route = key_route(kind, holder, Part::All);
        let mut keys = BTreeMap::new();
        let (mut bytes, mut time, mut last_total) = (0, Duration::ZERO, None);
        for page in 1..=MAX_PAGES {
            // Giving up halfway would waste the pages already read.
            let urgency = if page == 1 { urgency } else { urgency.max(Urgency::Patient) };
            let query = [("per_page", &*PAGE_SIZE.to_string()), ("page", &page.to_string())];
            let reply = self.read(&route, &query, urgency).await?;
            let json = reply.json()?;
            let items = json.as_array().ok_or_else(|| Error::not_gitlab("it is not a list of keys"))?;
            let known = keys.len();
            for item in items {
                let key = registered_key(kind, item)?;
                keys.insert(key.id, key);
                // Verifying a page of large keys takes long enough to cost us the lease.
                if kind == Kind::Gpg {
                    tokio::task::yield_now().await;
                }
            }

            let header = |name| reply.headers.get(name).and_then(|value| value.to_str().ok());
            let total = header("x-total").and_then(|total| total.parse::<u64>().ok());
            if total.zip(last_total).is_some_and(|(now, before)| now < before) {
                return Err(Error::new(
                    Failure::Unavailable,
                    "a key was deleted between two pages, which can hide another",
                ));
            }
            if header("x-next-page").map_or(items.len() < PAGE_SIZE, str::is_empty) {
                return Ok(keys.into_values().collect());
            }
            (bytes, time, last_total) = (bytes + reply.body.len(), time + reply.took, total);
            if keys.len() == known || bytes > MAX_LIST_BYTES || time > MAX_LIST_TIME {
                break;
            }
        }
        Err(Error::not_gitlab("its pages do not end"))
    }

    /// `None` only if GitLab says that the account has no key with this id.
    pub async fn get_key(
        &self,
        kind: Kind,
        holder: Holder,
        id: i64,
        urgency: Urgency,
    ) -> Result<Option<RegisteredKey>, Error> {
        match self.read(&key_route(kind, holder, Part::One(id)), &[], urgency).await {
            Ok(reply) => registered_key(kind, &reply.json()?).map(Some),
            Err(error) if error.failure == Failure::KeyNotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn add_key(&self, kind: Kind, holder: Holder, draft: &Draft) -> Result<RegisteredKey, Error> {
        let mut body = json!({"key": draft.text});
        let expires_at = draft.expires_at.map(|time| time.to_string());
        for (name, value) in [("title", &draft.title), ("usage_type", &draft.usage), ("expires_at", &expires_at)] {
            if let Some(value) = value {
                body[name] = json!(value);
            }
        }
        match self.write(Method::POST, &key_route(kind, holder, Part::All), Some(body), 201).await?.json()? {
            Value::Null => Err(Error::new(Failure::NothingCreated, "GitLab answered 201 but created nothing")),
            key => registered_key(kind, &key),
        }
    }

    /// Deletes a key, or revokes it if it is a GPG key and `revoke` is set. Already gone is success.
    pub async fn remove_key(&self, kind: Kind, holder: Holder, id: i64, revoke: bool) -> Result<(), Error> {
        let (method, part, success) = match kind {
            Kind::Gpg if revoke => (Method::POST, Part::Revoke(id), 202),
            _ => (Method::DELETE, Part::One(id), 204),
        };
        match self.write(method, &key_route(kind, holder, part), None, success).await {
            Err(error) if error.failure != Failure::KeyNotFound => Err(error),
            _ => Ok(()),
        }
    }

    pub(super) async fn current_user(&self, urgency: Urgency) -> Result<User, Error> {
        user(&self.read(&fixed("/user"), &[], urgency).await?.json()?)
    }

    pub(super) async fn user_by_id(&self, id: i64, urgency: Urgency) -> Result<User, Error> {
        let route = Route { name: "/users/:id", path: format!("/users/{id}") };
        user(&self.read(&route, &[], urgency).await?.json()?)
    }

    pub(super) async fn user_by_name(&self, name: &str, urgency: Urgency) -> Result<User, Error> {
        let json = self.read(&fixed("/users"), &[("username", name)], urgency).await?.json()?;
        let users = json.as_array().ok_or_else(|| Error::not_gitlab("it is not a list of users"))?;
        // A proxy that drops the query would list everyone.
        let named =
            users.iter().find(|user| user["username"].as_str().is_some_and(|found| found.eq_ignore_ascii_case(name)));
        user(named.ok_or_else(|| Error::new(Failure::UserNotFound, "GitLab has no user of that name"))?)
    }

    pub(super) async fn current_token(&self) -> Result<Token, Error> {
        let json = self.read(&fixed("/personal_access_tokens/self"), &[], Urgency::Prompt).await?.json()?;
        Ok(Token {
            scopes: serde_json::from_value(json["scopes"].clone()).unwrap_or_default(),
            expires_at: json["expires_at"].as_str().and_then(parse_date),
        })
    }

    pub(super) async fn version(&self) -> Result<Option<String>, Error> {
        let json = self.read(&fixed("/version"), &[], Urgency::Prompt).await?.json()?;
        Ok(json["version"].as_str().map(|version| one_line(version, 64)))
    }

    /// Whether any account or deploy key has this SSH key. Only an administrator may ask.
    pub async fn is_ssh_key_taken(&self, fingerprint: &str, urgency: Urgency) -> Result<bool, Error> {
        match self.read(&fixed("/keys"), &[("fingerprint", fingerprint)], urgency).await {
            Ok(reply) => Ok(reply.json()?["id"].is_i64()),
            Err(error) if error.failure == Failure::KeyNotFound => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Asks an administrators' route for a key that cannot exist: 404 for them, 403 for anyone else.
    pub(super) async fn is_refused_admin_routes(&self) -> bool {
        let reply = self.read(&Route { name: "/keys/:id", path: "/keys/0".into() }, &[], Urgency::Prompt).await;
        reply.is_err_and(|error| error.failure == Failure::Forbidden)
    }
}

fn user(json: &Value) -> Result<User, Error> {
    let (id, username) =
        json["id"].as_i64().zip(json["username"].as_str()).ok_or_else(|| Error::not_gitlab("it is not a user"))?;
    Ok(User { id, username: one_line(username, 255), is_admin: json["is_admin"] == true })
}

fn registered_key(kind: Kind, json: &Value) -> Result<RegisteredKey, Error> {
    let text = |name: &str| json[name].as_str().map(|text| text.chars().take(255).collect());
    let time = |name: &str| json[name].as_str()?.parse().ok().filter(|time| *time >= Timestamp::UNIX_EPOCH);
    Ok(RegisteredKey {
        id: json["id"].as_i64().ok_or_else(|| Error::not_gitlab("a key has no id"))?,
        key: RegisteredKey::read_text(kind, json["key"].as_str().unwrap_or_default()),
        title: text("title"),
        usage: text("usage_type"),
        // People write 9999-12-31 for "never", which is past what we can hold.
        expires_at: json["expires_at"]
            .is_string()
            .then(|| time("expires_at").map_or(LATEST, |time| whole_seconds(time).min(LATEST))),
        // To the millisecond, since it helps to tell one instance from another.
        created_at: time("created_at"),
        last_used_at: time("last_used_at").map(whole_seconds),
    })
}
