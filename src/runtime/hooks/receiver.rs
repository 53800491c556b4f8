//! Answers each hook, and puts its hints into the inbox.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Method, Request, StatusCode};
use jiff::Timestamp;
use secrecy::ExposeSecret;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::proof::{HookSecrets, Proof};
use super::{Inbox, relay};
use crate::api::hint::Hint;
use crate::api::view::Name;
use crate::cluster::{ApiServer, Cluster, ObjectKind, Scope, start_watches};
use crate::runtime::Metrics;
use crate::runtime::server;

const MAX_CONNECTIONS: usize = 256;
const MAX_BODY_BYTES: usize = 1 << 20;
/// A longer body is of some other event than those about a key or a user.
const MAX_EVENT_BYTES: usize = 64 << 10;
const BODY_DEADLINE: Duration = Duration::from_secs(5);
/// A Service goes on sending to a pod for a moment after it is told to stop, and GitLab never sends a hook again.
const LINGER: Duration = Duration::from_secs(5);
const LAST_RELAY_DEADLINE: Duration = Duration::from_secs(2);

/// The receiver of hooks. It watches the connections itself, because a standby does not have the controller's cache.
pub struct Hooks<'a> {
    cluster: Arc<Cluster>,
    secrets: HookSecrets,
    inbox: &'a Inbox,
    metrics: &'a Metrics,
    _watches: JoinSet<()>,
}

impl<'a> Hooks<'a> {
    pub async fn new(api_server: ApiServer, scope: &Scope, inbox: &'a Inbox, metrics: &'a Metrics) -> Self {
        let cluster = Arc::new(Cluster::new(api_server, tokio::sync::mpsc::unbounded_channel().0));
        let mut kinds = scope.kinds();
        kinds.retain(|kind| matches!(kind, ObjectKind::Connection | ObjectKind::ClusterConnection));
        Self {
            _watches: start_watches(&cluster, scope, kinds).await,
            cluster,
            secrets: HookSecrets::default(),
            inbox,
            metrics,
        }
    }

    /// Takes in hooks while `work` runs, and for a while after a clean stop. The hints that this process will not
    /// follow itself go to the leader.
    pub async fn serve_during(
        &self,
        work: impl Future<Output = Result<(), String>>,
        listener: TcpListener,
        may_stand_by: bool,
    ) -> Result<(), String> {
        let mut serving = Box::pin(self.serve(listener));
        // One relay lasts through every stage, since dropping it during a write would lose the hints in that write.
        let mut relaying = pin!(relay::run(&self.cluster, self.inbox));
        let result = tokio::select! {
            result = work => result,
            () = &mut serving => Ok(()),
            () = &mut relaying, if may_stand_by => Ok(()),
        };

        self.inbox.stop_reading();
        if result.is_ok() {
            tracing::info!("passing on hooks until the Service stops sending them");
            tokio::select! {
                () = tokio::time::sleep(LINGER) => {}
                () = &mut serving => {}
                () = &mut relaying => {}
            }
        }

        drop(serving);
        self.inbox.close();
        _ = tokio::time::timeout(LAST_RELAY_DEADLINE, relaying).await;
        result
    }

    /// Never returns.
    async fn serve(&self, listener: TcpListener) {
        let answer = |request| async move {
            let status = self.receive(request).await;
            self.metrics.answered_hook(status.as_u16());
            server::empty_response(status)
        };
        server::serve(listener, Some(MAX_CONNECTIONS), answer).await;
    }

    async fn receive(&self, request: Request<Incoming>) -> StatusCode {
        let connection = match request.uri().path().trim_end_matches('/').split('/').collect::<Vec<_>>()[..] {
            ["", "hooks", "gitlabconnections", namespace, name] if !namespace.is_empty() => Name::new(namespace, name),
            ["", "hooks", "clustergitlabconnections", name] => Name::new("", name),
            _ => return StatusCode::NOT_FOUND,
        };
        if request.method() != Method::POST {
            return StatusCode::METHOD_NOT_ALLOWED;
        }
        let secret = self.secrets.of(&self.cluster, &connection).await;
        let mut proof = match secret {
            Some(secret) => Proof::begin(secret.expose_secret(), request.headers(), Timestamp::now()),
            None => Proof::Absent,
        };
        let body = tokio::time::timeout(BODY_DEADLINE, read_body(request.into_body(), &mut proof)).await;
        if !proof.holds() {
            return StatusCode::UNAUTHORIZED;
        }
        match body.unwrap_or(Err(StatusCode::REQUEST_TIMEOUT)) {
            Ok(Some(body)) => self.accept(&connection, &body),
            Ok(None) => StatusCode::OK,
            Err(status) => status,
        }
    }

    /// Puts the hints of an authentic hook into the inbox.
    fn accept(&self, connection: &Name, body: &[u8]) -> StatusCode {
        let Ok(event) = serde_json::from_slice(body) else { return StatusCode::BAD_REQUEST };
        for (username, hint) in Hint::from_hook(&event) {
            let has_room = self.inbox.put(connection, username, hint);
            if !has_room {
                return StatusCode::SERVICE_UNAVAILABLE;
            }
        }
        StatusCode::OK
    }
}

/// `None` for a body that is of no use. Each is read to its end, or the sender might never see the answer.
async fn read_body(mut body: Incoming, proof: &mut Proof) -> Result<Option<Vec<u8>>, StatusCode> {
    let mut kept = if matches!(proof, Proof::Absent) { None } else { Some(Vec::new()) };
    let mut length = 0_usize;
    while let Some(frame) = body.frame().await {
        let piece = frame.map_err(|_| StatusCode::BAD_REQUEST)?.into_data().unwrap_or_default();
        length = length.saturating_add(piece.len());
        if length <= MAX_BODY_BYTES {
            proof.update(&piece);
        }
        if length > MAX_EVENT_BYTES {
            kept = None;
        }
        if let Some(kept) = &mut kept {
            kept.extend_from_slice(&piece);
        }
    }
    if length > MAX_BODY_BYTES { Err(StatusCode::PAYLOAD_TOO_LARGE) } else { Ok(kept) }
}
