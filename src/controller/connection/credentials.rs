//! Turns a connection and its Secrets into a session with GitLab.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use jiff::Timestamp;
use secrecy::SecretString;

use super::OpenConnection;
use super::service_accounts::ServiceAccounts;
use super::token_secret::former_token;
use crate::api::names::digest;
use crate::api::time::until;
use crate::api::url::BaseUrl;
use crate::api::view::{Connection, Settings};
use crate::api::{Problem, Reason, Token};
use crate::cluster::Cluster;
use crate::controller::Config;
use crate::controller::scheduling::BackgroundTasks;
use crate::gitlab::{Client, Credentials, ExpiringMap, LiveToken, Observer, Pacer, ReadBudgets, Session, Tls};
use crate::keys::text::decode_lossy;
use crate::plan::token::service_accounts::TokenNamer;
use crate::plan::token::{StoredToken, secret};

/// A pacer is kept long enough to outlast any hold that GitLab can ask for.
const KEEP_PACER: Duration = Duration::from_secs(24 * 3600);
const KEEP_HTTP_CLIENT: Duration = Duration::from_secs(3600);

/// Holds what connections share where their addresses, tokens or certificates are the same.
pub struct Loader<'a> {
    config: &'a Config,
    background: &'a BackgroundTasks,
    observer: Arc<dyn Observer>,
    http_clients: ExpiringMap<String, OnceLock<Result<reqwest::Client, String>>>,
    pacers: ExpiringMap<String, Pacer>,
    live_tokens: ExpiringMap<String, LiveToken>,
    read_budgets: Arc<ReadBudgets>,
}

impl<'a> Loader<'a> {
    pub fn new(config: &'a Config, background: &'a BackgroundTasks, observer: Arc<dyn Observer>) -> Self {
        Self {
            config,
            background,
            observer,
            http_clients: ExpiringMap::default(),
            pacers: ExpiringMap::default(),
            live_tokens: ExpiringMap::default(),
            read_budgets: Arc::default(),
        }
    }

    pub fn allows(&self, url: &BaseUrl) -> bool {
        self.config.allowed_urls.is_empty() || self.config.allowed_urls.contains(url)
    }

    /// `spare` is the last rotated token that was seen to work.
    pub async fn load(
        &self,
        cluster: &Arc<Cluster>,
        connection: &Connection,
        spare: Option<StoredToken>,
    ) -> Result<Arc<OpenConnection>, Problem> {
        let settings = connection.settings.as_ref().map_err(invalid)?;
        let Settings { url, limits, .. } = settings;
        if !self.allows(url) {
            let message =
                format!("{url} is not among the operator's --allowed-urls. Correct url, or have the address allowed.");
            return Err(Problem::new(Reason::URLNotAllowed, message));
        }
        let stored = read_token(cluster, connection, settings, spare).await?;
        let live_token =
            if settings.rotation.is_some() { Some(self.share_live_token(connection, &stored)) } else { None };
        let token_source = format!("the entry {} of the Secret {}", settings.token.key, settings.token.object);
        let credentials = read_credentials(cluster, settings, stored.token).await?.with_token_source(&token_source);
        let tls = read_tls(cluster, connection, settings).await?;
        // A client holds a copy of the system's roots, so connections share one where they can.
        let tls_digest = tls.digest(url);
        let shared_http = self.http_clients.get(tls_digest.clone(), KEEP_HTTP_CLIENT);
        let http = shared_http.get_or_init(|| tls.http_client(url)).clone();
        // The lineage stands for the token, since a rotation changes neither the account nor the limits used up.
        let token_digest = stored.state.lineage;
        let headers_digest = credentials.headers_digest();
        let rest = format!("{limits:?} {:?} {:?}", settings.service_accounts, live_token.as_ref().map(Arc::as_ptr));
        let client = Client {
            http: http.map_err(|cause| invalid(format!("The way to GitLab cannot be set up: {cause}")))?,
            base: url.clone(),
            credentials,
            live_token,
            limits: *limits,
            pacer: self.pacers.get(format!("{url} {token_digest}"), KEEP_PACER),
            read_budget: Arc::default(),
            clock: Arc::default(),
            token_is_new_until: None,
            observer: self.observer.clone(),
        };
        // The earlier failures may have been due to the certificates that this replaces.
        client.pacer.resume();
        Ok(Arc::new(OpenConnection {
            digest: digest([url.as_str(), &token_digest, &token_source, &headers_digest, &tls_digest, &rest]),
            service_accounts: settings.service_accounts.clone().map(|creator| {
                let namer = TokenNamer::new(&connection.meta.uid, &self.config.shard_suffix(), &self.config.identity);
                ServiceAccounts::new(creator, namer, self.background.clone())
            }),
            session: Session::new(client, self.read_budgets.clone()),
            url: url.to_string(),
            ca_warnings: tls.warnings(),
            token_digest,
        }))
    }

