//! The hints that have come in and that nobody has taken yet, merged by account.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::api::hint::Hint;
use crate::api::view::Name;

const MAX_ACCOUNTS: usize = 10_000;

/// By connection, and then by username.
pub type Hints = BTreeMap<(Name, String), Hint>;

#[derive(Default)]
pub struct Inbox {
    hints: Mutex<Hints>,
    arrived: Notify,
    phase: Mutex<Phase>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    /// The controller does not run in this process, so the hints are relayed.
    #[default]
    Relaying,
    /// The controller runs in this process, and takes the hints itself.
    Reading,
    /// No more hints will come, and those that are left are relayed.
    Closed,
}

impl Inbox {
    /// Returns false if there is no room.
    pub fn put(&self, connection: &Name, username: String, hint: Hint) -> bool {
        let hints = &mut *self.hints.lock();
        let account = (connection.clone(), username);
        if hints.len() >= MAX_ACCOUNTS && !hints.contains_key(&account) {
            return false;
        }
        hints.entry(account).or_default().merge(hint);
        self.arrived.notify_one();
        true
    }

    /// Waits for hints and takes them. None are relayed from now until `stop_reading`. It is safe to cancel.
    pub async fn next(&self) -> Hints {
        *self.phase.lock() = Phase::Reading;
        self.arrived.notified().await;
        std::mem::take(&mut self.hints.lock())
    }

    /// Takes what is there, unless the controller runs in this process.
    pub(super) fn take_unread(&self) -> Hints {
        if *self.phase.lock() == Phase::Reading { Hints::new() } else { std::mem::take(&mut self.hints.lock()) }
    }

    pub(super) fn stop_reading(&self) {
        *self.phase.lock() = Phase::Relaying;
    }

    pub(super) fn close(&self) {
        *self.phase.lock() = Phase::Closed;
    }

    pub(super) fn is_drained(&self) -> bool {
        *self.phase.lock() == Phase::Closed && self.hints.lock().is_empty()
    }
}
