//! Lists, adds and removes keys. Replies are read leniently: unknown fields are ignored, optional ones may be absent.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::Route;
use super::{Client, Error};
use crate::api::time::{LATEST, whole_seconds};
use crate::api::view::KeyCollection;
use crate::api::{Failure, Urgency};
use crate::keys::text::one_line;
use crate::keys::{Draft, RegisteredKey, RemovalMethod, Removed};

const PAGE_SIZE: usize = 100;
const MAX_PAGES: usize = 200;
const MAX_LIST_BYTES: usize = 64 << 20;
const MAX_LIST_TIME: Duration = Duration::from_secs(60);

/// Whose keys a request is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum KeyOwner {
    TokenOwner,
    User(i64),
}

#[derive(Clone, Copy)]
enum Endpoint {
    All,
    One(i64),
    Revoke(i64),
}

fn key_route(collection: KeyCollection, owner: KeyOwner, endpoint: Endpoint) -> Route {
    let name = match (collection, owner, endpoint) {
        (KeyCollection::Ssh, KeyOwner::TokenOwner, Endpoint::All) => "/user/keys",
        (KeyCollection::Ssh, KeyOwner::TokenOwner, _) => "/user/keys/:key_id",
        (KeyCollection::Ssh, KeyOwner::User(_), Endpoint::All) => "/users/:id/keys",
        (KeyCollection::Ssh, KeyOwner::User(_), _) => "/users/:id/keys/:key_id",
        (KeyCollection::Gpg, KeyOwner::TokenOwner, Endpoint::All) => "/user/gpg_keys",
        (KeyCollection::Gpg, KeyOwner::TokenOwner, Endpoint::One(_)) => "/user/gpg_keys/:key_id",
        (KeyCollection::Gpg, KeyOwner::TokenOwner, Endpoint::Revoke(_)) => "/user/gpg_keys/:key_id/revoke",
        (KeyCollection::Gpg, KeyOwner::User(_), Endpoint::All) => "/users/:id/gpg_keys",
        (KeyCollection::Gpg, KeyOwner::User(_), Endpoint::One(_)) => "/users/:id/gpg_keys/:key_id",
        (KeyCollection::Gpg, KeyOwner::User(_), Endpoint::Revoke(_)) => "/users/:id/gpg_keys/:key_id/revoke",
    };
    let mut path = name.to_owned();
    if let KeyOwner::User(id) = owner {
        path = path.replace(":id", &id.to_string());
    }
    if let Endpoint::One(id) | Endpoint::Revoke(id) = endpoint {
        path = path.replace(":key_id", &id.to_string());
    }
    Route { name, path }
}

/// The routes for one account's keys of one kind.
pub struct KeyRoutes {
    pub client: Arc<Client>,
    pub collection: KeyCollection,
    pub owner: KeyOwner,
}

impl KeyRoutes {
    /// All of an account's keys, in order of id. A list that cannot be read to its end is an error.
    pub async fn list(&self, urgency: Urgency) -> Result<Vec<RegisteredKey>, Error> {
        Ok(self.listing(urgency).await?.keys)
    }

    /// The keys of whoever has this name now. GitLab allows it for SSH keys only.
    pub(super) async fn list_by_name(&self, username: &str, urgency: Urgency) -> Result<Vec<RegisteredKey>, Error> {
        let is_safe = username.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
        // GitLab takes digits alone for an id.
        if !is_safe || !username.contains(|c: char| c.is_ascii_alphabetic()) {
            return Err(Error::new(Failure::UserNotFound, "the name cannot be part of a path"));
        }
        let by_id = key_route(self.collection, self.owner, Endpoint::All);
        let by_name = Route { path: by_id.name.replace(":id", username), ..by_id };
        Ok(self.read_pages(&by_name, urgency).await?.keys)
    }

    /// A list that proves a key absent. A deletion between two pages hides a key on the later one, and an add can
    /// keep the total the same. But a second reading then lacks the deleted key.
    pub(super) async fn list_without_gaps(&self, urgency: Urgency) -> Result<Vec<RegisteredKey>, Error> {
        let Listing { keys: first, pages } = self.listing(urgency).await?;
        if pages == 1 {
            return Ok(first);
        }
        let second = self.list(urgency).await?;
        let is_kept = |key: &RegisteredKey| second.binary_search_by_key(&key.id, |again| again.id).is_ok();
        if first.iter().all(is_kept) { Ok(second) } else { Err(shifted()) }
    }

    async fn listing(&self, urgency: Urgency) -> Result<Listing, Error> {
        self.read_pages(&key_route(self.collection, self.owner, Endpoint::All), urgency).await
    }

