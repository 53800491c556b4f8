//! The accounts that each policy should look at before any other, because of a hook.

use std::collections::{BTreeSet, HashMap};

use parking_lot::Mutex;

use crate::api::view::{Name, Policy};
use crate::controller::scheduling::{Item, Queue};
use crate::plan::status::requeue::Priority;

#[derive(Default)]
pub struct HintedAccounts(Mutex<HashMap<Name, BTreeSet<String>>>);

impl HintedAccounts {
    pub fn wake(&self, queue: &Queue, policy: &Policy, username: &str) {
        self.0.lock().entry(policy.name.clone()).or_default().insert(username.into());
        queue.push(Item::Policy(policy.name.clone()), policy.connection(), Priority::Hint);
    }

    pub(super) fn has_any(&self, policy: &Name) -> bool {
        self.0.lock().contains_key(policy)
    }

    pub(super) fn take(&self, policy: &Name) -> BTreeSet<String> {
        self.0.lock().remove(policy).unwrap_or_default()
    }
}
