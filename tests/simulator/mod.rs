//! A stateful stand-in for GitLab's API for keys and tokens, with GitLab's own quirks. It shares no code with the client.

mod auth;
mod commits;
mod faults;
mod hooks;
pub mod http;
mod lag;
mod paging;
mod people;
mod reply;
mod routes;
mod state;
mod tokens;
mod validation;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio_rustls::rustls::ServerConfig;

pub use faults::Fault;
pub use hooks::SystemHook;
pub use reply::Reply;
pub use routes::Request;
pub use state::*;

/// Serves until dropped.
pub struct Simulator {
    pub url: String,
    state: Arc<Mutex<GitLab>>,
    _server: http::Server,
}

impl Simulator {
    pub fn start() -> Self {
        Self::serving(Arc::default(), 0, None)
    }

    pub fn on_port(port: u16) -> Self {
        Self::serving(Arc::default(), port, None)
    }

    /// The same instance at a second address.
    pub fn also(&self, tls: Option<ServerConfig>) -> Self {
        Self::serving(self.state.clone(), 0, tls)
    }

    pub fn state(&self) -> MutexGuard<'_, GitLab> {
        self.state.lock()
    }

    fn serving(state: Arc<Mutex<GitLab>>, port: u16, tls: Option<ServerConfig>) -> Self {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let shared = state.clone();
        let server = http::serve(port, tls, move |request| faults::answer(shared.clone(), request));
        Self { url: format!("{scheme}://{}", server.address), state, _server: server }
    }
}
