//! The routes under `/api/v4`.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use hyper::body::Bytes;
use serde_json::{Value, json};

use super::auth::{Caller, authenticate, require_admin, unauthorized};
use super::paging::page;
use super::people::{self, Detail};
use super::{GitLab, Key, KeyType, Language, Reply, Subkey, User, commits, tokens, validation};

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub query: HashMap<String, String>,
    pub headers: hyper::HeaderMap,
    pub token: Option<String>,
    pub is_json: bool,
    pub body: Value,
}

impl Request {
    pub(super) fn read(request: &hyper::Request<Bytes>) -> Self {
        let header = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
        let form = |text: &[u8]| url::form_urlencoded::parse(text).into_owned().collect::<HashMap<_, _>>();
        let is_json = header("content-type").is_some_and(|media| media.starts_with("application/json"));
        Self {
            method: request.method().to_string(),
            path: request.uri().path().into(),
            query: form(request.uri().query().unwrap_or_default().as_bytes()),
            headers: request.headers().clone(),
            token: header("private-token").or_else(|| header("authorization")?.strip_prefix("Bearer ")).map(Into::into),
            body: if is_json {
                serde_json::from_slice(request.body()).unwrap_or_default()
            } else {
                json!(form(request.body()))
            },
            is_json,
        }
    }

    pub fn is_write(&self) -> bool {
        self.method != "GET"
    }

    pub fn is_list(&self) -> bool {
        !self.is_write() && self.path.ends_with("keys")
    }

    /// The method and the route, such as `POST /user/keys`.
    pub fn line(&self) -> String {
        format!("{} {}", self.method, self.path.split_once("/api/v4").map_or(&*self.path, |(_, route)| route))
    }
}

pub fn handle(gitlab: &mut GitLab, request: &Request) -> Reply {
    let lagging = if request.is_write() { None } else { gitlab.unreplicated.view(&gitlab.keys) };
    let present = lagging.map(|view| std::mem::replace(&mut gitlab.keys, view));
    let reply = route(gitlab, request).unwrap_or_else(|refusal| refusal);
    if let Some(present) = present {
        gitlab.keys = present;
    }
    let date = jiff::Timestamp::now() + gitlab.settings.date_error;
    reply.with("date", date.strftime("%a, %d %b %Y %H:%M:%S GMT"))
}

pub(super) fn no_route() -> Reply {
    Reply::error(404, "404 Not Found")
}

pub(super) fn no_user() -> Reply {
    Reply::message(404, "404 User Not Found")
}

