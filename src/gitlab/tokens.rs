//! The routes that make, rotate and revoke tokens, and that list service accounts.

use jiff::Timestamp;
use reqwest::Method;
use serde_json::{Value, json};

use super::client::Route;
use super::lookups::user;
use super::{Client, Error, User};
use crate::api::time::parse_date;
use crate::api::view::ServiceAccountOwner;
use crate::api::{Failure, IssuedToken, ListedToken, Token, TokenDetails, TokenKind, TokenOrder, Urgency};

const PAGE_SIZE: usize = 100;
const MAX_PAGES: usize = 100;

/// Whose tokens a request is about.
#[derive(Clone, Debug)]
pub enum TokenOwner {
    /// Any user. Only an administrator may use these routes.
    User(i64),
    ServiceAccount(ServiceAccountOwner, i64),
}

impl TokenOwner {
    pub fn user_id(&self) -> i64 {
        let (Self::User(id) | Self::ServiceAccount(_, id)) = self;
        *id
    }
}

/// The route to the service accounts of `$account_owner`, with `$rest` after it.
macro_rules! service_accounts_route {
    ($account_owner:expr, $rest:literal) => {{
        let (name, id) = match $account_owner {
            ServiceAccountOwner::Group(id) => (concat!("/groups/:id/service_accounts", $rest), id),
            ServiceAccountOwner::Project(id) => (concat!("/projects/:id/service_accounts", $rest), id),
        };
        Route::in_namespace(name, id)
    }};
}

fn with_id(route: Route, part: &str, id: i64) -> Route {
    Route { path: route.path.replace(part, &id.to_string()), ..route }
}

pub async fn token_details(client: &Client) -> Result<TokenDetails, Error> {
    let json = match client.read(&Route::fixed("/personal_access_tokens/self"), &[], Urgency::Normal).await {
        Ok(reply) => reply.json()?,
        Err(error) if error.is_scope_refusal() => return Ok(TokenDetails::default()),
        // GitLab says 400 of a token that it accepts and that is no access token.
        Err(error) if error.failure == Failure::Rejected => {
            return Ok(TokenDetails { kind: TokenKind::Other, ..TokenDetails::default() });
        }
        Err(error) => return Err(error),
    };
    let scopes: Vec<String> = serde_json::from_value(json["scopes"].clone()).unwrap_or_default();
    let is_granular = json["granular"] == true || scopes.iter().all(|scope| scope == "granular");
    Ok(TokenDetails {
        kind: if is_granular { TokenKind::FineGrained } else { TokenKind::Classic },
        id: Some(json["id"].as_i64().ok_or_else(|| Error::not_gitlab("it is not a token"))?),
        user_id: json["user_id"].as_i64(),
        scopes,
        expires_at: json["expires_at"].as_str().and_then(parse_date),
    })
}

/// Ends the client's token and gives its successor. With a token that is already revoked, this would make GitLab
/// revoke that token's live successor, so it is never sent twice.
pub async fn rotate_own_token(client: &Client, expires_at: Timestamp) -> Result<IssuedToken, Error> {
    let route = Route::fixed("/personal_access_tokens/self/rotate");
    let body = json!({"expires_at": date(expires_at)});
    let reply = client.write(Method::POST, &route, Some(body), 200).await?;
    issued(&reply.json()?, expires_at)
}

/// A token that has already ended counts as revoked. One that GitLab does not know is an error, since it may be new.
pub async fn revoke_own_token(client: &Client) -> Result<(), Error> {
    match client.write(Method::DELETE, &Route::fixed("/personal_access_tokens/self"), None, 204).await {
        Err(error) if !error.says_token_has_ended() => Err(error),
        _ => Ok(()),
    }
}

pub async fn create_token(client: &Client, owner: &TokenOwner, order: &TokenOrder) -> Result<IssuedToken, Error> {
    let route = match owner {
        TokenOwner::User(id) => with_id(Route::fixed("/users/:id/personal_access_tokens"), ":id", *id),
        TokenOwner::ServiceAccount(account_owner, id) => {
            with_id(service_accounts_route!(account_owner, "/:user_id/personal_access_tokens"), ":user_id", *id)
        }
    };
    let body = json!({"name": order.name, "scopes": order.scopes, "expires_at": date(order.expires_at)});
    match client.write(Method::POST, &route, Some(body), 201).await {
        Ok(reply) => issued(&reply.json()?, order.expires_at),
        // On this route GitLab's refusals do not begin with the status, so they were taken for a gateway's.
        Err(error) if matches!(error.status, Some(400 | 422)) => Err(Error::new(Failure::Rejected, error.words)),
        Err(error) => Err(error),
    }
}

