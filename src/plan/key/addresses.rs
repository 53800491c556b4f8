//! Recognises a key on record when its account is now reached by another address or another token.

use super::Query;
use super::facts::Facts;
use super::step::Stop;
use crate::api::{Account, KeyRecord, RecordState};

/// What the account that we look through is to the resource.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// The spec means it, and the connection has been checked for it.
    DesiredAccount,
    /// It is only the token's own, so it serves for records of the same connection and no others.
    SameConnection,
}

/// Rewrites the records of keys that turn out to be visible through `via`, so that a second
/// address for one instance, or a second token for one account, moves nothing.
pub(super) fn follow_addresses(facts: &Facts, via: &Account, reach: Reach) -> Result<(), Stop> {
    for record in &facts.ledger.keys {
        let is_same_connection = record.account.connection_ref == via.connection_ref;
        if reach == Reach::SameConnection && !is_same_connection {
            continue;
        }
        if let Some(alias) = alias(facts, record, via, reach)?.filter(|alias| is_same_connection || alias.is(via)) {
            return facts.ensure(|ledger| {
                ledger.forget(&alias, &record.fingerprint);
                ledger.edit(&record.account, &record.fingerprint, |record| {
                    // Only an account that the connection was checked for may carry a claim.
                    if !alias.is(via) {
                        (record.state, record.rollback) = (RecordState::Removing, None);
                    }
                    record.account = alias;
                });
            });
        }
    }
    Ok(())
}

/// The record's account under another name, if its very key can be seen through `via`.
pub(super) fn alias(facts: &Facts, record: &KeyRecord, via: &Account, reach: Reach) -> Result<Option<Account>, Stop> {
    let alias = if record.account.user_id.is_none() || (reach == Reach::DesiredAccount && via.user_id.is_none()) {
        via.clone()
    } else {
        Account { connection_ref: via.connection_ref.clone(), url: via.url.clone(), ..record.account.clone() }
    };
    if record.key_id.is_none() || alias.is(&record.account) {
        return Ok(None);
    }
    match facts.observed.require(Query::current(&alias, &record.fingerprint, record.key_id)) {
        Ok(Some(key))
            if record.is_same_row(Some(key.id), key.created_at) && !facts.observed.added.contains(&key.id) =>
        {
            Ok(Some(alias))
        }
        Ok(_) => Ok(None),
        Err(Stop::Problem(problem)) if problem.stalled => Ok(None),
        Err(stop) => Err(stop),
    }
}
