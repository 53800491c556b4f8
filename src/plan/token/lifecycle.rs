//! The next step in the life of a connection's token.

use super::choice::working_token;
use super::replies::{ended, with_setback};
use super::state::{Claim, SEND_WITHIN};
use super::step::{Stop, store};
use super::tidying::tidy;
use super::{Facts, Method, Order, Outcome, Rival, Step, StoredToken};
use crate::api::time::{after, start_of_day};
use crate::api::{TokenDetails, TokenOrder};

pub fn next_step(facts: &Facts) -> Step {
    let outcome = match plan(facts) {
        Ok(outcome) => outcome,
        Err(Stop::Step(step)) => return *step,
        Err(Stop::Problem(problem)) => Outcome { problem: Some(problem), ..Outcome::default() },
    };
    match facts.stored.filter(|_| facts.has_claim() && !facts.observed.has_sent) {
        // Nothing was sent, so nobody need wait for it.
        Some(stored) => {
            let cause = outcome.problem.map(|problem| problem.message).or(outcome.warning);
            let cause = cause.unwrap_or_else(|| "The rotation could not be sent in time.".into());
            Step::Store(Box::new(with_setback(
                stored.edited(|state| state.claim = None),
                cause,
                facts.occasion,
                facts.now,
            )))
        }
        None => Step::Done(outcome),
    }
}

fn plan(facts: &Facts) -> Result<Outcome, Stop> {
    // First, so that nothing comes between GitLab's accepting the token and the rotation.
    if let Some(stored) = facts.stored.filter(|_| facts.has_claim() && !facts.observed.has_sent) {
        facts.observed.require_rivals(&stored.token)?;
    }
    let (stored, details) = working_token(facts)?;
    let issue = stored.state.issue.as_ref();
    let is_requested = facts.request.is_some() && facts.request != issue.and_then(|issue| issue.request.as_deref());
    let renewal_time = stored.renewal_time(facts.rotation, details.expires_at);
    let mut outcome = Outcome {
        expires_at: details.expires_at.or(issue.map(|issue| issue.expires_at)),
        renewal_time: renewal_time.filter(|time| *time > facts.now && !is_requested),
        ..Outcome::default()
    };
    match &stored.state.claim {
        Some(claim) if facts.has_claim() && !facts.observed.has_sent => {
            return send(facts, stored, claim, details, outcome);
        }
        Some(claim) if claim.holds_until() > facts.now => {
            let warning = stored.state.setback.as_ref().map(|setback| setback.message.clone());
            return Ok(Outcome { warning, requeue_at: Some(claim.holds_until()), ..outcome });
        }
        Some(_) => return store(stored.edited(ended)),
        None => {}
    }
    tidy(facts, stored, &mut outcome)?;
    match outcome.renewal_time {
        Some(time) => {
            Ok(Outcome { requeue_at: Some(outcome.requeue_at.map_or(time, |other| other.min(time))), ..outcome })
        }
        None => claim(facts, stored, outcome),
    }
}

/// Returns only if the rotation that is due cannot begin.
fn claim(facts: &Facts, stored: &StoredToken, outcome: Outcome) -> Result<Outcome, Stop> {
    let held_up = |cause: &str| Outcome { warning: Some(cause.into()), ..outcome.clone() };
    let setback = stored.state.setback.as_ref();
    if let Some(setback) = setback.filter(|setback| setback.retry_at > facts.now && setback.occasion == facts.occasion)
    {
        return Ok(Outcome { requeue_at: Some(setback.retry_at), ..held_up(&setback.message) });
    }
    if facts.observed.has_claimed {
        return Ok(Outcome { requeue_at: Some(after(facts.now, SEND_WITHIN)), ..outcome });
    }
    if facts.is_doomed {
        return Ok(held_up("The token's Secret is being deleted, so a new token would be lost."));
    }
    let method = facts.observed.method.clone().ok_or(Step::ReadPowers)??;
    if let Some(outcome) = yield_to_rival(facts, stored, method, &outcome)? {
        return Ok(outcome);
    }
    let claim = Claim { name: facts.claim_name.into(), since: facts.now, method, unanswered: false };
    Err(Step::Claim(Box::new(stored.edited(|state| state.claim = Some(claim)))).into())
}

fn send(
    facts: &Facts,
    stored: &StoredToken,
    claim: &Claim,
    details: &TokenDetails,
    outcome: Outcome,
) -> Result<Outcome, Stop> {
    if let Some(outcome) = yield_to_rival(facts, stored, claim.method, &outcome)? {
        return Ok(outcome);
    }
    if after(claim.since, SEND_WITHIN) <= facts.now {
        return Ok(outcome);
    }
    let expires_at = start_of_day(after(facts.now, facts.rotation.duration));
    let order = Order {
        claimed: stored.clone(),
        method: claim.method,
        token: TokenOrder { name: claim.name.clone(), scopes: details.scopes.clone(), expires_at },
        request: facts.request.map(Into::into),
        occasion: facts.occasion.into(),
    };
    Err(Step::Send(Box::new(order)).into())
}

/// Of several connections with one token, only one may have GitLab rotate it. Each stores its claim before it reads
/// the others, so two that begin together cannot both go on.
fn yield_to_rival(
    facts: &Facts,
    stored: &StoredToken,
    method: Method,
    outcome: &Outcome,
) -> Result<Option<Outcome>, Stop> {
    if method != Method::Rotate {
        return Ok(None);
    }
    let own = (stored.state.issue.is_none(), facts.stored_since, &facts.rotation.secret);
    let is_senior = |rival: &Rival| (rival.stored.state.issue.is_none(), rival.since, &rival.name) < own;
    let is_busy =
        |rival: &Rival| rival.stored.state.claim.as_ref().is_some_and(|claim| claim.holds_until() > facts.now);
    let rivals = facts.observed.require_rivals(&stored.token)?;
    let warning = "Another connection has the same token, and is the one to rotate it. Give each a token of its own.";
    Ok(rivals.iter().any(|rival| is_senior(rival) || is_busy(rival)).then(|| Outcome {
        warning: Some(warning.into()),
        requeue_at: Some(after(facts.now, SEND_WITHIN))
            .filter(|_| rivals.iter().any(is_busy) || stored.state.issue.is_none()),
        ..outcome.clone()
    }))
}
