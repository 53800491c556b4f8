//! What is shared about each account's keys. Losing it in a restart costs only reads.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::api::view::KeyCollection;
use crate::api::{Account, AccountId, Problem};
use crate::controller::connection::OpenConnection;
use crate::gitlab::{ExpiringMap, KeyList, KeyRoutes};

#[derive(Default)]
pub struct Accounts {
    lists: ExpiringMap<ListId, KeyList>,
    turns: ExpiringMap<Placement, Mutex<()>>,
}

#[derive(PartialEq, Eq, Hash)]
struct ListId {
    account: AccountId,
    collection: KeyCollection,
}

#[derive(PartialEq, Eq, Hash)]
struct Placement {
    account: AccountId,
    fingerprint: String,
}

/// One account's keys of one kind, with the connection and the routes that reach them.
pub struct AccountKeys {
    pub account: Account,
    pub open: Arc<OpenConnection>,
    pub routes: KeyRoutes,
    pub list: Arc<KeyList>,
}

impl Accounts {
    /// The list is kept for at least `keep_for`.
    pub async fn keys(
        &self,
        open: Arc<OpenConnection>,
        account: &Account,
        collection: KeyCollection,
        keep_for: Duration,
    ) -> Result<AccountKeys, Problem> {
        let owner = open.key_owner(account).await?;
        let routes = KeyRoutes { client: open.session.client(), collection, owner };
        let list = self.lists.get(ListId { account: account.id(), collection }, keep_for);
        Ok(AccountKeys { account: account.clone(), open, routes, list })
    }

    /// The account's keys, if a resource or a policy reads them anyway.
    pub fn list_in_use(&self, account: &Account, collection: KeyCollection) -> Option<Arc<KeyList>> {
        self.lists.peek(&ListId { account: account.id(), collection })
    }

    /// Only one reconcile at a time may place or remove a given key on a given account.
    pub async fn take_turn(&self, account: &Account, fingerprint: &str) -> OwnedMutexGuard<()> {
        let placement = Placement { account: account.id(), fingerprint: fingerprint.into() };
        self.turns.get(placement, Duration::ZERO).lock_owned().await
    }
}

/// How long shared reads must outlive a reconcile to be of use to the next.
pub fn cache_lifetime(interval: Duration) -> Duration {
    interval + Duration::from_secs(60)
}
