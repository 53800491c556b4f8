//! GitLab before 15.7 drops `usage_type` in silence, so a key meant only for signing would grant Git access.

use super::facts::Facts;
use super::release::release_each;
use super::step::Stop;
use super::{Desired, Outcome};
use crate::api::names::digest;
use crate::api::{Problem, Reason, RecordState, RefusedChange, UsageType};
use crate::keys::{RegisteredKey, RemovalMethod};

const CAUSE: &str = "This GitLab ignores usageType, as versions before 15.7 do";
const FIX: &str = "Upgrade GitLab, or set usageType to auth_and_signing.";

/// `None` if the restriction holds, or if there is none. A key that we have just added is removed again. One that
/// was there before is only reported, since someone may depend on it.
pub(super) fn enforce(facts: &Facts, desired: &Desired, key: Option<&RegisteredKey>) -> Result<Option<Outcome>, Stop> {
    if desired.usage.as_deref().is_none_or(|usage| usage == UsageType::AuthAndSigning.as_str()) {
        return Ok(None);
    }
    let (digest, refused) = (digest([&desired.change_digest(), "usage"]), facts.ledger.refused_change.as_ref());
    let (own, was_refused) = (facts.record_of(desired), refused.is_some_and(|refused| refused.digest == digest));
    let is_unconfirmed = own.is_some_and(|own| own.state != RecordState::Standby && own.spec_digest.is_none());
    match key {
        Some(key) if key.usage.is_some() => return Ok(None),
        None if !was_refused => return Ok(None),
        Some(key)
            if !(facts.observed.added.contains(&key.id) || (is_unconfirmed && (refused.is_none() || was_refused))) =>
        {
            let message = format!("{CAUSE}, so the key that is on the account is not restricted to one use. {FIX}");
            return Err(Problem::new(Reason::Rejected, message).into());
        }
        _ => {}
    }
    let message = format!("{CAUSE}. The key would not be restricted to one use, so it was removed again. {FIX}");
    let refusal = RefusedChange { digest, reason: Reason::Rejected, message: message.clone() };
    facts.ensure(|ledger| ledger.refused_change = Some(Box::new(refusal)))?;
    let mut outcome = Outcome::default();
    release_each(facts, own, |_| RemovalMethod::Delete, &mut outcome)?;
    if outcome.problem.is_none() && outcome.requeue_at.is_none() {
        // As after any refusal, what the change took away is now put back.
        return Err(Problem::new(Reason::Rejected, message).into());
    }
    outcome.problem.get_or_insert(Problem::new(Reason::Rejected, message));
    Ok(Some(outcome))
}
