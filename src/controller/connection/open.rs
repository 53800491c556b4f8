//! A connection whose Secrets have been read.

use std::time::{Duration, Instant};

use super::service_accounts::{Loan, ServiceAccounts};
use crate::api::{Account, ConnectionRef, Freshness, Problem, Reason};
use crate::gitlab::{KeyOwner, Session, TokenFacts, User};
use crate::plan::permission::{self, Relation, TokenRights};

/// How old the facts about a token may be when they are the reason for a refusal.
const RECHECK_RIGHTS: Duration = Duration::from_secs(5);

pub struct OpenConnection {
    pub session: Session,
    pub url: String,
    pub(super) service_accounts: Option<ServiceAccounts>,
    /// What is amiss in the CA, though the connection can be used.
    pub(super) ca_warnings: Vec<String>,
    pub(super) token_digest: String,
    /// A digest of everything that the session was made from.
    pub(super) digest: String,
}

impl OpenConnection {
    /// `user` is absent if the account is the token's own and the token may not read its user.
    pub fn account(&self, reference: &ConnectionRef, user: Option<&User>) -> Account {
        Account {
            connection_ref: reference.clone(),
            url: self.url.clone(),
            user_id: user.map(|user| user.id),
            username: user.map(|user| user.username.clone()),
            token_digest: user.is_none().then(|| self.token_digest.clone()),
        }
    }

    pub fn account_of(&self, reference: &ConnectionRef, user_id: i64, username: &str) -> Account {
        Account {
            user_id: Some(user_id),
            username: Some(username.into()),
            token_digest: None,
            ..self.account(reference, None)
        }
    }

    /// Whether the token is an administrator's.
    pub async fn is_administrators(&self) -> Result<bool, Problem> {
        Ok(self.owner(Freshness::ANY).await?.is_some_and(|owner| owner.is_admin))
    }

    pub(super) async fn owner(&self, freshness: Freshness) -> Result<Option<User>, Problem> {
        let owner = self.session.owner(freshness).await;
        owner.map_err(|error| error.problem("ask GitLab who owns the token"))
    }

    pub(super) async fn facts(&self, freshness: Freshness) -> Result<TokenFacts, Problem> {
        self.session.facts(freshness).await.map_err(|error| error.problem("ask GitLab about the token"))
    }

    /// Chooses the routes that reach `account`. Read through `/user`, any account but the token's own would seem empty.
    pub async fn key_owner(&self, account: &Account) -> Result<KeyOwner, Problem> {
        match account.user_id {
            Some(id) if self.owner(Freshness::ANY).await?.is_some_and(|owner| owner.id == id) => {
                Ok(KeyOwner::TokenOwner)
            }
            Some(id) => Ok(KeyOwner::User(id)),
            None if account.token_digest.as_ref() == Some(&self.token_digest) => Ok(KeyOwner::TokenOwner),
            None => Err(Problem::new(
                Reason::UserChanged,
                "The key was added with another token, whose owner could not be read. Restore that token.",
            )),
        }
    }

    /// The account as its group or project lists it. `None` for any other, and if the connection names neither.
    pub async fn service_account(&self, account: &Account) -> Result<Option<User>, Problem> {
        match (&self.service_accounts, account.user_id) {
            (Some(all), Some(id)) => all.find(&self.session, id).await,
            _ => Ok(None),
        }
    }

    /// A token of the account's own, if it is a service account, whose keys no other token can write.
    pub async fn borrow_token(&self, account: &Account) -> Result<Option<Loan>, Problem> {
        match (&self.service_accounts, self.service_account(account).await?) {
            (Some(all), Some(user)) => all.borrow(self.session.client(), user.id).await.map(Some),
            _ => Ok(None),
        }
    }

    pub async fn check_may_write(&self, account: &Account) -> Result<(), Problem> {
        if let Some(all) = &self.service_accounts
            && self.service_account(account).await?.is_none()
        {
            return Err(permission::not_a_service_account(&all.creator, account));
        }
        if self.token_rights(account, Freshness::ANY).await?.check_may_write(account).is_ok() {
            return Ok(());
        }
        // The token may have been given more rights since we last asked.
        let rights = self.token_rights(account, Freshness::within(RECHECK_RIGHTS, Instant::now())).await?;
        rights.check_may_write(account)
    }

    async fn token_rights(&self, account: &Account, freshness: Freshness) -> Result<TokenRights, Problem> {
        let owner = self.owner(freshness).await?;
        let facts = self.facts(freshness).await?;
        let relation = match (self.key_owner(account).await?, owner) {
            _ if self.service_accounts.is_some() => Relation::ServiceAccount,
            (KeyOwner::TokenOwner, _) => Relation::OwnAccount,
            (KeyOwner::User(_), Some(owner)) if owner.is_admin => Relation::Administrator,
            (KeyOwner::User(_), Some(_)) => Relation::OtherUser,
            (KeyOwner::User(_), None) => Relation::Unknown,
        };
        Ok(TokenRights { relation, lacks_api_scope: facts.lacks_api_scope, lacks_admin_mode: facts.lacks_admin_mode })
    }
}
