//! All that one call of the planner is given.

use jiff::Timestamp;

use super::step::Stop;
use super::{Desired, Intent, Observed, Step};
use crate::api::{KeyRecord, Ledger};

pub(super) struct Facts<'a> {
    pub intent: &'a Intent,
    pub ledger: &'a Ledger,
    pub observed: &'a Observed,
    pub now: Timestamp,
}

impl Facts<'_> {
    pub fn record_of(&self, desired: &Desired) -> Option<&KeyRecord> {
        self.ledger.find(&desired.account, desired.fingerprint())
    }

    /// Goes on if `edit` changes nothing, and otherwise has the change noted first.
    pub fn ensure(&self, edit: impl FnOnce(&mut Ledger)) -> Result<(), Stop> {
        let ledger = self.edited(edit);
        if ledger == *self.ledger { Ok(()) } else { Err(Step::Note(ledger).into()) }
    }

    pub fn edited(&self, edit: impl FnOnce(&mut Ledger)) -> Ledger {
        let mut ledger = self.ledger.clone();
        edit(&mut ledger);
        ledger
    }
}
