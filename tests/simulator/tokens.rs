//! The routes for access tokens and service accounts.

use std::time::Instant;

use jiff::{Timestamp, ToSpan, civil::Date, tz::TimeZone};
use serde_json::{Value, json};

use super::auth::{Caller, require_admin};
use super::paging::page;
use super::routes::{no_route, no_user};
use super::{GitLab, Reply, Request, Token};

const SCOPES: [&str; 17] = [
    "api",
    "read_api",
    "read_user",
    "read_repository",
    "write_repository",
    "read_registry",
    "write_registry",
    "read_virtual_registry",
    "write_virtual_registry",
    "sudo",
    "admin_mode",
    "create_runner",
    "manage_runner",
    "ai_features",
    "k8s_proxy",
    "self_rotate",
    "read_service_ping",
];

/// A revoked token on a route that rotates is taken for stolen, and the live tokens that descend from it are revoked.
pub fn detect_reuse(gitlab: &mut GitLab, request: &Request) {
    let token = request.token.as_ref().and_then(|value| gitlab.tokens.get(value));
    let Some(token) = token else { return };
    if !token.is_revoked || !request.path.ends_with("/rotate") {
        return;
    }
    let mut id = token.id;
    gitlab.reuses += 1;
    while let Some(successor) = gitlab.tokens.values_mut().find(|token| token.previous == Some(id)) {
        successor.is_revoked = true;
        id = successor.id;
    }
}

pub fn route(gitlab: &mut GitLab, request: &Request, caller: &Caller, route: &[&str]) -> Result<Reply, Reply> {
    match (request.method.as_str(), route) {
        (_, ["personal_access_tokens", "self", "rotate"]) if caller.token.is_oauth => {
            Err(Reply::message(405, "405 Method Not Allowed"))
        }
        (_, ["personal_access_tokens", "self"]) if caller.token.is_oauth => Err(Reply::message(
            400,
            "400 Bad request - This endpoint requires token type to be a personal access token",
        )),
        ("GET", ["personal_access_tokens", "self"]) => Ok(Reply::json(200, render(gitlab, &caller.token))),
        ("DELETE", ["personal_access_tokens", "self"]) => revoke(gitlab, |token| token.id == caller.token.id),
        ("POST", ["personal_access_tokens", "self", "rotate"]) => {
            let expires_on = expiry(gitlab, request, 7)
                .map_err(|cause| Reply::message(400, format!("400 Bad request - {cause}")))?;
            if caller.token.is_revoked {
                return Err(Reply::message(400, "400 Bad request - Token already revoked"));
            }
            revoke(gitlab, |token| token.id == caller.token.id)?;
            Ok(issue(gitlab, 200, Token { previous: Some(caller.token.id), expires_on, ..caller.token.clone() }))
        }
        ("GET", ["personal_access_tokens"]) => {
            let asked = request.query.get("user_id").and_then(|id| id.parse().ok());
            let user = if caller.has_admin_power { asked.unwrap_or(caller.id) } else { caller.id };
            list(gitlab, request, user)
        }
        ("DELETE", ["personal_access_tokens", id]) => {
            revoke(gitlab, |token| token.id.to_string() == *id && (caller.has_admin_power || token.user == caller.id))
        }
        ("POST", ["users", id, _]) => {
            require_admin(Some(caller))?;
            create(gitlab, request, id.parse().ok().filter(|id| gitlab.users.contains_key(id)).ok_or_else(no_user)?)
        }
        (_, [kind, name, "service_accounts", rest @ ..]) => {
            let found = gitlab.namespace(kind, name);
            let missing = if *kind == "groups" { "404 Group Not Found" } else { "404 Project Not Found" };
            let namespace = found.ok_or_else(|| Reply::message(404, missing))?;
            if namespace.manager != caller.id && !caller.has_admin_power {
                return Err(Reply::message(403, "403 Forbidden"));
            }
            service_accounts(gitlab, request, namespace.id, rest)
        }
        _ => Err(no_route()),
    }
}

