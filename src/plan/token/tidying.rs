//! Revokes the tokens that rotations have left behind.

use super::state::SETTLE;
use super::step::{Stop, store};
use super::{Facts, Method, Outcome, Step, StoredToken};
use crate::api::time::after;

/// Only for a token that works. What cannot be revoked now goes into `outcome`, and holds nothing up.
pub(super) fn tidy(facts: &Facts, stored: &StoredToken, outcome: &mut Outcome) -> Result<(), Stop> {
    for (index, previous) in stored.previous.iter().enumerate() {
        // Another connection was given the same token. It revokes it when it has a successor of its own.
        let result = match facts.observed.require_rivals(previous)? {
            [] => facts.observed.require_tidied(&previous.digest(), Step::Revoke(previous.clone()))?,
            _ => &Ok(()),
        };
        let Err(cause) = result else {
            let mut tidied = stored.clone();
            tidied.previous.remove(index);
            return store(tidied);
        };
        outcome.warning = Some(format!("The previous token is still live, since it could not be revoked: {cause}."));
        outcome.requeue_at = Some(after(facts.now, SETTLE));
    }
    for (index, stray) in stored.state.strays.iter().enumerate() {
        let Method::Create(user_id) = stray.method else { continue };
        let result = facts.observed.require_tidied(&stray.name, Step::Sweep { user_id, name: stray.name.clone() })?;
        // The request that makes it may not have ended yet.
        let settled = after(stray.since, SETTLE);
        let has_expired = after(stray.since, facts.rotation.duration) <= facts.now;
        if has_expired || (result.is_ok() && settled <= facts.now) {
            return store(stored.edited(|state| _ = state.strays.remove(index)));
        }
        if let Err(cause) = result {
            let name = &stray.name;
            outcome.warning =
                Some(format!("A token called {name} may be left over, and could not be revoked: {cause}."));
        }
        outcome.requeue_at = outcome.requeue_at.or(Some(settled).filter(|settled| *settled > facts.now));
    }
    Ok(())
}
