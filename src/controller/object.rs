//! Objects as the store keeps them: only the parts that the operator reads.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde_json::Value;

use crate::api::declaration::Declaration;
use crate::api::names::{ABANDON_ANNOTATION, KEY_FINALIZER, RECONCILE_ANNOTATION, ROTATE_ANNOTATION, digest};
use crate::api::{Condition, ConnectionKind, ConnectionRef, KeyRecord, KeyStatus, MAX_REQUEST, Reason};
use crate::keys::Kind;

/// The namespace is empty for an object that has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name {
    pub namespace: Arc<str>,
    pub name: Arc<str>,
}

impl Name {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.into(), name: name.into() }
    }

    pub fn of(metadata: &ObjectMeta) -> Self {
        Self::new(metadata.namespace.as_deref().unwrap_or_default(), metadata.name.as_deref().unwrap_or_default())
    }

    pub fn beside(&self, name: &str) -> Self {
        Self { namespace: self.namespace.clone(), name: name.into() }
    }

    /// The connection that `reference` means to an object of this name.
    pub fn connection(&self, reference: &ConnectionRef) -> Self {
        match reference.kind {
            ConnectionKind::GitLabConnection => self.beside(&reference.name),
            ConnectionKind::ClusterGitLabConnection => Self::new("", &reference.name),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.namespace.is_empty() { "" } else { "/" };
        write!(formatter, "{}{slash}{}", self.namespace, self.name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct KeyId {
    pub kind: Kind,
    pub name: Name,
}

impl KeyId {
    /// How a generated Secret names this resource.
    pub fn as_owner(&self) -> String {
        format!("{}/{}", self.kind.resource(), self.name.name)
    }

    pub fn from_owner(secret: &Name, owner: &str) -> Option<Self> {
        let (resource, name) = owner.split_once('/')?;
        Some(Self { kind: Kind::ALL.into_iter().find(|kind| kind.resource() == resource)?, name: secret.beside(name) })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Meta {
    pub uid: String,
    pub version: String,
    pub generation: i64,
    pub created: Timestamp,
    pub deleted: Option<Timestamp>,
    pub finalizers: Vec<String>,
    pub requests: Requests,
}

/// What people ask for in annotations.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Requests {
    pub reconcile: Option<String>,
    pub rotate: Option<String>,
    pub abandon: Vec<String>,
}

impl Meta {
    pub fn of(metadata: &ObjectMeta) -> Self {
        let annotation = |name: &str| metadata.annotations.as_ref()?.get(name);
        let request =
            |name| annotation(name).map(|text| if text.len() > MAX_REQUEST { digest([text]) } else { text.clone() });
        let abandon = annotation(ABANDON_ANNOTATION).into_iter().flat_map(|list| list.split(','));
        Self {
            uid: metadata.uid.clone().unwrap_or_default(),
            version: metadata.resource_version.clone().unwrap_or_default(),
            generation: metadata.generation.unwrap_or_default(),
            created: metadata.creation_timestamp.as_ref().map(|time| time.0).unwrap_or_default(),
            deleted: metadata.deletion_timestamp.as_ref().map(|time| time.0),
            finalizers: metadata.finalizers.clone().unwrap_or_default(),
            requests: Requests {
                reconcile: request(RECONCILE_ANNOTATION),
                rotate: request(ROTATE_ANNOTATION),
                abandon: abandon.map(|handle| handle.trim().into()).collect(),
            },
        }
    }

    pub fn has_finalizer(&self, finalizer: &str) -> bool {
        self.finalizers.iter().any(|held| held == finalizer)
    }

    /// Replies to our writes and watch events race, and the older must not win.
    pub fn is_newer_than(&self, other: &Self) -> bool {
        (self.version.len(), &self.version) > (other.version.len(), &other.version)
    }

    /// Whether someone has asked for something else than in `other`. Our own writes never do.
    pub fn asks_more_than(&self, other: &Self) -> bool {
        (&self.uid, self.generation, self.deleted, &self.requests)
            != (&other.uid, other.generation, other.deleted, &other.requests)
    }
}

/// A `UserSSHKey` or a `UserGPGKey`.
#[derive(Debug)]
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

    pub fn asks_for_check(&self) -> bool {
        self.meta.requests.reconcile.is_some() && self.meta.requests.reconcile != self.status.last_handled_reconcile_at
    }
}
