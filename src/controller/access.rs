//! Turns a connection and its Secrets into a session with GitLab.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};

use super::Context;
use super::connection::{Connection, Settings};
use crate::api::names::digest;
use crate::api::view::Name;
use crate::api::{Account, ConnectionKind, ConnectionRef, Problem, Reason};
use crate::gitlab::{Client, KeyOwner, Session, Tls, Urgency, User, read_token};
use crate::keys::text::decode_lossy;

/// Long enough to outlast any hold that GitLab can ask for.
const KEEP_PACER: Duration = Duration::from_secs(24 * 3600);
const KEEP_HTTP_CLIENT: Duration = Duration::from_secs(3600);
/// How old the facts about a token may be when they are the reason for a refusal.
const RECHECK_POWER: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct ConnectionMemory {
    loaded: tokio::sync::Mutex<Option<Loaded>>,
    /// So that many new keys add one finalizer once.
    pub protecting: tokio::sync::Mutex<()>,
    pub probe: Mutex<Probe>,
}

#[derive(Default)]
pub struct Probe {
    pub failures: u32,
    /// A key has found the token refused at this time, so older facts are void.
    pub doubted_at: Option<Instant>,
}

struct Loaded {
    generation: i64,
    secret_versions: Vec<Option<String>>,
    result: Result<Arc<Access>, Problem>,
}

pub struct Access {
    pub session: Session,
    pub url: String,
    pub token_digest: String,
    /// Stands for all that went into the session.
    digest: String,
}

impl Context {
    /// The connection that `reference` means to the object `from`.
    pub(super) fn find_connection(&self, from: &Name, reference: &ConnectionRef) -> Result<Found, Problem> {
        self.store.lock().connections.get(&from.connection(reference)).cloned().ok_or_else(|| {
            let advice = match (reference.kind, &self.config.namespace) {
                (ConnectionKind::ClusterGitLabConnection, Some(_)) => {
                    "cannot be used by an operator that runs with --namespace. Use a GitLabConnection"
                }
                _ => "does not exist. Create it, or correct connectionRef",
            };
            Problem::new(Reason::ConnectionNotReady, format!("{reference} {advice}."))
        })
    }

    /// As [`Self::open`], with any problem put in words for the owner of a key.
    pub(super) async fn open_for_key(&self, found: &Found, reference: &ConnectionRef) -> Result<Arc<Access>, Problem> {
        self.open(found).await.map_err(|problem| match problem.reason {
            Reason::KubernetesError => problem,
            _ => {
                let message = format!("{reference} cannot be used. {}", problem.message);
                Problem { reason: Reason::ConnectionNotReady, message, ..problem }
            }
        })
    }

    /// Reads the Secrets only when their versions have changed, and wakes the keys if their contents have.
    pub(super) async fn open(&self, (connection, memory): &Found) -> Result<Arc<Access>, Problem> {
        let mut loaded = memory.loaded.lock().await;
        let secret_versions: Vec<Option<String>> = {
            let store = self.store.lock();
            connection.secrets().iter().map(|name| Some(store.secrets.get(name)?.meta.version.clone())).collect()
        };
        let generation = connection.meta.generation;
        if let Some(old) =
            loaded.as_ref().filter(|old| (old.generation, &old.secret_versions) == (generation, &secret_versions))
        {
            return old.result.clone();
        }
        let mut result = Box::pin(self.load(connection)).await;
        match (&result, loaded.as_ref().map(|old| (&old.result, old.generation))) {
            (Err(problem), _) if problem.reason == Reason::KubernetesError => return result,
            (Ok(new), Some((Ok(old), _))) if new.digest == old.digest => result = Ok(old.clone()),
            (_, Some((_, old_generation))) if old_generation == generation => {
                self.wake_users(&self.store.lock(), &connection.name)
            }
            _ => {}
        }
        *loaded = Some(Loaded { generation, secret_versions, result: result.clone() });
        result
    }

