//! One view of either kind of key resource.

use serde::Deserialize;
use serde_json::Value;

use super::{KeyId, Meta, Name};
use crate::api::declaration::Declaration;
use crate::api::names::KEY_FINALIZER;
use crate::api::{Condition, DeletionPolicy, KeyRecord, KeyStatus, Ledger, Problem, Reason};

/// A `UserSSHKey` or a `UserGPGKey`.
#[derive(Clone, Debug)]
pub struct KeyResource {
    pub id: KeyId,
    pub meta: Meta,
    pub declaration: Declaration,
    pub status: KeyStatus,
}

/// How much the deletion of a key resource depends on a connection. Each level includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Dependence {
    #[default]
    None,
    /// It has no key there now, but may be between two attempts to add one.
    Possible,
    /// It has a key to remove through the connection when it is deleted.
    HasKey,
    /// It has been deleted, and is still trying to remove that key.
    Removing,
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

    /// The connections that the spec and the records name. One may come more than once.
    pub fn connections(&self) -> impl Iterator<Item = Name> {
        let recorded = self.records().iter().map(|record| self.id.name.connection(&record.account.connection_ref));
        recorded.chain([self.connection()])
    }

    /// `connection` is one of [`Self::connections`].
    pub fn dependence_on(&self, connection: &Name) -> Dependence {
        let is_there = |record: &KeyRecord| self.id.name.connection(&record.account.connection_ref) == *connection;
        if !self.meta.has_finalizer(KEY_FINALIZER) || self.declaration.deletion == DeletionPolicy::Orphan {
            Dependence::None
        } else if !self.records().iter().any(is_there) {
            Dependence::Possible
        } else if self.meta.deleted.is_some() && !self.is_stalled() {
            Dependence::Removing
        } else {
            Dependence::HasKey
        }
    }

    pub fn check_spec(&self) -> Result<(), Problem> {
        let faults: Vec<String> = self.declaration.faults.iter().map(ToString::to_string).collect();
        if faults.is_empty() {
            Ok(())
        } else {
            Err(Problem::new(Reason::InvalidSpec, format!("{}.", faults.join("; "))))
        }
    }

    /// Whether someone else has changed the resource since `old`, in a way that needs a reconcile.
    pub fn is_edit_of(&self, old: &Self) -> bool {
        let has_lost_finalizer = old.meta.has_finalizer(KEY_FINALIZER) && !self.meta.has_finalizer(KEY_FINALIZER);
        self.meta.asks_more_than(&old.meta) || (has_lost_finalizer && self.meta.deleted.is_none())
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

    /// The value of the annotation that asks for a revocation, unless `ledger` shows that it has been acted on.
    pub fn revocation_request(&self, ledger: &Ledger) -> Option<&String> {
        self.meta.requests.revoke.as_ref().filter(|request| Some(*request) != ledger.last_handled_revoke_at.as_ref())
    }

    /// Whether the annotation asks for a reconcile that has not been made yet.
    pub fn asks_for_check(&self) -> bool {
        self.meta.requests.reconcile.is_some() && self.meta.requests.reconcile != self.status.last_handled_reconcile_at
    }
}