fn route(gitlab: &mut GitLab, request: &Request) -> Result<Reply, Reply> {
    let path = request.path.strip_prefix(&format!("{}/api/v4/", gitlab.settings.sub_path)).ok_or_else(no_route)?;
    let route: Vec<&str> = path.split('/').collect();
    if gitlab.settings.address_is_blocked {
        return Err(Reply::text(403, "Forbidden\n"));
    }
    if request.is_write() && gitlab.settings.read_only_organization {
        return Err(Reply::message(403, "403 Forbidden - Diese Organisation ist derzeit schreibgeschützt."));
    }
    if request.is_write() && gitlab.settings.maintenance {
        return Err(Reply::message(503, "GitLab Maintenance: system is in maintenance mode").with("retry-after", 900));
    }
    if request.is_write() && gitlab.settings.read_only {
        let refusal = Reply::message(403, "You cannot perform write operations on a read-only instance");
        return Err(if request.is_json { refusal } else { Reply::text(301, "").with("location", "/") });
    }
    tokens::detect_reuse(gitlab, request);
    let caller = authenticate(gitlab, request, &route)?;
    let caller = caller.as_ref();
    let signed_in = || caller.ok_or_else(unauthorized);
    let ok = |body| Ok(Reply::json(200, body));
    match (request.method.as_str(), &route[..]) {
        (_, ["user", list @ ("keys" | "gpg_keys"), rest @ ..]) => {
            keys(gitlab, request, signed_in()?.id, key_type(list), rest)
        }
        (_, ["users", user, list @ ("keys" | "gpg_keys"), rest @ ..]) => {
            let owner = named_owner(gitlab, request, caller, (user, key_type(list), rest))?;
            keys(gitlab, request, owner, key_type(list), rest)
        }
        ("GET", ["user"]) => {
            let own = &gitlab.users[&signed_in()?.id];
            let mut body = people::render(gitlab, signed_in()?.id, Detail::Profile.or_admin(own.is_admin))?;
            body["email"] = json!(own.email);
            body["commit_email"] = json!(own.email);
            ok(body)
        }
        ("GET", ["user", "emails"]) => ok(emails(&gitlab.users[&signed_in()?.id])),
        ("GET", ["users", id, "emails"]) => {
            require_admin(caller)?;
            ok(emails(id.parse().ok().and_then(|id| gitlab.users.get(&id)).ok_or_else(no_user)?))
        }
        ("GET", ["users"]) => people::users(gitlab, request, caller),
        ("GET", ["groups", group, "members", "all"]) => people::members(gitlab, request, signed_in()?, group),
        ("GET", ["users", id]) => {
            let caller = caller.ok_or_else(|| Reply::message(403, "403 Forbidden - Not authorized!"))?;
            if !caller.has_admin_power {
                count_read(gitlab.user_reads.entry(caller.id).or_insert((Instant::now(), 0)), 300, 600)?;
            }
            let id = id.parse().map_err(|_| no_route())?;
            ok(people::render(gitlab, id, Detail::Profile.or_admin(caller.has_admin_power))?)
        }
        // Ansible saves the user on every run. Nothing that it sets is modelled.
        ("PUT", ["users", id]) => {
            require_admin(caller)?;
            ok(people::render(gitlab, id.parse().map_err(|_| no_route())?, Detail::Admin)?)
        }
        ("GET", ["keys", rest @ ..]) => {
            require_admin(caller)?;
            let key = match (rest, request.query.get("fingerprint")) {
                ([], Some(fingerprint)) => {
                    gitlab.key(fingerprint).ok_or_else(|| Reply::message(404, "404 Key Not Found"))?
                }
                ([id], _) => {
                    let key = gitlab.keys().find(|key| key.key_type == KeyType::Ssh && key.id.to_string() == *id);
                    key.cloned().ok_or_else(|| Reply::message(404, "404 Not found"))?
                }
                _ => return Err(Reply::error(400, "fingerprint is missing")),
            };
            let mut body = gitlab.render(&key);
            body["user"] = people::render(gitlab, key.owner, Detail::Admin).unwrap_or_default();
            ok(body)
        }
        (
            _,
            ["personal_access_tokens", ..]
            | ["users", _, "personal_access_tokens"]
            | ["groups" | "projects", _, "service_accounts", ..],
        ) => tokens::route(gitlab, request, signed_in()?, &route),
        ("GET", ["version" | "metadata"]) => {
            signed_in()?;
            ok(json!({"version": "19.2.0", "revision": "simulated", "kas": {"enabled": false}, "enterprise": false}))
        }
        _ => Err(no_route()),
    }
}

fn key_type(list: &str) -> KeyType {
    if list == "keys" { KeyType::Ssh } else { KeyType::Gpg }
}

fn emails(user: &User) -> Value {
    let mut addresses = vec![(user.email.clone(), true)];
    addresses.extend(user.other_emails.clone());
    let mut items = Vec::new();
    for (index, (email, is_verified)) in addresses.into_iter().enumerate() {
        let confirmed_at = is_verified.then_some("2026-01-01T00:00:00.000Z");
        items.push(json!({"id": index + 1, "email": email, "confirmed_at": confirmed_at}));
    }
    Value::Array(items)
}

