//! The session of each connection, kept for as long as its spec and its Secrets stay the same.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::OpenConnection;
use super::credentials::Loader;
use crate::api::view::{Connection, Name};
use crate::api::{ConnectionKind, ConnectionRef, Freshness, Problem, Reason};
use crate::cluster::{Cluster, Scope, Tag};
use crate::controller::Config;
use crate::controller::scheduling::{BackgroundTasks, Queue, wake};
use crate::gitlab::Observer;
use crate::plan::clock::restart_if_ahead;
use crate::plan::token::StoredToken;

pub struct Sessions<'a> {
    cluster: &'a Arc<Cluster>,
    queue: &'a Queue,
    scope: &'a Scope,
    loader: Loader<'a>,
    slots: Mutex<HashMap<Name, Arc<Slot>>>,
}

#[derive(Default)]
struct Slot {
    loaded: tokio::sync::Mutex<Option<Loaded>>,
    doubted_at: Mutex<Option<Instant>>,
    /// The last rotated token that was seen to work. It mends a Secret that is deleted or restored to a dead token.
    spare_token: Mutex<Option<StoredToken>>,
    source: Mutex<SeenSource>,
}

/// The value in a connection's `tokenSecretRef`.
#[derive(Default)]
struct SeenSource {
    digest: String,
    first_seen: Timestamp,
}

struct Loaded {
    uid: String,
    spec_digest: String,
    input_versions: Vec<Option<String>>,
    result: Result<Arc<OpenConnection>, Problem>,
}

impl Loaded {
    fn has_spec_of(&self, connection: &Connection) -> bool {
        self.uid == connection.meta.uid && self.spec_digest == connection.spec_digest
    }
}

impl<'a> Sessions<'a> {
    pub fn new(
        cluster: &'a Arc<Cluster>,
        queue: &'a Queue,
        config: &'a Config,
        background: &'a BackgroundTasks,
        observer: Arc<dyn Observer>,
    ) -> Self {
        let loader = Loader::new(config, background, observer);
        Self { cluster, queue, scope: &config.scope, loader, slots: Mutex::default() }
    }

    /// The connection that `reference` means to the object `from`.
    pub fn find(&self, from: &Name, reference: &ConnectionRef) -> Result<Arc<Connection>, Problem> {
        let cache = self.cluster.cache();
        if let Some(connection) = cache.connection(&from.connection(reference)) {
            return Ok(connection.clone());
        }
        let has_cluster_namesake = cache.connection(&Name::new("", &reference.name)).is_some();
        let advice = match (reference.kind, &self.scope.namespace) {
            (ConnectionKind::ClusterGitLabConnection, Some(_)) => {
                "cannot be used by an operator that runs with --namespace. Use a GitLabConnection"
            }
            _ if has_cluster_namesake => {
                "does not exist, but a ClusterGitLabConnection of that name does. To use that one, set \
                 connectionRef.kind to ClusterGitLabConnection"
            }
            _ => "does not exist. Create it, or correct connectionRef",
        };
        Err(Problem::new(Reason::ConnectionNotReady, format!("{reference} {advice}.")))
    }

    pub(super) fn may_reach(&self, connection: &Connection) -> bool {
        connection.settings.as_ref().is_ok_and(|settings| self.loader.allows(&settings.url))
    }

    /// As [`Self::open`], with any problem put in words for the owner of a key.
    pub async fn open_for_key(
        &self,
        connection: &Connection,
        reference: &ConnectionRef,
    ) -> Result<Arc<OpenConnection>, Problem> {
        self.open(connection).await.map_err(|problem| match problem.reason {
            Reason::KubernetesError => problem,
            _ => {
                let message = format!("{reference} cannot be used. {}", problem.message);
                Problem { reason: Reason::ConnectionNotReady, message, ..problem }
            }
        })
    }

    /// Reads the Secrets only when their versions have changed, and wakes the keys if their contents have.
    pub async fn open(&self, connection: &Connection) -> Result<Arc<OpenConnection>, Problem> {
        let slot = self.slot(&connection.name);
        let mut loaded = slot.loaded.lock().await;
        let input_versions: Vec<Option<String>> = {
            let cache = self.cluster.cache();
            connection.inputs().iter().map(|input| Some(cache.input(input)?.version.clone())).collect()
        };
        if let Some(old) = &*loaded
            && old.has_spec_of(connection)
            && old.input_versions == input_versions
        {
            return old.result.clone();
        }
        let spare = slot.spare_token.lock().clone();
        let mut result = self.loader.load(self.cluster, connection, spare).await;
        match (&result, loaded.as_ref()) {
            (Err(problem), _) if problem.reason == Reason::KubernetesError => return result,
            (Ok(new), Some(Loaded { result: Ok(old), .. })) if new.digest == old.digest => result = Ok(old.clone()),
            // Only a change of the Secrets wakes the keys here, since an edit of the spec has woken them already.
            (_, Some(old)) if old.has_spec_of(connection) => {
                wake::tagged_keys(self.queue, &self.cluster.cache(), &Tag::Uses(connection.name.clone()));
            }
            _ => {}
        }
        *loaded = Some(Loaded {
            uid: connection.meta.uid.clone(),
            spec_digest: connection.spec_digest.clone(),
            input_versions,
            result: result.clone(),
        });
        result
    }

    /// A key has found the token refused in a reconcile that began at `since`. The connection's own status
    /// should not wait ten minutes to say so.
    pub fn report_refused_token(&self, name: &Name, since: Instant) {
        let is_ready = self.cluster.cache().connection(name).is_some_and(|connection| connection.is_ready());
        if is_ready {
            self.doubt(name, since);
            wake::connection(self.queue, name);
        }
    }

    /// Makes the next check ask GitLab again about anything that was learned of the token before `since`.
    pub(super) fn doubt(&self, name: &Name, since: Instant) {
        *self.slot(name).doubted_at.lock() = Some(since);
    }

    pub(super) fn since_doubt(&self, name: &Name) -> Freshness {
        self.slot(name).doubted_at.lock().map_or(Freshness::ANY, Freshness::since)
    }

    pub(super) fn spare_token(&self, name: &Name) -> Option<StoredToken> {
        self.slot(name).spare_token.lock().clone()
    }

    pub(super) fn keep_spare_token(&self, name: &Name, stored: StoredToken) {
        *self.slot(name).spare_token.lock() = Some(stored);
    }

    /// When this process first saw the value with this digest in the connection's `tokenSecretRef`.
    pub(super) fn source_since(&self, name: &Name, digest: String) -> Timestamp {
        let slot = self.slot(name);
        let mut source = slot.source.lock();
        if source.digest != digest {
            *source = SeenSource { digest, first_seen: Timestamp::now() };
        }
        restart_if_ahead(&mut source.first_seen, Timestamp::now());
        source.first_seen
    }

    pub(super) fn forget(&self, name: &Name) {
        self.slots.lock().remove(name);
    }

    fn slot(&self, name: &Name) -> Arc<Slot> {
        // Nothing would ever remove the slot of a connection that has already gone.
        let exists = self.cluster.cache().connection(name).is_some();
        if exists { self.slots.lock().entry(name.clone()).or_default().clone() } else { Arc::default() }
    }
}
