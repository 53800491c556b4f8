//! Finds the resources and policies that a hook may concern.

use std::sync::Arc;
use std::time::Duration;

use crate::api::ConnectionRef;
use crate::api::declaration::UserSelector;
use crate::api::hint::Hint;
use crate::api::view::{KeyCollection, KeyResource, Name, Policy};
use crate::cluster::{Cache, Tag};
use crate::controller::policy::PolicyReconciler;
use crate::plan::hints::reaches;

#[derive(Default)]
pub struct Audience {
    pub resources: Vec<Arc<KeyResource>>,
    /// Each policy comes with the name under which it lists the account.
    pub policies: Vec<(Arc<Policy>, String)>,
    /// The distinct references by which they reach the account.
    pub accounts: Vec<AccountRef>,
}

/// How a resource or a policy names an account.
pub struct AccountRef {
    pub from: Name,
    pub connection: ConnectionRef,
    pub selector: UserSelector,
    pub interval: Duration,
}

impl Audience {
    pub fn of(cache: &Cache, policies: &PolicyReconciler, hooked: &Name, username: &str, hint: &Hint) -> Self {
        let mut audience = Self::default();
        let Some(hooked) = cache.connection(hooked) else { return audience };
        let is_reached = |name: &Name| cache.connection(name).is_some_and(|other| reaches(hooked, other));

        let is_concerned = |kind: &KeyCollection| hint.user || kind.has_hooks();
        let by_name = UserSelector::Name(username.into());
        let naming = cache.tagged(&Tag::User(by_name.clone()));
        let recording = cache.tagged(&Tag::RecordedUser(username.into()));
        for entry in naming.chain(recording) {
            let resource = &entry.resource;
            let KeyResource { id, declaration, .. } = &**resource;
            if is_concerned(&id.kind.collection()) && !declaration.suspend && is_reached(&resource.connection()) {
                audience.resources.push(resource.clone());
                audience.add_account(&id.name, &declaration.connection, &declaration.user, declaration.interval);
            }
        }
        for policy in cache.policies() {
            let Ok(rules) = &policy.rules else { continue };
            let renamed = policy.status.accounts.iter().find(|user| user.renamed_to.as_deref() == Some(username));
            let listed_name = renamed.map_or(username, |user| &user.username);
            let is_selected = rules.has_selection() && policies.has_selected(&policy.name, listed_name);
            let is_watching =
                (is_selected || rules.usernames.contains(listed_name)) && rules.kinds.iter().any(is_concerned);
            if is_watching && !rules.suspend && is_reached(&policy.connection()) {
                audience.policies.push((policy.clone(), listed_name.into()));
                audience.add_account(&policy.name, &rules.connection, &by_name, rules.interval);
            }
        }
        audience
    }

    fn add_account(&mut self, from: &Name, connection: &ConnectionRef, selector: &UserSelector, interval: Duration) {
        let is_same = |known: &AccountRef| {
            known.from.namespace == from.namespace && known.connection == *connection && known.selector == *selector
        };
        if !self.accounts.iter().any(is_same) {
            self.accounts.push(AccountRef {
                from: from.clone(),
                connection: connection.clone(),
                selector: selector.clone(),
                interval,
            });
        }
    }
}
