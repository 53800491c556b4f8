//! Kubernetes events. They are sent in the background, so they never hold up or fail a reconcile.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::{core::v1::ObjectReference, events::v1::Event as KubeEvent};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{Api, ObjectMeta, PostParams};
use tokio::sync::Semaphore;

use super::api_server::Action;
use super::{Cluster, ObjectRef};
use crate::api::Event;
use crate::api::names::{API_VERSION, GROUP};
use crate::keys::text::visible;

const MAX_NOTE_BYTES: usize = 1024;
/// Past this many that wait to be sent, an event is only logged.
const MAX_BACKLOG: u32 = 1024;
/// Few enough that throttled events leave most of the overall limit on requests to real work.
const MAX_AT_ONCE: usize = 8;
const LONGEST_FLUSH: Duration = Duration::from_secs(2);

pub struct Recorder {
    cluster: Arc<Cluster>,
    /// Names this process.
    identity: String,
    backlog: Arc<Semaphore>,
    senders: Arc<Semaphore>,
}

impl Recorder {
    pub fn new(cluster: Arc<Cluster>, identity: String) -> Self {
        let backlog = Arc::new(Semaphore::new(MAX_BACKLOG as usize));
        let senders = Arc::new(Semaphore::new(MAX_AT_ONCE));
        Self { cluster, identity, backlog, senders }
    }

    /// Gives the waiting events a moment to go out before the process ends.
    pub async fn flush(&self) {
        _ = tokio::time::timeout(LONGEST_FLUSH, self.backlog.acquire_many(MAX_BACKLOG)).await;
    }

    /// Logs the event, and sends it unless too many are waiting or its namespace is being deleted.
    pub fn publish(&self, object: ObjectRef<'_>, mut event: Event) {
        // A note may quote a key or GitLab, whose text anyone with an account can choose.
        event.note = visible(&event.note);
        let kind = object.kind.name();
        let name = object.name.clone();
        if event.is_warning {
            tracing::warn!(kind, resource = %name, reason = event.reason, "{}", event.note);
        } else {
            tracing::info!(kind, resource = %name, reason = event.reason, "{}", event.note);
        }
        if self.cluster.cache().is_terminating(&name.namespace) {
            return;
        }
        let Ok(place) = self.backlog.clone().try_acquire_owned() else { return };
        let event = self.render(object, event);
        let api_server = self.cluster.api_server.clone();
        let senders = self.senders.clone();
        tokio::spawn(async move {
            let _place = place;
            let _turn = senders.acquire().await;
            let events: Api<KubeEvent> =
                api_server.typed(if name.namespace.is_empty() { "default" } else { &name.namespace });
            let action = Action { words: "record an event", kind: None };
            if let Err(problem) = api_server.read(action, events.create(&PostParams::default(), &event)).await {
                tracing::debug!(kind, resource = %name, "{}", problem.message);
            }
        });
    }

    fn render(&self, object: ObjectRef<'_>, event: Event) -> KubeEvent {
        let ObjectRef { kind, name, meta } = object;
        let Event { is_warning, reason, mut note } = event;
        note.truncate(note.floor_char_boundary(MAX_NOTE_BYTES));
        let namespace = Some(&*name.namespace).filter(|namespace| !namespace.is_empty());
        let prefix = name.name[..name.name.floor_char_boundary(200)].trim_end_matches(['.', '-']);
        KubeEvent {
            metadata: ObjectMeta {
                name: Some(format!("{prefix}.{:016x}", rand::random::<u64>())),
                ..ObjectMeta::default()
            },
            regarding: Some(ObjectReference {
                api_version: Some(API_VERSION.into()),
                kind: Some(kind.name().into()),
                namespace: namespace.map(Into::into),
                name: Some(name.name.to_string()),
                uid: Some(meta.uid.clone()),
                ..ObjectReference::default()
            }),
            type_: Some(if is_warning { "Warning" } else { "Normal" }.into()),
            action: Some("Reconcile".into()),
            reason: Some(reason),
            note: Some(note),
            event_time: Some(MicroTime(Timestamp::now())),
            reporting_controller: Some(format!("{GROUP}/operator")),
            reporting_instance: Some(self.identity.clone()),
            ..KubeEvent::default()
        }
    }
}
