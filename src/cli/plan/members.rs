//! Who is in the groups, and on the instance, that the policies among the inputs select.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};

use super::instance::Instance;
use super::undeclared::active_policies;
use crate::cli::remote::Remote;
use crate::controller::found_user;
use crate::manifests::{Inputs, PolicyManifest};
use crate::plan::policy::{Exclusions, FoundUser, selected};

pub const NEEDS_TOKEN: &str =
    "without GITLAB_TOKEN, the accounts that a policy selects by groups or allUsers are left out of this plan";

#[derive(Default)]
pub struct Members {
    everyone: Option<Vec<FoundUser>>,
    by_group: HashMap<String, Vec<FoundUser>>,
}

impl Members {
    /// Reads each list once. Without a token, it reads none.
    pub async fn read(remote: &Remote, inputs: &Inputs, instance: &Instance) -> Result<Self, String> {
        let mut members = Self::default();
        if !remote.has_token() {
            return Ok(members);
        }
        for policy in active_policies(&inputs.manifests, instance) {
            members.read_for(remote, policy).await?;
        }
        // The change may be what mends a group's path. A policy that cannot list its members removes nothing.
        for policy in inputs.base.iter().flat_map(|base| active_policies(base, instance)) {
            _ = members.read_for(remote, policy).await;
        }
        Ok(members)
    }

    async fn read_for(&mut self, remote: &Remote, policy: &PolicyManifest) -> Result<(), String> {
        if policy.rules.all_users && self.everyone.is_none() {
            let people = remote.all_people().await.map_err(|problem| problem.message)?;
            self.everyone = Some(people.iter().map(found_user).collect());
        }
        for group in &policy.rules.groups {
            if let Entry::Vacant(slot) = self.by_group.entry(group.to_string()) {
                let members = remote.group_members(group).await.map_err(|problem| problem.message)?;
                slot.insert(members.iter().map(found_user).collect());
            }
        }
        Ok(())
    }

    /// The names that `policy` selects, without those that its grants rule out.
    pub fn selected_by(&self, policy: &PolicyManifest) -> BTreeSet<String> {
        let rules = &policy.rules;
        let everyone = if rules.all_users { self.everyone.as_ref() } else { None };
        let in_groups = rules.groups.iter().filter_map(|group| self.by_group.get(&group.to_string()));
        let listed = everyone.into_iter().chain(in_groups).flatten().cloned().collect();
        let usernames = selected(rules, &Exclusions::default(), listed).into_keys();
        usernames.filter(|username| policy.may_be_granted(username, false)).collect()
    }

    /// The names that `policy` names or selects.
    pub fn covered_by(&self, policy: &PolicyManifest) -> BTreeSet<String> {
        &self.selected_by(policy) | &policy.rules.usernames
    }
}
