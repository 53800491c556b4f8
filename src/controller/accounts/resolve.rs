//! Works out which account a name or an id means today, for a namespace that may have no grant for it.

use std::sync::Arc;
use std::time::Duration;

use super::{Accounts, cache_lifetime};
use crate::api::declaration::UserSelector;
use crate::api::view::{KeyCollection, Name};
use crate::api::{Account, ConnectionRef, Failure, Freshness, Problem};
use crate::controller::Context;
use crate::controller::connection::OpenConnection;
use crate::gitlab::{KeyOwner, KeyRoutes, User};
use crate::plan::key::lookup_lifetime;
use crate::plan::permission::GrantCheck;

pub struct Lookup<'a> {
    /// The resource that asks.
    pub from: &'a Name,
    pub connection: &'a ConnectionRef,
    pub selector: &'a UserSelector,
    pub freshness: Freshness,
    /// The time between the resource's checks.
    pub interval: Duration,

    /// No change is expected, so the account's list of SSH keys may stand in for a look-up.
    pub is_routine: bool,
    /// A person has asked for this check, so it is sent even while requests are paused after an outage.
    pub is_requested: bool,
}

pub struct Resolved {
    pub open: Arc<OpenConnection>,
    pub account: Account,
    /// This is absent if the account is the token's own and the token may not read its user.
    pub user: Option<User>,
}

impl Lookup<'_> {
    pub async fn resolve(&self, context: &Context<'_>) -> Result<Resolved, Problem> {
        let connection = context.sessions.find(self.from, self.connection)?;
        let allowance = context.cluster.cache().allowance(&connection, &self.from.namespace);
        let grants = GrantCheck { allowance, connection: self.connection, selector: self.selector };
        grants.check_before_lookup()?;

        let open = context.sessions.open_for_key(&connection, self.connection).await?;
        if self.is_requested {
            open.session.client().pacer.resume();
        }
        let is_confirmed = self.is_confirmed_by_list(&open, context.accounts).await;
        let freshness = if is_confirmed { self.freshness.or(Freshness::ANY) } else { self.freshness };
        let user = match open.session.resolve(self.selector, freshness, cache_lifetime(self.interval)).await {
            Ok(user) => user,
            Err(error) => {
                if error.failure == Failure::UserNotFound {
                    grants.check_missing_user()?;
                }
                return Err(error.problem(&format!("look up {}", self.selector)));
            }
        };
        let account = open.account(self.connection, user.as_ref());
        grants.check_user(account.username.as_deref(), user.as_ref().is_some_and(User::is_privileged))?;
        Ok(Resolved { open, account, user })
    }

    async fn is_confirmed_by_list(&self, open: &OpenConnection, accounts: &Accounts) -> bool {
        if !self.is_routine || self.is_requested {
            return false;
        }
        let Some((looked_up, user)) = open.session.last_lookup(self.selector).await else { return false };
        if self.freshness.accepts(looked_up) || looked_up.elapsed() >= lookup_lifetime(self.interval, user.id) {
            return false;
        }
        let account = open.account(self.connection, Some(&user));
        let Some(list) = accounts.list_in_use(&account, KeyCollection::Ssh) else { return false };
        let routes =
            KeyRoutes { client: open.session.client(), collection: KeyCollection::Ssh, owner: KeyOwner::User(user.id) };
        list.confirms_name(&routes, &user.username, self.freshness).await
    }
}
