//! The parts of an object's metadata that the operator reads.

use jiff::Timestamp;
use kube::api::ObjectMeta;

use crate::api::MAX_REQUEST;
use crate::api::names::{ABANDON_ANNOTATION, RECONCILE_ANNOTATION, ROTATE_ANNOTATION, digest};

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

/// Whether an object should have a finalizer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Present,
    Absent,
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
