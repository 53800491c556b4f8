//! One view of either kind of key resource.

use serde::Deserialize;
use serde_json::Value;

use super::{KeyId, Meta, Name};
use crate::api::declaration::Declaration;
use crate::api::names::KEY_FINALIZER;
use crate::api::{Condition, KeyRecord, KeyStatus, Reason};

/// A `UserSSHKey` or a `UserGPGKey`.
#[derive(Clone, Debug)]
pub struct KeyResource {
    pub id: KeyId,
    pub meta: Meta,
    pub declaration: Declaration,
    pub status: KeyStatus,
}

impl KeyResource {
    pub fn read(id: KeyId, meta: Meta, body: &Value) -> Self {
        let mut status = KeyStatus::deserialize(&body["status"]).unwrap_or_else(|_| {
            // The rest of a status can be worked out again; the record of keys cannot.
            let records = body["status"]["keys"].as_array().into_iter().flatten();
            let mut status = KeyStatus::default();
            status.ledger.keys = records.filter_map(|record| KeyRecord::deserialize(record).ok()).collect();
            status
        });
        status.ledger.keys.shrink_to_fit();
        status.conditions.shrink_to_fit();
        Self { declaration: Declaration::read(id.kind, &body["spec"]), id, meta, status }
    }

    pub fn connection(&self) -> Name {
        self.id.name.connection(&self.declaration.connection)
    }

    /// A resource that is being deleted without our finalizer has let go of everything.
    pub fn records(&self) -> &[KeyRecord] {
        let has_let_go = self.meta.deleted.is_some() && !self.meta.has_finalizer(KEY_FINALIZER);
        if has_let_go { &[] } else { &self.status.ledger.keys }
    }

    /// The `Ready` condition, if it describes the present spec.
    pub fn verdict(&self) -> Option<&Condition> {
        Condition::find(&self.status.conditions, "Ready")
            .filter(|ready| ready.observed_generation == Some(self.meta.generation))
    }

    pub fn reason(&self) -> Option<Reason> {
        Reason::deserialize(Value::from(self.verdict()?.reason.as_str())).ok()
    }

    pub fn is_ready(&self) -> bool {
        self.verdict().is_some_and(|ready| ready.status == "True")
    }

    pub fn is_stalled(&self) -> bool {
        self.verdict().is_some() && Condition::is_true(&self.status.conditions, "Stalled")
    }

    /// Whether the annotation asks for a reconcile that has not been made yet.
    pub fn asks_for_check(&self) -> bool {
        self.meta.requests.reconcile.is_some() && self.meta.requests.reconcile != self.status.last_handled_reconcile_at
    }
}
