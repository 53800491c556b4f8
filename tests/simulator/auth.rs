//! Who is calling, and whether the token may.

use std::time::Instant;

use serde_json::json;

use super::{GitLab, Reply, Request, Token};

#[derive(Clone)]
pub struct Caller {
    pub id: i64,
    /// Whether the caller may act as an administrator. Under Admin Mode, that also takes the `admin_mode` scope.
    pub has_admin_power: bool,
    pub token: Token,
}

/// `None` is an anonymous caller. A bad token fails even on routes that need none.
pub fn authenticate(gitlab: &GitLab, request: &Request, route: &[&str]) -> Result<Option<Caller>, Reply> {
    let Some(token) = &request.token else { return Ok(None) };
    let token =
        gitlab.tokens.get(token).filter(|token| !(token.is_oauth && request.headers.contains_key("private-token")));
    let has_come = |time: Option<Instant>| time.is_none_or(|time| time <= Instant::now());
    let token = token.filter(|token| has_come(token.known_from)).ok_or_else(unauthorized)?;
    let invalid = |why: &str| Reply::json(401, json!({"error": "invalid_token", "error_description": why}));
    if token.is_revoked && has_come(token.refused_from) {
        return Err(invalid("Token was revoked. You have to re-authorize from the user."));
    }
    if token.has_expired() {
        return Err(invalid("Token is expired. You can either do re-authorization or token refresh."));
    }
    let user = gitlab.users.get(&token.user).ok_or_else(unauthorized)?;
    if user.is_blocked {
        return Err(Reply::message(403, "403 Forbidden - Your account has been blocked."));
    }
    let accepted: &[&str] = match (request.is_write(), route) {
        (_, ["personal_access_tokens", "self"]) => &token.scopes,
        (true, ["personal_access_tokens", "self", "rotate"]) => &["api", "self_rotate"],
        (true, _) => &["api"],
        (_, ["keys" | "groups", ..]) => &["api", "read_api"],
        _ => &["api", "read_api", "read_user"],
    };
    if token.is_fine_grained {
        // Revoking a key takes a permission of its own.
        if !matches!(route, ["user", "keys" | "gpg_keys", ..] | [_, "self", "rotate"])
            || route.last() == Some(&"revoke")
            || (token.lacks_create_permission && request.method == "POST" && route[0] == "user")
        {
            let why =
                "Access denied: This operation requires a fine-grained personal access token with further permissions.";
            return Err(Reply::json(403, json!({"error": "insufficient_granular_scope", "error_description": why})));
        }
    } else if !token.scopes.iter().any(|scope| accepted.contains(scope)) {
        let why = "The request requires higher privileges than provided by the access token.";
        return Err(Reply::json(
            403,
            json!({"error": "insufficient_scope", "error_description": why, "scope": "read_user api read_api"}),
        ));
    }
    let has_admin_power = user.is_admin && (!gitlab.settings.admin_mode || token.scopes.contains(&"admin_mode"));
    Ok(Some(Caller { id: token.user, has_admin_power, token: token.clone() }))
}

pub fn unauthorized() -> Reply {
    Reply::message(401, "401 Unauthorized")
}

pub fn require_admin(caller: Option<&Caller>) -> Result<(), Reply> {
    if caller.ok_or_else(unauthorized)?.has_admin_power { Ok(()) } else { Err(Reply::message(403, "403 Forbidden")) }
}
