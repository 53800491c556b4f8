//! Works out what a resource wants: its key, and the account that its spec means today.

use std::time::Duration;

use super::access::missing;
use super::key_pass::Pass;
use crate::api::Failure;
use crate::api::declaration::{Source, UserSelector};
use crate::api::{Account, Problem, Reason};
use crate::gitlab::User;
use crate::keys::{Origin, PublicKey, read_public_key};
use crate::plan::Freshness;

impl Pass<'_> {
    pub(super) fn check_spec(&self) -> Result<(), Problem> {
        let faults: Vec<String> = self.resource.declaration.faults.iter().map(ToString::to_string).collect();
        if faults.is_empty() {
            Ok(())
        } else {
            Err(Problem::new(Reason::InvalidSpec, format!("{}.", faults.join("; "))))
        }
    }

    /// The key of a resource that does not generate one.
    pub(super) async fn declared_key(&self) -> Result<PublicKey, Problem> {
        let key = self.read_key().await;
        if !matches!(self.resource.declaration.source, Source::Inline(_)) {
            let fingerprint = key.as_ref().ok().map(|key| key.fingerprint.as_str().into());
            self.context.store.lock().retag(&self.resource.id, |entry| {
                // A change that came during this pass is still unread.
                if entry.noticed == self.noticed {
                    (entry.declared, entry.has_new_source) = (fingerprint, false);
                }
            });
        }
        key
    }

    async fn read_key(&self) -> Result<PublicKey, Problem> {
        let (context, id) = (self.context, &self.resource.id);
        let (place, bytes, origin) = match &self.resource.declaration.source {
            Source::Inline(text) => ("spec.key".into(), text.as_bytes().to_vec(), Origin::Inline),
            Source::Secret(entry) => {
                let bytes = context.secret_entry(&id.name.beside(&entry.name), &entry.key).await?;
                (format!("The entry {} of the Secret {}", entry.key, entry.name), bytes, Origin::Stored)
            }
            Source::ConfigMap(entry) => {
                let name = id.name.beside(&entry.name);
                let is_known = context.store.lock().config_maps.contains_key(&name);
                let config_map = if is_known { context.cluster.config_map(&name).await? } else { None };
                let config_map = config_map.ok_or_else(|| missing("ConfigMap", &name, None))?;
                let text = config_map.data.unwrap_or_default().remove(&entry.key).map(String::into_bytes);
                let bytes = text.or_else(|| Some(config_map.binary_data?.remove(&entry.key)?.0));
                let bytes = bytes.ok_or_else(|| missing("ConfigMap", &name, Some(&entry.key)))?;
                (format!("The entry {} of the ConfigMap {}", entry.key, entry.name), bytes, Origin::Stored)
            }
            Source::Generate(_) | Source::Invalid => {
                return Err(Problem::new(Reason::InvalidSpec, "The spec declares no key."));
            }
        };
        read_public_key(id.kind, &bytes, origin)
            .map_err(|error| Problem::new(Reason::InvalidKey, format!("{place} cannot be used: {error}.")))
    }

    /// The account, once it is clear that this namespace and this token may write to it.
    pub(super) async fn account(&self, freshness: Freshness) -> Result<Account, Problem> {
        let declaration = &self.resource.declaration;
        let (reference, selector) = (&declaration.connection, &declaration.user);
        let found = self.context.find_connection(&self.resource.id.name, reference)?;
        let allowance = self.context.store.lock().allowance(&found.0, &self.resource.id.name.namespace);
        // One message for every cause, so that it tells nothing about any account.
        let not_granted = || {
            let message = format!(
                "{reference} does not grant this namespace the keys of {selector}. Ask its administrator for a grant. \
                 Keys already in GitLab stay until the resource is deleted."
            );
            Problem::new(Reason::NotGranted, message)
        };
        let could_be_granted = allowance.as_ref().is_none_or(|allowance| match selector {
            UserSelector::Name(name) => allowance.covers(name, false),
            _ => !allowance.is_empty(),
        });
        if !could_be_granted {
            return Err(not_granted());
        }

        let access = self.context.open_for_key(&found, reference).await?;
        if self.resource.asks_for_check() {
            access.session.client().pacer.resume();
        }
        let user = match access
            .session
            .resolve(selector, self.not_before(freshness), self.keep_caches(), self.urgency(freshness))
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
        let is_granted =
            |user: &User| allowance.as_ref().is_some_and(|allowance| allowance.covers(&user.username, user.is_admin));
        if allowance.is_some() && !user.as_ref().is_some_and(is_granted) {
            return Err(not_granted());
        }
        let account = access.account(reference, user.as_ref());
        access.check_may_write(&account).await?;
        Ok(account)
    }

    /// A key is given to an account as it is now, not as it was when a pass that expected no work looked it up.
    pub(super) async fn check_may_add(&self, account: &Account) -> Result<(), Problem> {
        if self.resource.is_ready() && !self.account(Freshness::Recent).await?.is(account) {
            return Err(Problem::new(Reason::UserChanged, "The spec has just come to mean another user. Set userID."));
        }
        // Putting a key back is an add too, and may be to another account than the spec's.
        let name = &self.resource.id.name;
        let (connection, _) = self.context.find_connection(name, &account.connection_ref)?;
        if self
            .context
            .store
            .lock()
            .allowance(&connection, &name.namespace)
            .is_none_or(|allowance| allowance.still_covers(account))
        {
            return Ok(());
        }
        let message = format!("{} no longer grants this account to this namespace.", account.connection_ref);
        Err(Problem::new(Reason::NotGranted, message))
    }

    /// The connection's own account as far as can be told without GitLab, for a resource that is being deleted.
    pub(super) async fn own_account(&self) -> Option<Account> {
        let reference = &self.resource.declaration.connection;
        let found = self.context.find_connection(&self.resource.id.name, reference).ok()?;
        Some(self.context.open(&found).await.ok()?.account(reference, None))
    }

    /// How long shared reads must outlive this pass to be of use to the next.
    pub(super) fn keep_caches(&self) -> Duration {
        self.resource.declaration.interval + Duration::from_secs(60)
    }
}
