//! Serves `/healthz`, `/readyz` and `/metrics`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::{Router, routing::get};
use tokio::net::TcpListener;

use super::Metrics;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Clone, Default)]
pub struct Probes {
    is_ready: Arc<AtomicBool>,
}

impl Probes {
    pub fn set_ready(&self) {
        self.is_ready.store(true, Ordering::Relaxed);
    }

    /// Serves in the background, and returns the address that was bound. `:8080` means every interface.
    pub async fn serve(&self, address: &str, metrics: Arc<Metrics>) -> std::io::Result<SocketAddr> {
        let listener = match address.strip_prefix(':').and_then(|port| port.parse::<u16>().ok()) {
            // The first of the two that the machine has; IPv6 takes in IPv4 too.
            Some(port) => {
                TcpListener::bind(&[(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()][..])
                    .await?
            }
            None => TcpListener::bind(address).await?,
        };
        let bound = listener.local_addr()?;
        let is_ready = self.is_ready.clone();
        let readiness = async move || match is_ready.load(Ordering::Relaxed) {
            true => (StatusCode::OK, "ok\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
        };
        let router = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(async move || ([(CONTENT_TYPE, OPEN_METRICS)], metrics.encode())));
        tokio::spawn(axum::serve(listener, router).into_future());
        Ok(bound)
    }
}
