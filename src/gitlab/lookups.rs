//! The routes that tell about users and the instance.

use jiff::Timestamp;
use serde_json::Value;

use super::client::Route;
use super::{Client, Error, KeyOwner};
use crate::api::{Failure, Urgency};
use crate::keys::{UserId, text::one_line};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub id: i64,
    pub username: String,
    /// Such as `active` or `blocked`.
    pub state: Option<String>,
    /// A look-up by name shows this only to administrators.
    pub created_at: Option<Timestamp>,
    /// The name, and a verified address if the token may read one.
    pub profile: UserId,
    /// GitLab shows this and `is_auditor` only to administrators.
    pub is_admin: bool,
    pub is_auditor: bool,
    /// A bot or a service account.
    pub is_bot: bool,
    /// Whether GitLab has said if this is an administrator or a bot. If not, the three flags are false and prove nothing.
    pub shows_role: bool,
}

impl User {
    /// Whether the account can read every repository.
    pub fn is_privileged(&self) -> bool {
        self.is_admin || self.is_auditor
    }
}

pub async fn current_user(client: &Client, urgency: Urgency) -> Result<User, Error> {
    let reply = client.read(&Route::fixed("/user"), &[], urgency).await?;
    user(&reply.json()?)
}

pub(super) async fn user_by_id(client: &Client, id: i64, urgency: Urgency) -> Result<User, Error> {
    let route = Route { name: "/users/:id", path: format!("/users/{id}") };
    let reply = client.read(&route, &[], urgency).await?;
    user(&reply.json()?)
}

pub(super) async fn user_by_name(client: &Client, name: &str, urgency: Urgency) -> Result<User, Error> {
    let json = client.read(&Route::fixed("/users"), &[("username", name)], urgency).await?.json()?;
    let users = json.as_array().ok_or_else(|| Error::not_gitlab("it is not a list of users"))?;
    let named =
        users.iter().find(|user| user["username"].as_str().is_some_and(|found| found.eq_ignore_ascii_case(name)));
    match named {
        Some(named) => user(named),
        None if users.is_empty() => Err(Error::new(Failure::UserNotFound, "GitLab has no user of that name")),
        None => Err(Error::not_gitlab("it lists other users, as if a proxy had dropped the query")),
    }
}

/// `None` if there are more than a page holds.
pub(super) async fn verified_addresses(client: &Client, owner: KeyOwner) -> Result<Option<Vec<String>>, Error> {
    let route = match owner {
        KeyOwner::TokenOwner => Route::fixed("/user/emails"),
        KeyOwner::User(id) => Route { name: "/users/:id/emails", path: format!("/users/{id}/emails") },
    };
    let json = client.read(&route, &[("per_page", "100")], Urgency::Normal).await?.json()?;
    let all = json.as_array().ok_or_else(|| Error::not_gitlab("it is not a list of addresses"))?;
    if all.len() >= 100 {
        return Ok(None);
    }
    let verified = all.iter().filter(|item| item["confirmed_at"].is_string()).filter_map(|item| item["email"].as_str());
    Ok(Some(verified.map(|address| one_line(address, 254)).collect()))
}

pub(super) async fn version(client: &Client) -> Result<Option<String>, Error> {
    let json = client.read(&Route::fixed("/version"), &[], Urgency::Normal).await?.json()?;
    Ok(json["version"].as_str().map(|version| one_line(version, 64)))
}

/// Whether any account or deploy key has this SSH key. Only an administrator may ask.
pub async fn is_ssh_key_taken(client: &Client, fingerprint: &str, urgency: Urgency) -> Result<bool, Error> {
    match client.read(&Route::fixed("/keys"), &[("fingerprint", fingerprint)], urgency).await {
        Ok(reply) => Ok(reply.json()?["id"].is_i64()),
        Err(error) if error.failure == Failure::KeyNotFound => Ok(false),
        Err(error) => Err(error),
    }
}

/// Asks an administrators' route for a key that cannot exist: 404 for them, 403 for anyone else.
pub async fn may_use_admin_routes(client: &Client) -> Result<bool, Error> {
    match client.read_absent(&Route { name: "/keys/:id", path: "/keys/0".into() }).await {
        Ok(()) => Ok(true),
        Err(error) if error.failure == Failure::Forbidden => Ok(false),
        Err(error) => Err(error),
    }
}

pub(super) fn user(json: &Value) -> Result<User, Error> {
    let not_a_user = || Error::not_gitlab("it is not a user");
    let id = json["id"].as_i64().ok_or_else(not_a_user)?;
    let username = json["username"].as_str().ok_or_else(not_a_user)?;
    Ok(User {
        id,
        username: one_line(username, 255),
        state: json["state"].as_str().map(|state| one_line(state, 64)),
        created_at: json["created_at"].as_str().and_then(|time| time.parse().ok()),
        profile: profile(json),
        is_admin: json["is_admin"] == true,
        is_auditor: json["is_auditor"] == true,
        is_bot: json["bot"] == true,
        shows_role: json["is_admin"].is_boolean() && json["bot"].is_boolean(),
    })
}

/// Leaves out what a GPG key's user id cannot hold.
fn profile(json: &Value) -> UserId {
    let is_unconfirmed = json.get("confirmed_at").is_some_and(Value::is_null);
    let primary = if is_unconfirmed { None } else { json["email"].as_str() };
    let public = json["public_email"].as_str();
    let is_address = |text: &&str| {
        text.len() <= 254 && text.contains('@') && !text.contains(|c: char| c.is_control() || " <>".contains(c))
    };
    let email = primary.filter(is_address).or(public.filter(is_address));
    let name = one_line(json["name"].as_str().unwrap_or_default(), 255).replace(['<', '>'], "");
    UserId { name: name.trim().into(), email: email.unwrap_or_default().into() }
}