    async fn read_pages(&self, route: &Route, urgency: Urgency) -> Result<Listing, Error> {
        let mut keys = BTreeMap::new();
        let mut bytes = 0;
        let mut time = Duration::ZERO;
        let mut last_total = None;
        for page in 1..=MAX_PAGES {
            // Giving up halfway would waste the pages already read.
            let urgency = if page == 1 { urgency } else { urgency.max(Urgency::Wait) };
            let query = [("per_page", &*PAGE_SIZE.to_string()), ("page", &page.to_string())];
            let reply = self.client.read(route, &query, urgency).await?;
            let json = reply.json()?;
            let items = json.as_array().ok_or_else(|| Error::not_gitlab("it is not a list of keys"))?;
            let known = keys.len();
            for item in items {
                let key = registered_key(self.collection, item)?;
                keys.insert(key.id, key);
                // Verifying a page of large keys takes long enough to cost us the lease.
                if self.collection == KeyCollection::Gpg {
                    tokio::task::yield_now().await;
                }
            }

            let total = reply.total();
            if total.zip(last_total).is_some_and(|(now, before)| now < before) {
                return Err(shifted());
            }
            if reply.is_last_page(items.len() < PAGE_SIZE) {
                return Ok(Listing { keys: keys.into_values().collect(), pages: page });
            }
            bytes += reply.body.len();
            time += reply.took;
            last_total = total;
            let max_time = MAX_LIST_TIME.max(6 * self.client.limits.timeout);
            if keys.len() == known || bytes > MAX_LIST_BYTES || time > max_time {
                break;
            }
        }
        Err(Error::not_gitlab("its pages do not end"))
    }

    /// `None` only if GitLab says that the account has no key with this id.
    pub async fn get(&self, id: i64, urgency: Urgency) -> Result<Option<RegisteredKey>, Error> {
        match self.client.read(&key_route(self.collection, self.owner, Endpoint::One(id)), &[], urgency).await {
            Ok(reply) => registered_key(self.collection, &reply.json()?).map(Some),
            Err(error) if error.failure == Failure::KeyNotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn add(&self, draft: &Draft) -> Result<RegisteredKey, Error> {
        let mut body = json!({"key": draft.text});
        let expires_at = draft.expires_at.map(|time| time.to_string());
        for (name, value) in [("title", &draft.title), ("usage_type", &draft.usage), ("expires_at", &expires_at)] {
            if let Some(value) = value {
                body[name] = json!(value);
            }
        }
        let route = key_route(self.collection, self.owner, Endpoint::All);
        let reply = self.client.write(Method::POST, &route, Some(body), 201).await?;
        match reply.json()? {
            Value::Null => Err(Error::new(Failure::NothingCreated, "GitLab answered 201 but created nothing")),
            key => registered_key(self.collection, &key),
        }
    }

    /// Whether the token may add and delete keys here. It is asked with a key that GitLab cannot read and an id that no
    /// key has, so nothing changes.
    pub async fn may_write(&self) -> Result<bool, Error> {
        self.client.reserve(2).await?;
        let unreadable = Draft { text: "none".into(), title: Some("none".into()), ..Draft::default() };
        let trials = async {
            match self.add(&unreadable).await {
                Err(error) if error.failure != Failure::Rejected && !error.failure.fits_a_duplicate() => Err(error),
                _ => self.remove(0, RemovalMethod::Delete).await,
            }
        };
        match trials.await {
            Ok(_) => Ok(true),
            Err(error) if error.failure == Failure::Forbidden => Ok(false),
            Err(error) => Err(error),
        }
    }

    pub async fn remove(&self, id: i64, how: RemovalMethod) -> Result<Removed, Error> {
        let (method, endpoint, success) = match (self.collection, how) {
            (KeyCollection::Gpg, RemovalMethod::Revoke) => (Method::POST, Endpoint::Revoke(id), 202),
            _ => (Method::DELETE, Endpoint::One(id), 204),
        };
        match self.client.write(method, &key_route(self.collection, self.owner, endpoint), None, success).await {
            Ok(_) => Ok(Removed::Accepted),
            Err(error) if error.failure == Failure::KeyNotFound => Ok(Removed::AlreadyGone),
            Err(error) => Err(error),
        }
    }
}

struct Listing {
    keys: Vec<RegisteredKey>,
    pages: usize,
}

fn shifted() -> Error {
    Error::new(Failure::Unavailable, "a key was deleted between two pages, which can hide another")
}

/// How many requests [`KeyRoutes::list_without_gaps`] takes for so many keys.
pub(super) fn cost_without_gaps(keys: usize) -> usize {
    if keys <= PAGE_SIZE { 1 } else { 2 * keys.div_ceil(PAGE_SIZE) }
}

fn registered_key(collection: KeyCollection, json: &Value) -> Result<RegisteredKey, Error> {
    let time = |name: &str| json[name].as_str()?.parse().ok().filter(|time| *time >= Timestamp::UNIX_EPOCH);
    let expires_at = match time("expires_at") {
        Some(time) => Some(whole_seconds(time).min(LATEST)),
        // People write 9999-12-31 for "never", which is past what we can hold.
        None if json["expires_at"].is_string() => Some(LATEST),
        None => None,
    };
    Ok(RegisteredKey {
        id: json["id"].as_i64().ok_or_else(|| Error::not_gitlab("a key has no id"))?,
        key: RegisteredKey::read_text(collection.format(), json["key"].as_str().unwrap_or_default()),
        // The title must stay exact to be compared and put back, so it is escaped wherever it is shown.
        title: json["title"].as_str().map(|title| title.chars().take(255).collect()),
        usage: json["usage_type"].as_str().map(|usage| one_line(usage, 255)),
        expires_at,
        // The milliseconds are kept, since they help to tell one instance from another.
        created_at: time("created_at"),
        last_used_at: time("last_used_at").map(whole_seconds),
        shows_last_use: json.get("last_used_at").is_some_and(Value::is_null) || time("last_used_at").is_some(),
    })
}
