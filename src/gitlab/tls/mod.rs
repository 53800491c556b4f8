//! Builds the HTTP client: whom it trusts, how it identifies itself, and which proxy it uses.

mod bundle;
mod errors;
mod unsupported;
mod verifier;

use std::sync::Arc;

use reqwest::header::{ACCEPT_ENCODING, CACHE_CONTROL, HeaderMap, HeaderValue};
use reqwest::{Proxy, redirect::Policy};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use secrecy::{ExposeSecret, SecretString};

use self::bundle::Bundle;
use self::verifier::{Verifier, public_key_of};
use crate::api::names::{OPERATOR, digest};
use crate::api::url::BaseUrl;
use crate::gitlab::proxy::{proxy_for, variables_for};

pub(super) use errors::explain;

/// A burst, such as the checks of hundreds of tokens at a start, must not leave a socket open for each request.
const MAX_IDLE_SOCKETS: usize = 32;

/// A connection's TLS settings, as PEM texts.
#[derive(Default)]
pub struct Tls {
    /// Each holds at least one certificate: of an authority, or of the server itself.
    pub trusted: Vec<String>,
    /// A certificate chain and its private key.
    pub identity: Option<SecretString>,
}

impl Tls {
    /// Equal for two connections that can share an HTTP client.
    pub fn digest(&self, url: &BaseUrl) -> String {
        let identity = self.identity.as_ref().map(ExposeSecret::expose_secret).unwrap_or_default();
        digest([&url.is_https().to_string(), identity].into_iter().chain(self.trusted.iter().map(String::as_str)))
    }

    /// Tells of the blocks among the trusted texts that are not used.
    pub fn warnings(&self) -> Vec<String> {
        self.trusted.iter().filter_map(|pem| Bundle::read(pem).ok()?.warning()).collect()
    }

    /// No error quotes the PEM texts.
    pub fn http_client(&self, url: &BaseUrl) -> Result<reqwest::Client, String> {
        let variables = variables_for(url);
        // The client would go direct for a proxy that it cannot use, so that is an error now.
        proxy_for(&url.to_url(), &variables)?;
        // Without these, a gateway is free to compress a reply, or to answer from its cache.
        let mut headers = HeaderMap::new();
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        // A followed redirect could turn a refused DELETE into a 200, or carry the token elsewhere.
        let builder = reqwest::Client::builder()
            .redirect(Policy::none())
            .default_headers(headers)
            .pool_max_idle_per_host(MAX_IDLE_SOCKETS)
            .proxy(Proxy::custom(move |target| proxy_for(target, &variables).ok().flatten()))
            .user_agent(format!("{OPERATOR}/{}", env!("CARGO_PKG_VERSION")));
        let needs_tls = url.is_https() || !self.trusted.is_empty() || self.identity.is_some();
        let builder =
            if needs_tls { builder.tls_backend_preconfigured(self.config()?) } else { builder.tls_certs_only([]) };
        builder.build().map_err(|_| "the HTTP client cannot be built".into())
    }

    fn config(&self) -> Result<rustls::ClientConfig, String> {
        let provider = Arc::new(aws_lc_rs::default_provider());
        let mut trusted = Vec::new();
        let mut rejected = Vec::new();
        for pem in &self.trusted {
            let bundle = Bundle::read(pem)?;
            trusted.extend(bundle.trusted);
            rejected.extend(bundle.rejected);
        }
        let builder =
            rustls::ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let verifier = Arc::new(Verifier::new(trusted, rejected, provider.clone())?);
        let builder = builder
            .map_err(|_| "no version of TLS is available")?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        let mut config = match &self.identity {
            Some(pem) => builder.with_client_cert_resolver(Arc::new(identity(pem.expose_secret(), &provider)?)),
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(config)
    }
}

fn certificates(pem: &str) -> Option<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    all.ok().filter(|all| !all.is_empty())
}

/// rustls's own check that the key matches cannot read a version 1 certificate, which `openssl x509 -req` makes.
fn identity(pem: &str, provider: &CryptoProvider) -> Result<SingleCertAndKey, &'static str> {
    let unreadable = "the client certificate and its key must be unencrypted PEM";
    let chain = certificates(pem).ok_or(unreadable)?;
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| unreadable)?;
    let key = provider.key_provider.load_private_key(key);
    let key = key.map_err(|_| "the client's key must be RSA of at least 2048 bits, ECDSA or Ed25519")?;
    let certified = public_key_of(&chain[0]).ok_or("the client certificate is damaged")?;
    if key.public_key().is_some_and(|public| public != certified) {
        return Err("the client certificate does not match its key");
    }
    Ok(CertifiedKey::new(chain, key).into())
}
