//! Turns a connection and its Secrets into a session with GitLab.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use secrecy::SecretString;

use super::OpenConnection;
use crate::api::names::digest;
use crate::api::url::BaseUrl;
use crate::api::view::{Connection, Settings};
use crate::api::{Problem, Reason};
use crate::cluster::Cluster;
use crate::gitlab::{Client, Credentials, Observer, Pacer, ReadBudgets, Session, Shared, Tls, read_token};
use crate::keys::text::decode_lossy;

/// Long enough to outlast any hold that GitLab can ask for.
const KEEP_PACER: Duration = Duration::from_secs(24 * 3600);
const KEEP_HTTP_CLIENT: Duration = Duration::from_secs(3600);

/// Holds what connections share where their addresses, tokens or certificates are the same.
pub struct Loader {
    allowed_urls: Vec<BaseUrl>,
    observer: Arc<dyn Observer>,
    http_clients: Shared<String, OnceLock<Result<reqwest::Client, String>>>,
    pacers: Shared<String, Pacer>,
    read_budgets: Arc<ReadBudgets>,
}

impl Loader {
    pub fn new(allowed_urls: Vec<BaseUrl>, observer: Arc<dyn Observer>) -> Self {
        let (http_clients, pacers, read_budgets) = Default::default();
        Self { allowed_urls, observer, http_clients, pacers, read_budgets }
    }

    pub async fn load(&self, cluster: &Cluster, connection: &Connection) -> Result<Arc<OpenConnection>, Problem> {
        let settings = connection.settings.as_ref().map_err(invalid)?;
        let Settings { url, limits, .. } = settings;
        let allowed = &self.allowed_urls;
        if !allowed.is_empty() && !allowed.contains(url) {
            let message =
                format!("{url} is not among the operator's --allowed-urls. Correct url, or have the address allowed.");
            return Err(Problem::new(Reason::URLNotAllowed, message));
        }
        let (credentials, tls) = (read_credentials(cluster, settings).await?, read_tls(cluster, settings).await?);
        // A client holds a copy of the system's roots, so connections share one where they can.
        let tls_digest = tls.digest(url);
        let http =
            self.http_clients.get(tls_digest.clone(), KEEP_HTTP_CLIENT).get_or_init(|| tls.http_client(url)).clone();
        let (token_digest, headers_digest) = (credentials.token_digest(), credentials.headers_digest());
        let client = Client {
            http: http.map_err(|cause| invalid(format!("The way to GitLab cannot be set up: {cause}")))?,
            base: url.clone(),
            credentials,
            limits: *limits,
            pacer: self.pacers.get(format!("{url} {token_digest}"), KEEP_PACER),
            read_budget: Arc::default(),
            observer: self.observer.clone(),
        };
        // The earlier failures may have been due to the certificates that this replaces.
        client.pacer.resume();
        Ok(Arc::new(OpenConnection {
            digest: digest([url.as_str(), &token_digest, &headers_digest, &tls_digest, &format!("{limits:?}")]),
            session: Session::new(client, self.read_budgets.clone()),
            url: url.to_string(),
            token_digest,
        }))
    }
}

fn invalid(cause: impl std::fmt::Display) -> Problem {
    Problem::new(Reason::InvalidSpec, format!("{cause}."))
}

async fn read_credentials(cluster: &Cluster, settings: &Settings) -> Result<Credentials, Problem> {
    let entry = &settings.token;
    let token = read_token(&cluster.secret_entry(&entry.object, &entry.key).await?)
        .map_err(|cause| invalid(format!("The entry {} of the Secret {} {cause}", entry.key, entry.object)))?;
    let headers = match &settings.headers {
        Some(secret) => cluster.secret_entries(secret).await?,
        None => Default::default(),
    };
    Credentials::new(Some(token), headers)
        .map_err(|cause| invalid(format!("In the Secret of headersSecretRef, {cause}")))
}

async fn read_tls(cluster: &Cluster, settings: &Settings) -> Result<Tls, Problem> {
    let mut tls = Tls::default();
    if let Some(entry) = &settings.ca_in_secret {
        tls.trusted.push(decode_lossy(&cluster.secret_entry(&entry.object, &entry.key).await?));
    }
    if let Some(entry) = &settings.ca_in_config_map {
        tls.trusted.push(decode_lossy(&cluster.config_map_entry(&entry.object, &entry.key).await?.bytes));
    }
    if let Some(secret) = &settings.client_certificate {
        let (chain, key) =
            (cluster.secret_entry(secret, "tls.crt").await?, cluster.secret_entry(secret, "tls.key").await?);
        tls.identity = Some(SecretString::from(format!("{}\n{}", decode_lossy(&chain), decode_lossy(&key))));
    }
    Ok(tls)
}
