//! The service accounts of a group or project, whose keys are written with short-lived tokens of their own.

mod loans;
mod sweep;

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use self::loans::Lender;
pub use self::loans::Loan;
use self::sweep::Sweep;
use crate::api::view::ServiceAccountOwner;
use crate::api::{Event, Failure, Freshness, Problem, Reason};
use crate::controller::scheduling::BackgroundTasks;
use crate::gitlab::tokens::TokenOwner;
use crate::gitlab::{Client, Error, Session, User};
use crate::plan::clock::Skew;
use crate::plan::token::service_accounts::TokenNamer;

/// How old the list may be when it is the reason for a refusal.
const RECHECK: Duration = Duration::from_secs(5);

pub struct ServiceAccounts {
    pub creator: ServiceAccountOwner,
    namer: TokenNamer,
    lender: Lender,
    sweep: Sweep,
}

impl ServiceAccounts {
    pub fn new(creator: ServiceAccountOwner, namer: TokenNamer, background: BackgroundTasks) -> Self {
        Self { creator, namer, lender: Lender::new(background), sweep: Sweep::default() }
    }

    /// An account never changes its creator, so the list is read again only for one that is not in it.
    pub async fn find(&self, session: &Session, user_id: i64) -> Result<Option<User>, Problem> {
        for freshness in [Freshness::ANY, Freshness::within(RECHECK, Instant::now())] {
            let all = session.service_accounts(&self.creator, freshness).await;
            let all = all.map_err(|error| self.problem(&error, "list the service accounts"))?;
            if let Some(user) = all.iter().find(|user| user.id == user_id) {
                return Ok(Some(user.clone()));
            }
        }
        Ok(None)
    }

    pub async fn borrow(&self, client: Arc<Client>, user_id: i64) -> Result<Loan, Problem> {
        let owner = TokenOwner::ServiceAccount(self.creator.clone(), user_id);
        let now = Skew::of(client.clock.offset()).latest(Timestamp::now());
        let order = self.namer.order(rand::random(), now);
        let loan = self.lender.lend(client, user_id, owner, order).await;
        loan.map_err(|error| self.problem(&error, "make a token for the service account"))
    }

    /// Begins to revoke the tokens that a process which crashed has left behind, unless that is under way or done.
    pub async fn start_sweep(&self, session: &Session) {
        // The connection's own check has just read this list, and reports any failure.
        if let Ok(accounts) = session.service_accounts(&self.creator, Freshness::ANY).await {
            let owners = accounts.iter().map(|user| TokenOwner::ServiceAccount(self.creator.clone(), user.id));
            self.sweep.start(session.client(), owners.collect(), self.namer.clone());
        }
    }

    /// The warnings about tokens that should be dead and may not be.
    pub fn notices(&self) -> Vec<Event> {
        let notes = self.lender.unrevoked().into_iter().chain(self.sweep.failure());
        notes.map(|note| Event::warning("TokenStillLive", note)).collect()
    }

    /// These routes also say `404 User Not Found` of a user who exists, so no 404 is taken at its word.
    pub fn problem(&self, error: &Error, attempt: &str) -> Problem {
        let creator = &self.creator;
        let attempt = format!("{attempt} of {creator}");
        let is_not_found = error.status == Some(404) && !error.failure.is_uncertain();
        let advice = match error.failure {
            Failure::Rejected => "Check the instance's rules for the tokens of service accounts.".into(),
            Failure::UserNotFound => format!("Only an account that {creator} itself has made can be managed."),
            failure if failure == Failure::Forbidden || is_not_found => {
                let usual = "Check serviceAccounts, and that the token has the api scope and is that of an Owner of \
                             the group, or of a Maintainer of the project.";
                error.advice.unwrap_or(usual).into()
            }
            _ => return error.problem(&attempt),
        };
        Problem::new(Reason::Forbidden, format!("Could not {attempt}: {error}. {advice}"))
    }
}
