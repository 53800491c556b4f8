//! Works out which account a resource's spec means today, and whether the resource may write to it.

use crate::api::view::KeyResource;
use crate::api::{Account, Freshness, Problem};
use crate::controller::Context;
use crate::controller::accounts::{Lookup, Resolved};
use crate::plan::key::{Add, ReadPurpose, Timeline, check_may_add, restores};
use crate::plan::permission;

pub struct Resolver<'a> {
    pub context: &'a Context<'a>,
    pub resource: &'a KeyResource,
    pub timeline: Timeline,
}

impl Resolver<'_> {
    pub fn freshness(&self, purpose: ReadPurpose) -> Freshness {
        self.timeline.freshness(purpose, self.resource)
    }

    /// The account, once it is clear that this namespace and this token may write to it.
    pub async fn account(&self, purpose: ReadPurpose) -> Result<Resolved, Problem> {
        let lookup = Lookup {
            from: &self.resource.id.name,
            connection: &self.resource.declaration.connection,
            selector: &self.resource.declaration.user,
            freshness: self.freshness(purpose),
            interval: self.resource.declaration.interval,

            is_routine: purpose == ReadPurpose::Routine,
            is_requested: self.resource.asks_for_check(),
        };
        let Resolved { open, account, mut user } = lookup.resolve(self.context).await?;
        open.check_may_write(&account).await?;
        // Only the list of service accounts shows their addresses to a token that is no administrator's.
        if let (Some(user), Some(listed)) = (&mut user, open.service_account(&account).await?) {
            user.profile = listed.profile.or(&user.profile);
        }
        Ok(Resolved { open, account, user })
    }

    /// A key is given to an account as it is now, not as it was when a reconcile that expected no work looked it up.
    pub async fn check_may_add(&self, add: &Add) -> Result<(), Problem> {
        if self.resource.is_ready() {
            let present = self.account(ReadPurpose::FirstAdd).await?.account;
            restores::check_unchanged(&add.account, &present)?;
        }
        self.check_connection(add)
    }

    /// Checks the add against its connection as that is now. Putting a key back is an add too, and may be to another
    /// account than the spec's.
    pub fn check_connection(&self, add: &Add) -> Result<(), Problem> {
        let account = &add.account;
        let name = &self.resource.id.name;
        let connection = self.context.sessions.find(name, &account.connection_ref)?;
        check_may_add(&connection, add)?;
        let allowance = self.context.cluster.cache().allowance(&connection, &name.namespace);
        permission::check_still_granted(allowance.as_ref(), account)
    }

    pub async fn verified_addresses(&self, account: &Account) -> Option<Vec<String>> {
        let connection = self.context.sessions.find(&self.resource.id.name, &account.connection_ref).ok()?;
        let open = self.context.sessions.open(&connection).await.ok()?;
        if let Some(listed) = open.service_account(account).await.ok()? {
            // A service account cannot sign in, and so has no address but the listed one.
            return (!listed.profile.email.is_empty()).then(|| vec![listed.profile.email]);
        }
        open.session
            .verified_addresses(open.key_owner(account).await.ok()?, self.freshness(ReadPurpose::FirstAdd))
            .await
    }

    /// The token's own account as far as can be told without GitLab, for a resource that is being deleted.
    pub async fn connection_account(&self) -> Option<Account> {
        let reference = &self.resource.declaration.connection;
        let connection = self.context.sessions.find(&self.resource.id.name, reference).ok()?;
        Some(self.context.sessions.open(&connection).await.ok()?.account(reference, None))
    }
}
