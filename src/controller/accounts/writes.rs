//! Takes the tokens, the room under the limits and the locks that writes need, so that they can go out back to back.

use std::sync::Arc;

use tokio::sync::OwnedRwLockReadGuard;

use super::AccountKeys;
use crate::api::{Account, Failure, Problem};
use crate::controller::connection::Loan;
use crate::gitlab::{Error, KeyOwner, KeyRoutes, ListWriter};
use crate::keys::{RemovalMethod, Removed};
use crate::plan::key::denial;

/// While this exists, the accounts are not listed and their connections' tokens are not rotated.
pub struct Writes {
    targets: Vec<Target>,
    lists: Vec<ListWriter>,
    _no_rotations: Vec<OwnedRwLockReadGuard<()>>,
}

struct Target {
    keys: Arc<AccountKeys>,
    /// A service account's keys are written with a token of its own.
    loan: Option<Loan>,
}

impl Writes {
    /// `accounts` has one entry for each write. `begin` is awaited once the limits have room, and before any list is
    /// held, since it never returns during a stop.
    pub async fn prepare(accounts: Vec<Arc<AccountKeys>>, begin: impl Future<Output = ()>) -> Result<Self, Problem> {
        let mut targets = Vec::new();
        for keys in &accounts {
            let loan = keys.open.borrow_token(&keys.account).await?;
            targets.push(Target { keys: keys.clone(), loan });
        }
        let mut no_rotations = Vec::new();
        for same_token in
            accounts.chunk_by(|one, other| Arc::ptr_eq(&one.routes.client.pacer, &other.routes.client.pacer))
        {
            let client = &same_token[0].routes.client;
            client.reserve(same_token.len()).await.map_err(|error| error.problem("write to GitLab"))?;
            if let Some(guard) = client.begin_writes().await {
                no_rotations.push(guard);
            }
        }
        begin.await;
        // Everyone locks the lists in the same order, so that two moves cannot wait for each other.
        let mut in_order: Vec<_> = accounts.iter().map(|keys| keys.list.clone()).collect();
        in_order.sort_by_key(Arc::as_ptr);
        in_order.dedup_by_key(|list| Arc::as_ptr(list));
        let mut lists = Vec::new();
        for list in in_order {
            lists.push(list.open_for_writing().await);
        }
        Ok(Self { targets, lists, _no_rotations: no_rotations })
    }

    /// Removes a denied key by `method`, and deletes it if the token may not revoke it. A revocation must therefore be
    /// prepared as two writes.
    ///
    /// Returns the method that GitLab answered. If that is not `method`, publish [`denial::warn_of_deletion`].
    pub async fn remove_or_delete(
        &self,
        account: &Account,
        key_id: i64,
        fingerprint: &str,
        method: RemovalMethod,
    ) -> Result<(Removed, RemovalMethod), Error> {
        match self.remove(account, key_id, fingerprint, method).await {
            Err(error) if denial::falls_back_to_deletion(method, error.failure) => {
                let answer = self.remove(account, key_id, fingerprint, RemovalMethod::Delete).await?;
                Ok((answer, RemovalMethod::Delete))
            }
            result => Ok((result?, method)),
        }
    }

    pub async fn remove(
        &self,
        account: &Account,
        key_id: i64,
        fingerprint: &str,
        method: RemovalMethod,
    ) -> Result<Removed, Error> {
        match self.send(account, async |list, routes| list.remove(routes, key_id, fingerprint, method).await).await {
            // A user's keys go with the user.
            Err(error) if error.failure == Failure::UserNotFound => Ok(Removed::AlreadyGone),
            result => result,
        }
    }

    /// Makes one write, with the token that can make it.
    pub async fn send<T>(
        &self,
        account: &Account,
        write: impl AsyncFnOnce(&ListWriter, &KeyRoutes) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let unprepared = || Error::new(Failure::Unavailable, "the write was not prepared");
        let Target { keys, loan } =
            self.targets.iter().find(|target| target.keys.account == *account).ok_or_else(unprepared)?;
        let list = self.lists.iter().find(|writer| writer.is_for(&keys.list)).ok_or_else(unprepared)?;
        let Some(loan) = loan else { return write(list, &keys.routes).await };
        let routes =
            KeyRoutes { client: loan.client(), collection: keys.routes.collection, owner: KeyOwner::TokenOwner };
        write(list, &routes).await.map_err(|error| loan.review(error))
    }
}
