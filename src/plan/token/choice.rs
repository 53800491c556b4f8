//! Picks the token that our Secret should hold: its own, a new one from a person, or one that was nearly lost.

use super::state::Claim;
use super::step::{Stop, store};
use super::{Check, Facts, Method, StoredToken};
use crate::api::time::until;
use crate::api::{Problem, Reason, Token, TokenDetails};

/// Returns only once the Secret holds a token that GitLab has accepted in this reconcile.
pub(super) fn working_token<'a>(facts: &'a Facts) -> Result<(&'a StoredToken, &'a TokenDetails), Stop> {
    let mut refusal = None;
    if let Some(stored) = facts.stored {
        restore_claim(facts, stored)?;
        take_up_new_source(facts, stored)?;
        match facts.observed.require_check(&stored.token)? {
            Check::Accepted(details) => return Ok((stored, details)),
            Check::Unknown(problem) => return Err(problem.clone().into()),
            Check::Refused(problem) => refusal = Some(problem),
        }
    }
    // The Secret has been lost, renamed or restored to an earlier token, or it is still to be made.
    // A claim goes with its token, since another process may be rotating that.
    for candidate in facts.spare.cloned().into_iter().chain(facts.source.cloned().map(StoredToken::given)) {
        match facts.observed.require_check(&candidate.token)? {
            Check::Accepted(_) => return store(candidate),
            Check::Unknown(problem) => return Err(problem.clone().into()),
            Check::Refused(problem) => refusal = refusal.or(Some(problem)),
        }
    }
    Err(without_token(facts, refusal).into())
}

/// A restore can erase the claim of a rotation that is under way. Its own process ends it only with a new token or
/// a setback.
fn restore_claim(facts: &Facts, stored: &StoredToken) -> Result<(), Stop> {
    let setback_time = |stored: &StoredToken| stored.state.setback.as_ref().map(|setback| setback.retry_at);
    let is_erased = |spare: &&StoredToken| {
        (&spare.token, &stored.state.claim) == (&stored.token, &None)
            && setback_time(stored) <= setback_time(spare)
            && spare.state.claim.as_ref().is_some_and(|claim| claim.holds_until() > facts.now)
    };
    let erased = facts.spare.filter(is_erased);
    erased.map_or(Ok(()), |spare| store(stored.edited(|state| state.claim = spare.state.claim.clone())))
}

/// A value that does not work, or can only read, is passed over, since a GitOps tool may have put a dead one back.
fn take_up_new_source(facts: &Facts, stored: &StoredToken) -> Result<(), Stop> {
    let Some(source) = facts.source.filter(|source| source.digest() != stored.state.source) else { return Ok(()) };
    if stored.state.claim.as_ref().is_some_and(|claim| claim.awaited_until() > facts.now) {
        return Ok(());
    }
    if *source == stored.token {
        return store(stored.edited(|state| state.source = source.digest()));
    }
    if !matches!(facts.observed.require_check(source)?, Check::Accepted(details) if !details.is_read_only()) {
        return Ok(());
    }
    // Nobody else knows of a token that we made, so it must not stay live.
    let ours = stored.state.issue.is_some().then_some(&stored.token);
    let previous: Vec<Token> = stored.previous.iter().chain(ours).filter(|token| *token != source).cloned().collect();
    let taken_up = StoredToken { previous, ..StoredToken::given(source.clone()) };
    store(taken_up.edited(|state| state.strays = stored.state.strays.clone()))
}

fn without_token(facts: &Facts, refusal: Option<&Problem>) -> Problem {
    let (own, source) = (&facts.rotation.secret.name, &facts.source_name.name);
    let recovery = format!("Make a new token in GitLab, and put it in the Secret {source}.");
    let message = match (facts.stored.map(|stored| &stored.state.claim), refusal) {
        (Some(Some(claim)), _) if claim.awaited_until() > facts.now => {
            let problem = Problem::new(Reason::Progressing, "The token is being rotated.");
            return problem.retrying_after(until(facts.now, claim.awaited_until()));
        }
        (Some(Some(Claim { method: Method::Rotate, since, .. })), _) => format!(
            "The token is lost. GitLab rotated it at {since:.0}, but the reply with its successor never reached the \
             Secret {own}, and GitLab shows a token only once. {recovery} Revoke the successor too, which nobody has."
        ),
        (Some(_), _) => format!(
            "GitLab no longer accepts the token in the Secret {own}. It has expired or been revoked, the Secret is from \
             a backup, or something else that has the same token has rotated it. {recovery}"
        ),
        (None, Some(refusal)) => format!(
            "{} The Secret {own} holds no token yet. If another connection was given the same token, that one has \
             rotated it, and each needs its own.",
            refusal.message
        ),
        (None, None) => format!("Neither the Secret {own} nor the Secret {source} holds a token. {recovery}"),
    };
    Problem::new(Reason::Unauthorized, message)
}
