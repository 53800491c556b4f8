//! The routes that list users and the members of groups, and what each caller sees of a user.

use std::ops::Bound::{Excluded, Unbounded};

use base64::{Engine, engine::general_purpose::URL_SAFE};
use serde_json::{Value, json};

use super::auth::Caller;
use super::paging::{page, page_size};
use super::routes::no_user;
use super::{GitLab, Reply, Request, User, UserType};

/// How much of a user a reply shows.
#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    /// A row of a list.
    Basic,
    /// One user, asked for by id.
    Profile,
    Admin,
}

impl Detail {
    /// Administrators see everything, wherever others see `self`.
    pub fn or_admin(self, is_admin: bool) -> Self {
        if is_admin { Self::Admin } else { self }
    }
}

pub fn render(gitlab: &GitLab, id: i64, detail: Detail) -> Result<Value, Reply> {
    let user = gitlab.users.get(&id).ok_or_else(no_user)?;
    let state = if user.is_blocked { "blocked" } else { "active" };
    let mut body = json!({"id": id, "username": user.username, "name": user.name, "state": state});
    if detail != Detail::Basic {
        body["created_at"] = json!(user.created_at);
        body["bot"] = json!(user.is_bot());
    }
    if detail == Detail::Admin {
        body["is_admin"] = json!(user.is_admin);
        body["is_auditor"] = json!(user.is_auditor);
        body["email"] = json!(user.email);
        body["external"] = json!(false);
        body["last_sign_in_at"] = json!((user.user_type == UserType::Human).then_some(user.created_at));
    }
    Ok(body)
}

/// `GET /users`.
pub fn users(gitlab: &GitLab, request: &Request, caller: Option<&Caller>) -> Result<Reply, Reply> {
    let name = request.query.get("username").or(request.query.get("search"));
    if caller.is_none() && (name.is_none() || gitlab.settings.public_is_restricted) {
        return Err(Reply::message(403, "403 Forbidden - Not authorized to access /api/v4/users"));
    }
    let is_admin = caller.is_some_and(|caller| caller.has_admin_power);
    let row = |id: &i64| render(gitlab, *id, Detail::Basic.or_admin(is_admin)).unwrap();
    let is_listed = |user: &User| (is_admin || !user.is_blocked) && passes_filters(gitlab, request, user);
    if let Some(name) = name {
        let shown = gitlab.id_of(name).filter(|id| is_listed(&gitlab.users[id]));
        return Ok(Reply::json(200, shown.iter().map(row).collect()));
    }

    let has = |name: &str, value: &str| request.query.get(name).is_some_and(|given| given == value);
    // Only administrators may choose the order.
    let is_oldest_first = is_admin && has("sort", "asc");
    let is_keyset = has("pagination", "keyset") && !gitlab.settings.ignores_keyset;
    if is_keyset && gitlab.settings.predates_keyset {
        return Err(Reply::error(405, "Keyset pagination is not yet available for this type of request"));
    }
    let after = request.query.get("cursor").map(|cursor| id_in(cursor)).transpose()?.map_or(Unbounded, Excluded);
    let in_order: Box<dyn Iterator<Item = (&i64, &User)>> = if is_oldest_first {
        Box::new(gitlab.users.range((after, Unbounded)))
    } else {
        Box::new(gitlab.users.range((Unbounded, after)).rev())
    };
    let mut ids = in_order.filter(|(_, user)| is_listed(user)).map(|(id, _)| *id);
    if !is_keyset {
        return page(request, &ids.collect::<Vec<_>>(), row);
    }

    let size = page_size(request)?;
    let shown: Vec<i64> = ids.by_ref().take(size).collect();
    let reply = Reply::json(200, shown.iter().map(row).collect());
    if ids.next().is_none() {
        return Ok(reply);
    }
    let cursor = URL_SAFE.encode(json!({"id": shown[size - 1].to_string(), "_kd": "n"}).to_string());
    let mut query = request.query.clone();
    query.insert("cursor".into(), cursor);
    let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
    // GitLab names the host that it is configured with, not the one that the client used.
    Ok(reply.with("link", format!("<https://gitlab.invalid{}?{query}>; rel=\"next\"", request.path)))
}

fn id_in(cursor: &str) -> Result<i64, Reply> {
    let json: Option<Value> = URL_SAFE.decode(cursor).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
    json.and_then(|json| json["id"].as_str()?.parse().ok()).ok_or_else(|| Reply::error(400, "cursor is invalid"))
}

fn passes_filters(gitlab: &GitLab, request: &Request, user: &User) -> bool {
    let is_on = |filter: &str| {
        !gitlab.settings.predates_user_filters && request.query.get(filter).is_some_and(|value| value == "true")
    };
    match user.user_type {
        UserType::Human => true,
        UserType::ServiceAccount => !is_on("humans"),
        UserType::ProjectBot => !is_on("humans") && !is_on("without_project_bots"),
        UserType::InternalBot | UserType::Ghost => !is_on("humans") && !is_on("exclude_internal"),
    }
}

/// `GET /groups/:id/members/all`. A subgroup inherits the members of the groups above it.
pub fn members(gitlab: &GitLab, request: &Request, caller: &Caller, group: &str) -> Result<Reply, Reply> {
    let no_group = || Reply::message(404, "404 Group Not Found");
    let group = gitlab.namespace("groups", group).ok_or_else(no_group)?;
    let mut ids = group.members.clone();
    for other in &gitlab.namespaces {
        if group.path.starts_with(&format!("{}/", other.path)) {
            ids.extend(&other.members);
        }
    }
    if group.is_private && !caller.has_admin_power && !ids.contains(&caller.id) {
        return Err(no_group());
    }
    let ids: Vec<i64> = ids.into_iter().filter(|id| gitlab.users.contains_key(id)).collect();
    page(request, &ids, |id| {
        let mut row = render(gitlab, *id, Detail::Basic).unwrap();
        row["access_level"] = json!(30);
        // This is when the user became a member.
        row["created_at"] = json!("2026-01-01T00:00:00.000Z");
        row
    })
}