/// Revokes the live tokens whose names `is_stray` picks.
pub async fn revoke_tokens(
    client: &Client,
    owner: &TokenOwner,
    urgency: Urgency,
    is_stray: impl Fn(&str) -> bool,
) -> Result<(), Error> {
    for token in list_tokens(client, owner, &[("state", "active")], urgency).await? {
        if token.is_live && is_stray(&token.name) {
            revoke_by_id(client, owner, token.id).await?;
        }
    }
    Ok(())
}

/// Lists revoked and expired tokens as well as live ones.
pub async fn all_tokens(client: &Client, owner: &TokenOwner) -> Result<Vec<ListedToken>, Error> {
    list_tokens(client, owner, &[], Urgency::Normal).await
}

pub async fn revoke_by_id(client: &Client, owner: &TokenOwner, id: i64) -> Result<(), Error> {
    let route = match owner {
        TokenOwner::User(_) => Route::fixed("/personal_access_tokens/:token_id"),
        TokenOwner::ServiceAccount(account_owner, user_id) => with_id(
            service_accounts_route!(account_owner, "/:user_id/personal_access_tokens/:token_id"),
            ":user_id",
            *user_id,
        ),
    };
    client.reserve(1).await?;
    client.write(Method::DELETE, &with_id(route, ":token_id", id), None, 204).await.map(drop)
}

async fn list_tokens(
    client: &Client,
    owner: &TokenOwner,
    filter: &[(&str, &str)],
    urgency: Urgency,
) -> Result<Vec<ListedToken>, Error> {
    let user_id = owner.user_id();
    let route = match owner {
        TokenOwner::User(_) => Route::fixed("/personal_access_tokens"),
        TokenOwner::ServiceAccount(account_owner, _) => {
            with_id(service_accounts_route!(account_owner, "/:user_id/personal_access_tokens"), ":user_id", user_id)
        }
    };
    let user_id = user_id.to_string();
    let query = [&[("user_id", &*user_id)], filter].concat();
    let listed = |json: &Value| {
        Some(ListedToken {
            id: json["id"].as_i64()?,
            name: json["name"].as_str().unwrap_or_default().into(),
            expires_at: json["expires_at"].as_str().and_then(parse_date),
            is_live: json["revoked"] != true && json["active"] != false,
        })
    };
    let items = every_page(client, &route, &query, urgency).await?;
    Ok(items.iter().filter_map(listed).collect())
}

pub async fn service_accounts(client: &Client, account_owner: &ServiceAccountOwner) -> Result<Vec<User>, Error> {
    let route = service_accounts_route!(account_owner, "");
    let items = every_page(client, &route, &[], Urgency::Normal).await?;
    items.iter().map(user).collect()
}

async fn every_page(
    client: &Client,
    route: &Route,
    query: &[(&str, &str)],
    urgency: Urgency,
) -> Result<Vec<Value>, Error> {
    let mut all = Vec::new();
    for page in 1..=MAX_PAGES {
        let paging = [("per_page", &*PAGE_SIZE.to_string()), ("page", &page.to_string())];
        let reply = client.read(route, &[query, &paging].concat(), urgency).await?;
        let Value::Array(items) = reply.json()? else {
            return Err(Error::not_gitlab("it is not a list"));
        };
        let is_last = reply.is_last_page(items.len() < PAGE_SIZE);
        all.extend(items.into_iter().take(PAGE_SIZE));
        if is_last {
            return Ok(all);
        }
    }
    Err(Error::not_gitlab("its pages do not end"))
}

fn date(time: Timestamp) -> String {
    time.strftime("%Y-%m-%d").to_string()
}

fn issued(json: &Value, asked: Timestamp) -> Result<IssuedToken, Error> {
    let token = json["token"].as_str().and_then(|text| Token::read(text.as_bytes()).ok());
    Ok(IssuedToken {
        token: token.ok_or_else(|| Error::not_gitlab("it holds no token"))?,
        id: json["id"].as_i64(),
        user_id: json["user_id"].as_i64(),
        is_active: json["active"] != false,
        expires_at: json["expires_at"].as_str().and_then(parse_date).unwrap_or(asked),
    })
}