    async fn load(&self, connection: &Connection) -> Result<Arc<Access>, Problem> {
        let invalid = |cause: &dyn std::fmt::Display| Problem::new(Reason::InvalidSpec, format!("{cause}."));
        let Settings { url, limits, token, ca, client_certificate } =
            connection.settings.as_ref().map_err(|f| invalid(f))?;
        let allowed = &self.config.allowed_urls;
        if !allowed.is_empty() && !allowed.contains(url) {
            let message =
                format!("{url} is not among the operator's --allowed-urls. Correct url, or have the address allowed.");
            return Err(Problem::new(Reason::URLNotAllowed, message));
        }
        let token = read_token(&self.secret_entry(&token.secret, &token.key).await?)
            .map_err(|cause| invalid(&format!("The entry {} of the Secret {} {cause}", token.key, token.secret)))?;
        let mut tls = Tls::default();
        if let Some(ca) = ca {
            tls.extra_roots = Some(decode_lossy(&self.secret_entry(&ca.secret, &ca.key).await?));
        }
        if let Some(secret) = client_certificate {
            let (chain, key) =
                (self.secret_entry(secret, "tls.crt").await?, self.secret_entry(secret, "tls.key").await?);
            tls.identity = Some(SecretString::from(format!("{}\n{}", decode_lossy(&chain), decode_lossy(&key))));
        }

        // A client holds a copy of the system's roots, so connections share one where they can.
        let is_https = url.is_https();
        let identity = tls.identity.as_ref().map(ExposeSecret::expose_secret).unwrap_or_default();
        let tls_digest = digest([&is_https.to_string(), tls.extra_roots.as_deref().unwrap_or_default(), identity]);
        let http =
            self.http_clients.get(tls_digest.clone(), KEEP_HTTP_CLIENT).get_or_init(|| tls.http_client(url)).clone();
        let token_digest = digest([token.expose_secret()]);
        let client = Client {
            http: http.map_err(|cause| invalid(&format!("TLS cannot be set up: {cause}")))?,
            base: url.clone(),
            token: Some(token),
            limits: *limits,
            pacer: self.pacers.get(format!("{url} {token_digest}"), KEEP_PACER),
            read_budget: Arc::default(),
            observer: self.metrics.clone(),
        };
        // The earlier failures may have been due to the certificates that this replaces.
        client.pacer.resume();
        Ok(Arc::new(Access {
            digest: digest([url.as_str(), &token_digest, &tls_digest, &format!("{limits:?}")]),
            session: Session::new(client, self.read_budgets.clone()),
            url: url.to_string(),
            token_digest,
        }))
    }

    pub(super) async fn secret_entry(&self, name: &Name, entry: &str) -> Result<Vec<u8>, Problem> {
        let is_known = self.store.lock().secrets.contains_key(name);
        let secret = if is_known { self.cluster.secret(name).await? } else { None };
        let mut entries = secret.ok_or_else(|| missing("Secret", name, None))?.data.unwrap_or_default();
        entries.remove(entry).map(|value| value.0).ok_or_else(|| missing("Secret", name, Some(entry)))
    }
}

pub type Found = (Arc<Connection>, Arc<ConnectionMemory>);

pub fn missing(kind: &str, name: &Name, entry: Option<&str>) -> Problem {
    let what = entry.map_or("does not exist".into(), |entry| format!("has no entry {entry}"));
    Problem::new(Reason::SourceNotFound, format!("The {kind} {name} {what}. Create it, or correct the reference."))
}

impl Access {
    /// `user` is absent for the owner of a token that may not ask who that is.
    pub fn account(&self, reference: &ConnectionRef, user: Option<&User>) -> Account {
        Account {
            connection_ref: reference.clone(),
            url: self.url.clone(),
            user_id: user.map(|user| user.id),
            username: user.map(|user| user.username.clone()),
            token_digest: user.is_none().then(|| self.token_digest.clone()),
        }
    }

    async fn owner(&self, not_before: Option<Instant>) -> Result<Option<User>, Problem> {
        self.session
            .owner(not_before, Urgency::Normal)
            .await
            .map_err(|error| error.problem("ask GitLab who owns the token"))
    }

    /// Which routes reach `account`. Those of `/user` would show any other account as empty.
    pub async fn holder(&self, account: &Account) -> Result<KeyOwner, Problem> {
        match account.user_id {
            Some(id) if self.owner(None).await?.is_some_and(|owner| owner.id == id) => Ok(KeyOwner::TokenOwner),
            Some(id) => Ok(KeyOwner::User(id)),
            None if account.token_digest.as_ref() == Some(&self.token_digest) => Ok(KeyOwner::TokenOwner),
            None => Err(Problem::new(
                Reason::UserChanged,
                "The key was added with another token, whose owner could not be read. Restore that token.",
            )),
        }
    }

    /// Keys are public, so any token could find one in place and lay claim to it. This stops those
    /// that certainly cannot write; GitLab judges the rest.
    pub async fn check_may_write(&self, account: &Account) -> Result<(), Problem> {
        if self.obstacle_to_writing(account, None).await?.is_some()
            && let Some(obstacle) = self.obstacle_to_writing(account, Instant::now().checked_sub(RECHECK_POWER)).await?
        {
            return Err(Problem::new(
                Reason::Forbidden,
                format!("The token may not change keys on {}: {obstacle}.", account.describe()),
            ));
        }
        Ok(())
    }

    async fn obstacle_to_writing(
        &self,
        account: &Account,
        not_before: Option<Instant>,
    ) -> Result<Option<&'static str>, Problem> {
        let owner = self.owner(not_before).await?;
        let facts =
            self.session.facts(not_before).await.map_err(|error| error.problem("ask GitLab about the token"))?;
        Ok(match (self.holder(account).await?, owner) {
            _ if facts.is_read_only => Some("it lacks the api scope. Use a token that has it"),
            (KeyOwner::TokenOwner, _) => None,
            (_, None) => Some("it may not read who owns it. Leave out username and userID, or let it read its user"),
            (_, Some(owner)) if !owner.is_admin => {
                Some("it is neither that account's nor an administrator's. Use one of those")
            }
            _ if facts.lacks_admin_mode => {
                Some("Admin Mode is on and it lacks the admin_mode scope. Use a token that has it")
            }
            _ => None,
        })
    }
}
