//! Kubernetes events. One that cannot be sent never fails a reconcile.

use std::sync::Arc;

use jiff::Timestamp;
use k8s_openapi::api::{core::v1::ObjectReference, events::v1::Event as KubeEvent};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{Api, ObjectMeta, PostParams};

use super::requests::Action;
use super::{Cluster, ObjectRef};
use crate::api::Event;
use crate::api::names::{API_VERSION, GROUP};

const MAX_NOTE_BYTES: usize = 1024;

pub struct Recorder {
    cluster: Arc<Cluster>,
    /// Names this process.
    identity: String,
}

impl Recorder {
    pub fn new(cluster: Arc<Cluster>, identity: String) -> Self {
        Self { cluster, identity }
    }

    /// Logs the event too.
    pub async fn publish(&self, object: ObjectRef<'_>, event: Event) {
        let (ObjectRef { kind, name, meta }, Event { is_warning, reason, mut note }) = (object, event);
        let kind = kind.name();
        if is_warning {
            tracing::warn!(kind, resource = %name, reason, "{note}");
        } else {
            tracing::info!(kind, resource = %name, reason, "{note}");
        }
        if self.cluster.cache().is_terminating(&name.namespace) {
            return;
        }
        note.truncate(note.floor_char_boundary(MAX_NOTE_BYTES));
        let namespace = Some(&*name.namespace).filter(|namespace| !namespace.is_empty());
        let prefix = name.name[..name.name.floor_char_boundary(200)].trim_end_matches(['.', '-']);
        let event = KubeEvent {
            metadata: ObjectMeta {
                name: Some(format!("{prefix}.{:016x}", fastrand::u64(..))),
                ..ObjectMeta::default()
            },
            regarding: Some(ObjectReference {
                api_version: Some(API_VERSION.into()),
                kind: Some(kind.into()),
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
        };
        let (requests, action) = (&self.cluster.requests, Action { words: "record an event", kind: None });
        let events: Api<KubeEvent> = requests.typed(namespace.unwrap_or("default"));
        if let Err(problem) = requests.read(action, events.create(&PostParams::default(), &event)).await {
            tracing::debug!(kind, resource = %name, "{}", problem.message);
        }
    }
}