    /// Offers the stored token to every session of its lineage, including those that reconciles are still using.
    fn share_live_token(&self, connection: &Connection, stored: &StoredToken) -> Arc<LiveToken> {
        let StoredToken { token, state, .. } = stored;
        let now = Timestamp::now();
        let live = self.live_tokens.get(format!("{} {}", connection.meta.uid, state.lineage), Duration::ZERO);
        let doubt = state.claim.as_ref().map(|claim| until(now, claim.awaited_until()));
        live.offer(token.clone(), doubt.unwrap_or_default(), state.is_new_for(now));
        live
    }
}

fn invalid(cause: impl std::fmt::Display) -> Problem {
    Problem::new(Reason::InvalidSpec, format!("{cause}."))
}

async fn read_token(
    cluster: &Arc<Cluster>,
    connection: &Connection,
    settings: &Settings,
    spare: Option<StoredToken>,
) -> Result<StoredToken, Problem> {
    if let Some(rotation) = &settings.rotation {
        // A Secret that is someone else's is reported by the connection, and does not stop its keys.
        let found = cluster.secret(&rotation.secret).await?;
        let own = found.and_then(|found| secret::read(&connection.as_owner(), &found).ok()?);
        if let Some(stored) = own.or(spare) {
            return Ok(stored);
        }
        if let Some(stored) = former_token(cluster, connection).await? {
            return Ok(stored);
        }
    }
    let entry = &settings.token;
    let token = Token::read(&cluster.secret_entry(&connection.name, &entry.object, &entry.key).await?);
    token
        .map(StoredToken::given)
        .map_err(|cause| invalid(format!("The entry {} of the Secret {} {cause}", entry.key, entry.object)))
}

async fn read_credentials(cluster: &Cluster, settings: &Settings, token: Token) -> Result<Credentials, Problem> {
    let headers = match &settings.headers {
        Some(secret) => cluster.secret_entries(secret).await?,
        None => Default::default(),
    };
    Credentials::new(Some(token), headers)
        .map_err(|cause| invalid(format!("In the Secret of headersSecretRef, {cause}")))
}

async fn read_tls(cluster: &Cluster, connection: &Connection, settings: &Settings) -> Result<Tls, Problem> {
    let mut tls = Tls::default();
    if let Some(entry) = &settings.ca_in_secret {
        tls.trusted.push(decode_lossy(&cluster.secret_entry(&connection.name, &entry.object, &entry.key).await?));
    }
    if let Some(entry) = &settings.ca_in_config_map {
        tls.trusted
            .push(decode_lossy(&cluster.config_map_entry(&connection.name, &entry.object, &entry.key).await?.bytes));
    }
    if let Some(secret) = &settings.client_certificate {
        let chain = cluster.secret_entry(&connection.name, secret, "tls.crt").await?;
        let key = cluster.secret_entry(&connection.name, secret, "tls.key").await?;
        tls.identity = Some(SecretString::from(format!("{}\n{}", decode_lossy(&chain), decode_lossy(&key))));
    }
    Ok(tls)
}