/// The owner in a `/users/:id/...` route, after the checks that come before the key's.
fn named_owner(
    gitlab: &mut GitLab,
    request: &Request,
    caller: Option<&Caller>,
    (user, key_type, rest): (&str, KeyType, &[&str]),
) -> Result<i64, Reply> {
    let id = match (user.parse(), request.method.as_str(), key_type, rest) {
        (Ok(id), ..) => Some(id),
        (_, "GET", KeyType::Ssh, []) => gitlab.id_of(user),
        (_, "POST", KeyType::Ssh, []) if !user.contains('.') => return Err(Reply::error(400, "user_id is invalid")),
        _ => return Err(no_route()),
    };
    if request.is_write() {
        caller.ok_or_else(unauthorized)?;
        if request.method == "POST" && rest.is_empty() {
            validation::check_parameters(key_type, &request.body)?;
        }
        require_admin(caller)?;
    } else {
        let counter = gitlab.read_counts.entry((caller.map(|caller| caller.id), key_type, rest.is_empty()));
        count_read(counter.or_insert((Instant::now(), 0)), gitlab.settings.user_reads_per_minute, 60)?;
    }
    let is_hidden = caller.is_none() && key_type == KeyType::Ssh && gitlab.settings.public_is_restricted;
    id.filter(|id| gitlab.users.contains_key(id) && !is_hidden).ok_or_else(no_user)
}

/// Counts a read against a rate limit, where 0 is no limit. As in GitLab, no header warns of the limit, and
/// `Retry-After` asks for the whole window.
fn count_read((since, count): &mut (Instant, usize), limit: usize, seconds: u64) -> Result<(), Reply> {
    if since.elapsed() >= Duration::from_secs(seconds) {
        *since = Instant::now();
        *count = 0;
    }
    *count += 1;
    if limit > 0 && *count > limit {
        let error = json!({"error": "This endpoint has been requested too many times. Try again later."});
        return Err(Reply::message(429, error).with("retry-after", seconds));
    }
    Ok(())
}

fn keys(gitlab: &mut GitLab, request: &Request, owner: i64, key_type: KeyType, rest: &[&str]) -> Result<Reply, Reply> {
    let find = |id: &str| {
        let id = id.parse().map_err(|_| Reply::error(400, "key_id is invalid"))?;
        let missing = if key_type == KeyType::Ssh { "404 Key Not Found" } else { "404 GPG Key Not Found" };
        gitlab.keys.get(&(owner, key_type, id)).cloned().ok_or_else(|| Reply::message(404, missing))
    };
    match (request.method.as_str(), rest) {
        ("GET", []) => {
            let keys: Vec<&Key> = gitlab.keys_of(owner, key_type).collect();
            page(request, &keys, |key| gitlab.render(key))
        }
        ("GET", [id]) => Ok(Reply::json(200, gitlab.render(&find(id)?))),
        ("POST", []) => {
            let key = validation::new_key(gitlab, key_type, owner, &request.body)
                .map_err(|reply| translate(gitlab, request, reply))?;
            let clashes = |subkey: &Subkey| {
                gitlab.keys().flat_map(|other| &other.subkeys).any(|other| other.fingerprint == subkey.fingerprint)
            };
            if key.subkeys.iter().any(clashes) {
                return Ok(Reply::json(201, Value::Null));
            }
            gitlab.mails += 1;
            let key = gitlab.insert(key);
            commits::after_add(&mut gitlab.commits, &key);
            Ok(Reply::json(201, gitlab.render(&key)))
        }
        ("DELETE", [id]) => {
            let key = find(id)?;
            if !key.is_from_ldap {
                gitlab.remove(&key.fingerprint);
            }
            Ok(Reply::text(204, ""))
        }
        ("POST", [id, "revoke"]) if key_type == KeyType::Gpg => {
            let key = find(id)?;
            commits::revoke(&mut gitlab.commits, &key.fingerprint);
            gitlab.remove(&key.fingerprint);
            gitlab.revoked.push(key.fingerprint);
            Ok(Reply::json(202, json!(202)))
        }
        _ => Err(no_route()),
    }
}

fn translate(gitlab: &GitLab, request: &Request, mut reply: Reply) -> Reply {
    let token = request.token.as_ref().and_then(|token| gitlab.tokens.get(token));
    let (taken, blank) = match token.map(|token| gitlab.users[&token.user].language).unwrap_or_default() {
        Language::English => return reply,
        Language::German => ("ist bereits vergeben", "muss ausgefüllt werden"),
        Language::Finnish => ("on jo käytössä", "ei voi olla tyhjä"),
    };
    reply.body = reply.body.replace("has already been taken", taken).replace("can't be blank", blank);
    reply
}
