//! Finds the accounts that `audit` and `export` are asked about.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::arguments::group;
use super::remote::{Remote, RemoteAccount};
use super::terminal;
use crate::api::PathOrId;
use crate::api::declaration::{UserSelector, plain_username};
use crate::api::url::BaseUrl;
use crate::gitlab::User;
use crate::keys::text::visible;
use crate::manifests::Severity;

const NOT_ADMINISTRATOR: &str = "blocked users may be missing and bots may be listed, since the token is not an \
    administrator's, or lacks the admin_mode scope";
const EMPTY_GROUP: &str = "a group has no members of its own; those of its subgroups and projects are not selected";

#[derive(clap::Args)]
pub struct SelectionArgs {
    /// An account; may be repeated [default: the token's owner]
    #[arg(long = "user", value_name = "USERNAME", value_delimiter = ',')]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    users: Vec<String>,
    /// Every member of a group, inherited and invited ones too; may be repeated
    #[arg(long = "group", value_name = "PATH_OR_ID", value_delimiter = ',', value_parser = group)]
    pub groups: Vec<PathOrId>,
    /// Every person on the instance, without bots, service accounts and internal users
    #[arg(long)]
    pub all_users: bool,
}

#[derive(Default)]
pub struct Selection {
    /// Each account once: first those given by name, and then the listed ones in order of id.
    pub accounts: Vec<RemoteAccount>,
    /// The accounts given by name that could not be looked up.
    pub unread: Vec<UnreadAccount>,
    /// Why the selection may differ from what was asked for.
    pub warnings: Vec<&'static str>,
}

#[derive(serde::Serialize)]
pub struct UnreadAccount {
    /// Absent for the owner of a token that may not ask who that is.
    pub username: Option<String>,
    pub message: String,
}

impl SelectionArgs {
    /// Fails if the token is refused, or if a list cannot be read whole.
    pub async fn find(&self, remote: &Remote) -> Result<Selection, String> {
        self.check(&remote.url, remote.has_token())?;
        let owner = remote.token_owner().await.map_err(|problem| problem.message)?;
        let mut selection = Selection::default();
        let listed = self.list(remote, &mut selection.warnings).await?;
        let by_name: HashMap<UserSelector, &User> =
            listed.values().map(|user| (UserSelector::named(&user.username), user)).collect();

        for selector in self.selectors() {
            if let Some(user) = by_name.get(&selector) {
                selection.accounts.push(RemoteAccount::of((*user).clone(), owner.as_ref()));
                continue;
            }
            terminal::progress(&visible(&format!("Looking up {selector}")));
            match (remote.account(&selector).await, selector) {
                (Ok(account), _) => selection.accounts.push(account),
                (Err(problem), UserSelector::Name(name)) => {
                    // A command has neither of the fields that the advice names.
                    let message = problem.message.replace("username or userID", "--user");
                    selection.unread.push(UnreadAccount { username: Some(name), message });
                }
                (Err(problem), _) => return Err(problem.message),
            }
        }
        for user in listed.into_values() {
            selection.accounts.push(RemoteAccount::of(user, owner.as_ref()));
        }
        let mut seen = HashSet::new();
        selection.accounts.retain(|account| seen.insert(account.user.as_ref().map(|user| user.id)));
        for warning in &selection.warnings {
            terminal::diagnose(Severity::Warning, warning);
        }
        Ok(selection)
    }

    /// Refuses what cannot work, before any request is sent.
    fn check(&self, url: &BaseUrl, has_token: bool) -> Result<(), &'static str> {
        if self.all_users && url.is_gitlab_com() {
            return Err("--all-users on GitLab.com would be millions of strangers; select your people with --group, \
                        or give your own instance with --url");
        }
        if self.has_lists() && !has_token {
            return Err("--all-users and --group need a token; set GITLAB_TOKEN to one with read_api");
        }
        Ok(())
    }

    /// Whether the account is among those that are given one by one.
    pub fn names(&self, username: &str) -> bool {
        !self.has_lists() || self.users.iter().any(|name| plain_username(name.trim()) == plain_username(username))
    }

    fn has_lists(&self) -> bool {
        self.all_users || !self.groups.is_empty()
    }

    /// The accounts that are given one by one, without repeats.
    fn selectors(&self) -> Vec<UserSelector> {
        if self.users.is_empty() && !self.has_lists() {
            return vec![UserSelector::TokenOwner];
        }
        let mut seen = HashSet::new();
        let named = self.users.iter().map(|name| UserSelector::named(name.trim()));
        named.filter(|selector| seen.insert(selector.clone())).collect()
    }

    /// The users on any of the lists, by id.
    async fn list(&self, remote: &Remote, warnings: &mut Vec<&'static str>) -> Result<BTreeMap<i64, User>, String> {
        let mut users = Vec::new();
        for group in &self.groups {
            terminal::progress(&format!("Listing the members of {group}"));
            let members = remote.group_members(group).await.map_err(|problem| problem.message)?;
            if members.is_empty() && !warnings.contains(&EMPTY_GROUP) {
                warnings.push(EMPTY_GROUP);
            }
            users.extend(members);
        }
        if self.all_users {
            terminal::progress("Listing the people");
            let people = remote.all_people().await.map_err(|problem| problem.message)?;
            // The rows tell more surely than the token's owner does, since Admin Mode can withhold an owner's power.
            if !people.iter().any(|person| person.shows_role) {
                warnings.push(NOT_ADMINISTRATOR);
            }
            users.extend(people);
        }
        Ok(users.into_iter().map(|user| (user.id, user)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn on_gitlab_com_everyone_is_refused_and_a_group_is_not() {
        let url: BaseUrl = crate::api::DEFAULT_URL.parse().unwrap();
        let everyone = SelectionArgs { users: Vec::new(), groups: Vec::new(), all_users: true };
        let group = SelectionArgs { users: Vec::new(), groups: vec![PathOrId::Id(7)], all_users: false };
        assert!(everyone.check(&url, true).unwrap_err().contains("--group"));
        assert_eq!(group.check(&url, true), Ok(()));
    }
}
