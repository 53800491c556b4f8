//! Lends out the short-lived tokens with which the keys of service accounts are written.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::api::time::backoff;
use crate::api::view::Maker;
use crate::api::{Failure, Problem, Reason};
use crate::controller::scheduling::Errands;
use crate::gitlab::tokens::{TokenOwner, create_token, revoke_own_token, revoke_tokens};
use crate::gitlab::{Client, Error, Session, Shared, User};
use crate::plan::token::service_accounts::{IDLE, Namer};

/// How old the list may be when it is the reason for a refusal.
const RECHECK: Duration = Duration::from_secs(5);
const SECOND: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// With those pauses, about the two days after which the token expires.
const REVOCATION_ATTEMPTS: u32 = 300;
/// For the last attempt before the process ends.
const LAST_ATTEMPT: Duration = Duration::from_secs(5);
/// GitLab may make a token up to a minute after we gave up waiting for it.
const SWEEP_PAUSES: [Duration; 2] = [SECOND, Duration::from_secs(70)];

pub struct ServiceAccounts {
    pub maker: Maker,
    namer: Namer,
    errands: Errands,
    slots: Shared<i64, Slot>,
    has_swept: AtomicBool,
}

type Slot = tokio::sync::Mutex<Option<Arc<Lent>>>;

struct Lent {
    client: Arc<Client>,
    last_used: Mutex<Instant>,
    is_refused: AtomicBool,
}

/// The token is not revoked while this exists.
pub struct Loan(Arc<Lent>);

impl ServiceAccounts {
    pub fn new(maker: Maker, namer: Namer, errands: Errands) -> Self {
        Self { maker, namer, errands, slots: Shared::default(), has_swept: AtomicBool::new(false) }
    }

    /// An account never changes its maker, so the list is read again only for one that is not in it.
    pub async fn find(&self, session: &Session, user_id: i64) -> Result<Option<User>, Problem> {
        for not_before in [None, std::time::Instant::now().checked_sub(RECHECK)] {
            let all = session.service_accounts(&self.maker, not_before).await;
            let all = all.map_err(|error| self.problem(&error, "list the service accounts"))?;
            if let Some(user) = all.iter().find(|user| user.id == user_id) {
                return Ok(Some(user.clone()));
            }
        }
        Ok(None)
    }

    pub async fn borrow(&self, client: Arc<Client>, user_id: i64) -> Result<Loan, Problem> {
        let slot = self.slots.get(user_id, Duration::ZERO);
        let mut held = slot.clone().lock_owned().await;
        if let Some(lent) = held.as_ref().filter(|lent| !lent.is_refused.load(Ordering::Relaxed)) {
            return Ok(Loan(lent.clone()));
        }
        let (owner, errands) = (TokenOwner::ServiceAccount(self.maker.clone(), user_id), self.errands.clone());
        let order = self.namer.order(fastrand::u32(..), Timestamp::now());
        client.reserve(1).await.map_err(|error| error.problem("write to GitLab"))?;
        // As an errand, so that a stop cannot come between making the token and arranging for its end.
        let making = self.errands.spawn(async move {
            let issued = create_token(&client, &owner, &order).await.inspect_err(|error| {
                if error.failure.is_uncertain() {
                    tokio::spawn(revoke_unanswered(client.clone(), owner.clone(), order.name.clone()));
                }
            })?;
            let (client, last_used) = (Arc::new(client.with_token(&issued.token)), Mutex::new(Instant::now()));
            let lent = held.insert(Arc::new(Lent { client, last_used, is_refused: AtomicBool::new(false) }));
            errands.spawn(revoke_when_idle(slot, lent.clone(), errands.clone()));
            Ok(Loan(lent.clone()))
        });
        let made = making.await.unwrap_or_else(|_| Err(Error::new(Failure::Unavailable, "the operator is stopping")));
        made.map_err(|error| self.problem(&error, "make a token for the service account"))
    }

    /// Revokes, once, the tokens that a process which crashed has left behind.
    pub async fn sweep(&self, session: &Session) -> Result<(), Problem> {
        if !self.has_swept.load(Ordering::Relaxed) {
            let problem = |error| self.problem(&error, "look for tokens that were left behind");
            for user in session.service_accounts(&self.maker, None).await.map_err(problem)?.iter() {
                let owner = TokenOwner::ServiceAccount(self.maker.clone(), user.id);
                match revoke_tokens(&session.client(), &owner, |name| self.namer.is_from_earlier_process(name)).await {
                    // The account is gone, or GitLab is too old to list tokens.
                    Err(error) if error.status == Some(404) => {}
                    result => result.map_err(problem)?,
                }
            }
            self.has_swept.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// These routes also say `404 User Not Found` of a user who exists, so no 404 is taken at its word.
    pub fn problem(&self, error: &Error, attempt: &str) -> Problem {
        let (attempt, maker) = (format!("{attempt} of {}", self.maker), &self.maker);
        let is_not_found = error.status == Some(404) && !error.failure.is_uncertain();
        let advice = match error.failure {
            Failure::Rejected => "Check the instance's rules for the tokens of service accounts.".into(),
            Failure::UserNotFound => format!("Only an account that {maker} itself has made can be managed."),
            failure if failure == Failure::Forbidden || is_not_found => {
                "Check serviceAccounts, and that the token has the api scope and is that of an Owner of the group, or \
                 of a Maintainer of the project."
                    .into()
            }
            _ => return error.problem(&attempt),
        };
        Problem::new(Reason::Forbidden, format!("Could not {attempt}: {error}. {advice}"))
    }
}

impl Loan {
    pub fn client(&self) -> Arc<Client> {
        self.0.client.clone()
    }

    /// A refusal of this token says nothing of the connection's, and the next attempt gets a new one.
    pub fn review(&self, error: Error) -> Error {
        if error.failure != Failure::Unauthorized {
            return error;
        }
        self.0.is_refused.store(true, Ordering::Relaxed);
        let advice = Some("The service account's short-lived token was refused, so another will be made.");
        Error { failure: Failure::Unavailable, advice, ..error }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        *self.0.last_used.lock() = Instant::now();
    }
}

async fn revoke_when_idle(slot: Arc<Slot>, lent: Arc<Lent>, errands: Errands) {
    let in_due_course = async {
        loop {
            sleep(SECOND).await;
            let mut held = slot.lock().await;
            let is_held = held.as_ref().is_some_and(|held| Arc::ptr_eq(held, &lent));
            if Arc::strong_count(&lent) == 1 + usize::from(is_held) && lent.last_used.lock().elapsed() >= IDLE {
                held.take_if(|_| is_held);
                break;
            }
        }
        for failures in 0..REVOCATION_ATTEMPTS {
            let Err(error) = revoke_own_token(&lent.client).await else { return };
            tracing::warn!("could not revoke the token of a service account: {error}; trying again");
            sleep(backoff(SECOND, LONGEST_PAUSE, failures, fastrand::f64())).await;
        }
    };
    tokio::select! {
        () = in_due_course => {}
        () = errands.hurry() => drop(timeout(LAST_ATTEMPT, revoke_own_token(&lent.client)).await),
    }
}

/// If this fails or is cut short, the next process finds the token.
async fn revoke_unanswered(client: Arc<Client>, owner: TokenOwner, name: String) {
    for pause in SWEEP_PAUSES {
        sleep(pause).await;
        if let Err(error) = revoke_tokens(&client, &owner, |found| found == name).await {
            tracing::warn!(token = name, "could not look for a token whose reply was lost: {error}");
        }
    }
}
