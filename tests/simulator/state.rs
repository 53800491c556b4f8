//! What the instance holds, how it is set up, and what it has been asked.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::commits::{self, Commit};
use super::faults::Rule;
use super::lag::Unreplicated;
use super::{Fault, Request, SystemHook, validation};

pub const ROOT: i64 = 1;
pub const ALICE: i64 = 2;
pub const BOB: i64 = 3;
pub const ROOT_TOKEN: &str = "simulated-token-of-root";
pub const ALICE_TOKEN: &str = "simulated-token-of-alice";
pub const BOB_TOKEN: &str = "simulated-token-of-bob";
/// The owner of deploy keys, which share the fingerprints of users' keys but are in nobody's list.
pub const DEPLOY_KEYS: i64 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum KeyType {
    Ssh,
    Gpg,
}

#[derive(Clone, Debug, Default)]
pub struct User {
    pub username: String,
    pub name: String,
    /// The primary address, which is verified.
    pub email: String,
    /// Further addresses, and whether each is verified.
    pub other_emails: Vec<(String, bool)>,
    pub user_type: UserType,
    pub is_admin: bool,
    pub is_auditor: bool,
    pub is_blocked: bool,
    pub created_at: jiff::Timestamp,
    /// For a service account, the id of the group or project that made it.
    pub made_by: Option<i64>,
    /// Validation messages are in the language of the token's owner.
    pub language: Language,
}

