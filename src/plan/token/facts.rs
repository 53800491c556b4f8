//! All that one call of the planner is given.

use jiff::Timestamp;

use super::step::Stop;
use super::{Method, Step, StoredToken};
use crate::api::view::{Name, Rotation};
use crate::api::{Problem, Token, TokenDetails};

pub struct Facts<'a> {
    pub rotation: &'a Rotation,
    /// The value of the annotation that asks for a rotation.
    pub request: Option<&'a str>,
    /// Stands for the spec and all requests.
    pub occasion: &'a str,
    /// The Secret of `tokenSecretRef`, and the token in it.
    pub source_name: &'a Name,
    pub source: Option<&'a Token>,
    pub stored: Option<&'a StoredToken>,
    pub stored_since: Option<Timestamp>,
    /// The last token that this process saw working, or else the one in an earlier `secretName`.
    pub spare: Option<&'a StoredToken>,
    /// Our Secret or its namespace is being deleted, so a new token would be lost.
    pub is_doomed: bool,
    pub observed: &'a Observed,
    /// The name for a claim made in this reconcile.
    pub claim_name: &'a str,
    pub now: Timestamp,
}

/// What one reconcile has found out and done so far.
#[derive(Debug, Default)]
pub struct Observed {
    pub checks: Vec<(Token, Check)>,
    pub method: Option<Result<Method, Problem>>,
    pub rivals: Vec<(Token, Vec<Rival>)>,
    /// How each revocation and each sweep has ended, by the token's digest or the claim's name.
    pub tidied: Vec<(String, Result<(), String>)>,
    pub has_claimed: bool,
    pub has_sent: bool,
}

#[derive(Clone, Debug)]
pub enum Check {
    Accepted(TokenDetails),
    /// GitLab said 401.
    Refused(Problem),
    Unknown(Problem),
}

/// The Secret of another connection that rotates its token.
#[derive(Clone, Debug)]
pub struct Rival {
    pub name: Name,
    pub since: Option<Timestamp>,
    pub stored: StoredToken,
}

impl Observed {
    /// What was learned before the claim says nothing about what others did before it.
    pub fn claimed(&mut self) {
        (self.checks, self.rivals, self.has_claimed) = (Vec::new(), Vec::new(), true);
    }

    pub fn sent(&mut self) {
        (self.checks, self.rivals, self.has_sent) = (Vec::new(), Vec::new(), true);
    }

    pub(super) fn require_check(&self, token: &Token) -> Result<&Check, Stop> {
        let known = self.checks.iter().find(|(checked, _)| checked == token);
        known.map(|(_, check)| check).ok_or_else(|| Step::Check(token.clone()).into())
    }

    pub(super) fn require_rivals(&self, token: &Token) -> Result<&[Rival], Stop> {
        let known = self.rivals.iter().find(|(held, _)| held == token);
        known.map(|(_, rivals)| &rivals[..]).ok_or_else(|| Step::ReadRivals(token.clone()).into())
    }

    pub(super) fn require_tidied(&self, name: &str, step: Step) -> Result<&Result<(), String>, Stop> {
        self.tidied.iter().find(|(done, _)| done == name).map(|(_, result)| result).ok_or_else(|| step.into())
    }
}

impl Facts<'_> {
    pub(super) fn has_claim(&self) -> bool {
        self.stored.and_then(|stored| stored.state.claim.as_ref()).is_some_and(|claim| claim.name == self.claim_name)
    }
}
