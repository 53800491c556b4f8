//! Kubernetes events. One that cannot be sent never fails a pass.

use jiff::Timestamp;
use k8s_openapi::api::{core::v1::ObjectReference, events::v1::Event};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{Api, ObjectMeta, PostParams};

use super::Context;
use super::apply::Change;
use super::cluster::{self, Resource};
use crate::api::names::{API_VERSION, GROUP};
use crate::api::view::{Meta, Name};
use crate::api::{Account, Problem};

const MAX_NOTE_BYTES: usize = 1024;

pub struct Notice {
    pub is_warning: bool,
    pub reason: String,
    pub note: String,
}

impl Notice {
    pub fn normal(reason: &str, note: String) -> Self {
        Self { is_warning: false, reason: reason.into(), note }
    }

    pub fn warning(reason: &str, note: String) -> Self {
        Self { is_warning: true, ..Self::normal(reason, note) }
    }

    pub fn of_problem(problem: &Problem) -> Self {
        Self::warning(&problem.reason.to_string(), problem.message.clone())
    }

    pub fn of_change(change: Change, account: &Account, key: &str) -> Self {
        let account = account.describe();
        match change {
            Change::Added => Self::normal("KeyAdded", format!("Added {key} to {account}.")),
            Change::Replaced => Self::normal("KeyReplaced", format!("Removed {key} and added it anew to {account}.")),
            Change::Restored => Self::warning("KeyRestored", format!("Put {key} back on {account} as it was.")),
            Change::Removed => Self::normal("KeyRemoved", format!("Removed {key} from {account}.")),
            Change::Revoked => Self::normal("KeyRevoked", format!("Revoked {key} on {account}.")),
            Change::Abandoned => {
                Self::warning("KeyOrphaned", format!("Left {key} on {account}; it is no longer managed."))
            }
            Change::Lost => {
                Self::warning("KeyLost", format!("Removed {key} from {account} and could not put it back."))
            }
        }
    }
}

impl Context {
    pub(super) async fn publish(&self, resource: Resource, (name, meta): (&Name, &Meta), notice: Notice) {
        let Notice { is_warning, reason, mut note } = notice;
        let kind = resource.kind();
        if is_warning {
            tracing::warn!(kind, resource = %name, reason, "{note}");
        } else {
            tracing::info!(kind, resource = %name, reason, "{note}");
        }
        if self.store.lock().is_terminating(&name.namespace) {
            return;
        }
        note.truncate(note.floor_char_boundary(MAX_NOTE_BYTES));
        let namespace = Some(&*name.namespace).filter(|namespace| !namespace.is_empty());
        let prefix = name.name[..name.name.floor_char_boundary(200)].trim_end_matches(['.', '-']);
        let event = Event {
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
            reporting_instance: Some(self.config.identity.clone()),
            ..Event::default()
        };
        let events: Api<Event> = Api::namespaced(self.cluster.client.clone(), namespace.unwrap_or("default"));
        if let Err(problem) = cluster::read("record an event", events.create(&PostParams::default(), &event)).await {
            tracing::debug!(kind, resource = %name, "{}", problem.message);
        }
    }
}
