//! Builds the HTTP client.

use reqwest::{Certificate, Identity, redirect::Policy};
use secrecy::{ExposeSecret, SecretString};

use crate::api::names::OPERATOR;
use crate::api::url::BaseUrl;

/// A burst, such as the checks of hundreds of tokens at a start, must not leave a socket open for each request.
const MAX_IDLE_SOCKETS: usize = 32;

/// PEM texts.
#[derive(Default)]
pub struct Tls {
    pub extra_roots: Option<String>,
    /// A certificate chain, followed by its private key.
    pub identity: Option<SecretString>,
}

impl Tls {
    /// No error quotes the PEM texts.
    pub fn http_client(&self, url: &BaseUrl) -> Result<reqwest::Client, &'static str> {
        // A followed redirect could turn a refused DELETE into a 200, or carry the token elsewhere.
        let mut builder = reqwest::Client::builder()
            .redirect(Policy::none())
            .pool_max_idle_per_host(MAX_IDLE_SOCKETS)
            .user_agent(format!("{OPERATOR}/{}", env!("CARGO_PKG_VERSION")));
        if let Some(pem) = &self.extra_roots {
            let roots = Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|roots| !roots.is_empty());
            builder =
                builder.tls_certs_merge(roots.ok_or("the CA is not a PEM certificate (-----BEGIN CERTIFICATE-----)")?);
        } else if !url.is_https() {
            builder = builder.tls_certs_only([]);
        }
        if let Some(pem) = &self.identity {
            let identity = Identity::from_pem(pem.expose_secret().as_bytes());
            builder =
                builder.identity(identity.map_err(|_| "the client certificate and its key must be unencrypted PEM")?);
        }
        builder.build().map_err(|_| match (&self.extra_roots, &self.identity) {
            (None, None) => "the system has no CA certificates; install them, or give a CA",
            _ => "the CA or the client certificate is damaged, or the certificate does not match its key",
        })
    }
}
