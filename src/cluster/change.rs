//! What has changed in the cache. Each reconciler works out from these what to queue.

use std::sync::Arc;

use super::Tag;
use crate::api::view::{Connection, Input, KeyId, KeyResource, Meta, Name};

pub enum Change {
    /// Every kind has been listed, so every object in the cache counts as new. This comes first, and again when the
    /// cluster has been restored.
    Complete,
    Key(KeyUpdate),
    Connection(ConnectionUpdate),
    /// Someone else has created, edited or deleted the policy.
    Policy(Name),
    /// A Secret or a ConfigMap has changed. `readers` are the key resources that name it, apart from one that has just
    /// written it.
    Input {
        input: Input,
        readers: Vec<Arc<KeyResource>>,
        /// See [`alters_hold`].
        alters_hold: bool,
    },
    Namespace(Arc<str>),
}

pub struct KeyUpdate {
    pub id: KeyId,
    pub old: Option<Arc<KeyResource>>,
    pub new: Option<Arc<KeyResource>>,
    /// The tags that it has gained or lost.
    pub changed_tags: Vec<Tag>,
    /// The connections that no key resource used before.
    pub first_used: Vec<Name>,
}

pub struct ConnectionUpdate {
    pub name: Name,
    pub old: Option<Arc<Connection>>,
    pub new: Option<Arc<Connection>>,
}

impl KeyUpdate {
    /// Whether the object is gone, even if another of the same name has taken its place.
    pub fn is_removal(&self) -> bool {
        is_removal(self.old.as_ref().map(|old| &old.meta), self.new.as_ref().map(|new| &new.meta))
    }

    /// The new version, if someone else created or edited the resource.
    pub fn edited(&self) -> Option<&KeyResource> {
        self.new.as_deref().filter(|new| self.old.as_ref().is_none_or(|old| new.is_edit_of(old)))
    }
}

impl ConnectionUpdate {
    /// Whether the object is gone, even if another of the same name has taken its place.
    pub fn is_removal(&self) -> bool {
        is_removal(self.old.as_ref().map(|old| &old.meta), self.new.as_ref().map(|new| &new.meta))
    }

    /// Whether someone else created, edited or deleted it.
    pub fn is_edit(&self) -> bool {
        self.new.as_ref().zip(self.old.as_ref()).is_none_or(|(new, old)| new.meta.asks_more_than(&old.meta))
    }

    /// Whether someone else created or deleted it, or edited more than its deny list.
    pub fn concerns_every_key(&self) -> bool {
        let (Some(old), Some(new)) = (&self.old, &self.new) else { return true };
        new.spec_digest != old.spec_digest
            || new.meta.uid != old.meta.uid
            || new.meta.deleted != old.meta.deleted
            || new.meta.requests != old.meta.requests
    }

    pub fn alters_hold(&self) -> bool {
        alters_hold(self.old.as_ref().map(|old| &old.meta), self.new.as_ref().map(|new| &new.meta))
    }

    pub fn has_recovered(&self) -> bool {
        self.new.as_ref().zip(self.old.as_ref()).is_some_and(|(new, old)| new.is_ready() && !old.is_ready())
    }

    pub fn is_relabelling(&self) -> bool {
        self.new.as_ref().zip(self.old.as_ref()).is_some_and(|(new, old)| new.labels != old.labels)
    }
}

fn is_removal(old: Option<&Meta>, new: Option<&Meta>) -> bool {
    old.is_some_and(|old| new.is_none_or(|new| new.uid != old.uid))
}

/// Whether an object has come, gone, been deleted, or gained or lost a finalizer of ours.
pub(super) fn alters_hold(old: Option<&Meta>, new: Option<&Meta>) -> bool {
    match (old, new) {
        (Some(old), Some(new)) => old.uid != new.uid || old.deleted != new.deleted || old.finalizers != new.finalizers,
        _ => true,
    }
}
