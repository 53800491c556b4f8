//! What outlives one reconcile. Losing any of it in a restart costs only time or reads.

use super::heirs::HeirWaits;
use super::key_maker::KeyMaker;
use crate::api::AccountId;
use crate::cluster::KeyUpdate;
use crate::gitlab::{KeyList, Shared};
use crate::keys::Kind;

pub type KeyLists = Shared<ListId, KeyList>;

#[derive(PartialEq, Eq, Hash)]
pub struct ListId {
    pub account: AccountId,
    pub kind: Kind,
}

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Placement {
    pub account: AccountId,
    pub fingerprint: String,
}

#[derive(Default)]
pub struct Memory {
    pub key_lists: KeyLists,
    /// Two resources that want one key on one account take turns.
    pub(super) turns: Shared<Placement, tokio::sync::Mutex<()>>,
    pub(super) heir_waits: HeirWaits,
    pub(super) key_maker: KeyMaker,
}

impl Memory {
    pub fn on_update(&self, update: &KeyUpdate) {
        if update.is_removal() {
            self.key_maker.forget(&update.id);
        }
        if update.is_removal() || update.edited().is_some() {
            self.heir_waits.forget(&update.id);
        }
    }
}
