//! Works out which account a resource's spec means today, and whether the resource may write to it.

use std::time::{Duration, Instant};

use crate::api::declaration::UserSelector;
use crate::api::view::KeyResource;
use crate::api::{Account, Failure, Problem, Reason};
use crate::cluster::Cluster;
use crate::controller::connection::Sessions;
use crate::gitlab::{Urgency, User};
use crate::plan::key::{Add, Freshness, Timing, closing};
use crate::plan::status::requeue::Priority;

pub struct Resolver<'a> {
    pub cluster: &'a Cluster,
    pub sessions: &'a Sessions<'a>,
    pub resource: &'a KeyResource,
    pub timing: Timing,
    pub priority: Priority,
}

pub struct Resolved {
    pub account: Account,
    pub user: Option<User>,
}

impl Resolver<'_> {
    pub fn not_before(&self, freshness: Freshness) -> Option<Instant> {
        self.timing.not_before(freshness, self.resource)
    }

    pub fn urgency(&self, freshness: Freshness) -> Urgency {
        let can_wait = self.priority == Priority::DriftCheck && freshness == Freshness::Routine;
        if can_wait { Urgency::DriftCheck } else { Urgency::Normal }
    }

    /// The account, once it is clear that this namespace and this token may write to it.
    pub async fn account(&self, freshness: Freshness) -> Result<Resolved, Problem> {
        let declaration = &self.resource.declaration;
        let (reference, selector) = (&declaration.connection, &declaration.user);
        let connection = self.sessions.find(&self.resource.id.name, reference)?;
        let allowance = self.cluster.cache().allowance(&connection, &self.resource.id.name.namespace);
        // One message for every cause, so that it tells nothing about any account.
        let not_granted = || {
            let message = format!(
                "{reference} does not grant this namespace the keys of {selector}. Ask its administrator for a grant. \
                 Keys already in GitLab stay until the resource is deleted."
            );
            Problem::new(Reason::NotGranted, message)
        };
        let could_be_granted = allowance.as_ref().is_none_or(|allowance| match selector {
            UserSelector::Name(name) => allowance.covers(name),
            _ => !allowance.is_empty(),
        });
        if !could_be_granted {
            return Err(not_granted());
        }

        let open = self.sessions.open_for_key(&connection, reference).await?;
        if self.resource.asks_for_check() {
            open.session.client().pacer.resume();
        }
        let mut user = match open
            .session
            .resolve(selector, self.not_before(freshness), self.cache_lifetime(), self.urgency(freshness))
            .await
        {
            Ok(user) => user,
            Err(error)
                if error.failure == Failure::UserNotFound
                    && allowance.is_some()
                    && matches!(selector, UserSelector::Id(_)) =>
            {
                return Err(not_granted());
            }
            Err(error) => return Err(error.problem(&format!("look up {selector}"))),
        };
        let is_granted = |user: &User| {
            allowance.as_ref().is_some_and(|allowance| match user.is_admin || user.is_auditor {
                true => allowance.names(&user.username),
                false => allowance.covers(&user.username),
            })
        };
        if allowance.is_some() && !user.as_ref().is_some_and(is_granted) {
            return Err(not_granted());
        }
        let account = open.account(reference, user.as_ref());
        open.check_may_write(&account).await?;
        // Only the list of service accounts shows their addresses to a token that is no administrator's.
        if let (Some(user), Some(listed)) = (&mut user, open.service_account(&account).await?) {
            user.profile = listed.profile.or(&user.profile);
        }
        Ok(Resolved { account, user })
    }

    /// A key is given to an account as it is now, not as it was when a reconcile that expected no work looked it up.
    pub async fn check_may_add(&self, add: &Add) -> Result<(), Problem> {
        let account = &add.account;
        if self.resource.is_ready() && !self.account(Freshness::Recent).await?.account.is(account) {
            return Err(Problem::new(Reason::UserChanged, "The spec has just come to mean another user. Set userID."));
        }
        // Putting a key back is an add too, and may be to another account than the spec's.
        let name = &self.resource.id.name;
        let connection = self.sessions.find(name, &account.connection_ref)?;
        closing::check_may_add(&connection, add)?;
        if self
            .cluster
            .cache()
            .allowance(&connection, &name.namespace)
            .is_none_or(|allowance| allowance.still_covers(account))
        {
            return Ok(());
        }
        let message = format!("{} no longer grants this account to this namespace.", account.connection_ref);
        Err(Problem::new(Reason::NotGranted, message))
    }

    pub async fn verified_addresses(&self, account: &Account) -> Option<Vec<String>> {
        let connection = self.sessions.find(&self.resource.id.name, &account.connection_ref).ok()?;
        let open = self.sessions.open(&connection).await.ok()?;
        if let Some(listed) = open.service_account(account).await.ok()? {
            // It cannot sign in to add another.
            return (!listed.profile.email.is_empty()).then(|| vec![listed.profile.email]);
        }
        open.session.verified_addresses(open.key_owner(account).await.ok()?, self.not_before(Freshness::Recent)).await
    }

    /// The token's own account as far as can be told without GitLab, for a resource that is being deleted.
    pub async fn connection_account(&self) -> Option<Account> {
        let reference = &self.resource.declaration.connection;
        let connection = self.sessions.find(&self.resource.id.name, reference).ok()?;
        Some(self.sessions.open(&connection).await.ok()?.account(reference, None))
    }

    /// How long shared reads must outlive this reconcile to be of use to the next.
    pub fn cache_lifetime(&self) -> Duration {
        self.resource.declaration.interval + Duration::from_secs(60)
    }
}
