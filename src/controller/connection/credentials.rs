//! Turns a connection and its Secrets into a session with GitLab.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};

use super::OpenConnection;
use crate::api::names::digest;
use crate::api::url::BaseUrl;
use crate::api::view::{Connection, Settings};
use crate::api::{Problem, Reason};
use crate::cluster::Cluster;
use crate::gitlab::{Client, Observer, Pacer, ReadBudgets, Session, Shared, Tls, read_token};
use crate::keys::text::decode_lossy;

/// Long enough to outlast any hold that GitLab can ask for.
const KEEP_PACER: Duration = Duration::from_secs(24 * 3600);
const KEEP_HTTP_CLIENT: Duration = Duration::from_secs(3600);

/// Holds what connections share where their addresses, tokens or certificates are the same.
pub struct Loader {
    allowed_urls: Vec<BaseUrl>,
    observer: Arc<dyn Observer>,
    http_clients: Shared<String, OnceLock<Result<reqwest::Client, &'static str>>>,
    pacers: Shared<String, Pacer>,
    read_budgets: Arc<ReadBudgets>,
}

impl Loader {
    pub fn new(allowed_urls: Vec<BaseUrl>, observer: Arc<dyn Observer>) -> Self {
        let (http_clients, pacers, read_budgets) = Default::default();
        Self { allowed_urls, observer, http_clients, pacers, read_budgets }
    }

    pub async fn load(&self, cluster: &Cluster, connection: &Connection) -> Result<Arc<OpenConnection>, Problem> {
        let invalid = |cause: &dyn std::fmt::Display| Problem::new(Reason::InvalidSpec, format!("{cause}."));
        let Settings { url, limits, token, ca, client_certificate } =
            connection.settings.as_ref().map_err(|f| invalid(f))?;
        let allowed = &self.allowed_urls;
        if !allowed.is_empty() && !allowed.contains(url) {
            let message =
                format!("{url} is not among the operator's --allowed-urls. Correct url, or have the address allowed.");
            return Err(Problem::new(Reason::URLNotAllowed, message));
        }
        let token = read_token(&cluster.secret_entry(&token.secret, &token.key).await?)
            .map_err(|cause| invalid(&format!("The entry {} of the Secret {} {cause}", token.key, token.secret)))?;
        let mut tls = Tls::default();
        if let Some(ca) = ca {
            tls.extra_roots = Some(decode_lossy(&cluster.secret_entry(&ca.secret, &ca.key).await?));
        }
        if let Some(secret) = client_certificate {
            let (chain, key) =
                (cluster.secret_entry(secret, "tls.crt").await?, cluster.secret_entry(secret, "tls.key").await?);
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
            observer: self.observer.clone(),
        };
        // The earlier failures may have been due to the certificates that this replaces.
        client.pacer.resume();
        Ok(Arc::new(OpenConnection {
            digest: digest([url.as_str(), &token_digest, &tls_digest, &format!("{limits:?}")]),
            session: Session::new(client, self.read_budgets.clone()),
            url: url.to_string(),
            token_digest,
        }))
    }
}
