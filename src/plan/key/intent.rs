//! What a resource wants done in GitLab.

use jiff::Timestamp;

use super::Desired;
use crate::api::view::KeyResource;
use crate::api::{Account, DeletionPolicy, Problem};
use crate::keys::{Kind, RemovalMethod};

#[derive(Clone, Debug)]
pub struct Intent {
    pub goal: Goal,
    /// Earlier generated keys, which stay on the account for a while though they are not the desired one.
    pub overlaps: Vec<Overlap>,
    /// The fingerprint of a generated key that waits to succeed the desired one. It stays too.
    pub successor: Option<String>,
    /// The handles of records that a person has asked us to stop trying to remove.
    pub abandon: Vec<String>,
    /// How a key goes that is marked for revocation. GitLab can revoke only GPG keys.
    pub revocation: RemovalMethod,
}

#[derive(Clone, Debug)]
pub enum Goal {
    /// Have this key on this account, and then no other key of ours anywhere.
    Place(Box<Desired>),
    /// The spec cannot be acted on. Only put back what an unfinished replacement took away.
    Hold(Problem),
    /// Remove the keys that are marked for revocation, and nothing else.
    Revoke,
    /// The resource is being deleted.
    Release(Box<Deletion>),
}

#[derive(Clone, Debug, Default)]
pub struct Deletion {
    pub policy: DeletionPolicy,
    /// The token's own account, through the connection that the spec names now.
    pub connection_account: Option<Account>,
    /// The key in use. Under the policy `Revoke` only this one is revoked, or all are if it is unknown.
    pub current_fingerprint: Option<String>,
}

impl Deletion {
    /// `in_secret` is the key in a generated Secret, which status may not have caught up with.
    pub fn of(resource: &KeyResource, in_secret: Option<&str>, connection_account: Option<Account>) -> Self {
        let reported = resource.status.fingerprint.as_deref().filter(|_| resource.status.key_id.is_some());
        let current_fingerprint = in_secret.or(reported).map(Into::into);
        Self { policy: resource.declaration.deletion, connection_account, current_fingerprint }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Overlap {
    pub fingerprint: String,
    pub until: Timestamp,
}

impl Intent {
    pub fn of(resource: &KeyResource, goal: Goal) -> Self {
        let revocation = if resource.id.kind == Kind::Gpg { RemovalMethod::Revoke } else { RemovalMethod::Delete };
        Self { abandon: resource.meta.requests.abandon.clone(), revocation, ..goal.into() }
    }

    pub fn desired(&self) -> Option<&Desired> {
        match &self.goal {
            Goal::Place(desired) => Some(desired),
            Goal::Hold(_) | Goal::Revoke | Goal::Release(_) => None,
        }
    }

    pub fn is_deletion(&self) -> bool {
        matches!(self.goal, Goal::Release(_))
    }
}

impl From<Goal> for Intent {
    fn from(goal: Goal) -> Self {
        Self { goal, overlaps: Vec::new(), successor: None, abandon: Vec::new(), revocation: RemovalMethod::Delete }
    }
}
