//! Turns the need for a finalizer into a write, or into none.

use crate::api::view::{Meta, Presence};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// With the reason, for the log.
    Needed(&'static str),
    NotNeeded,
    /// It does no harm, so it is not worth a write either way.
    Indifferent,
}

impl Need {
    /// The change to make to `finalizer` on an object, if any.
    pub fn change(self, meta: &Meta, finalizer: &str) -> Option<Presence> {
        match (self, meta.has_finalizer(finalizer)) {
            // Kubernetes takes no new finalizer on an object that is being deleted.
            (Self::Needed(_), false) if meta.deleted.is_none() => Some(Presence::Present),
            (Self::NotNeeded, true) => Some(Presence::Absent),
            _ => None,
        }
    }
}
