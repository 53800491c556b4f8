//! GitLab's tokens, looked up on a replica that may trail.

use std::time::Duration;

use jiff::Timestamp;

use crate::api::time::after;
use crate::api::{Failure, IssuedToken, Problem, Reason, Token, TokenDetails, TokenKind};
use crate::plan::token::replies::Reply;
use crate::plan::token::{Check, Method, Order, Revocation};

pub const DAY: u64 = 86_400;
pub const USER: i64 = 1;

pub struct Made {
    pub token: Token,
    pub name: String,
    /// The operator had GitLab make it.
    pub is_ours: bool,
    pub scope: &'static str,
    pub expires_at: Timestamp,
    parent: Option<usize>,
    /// From when the replica knows of it.
    known_from: Timestamp,
    /// From when the replica knows that it is revoked. It is dead at once.
    refused_from: Option<Timestamp>,
}

#[derive(Default)]
pub struct GitLab {
    pub now: Timestamp,
    pub lag: Duration,
    /// The tokens' owner is blocked, so every request is refused.
    pub is_blocked: bool,
    /// A token's id is its index.
    pub tokens: Vec<Made>,
}

impl GitLab {
    /// Makes a token as a person does, so long before its use that the replica knows it.
    pub fn give(&mut self, scope: &'static str) -> Token {
        let token = Token::read(format!("token-{}", self.tokens.len()).as_bytes()).unwrap();
        self.tokens.push(Made {
            token: token.clone(),
            name: "given".into(),
            is_ours: false,
            scope,
            expires_at: after(self.now, Duration::from_secs(365 * DAY)),
            parent: None,
            known_from: self.now,
            refused_from: None,
        });
        token
    }

    pub fn id(&self, token: &Token) -> Option<usize> {
        self.tokens.iter().position(|made| made.token == *token)
    }

    pub fn is_live(&self, id: usize) -> bool {
        self.tokens[id].refused_from.is_none() && self.tokens[id].expires_at > self.now
    }

    /// Whether the token is live, and can do the job.
    pub fn works(&self, token: &Token) -> bool {
        self.id(token).is_some_and(|id| self.is_live(id) && self.tokens[id].scope == "api")
    }

    pub fn check(&self, token: &Token) -> Check {
        let refusal = Problem::new(Reason::Unauthorized, "");
        let Some(id) = self.id(token).filter(|id| self.tokens[*id].known_from <= self.now) else {
            return Check::Unrecognised(refusal);
        };
        let made = &self.tokens[id];
        if made.refused_from.is_some_and(|time| time <= self.now) || made.expires_at <= self.now {
            return Check::Ended(refusal);
        }
        if self.is_blocked {
            return Check::Failed(Problem::new(Reason::Forbidden, ""));
        }
        Check::Accepted(TokenDetails {
            kind: TokenKind::Classic,
            id: Some(id as i64),
            user_id: Some(USER),
            scopes: vec![made.scope.into()],
            expires_at: Some(made.expires_at),
        })
    }

    pub fn end(&mut self, id: usize) {
        let shows_at = after(self.now, self.lag);
        self.tokens[id].refused_from.get_or_insert(shows_at);
    }

    pub fn revoke_own(&mut self, token: &Token) -> Revocation {
        match self.check(token) {
            Check::Unrecognised(_) => Revocation::NotFound,
            Check::Failed(_) => Revocation::Failed("blocked".into()),
            Check::Ended(_) | Check::Accepted(_) => {
                self.end(self.id(token).unwrap());
                Revocation::Dead
            }
        }
    }

    pub fn has_successor(&self, token: &Token) -> bool {
        self.tokens.iter().any(|made| made.parent.is_some() && made.parent == self.id(token))
    }

    pub fn rotate(&mut self, order: &Order) -> Reply {
        let old = &order.claimed.token;
        if !matches!(self.check(old), Check::Accepted(_)) {
            return Reply::Failed(Failure::Unauthorized, String::new(), None);
        }
        if !self.works(old) {
            let is_revoked = self.id(old).is_some_and(|id| !self.is_live(id));
            return Reply::Failed(
                Failure::Rejected,
                if is_revoked { "Token already revoked" } else { "" }.into(),
                None,
            );
        }
        let parent = if order.method == Method::Rotate { self.id(old) } else { None };
        if let Some(parent) = parent {
            self.end(parent);
        }
        let token = self.give("api");
        let id = self.tokens.len() - 1;
        let expires_at = order.token.expires_at;
        let made = &mut self.tokens[id];
        made.name = order.token.name.clone();
        made.is_ours = true;
        made.parent = parent;
        made.expires_at = expires_at;
        made.known_from = after(self.now, self.lag);
        let is_active = expires_at > self.now;
        Reply::Issued(IssuedToken { token, id: Some(id as i64), user_id: Some(USER), is_active, expires_at })
    }
}