impl User {
    pub fn is_bot(&self) -> bool {
        !matches!(self.user_type, UserType::Human | UserType::Ghost)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum UserType {
    #[default]
    Human,
    ServiceAccount,
    /// The user behind a project's or a group's access token.
    ProjectBot,
    /// Such as the support bot.
    InternalBot,
    /// Inherits the work of deleted users. It is internal, but not a bot.
    Ghost,
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Language {
    #[default]
    English,
    German,
    Finnish,
}

#[derive(Clone, Debug, Default)]
pub struct Token {
    pub id: i64,
    pub name: String,
    /// The id of the token that it was rotated from.
    pub previous: Option<i64>,
    pub user: i64,
    pub scopes: Vec<&'static str>,
    pub expires_on: Option<String>,
    pub is_revoked: bool,
    /// With permission for its owner's keys and its own rotation, and nothing else.
    pub is_fine_grained: bool,
    /// For a fine-grained token: it may read and delete keys, but not create them.
    pub lacks_create_permission: bool,
    /// Accepted in `Authorization`, but not in `PRIVATE-TOKEN`.
    pub is_oauth: bool,
    /// When the replica that looks tokens up learns of this token.
    pub known_from: Option<Instant>,
    /// When that replica learns that the token has been revoked.
    pub refused_from: Option<Instant>,
}

impl Token {
    pub fn has_expired(&self) -> bool {
        self.expires_on.as_ref().is_some_and(|day| *day <= jiff::Timestamp::now().to_string())
    }

    pub fn is_active(&self) -> bool {
        !self.is_revoked && !self.has_expired()
    }
}

/// A group or a project.
#[derive(Clone, Debug, Default)]
pub struct Namespace {
    /// `groups` or `projects`.
    pub kind: &'static str,
    pub id: i64,
    pub path: String,
    /// An Owner of the group, or a Maintainer of the project.
    pub manager: i64,
    /// The ids of the direct members.
    pub members: BTreeSet<i64>,
    /// Hidden from all but its members and administrators.
    pub is_private: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    pub id: i64,
    pub key_type: KeyType,
    pub owner: i64,
    pub fingerprint: String,
    /// For SSH, the algorithm and the base64.
    pub text: String,
    pub subkeys: Vec<Subkey>,
    pub emails: Vec<String>,
    pub title: String,
    pub usage: String,
    pub expires_at: Option<Timestamp>,
    pub created_at: Timestamp,
    pub last_used_at: Option<Timestamp>,
    pub is_from_ldap: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Subkey {
    pub fingerprint: String,
    pub expires_at: Option<Timestamp>,
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The path that the instance is installed under.
    pub sub_path: String,
    pub zone_hours: i8,
    /// The rate limit of each `/users/:id/...` read route. 0 sets no limit.
    pub user_reads_per_minute: usize,
    pub admin_mode: bool,
    pub max_token_lifetime_days: Option<i64>,
    pub max_ssh_lifetime_days: Option<i64>,
    /// 0 sets no minimum.
    pub min_rsa_bits: usize,
    pub forbidden_algorithms: Vec<&'static str>,
    pub public_is_restricted: bool,
    pub maintenance: bool,
    pub read_only: bool,
    pub read_only_organization: bool,
    /// The client's IP address is blocked, so every request gets a 403, as on GitLab.com.
    pub address_is_blocked: bool,
    /// As before 15.7, which drops `usage_type` in silence.
    pub predates_usage_types: bool,
    /// As in old releases, which report a duplicate SSH key under `fingerprint` and `key`.
    pub predates_sha256: bool,
    /// As in old releases, which answer 405 when asked to page users by keyset.
    pub predates_keyset: bool,
    /// As in still older releases, which page users by offset whatever is asked.
    pub ignores_keyset: bool,
    /// As in old releases, which list bots and internal users whatever the filters say.
    pub predates_user_filters: bool,
    /// As in 15.x, whose SSH keys have no `last_used_at`.
    pub predates_last_use: bool,
    pub latency: Duration,
    /// How long a change of keys takes to show in reads.
    pub read_lag: Duration,
    /// How long a token that the API has made is still unknown, and one that it has revoked still accepted.
    pub token_lag: Duration,
    /// As 16.11, whose tokens have no `description`, `granular` or `last_used_ips`.
    pub predates_token_descriptions: bool,
    /// How far the `Date` of replies is ahead of the true time.
    pub date_error: SignedDuration,
    pub system_hook: Option<SystemHook>,
    /// A file for `sshd` that is kept in step with the SSH keys.
    pub authorized_keys: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub struct Logged {
    pub at: Instant,
    pub request: Request,
    /// 0 if no reply was sent.
    pub status: u16,
}

pub struct GitLab {
    pub users: BTreeMap<i64, User>,
    pub tokens: HashMap<String, Token>,
    pub namespaces: Vec<Namespace>,
    /// How often a revoked token was sent to a route that rotates.
    pub reuses: usize,
    pub settings: Settings,
    pub log: Vec<Logged>,
    /// GitLab mails the user about each key that is added through the API, so this counts the successful adds.
    pub mails: usize,
    pub revoked: Vec<String>,
    pub commits: Vec<Commit>,
    pub(super) keys: BTreeMap<(i64, KeyType, i64), Key>,
    pub(super) by_fingerprint: HashMap<String, (i64, KeyType, i64)>,
    /// Speeds up the look-up of a name in lower case. Tests may edit `users` directly, so an entry is only a guess.
    by_username: HashMap<String, i64>,
    pub(super) read_counts: HashMap<(Option<i64>, KeyType, bool), (Instant, usize)>,
    pub(super) user_reads: HashMap<i64, (Instant, usize)>,
    pub(super) rules: Vec<Rule>,
    pub(super) unreplicated: Unreplicated,
    last_id: i64,
}

impl Default for GitLab {
    fn default() -> Self {
        let mut gitlab = Self {
            users: BTreeMap::new(),
            tokens: HashMap::new(),
            namespaces: Vec::new(),
            reuses: 0,
            settings: Settings { forbidden_algorithms: vec!["ssh-dss"], ..Settings::default() },
            log: Vec::new(),
            mails: 0,
            revoked: Vec::new(),
            commits: Vec::new(),
            user_reads: HashMap::new(),
            keys: BTreeMap::new(),
            by_fingerprint: HashMap::new(),
            by_username: HashMap::new(),
            read_counts: HashMap::new(),
            rules: Vec::new(),
            unreplicated: Unreplicated::default(),
            last_id: 0,
        };
        for (name, token) in [("root", ROOT_TOKEN), ("alice", ALICE_TOKEN), ("bob", BOB_TOKEN)] {
            let user = gitlab.add_user(name);
            gitlab.tokens.insert(
                token.into(),
                Token { id: user, name: "first".into(), user, scopes: vec!["api"], ..Token::default() },
            );
        }
        gitlab.user(ROOT).is_admin = true;
        gitlab
    }
}

impl GitLab {
    pub fn add_user(&mut self, username: &str) -> i64 {
        let id = self.users.last_key_value().map_or(1, |(id, _)| id + 1);
        let name = format!("Test Üser {username}");
        let email = format!("{username}@example.com");
        let created_at = jiff::Timestamp::now();
        self.users.insert(id, User { username: username.into(), name, email, created_at, ..User::default() });
        self.by_username.insert(username.to_ascii_lowercase(), id);
        if let Some(hook) = &self.settings.system_hook {
            hook.send(json!({"event_name": "user_create", "user_id": id, "username": username}));
        }
        id
    }

    pub fn add_admin(&mut self, username: &str) -> i64 {
        let id = self.add_user(username);
        self.user(id).is_admin = true;
        id
    }

    pub fn add_auditor(&mut self, username: &str) -> i64 {
        let id = self.add_user(username);
        self.user(id).is_auditor = true;
        id
    }

    pub fn add_bot(&mut self, username: &str) -> i64 {
        let id = self.add_user(username);
        self.user(id).user_type = UserType::ProjectBot;
        id
    }

    /// Adds the ghost user and the support bot.
    pub fn add_internal_users(&mut self) {
        let ghost = self.add_user("ghost");
        self.user(ghost).name = "Ghost User".into();
        self.user(ghost).user_type = UserType::Ghost;
        let support = self.add_user("support-bot");
        self.user(support).user_type = UserType::InternalBot;
    }

    /// Adds a group that every user can see, and returns its id.
    pub fn add_group(&mut self, path: &str, members: &[i64]) -> i64 {
        let id = 100 + self.namespaces.len() as i64;
        let members = members.iter().copied().collect();
        self.namespaces.push(Namespace {
            kind: "groups",
            id,
            path: path.into(),
            manager: ROOT,
            members,
            is_private: false,
        });
        id
    }

    pub fn group(&mut self, path: &str) -> &mut Namespace {
        self.namespaces.iter_mut().find(|namespace| namespace.path == path).unwrap()
    }

    pub fn add_member(&mut self, group: &str, user: i64) {
        self.group(group).members.insert(user);
    }

    pub fn remove_member(&mut self, group: &str, user: i64) {
        self.group(group).members.remove(&user);
    }

    /// `name` is an id or an encoded path, as in a route.
    pub(super) fn namespace(&self, kind: &str, name: &str) -> Option<&Namespace> {
        let name = name.replace("%2F", "/").replace("%2E", ".");
        let mut of_kind = self.namespaces.iter().filter(|namespace| namespace.kind == kind);
        of_kind.find(|namespace| namespace.path.eq_ignore_ascii_case(&name) || namespace.id.to_string() == name)
    }

    /// Adds a service account. If its group or project does not exist, that is made too, with alice as its manager.
    pub fn add_service_account(&mut self, kind: &'static str, path: &str, username: &str) -> i64 {
        if !self.namespaces.iter().any(|namespace| namespace.path == path) {
            let id = 100 + self.namespaces.len() as i64;
            self.namespaces.push(Namespace { kind, id, path: path.into(), manager: ALICE, ..Namespace::default() });
        }
        let id = self.add_user(username);
        self.user(id).user_type = UserType::ServiceAccount;
        self.user(id).made_by = self.namespaces.iter().find(|namespace| namespace.path == path).map(|found| found.id);
        self.user(id).email = format!("service_account_{:08x}@noreply.gitlab.example.com", rand::random::<u32>());
        id
    }

    /// Gives the token an id, and returns its value.
    pub fn issue(&mut self, token: Token) -> String {
        let id = self.tokens.values().map(|token| token.id).max().unwrap_or_default() + 1;
        let value = format!("simulated-token-{id}-{:08x}", rand::random::<u32>());
        self.tokens.insert(value.clone(), Token { id, ..token });
        value
    }

    /// The values of the user's tokens that are neither revoked nor expired.
    pub fn live_tokens(&self, user: i64) -> Vec<String> {
        let live = self.tokens.iter().filter(|(_, token)| token.user == user && token.is_active());
        live.map(|(value, _)| value.clone()).collect()
    }

    pub(super) fn id_of(&self, username: &str) -> Option<i64> {
        let has_name = |id: &&i64| self.users.get(id).is_some_and(|user| user.username.eq_ignore_ascii_case(username));
        let indexed = self.by_username.get(&username.to_ascii_lowercase()).filter(has_name);
        indexed.or_else(|| self.users.keys().find(has_name)).copied()
    }

    pub fn user(&mut self, id: i64) -> &mut User {
        self.users.get_mut(&id).unwrap()
    }

    pub fn token(&mut self, token: &str) -> &mut Token {
        self.tokens.get_mut(token).unwrap()
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.keys.values()
    }

    /// For `lag`, reads show the key as `before`, as if they had moved to a replica that trails further.
    pub fn trail(&mut self, fingerprint: &str, before: Option<Key>, lag: Duration) {
        let key = before.clone().or_else(|| self.key(fingerprint)).unwrap();
        self.unreplicated.note(lag, (key.owner, key.key_type, key.id), before);
    }

    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    pub fn keys_of(&self, owner: i64, key_type: KeyType) -> impl Iterator<Item = &Key> {
        self.keys.range((owner, key_type, 0)..(owner, key_type, i64::MAX)).map(|(_, key)| key)
    }

    pub fn key(&self, fingerprint: &str) -> Option<Key> {
        self.keys.get(self.by_fingerprint.get(fingerprint)?).cloned()
    }

    /// Adds a key as someone else would, with no request and no mail.
    pub fn plant(&mut self, owner: i64, text: &str, title: &str) -> Key {
        let key_type = if text.starts_with("-----") { KeyType::Gpg } else { KeyType::Ssh };
        let key = validation::new_key(self, key_type, owner, &json!({"key": text, "title": title})).unwrap();
        self.insert(key)
    }

    /// Changes a stored key in ways that the API does not allow.
    pub fn tamper(&mut self, fingerprint: &str, edit: impl FnOnce(&mut Key)) {
        let mut key = self.remove(fingerprint).unwrap();
        edit(&mut key);
        self.insert(key);
    }

    /// Gives the key an id, unless it has one.
    pub fn insert(&mut self, mut key: Key) -> Key {
        if key.id == 0 {
            self.last_id += 1;
            key.id = self.last_id;
        }
        self.by_fingerprint.insert(key.fingerprint.clone(), (key.owner, key.key_type, key.id));
        let place = (key.owner, key.key_type, key.id);
        let before = self.keys.insert(place, key.clone());
        self.unreplicated.note(self.settings.read_lag, place, before);
        self.write_authorized_keys();
        self.tell_of_key("key_create", &key);
        key
    }

    pub fn remove(&mut self, fingerprint: &str) -> Option<Key> {
        let place = self.by_fingerprint.remove(fingerprint)?;
        let key = self.keys.remove(&place);
        self.unreplicated.note(self.settings.read_lag, place, key.clone());
        commits::unlink(&mut self.commits, fingerprint);
        self.write_authorized_keys();
        if let Some(key) = &key {
            self.tell_of_key("key_destroy", key);
        }
        key
    }

    pub fn rename(&mut self, id: i64, username: &str) {
        let old = std::mem::replace(&mut self.user(id).username, username.into());
        self.by_username.insert(username.to_ascii_lowercase(), id);
        let event = json!({"event_name": "user_rename", "user_id": id, "username": username, "old_username": old});
        if let Some(hook) = &self.settings.system_hook {
            hook.send(event);
        }
    }

    fn tell_of_key(&self, event_name: &str, key: &Key) {
        let username = self.users.get(&key.owner).map(|user| &*user.username);
        if let Some(hook) = &self.settings.system_hook {
            hook.tell_of_key(event_name, key, username);
        }
    }

    /// A push of a signed commit, which is judged once. `signer` is the fingerprint of a key or of a subkey.
    pub fn push_commit(&mut self, user: i64, signer: &str, email: &str) -> usize {
        let mut commit = Commit::new(user, signer, email);
        for key in self.keys() {
            commit.judge_by(key);
        }
        self.commits.push(commit);
        self.commits.len() - 1
    }

    /// The first rule to return a fault decides what happens to a request.
    pub fn inject(&mut self, rule: impl FnMut(&Request) -> Option<Fault> + Send + 'static) {
        self.rules.push(Box::new(rule));
    }

    /// Sets the limit, and starts every count anew.
    pub fn reset_read_limit(&mut self, per_minute: usize) {
        self.settings.user_reads_per_minute = per_minute;
        self.read_counts.clear();
    }

    pub fn heal(&mut self) {
        self.rules.clear();
    }

    fn write_authorized_keys(&self) {
        let Some(path) = &self.settings.authorized_keys else { return };
        let line = |key: &Key| match key.expires_at {
            Some(expiry) => format!("expiry-time=\"{}\" {}\n", expiry.strftime("%Y%m%d%H%M%S"), key.text),
            None => format!("{}\n", key.text),
        };
        // A key is validated at each use, so a later rule stops one that is still listed.
        let is_allowed = |key: &Key| {
            !self.settings.forbidden_algorithms.iter().any(|algorithm| key.text.starts_with(algorithm))
                && (self.settings.max_ssh_lifetime_days.is_none() || key.expires_at.is_some())
        };
        let usable =
            self.keys().filter(|key| key.key_type == KeyType::Ssh && key.usage != "signing" && is_allowed(key));
        std::fs::write(path.with_extension("new"), usable.map(line).collect::<String>()).unwrap();
        std::fs::rename(path.with_extension("new"), path).unwrap();
    }

    pub(super) fn render(&self, key: &Key) -> Value {
        let zone = jiff::tz::offset(self.settings.zone_hours);
        let time = |time: Timestamp| format!("{:.3}", time.display_with_offset(zone)).replace("+00:00", "Z");
        if key.key_type == KeyType::Gpg {
            return json!({"id": key.id, "key": key.text, "created_at": time(key.created_at)});
        }
        let name = self.users.get(&key.owner).map_or("", |user| &user.name);
        let mut body = json!({
            "id": key.id,
            "title": key.title,
            "created_at": time(key.created_at),
            "expires_at": key.expires_at.map(time),
            "last_used_at": key.last_used_at.map(time),
            "key": format!("{} {name} (gitlab.example.com)", key.text),
            "usage_type": key.usage,
        });
        if self.settings.predates_usage_types {
            body.as_object_mut().unwrap().remove("usage_type");
        }
        if self.settings.predates_last_use {
            body.as_object_mut().unwrap().remove("last_used_at");
        }
        body
    }
}