fn service_accounts(gitlab: &mut GitLab, request: &Request, maker: i64, rest: &[&str]) -> Result<Reply, Reply> {
    let accounts: Vec<_> = gitlab.users.iter().filter(|(_, user)| user.made_by == Some(maker)).collect();
    let account = |id: &str| accounts.iter().map(|(id, _)| **id).find(|own| own.to_string() == id).ok_or_else(no_user);
    match (request.method.as_str(), rest) {
        ("GET", []) => page(
            request,
            &accounts,
            |(id, user)| json!({"id": id, "username": user.username, "name": user.name, "email": user.email}),
        ),
        ("GET", [user, "personal_access_tokens"]) => list(gitlab, request, account(user)?),
        ("POST", [user, "personal_access_tokens"]) => create(gitlab, request, account(user)?),
        ("DELETE", [user, "personal_access_tokens", id]) => {
            let user = account(user)?;
            revoke(gitlab, |token| token.user == user && token.id.to_string() == *id)
        }
        _ => Err(no_route()),
    }
}

fn render(gitlab: &GitLab, token: &Token) -> Value {
    let mut body = json!({
        "id": token.id,
        "name": token.name,
        "revoked": token.is_revoked,
        "created_at": "2026-01-01T00:00:00.000Z",
        "scopes": token.scopes,
        "user_id": token.user,
        "last_used_at": null,
        "active": token.is_active(),
        "expires_at": token.expires_on,
    });
    if !gitlab.settings.predates_token_descriptions {
        body["description"] = Value::Null;
        body["granular"] = json!(token.is_fine_grained);
        body["last_used_ips"] = json!([]);
    }
    body
}

/// Dead tokens stay in the list.
fn list(gitlab: &GitLab, request: &Request, user: i64) -> Result<Reply, Reply> {
    let only_live = request.query.get("state").is_some_and(|state| state == "active");
    let mut tokens: Vec<&Token> =
        gitlab.tokens.values().filter(|token| token.user == user && (token.is_active() || !only_live)).collect();
    tokens.sort_by_key(|token| token.id);
    page(request, &tokens, |token| render(gitlab, token))
}

/// There is no lower bound, so a date of today gives a dead token.
fn expiry(gitlab: &GitLab, request: &Request, default_days: i64) -> Result<Option<String>, String> {
    let in_days = |days: i64| Timestamp::now().to_zoned(TimeZone::UTC).date() + days.days();
    let latest = in_days(gitlab.settings.max_token_lifetime_days.unwrap_or(365));
    match request.body["expires_at"].as_str().map_or(Ok(in_days(default_days)), str::parse::<Date>) {
        Ok(date) if date <= latest => Ok(Some(date.to_string())),
        _ => Err(format!("Expiration date must be before {latest}")),
    }
}

fn create(gitlab: &mut GitLab, request: &Request, user: i64) -> Result<Reply, Reply> {
    let name = request.body["name"].as_str().ok_or_else(|| Reply::error(400, "name is missing"))?.into();
    let asked = request.body["scopes"].as_array().filter(|scopes| !scopes.is_empty());
    let scopes =
        asked.and_then(|asked| asked.iter().map(|scope| SCOPES.into_iter().find(|known| scope == known)).collect());
    let scopes = scopes.ok_or_else(|| Reply::error(400, "scopes does not have a valid value"))?;
    let expires_on = expiry(gitlab, request, 365).map_err(|cause| Reply::message(422, cause))?;
    Ok(issue(gitlab, 201, Token { name, user, scopes, expires_on, ..Token::default() }))
}

/// Issues a token. This reply is the only one that shows its value.
fn issue(gitlab: &mut GitLab, status: u16, token: Token) -> Reply {
    let known_from = Some(Instant::now() + gitlab.settings.token_lag);
    let value = gitlab.issue(Token { known_from, ..token });
    let mut body = render(gitlab, &gitlab.tokens[&value]);
    body["token"] = json!(value);
    Reply::json(status, body)
}

fn revoke(gitlab: &mut GitLab, is_it: impl Fn(&Token) -> bool) -> Result<Reply, Reply> {
    let found = gitlab.tokens.values_mut().find(|token| is_it(token));
    let token = found.ok_or_else(|| Reply::message(404, "404 Not found"))?;
    if !token.is_revoked {
        token.is_revoked = true;
        token.refused_from = Some(Instant::now() + gitlab.settings.token_lag);
    }
    Ok(Reply::text(204, ""))
}
