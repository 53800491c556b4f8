//! `UserKeyPolicy`.

use jiff::Timestamp;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Condition, ConnectionRef, MAX_REQUEST, PathOrId, rules};
use crate::api::view::KeyCollection;

pub(crate) const MAX_USERNAMES: usize = 1000;
pub(crate) const MAX_LISTED_KEYS: usize = 100;

/// Reports or removes the keys on some GitLab accounts that no resource declares.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "gitlabkeys.dev", version = "v1", kind = "UserKeyPolicy", namespaced, category = "gitlabkeys")]
#[kube(status = "PolicyStatus", doc = "Reports or removes the keys on some GitLab accounts that no resource declares.")]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules::policy_spec()))]
#[non_exhaustive]
pub struct UserKeyPolicySpec {
    /// The GitLab instance and token to use. Grants apply to each account.
    #[serde(default)]
    pub connection_ref: ConnectionRef,
    /// Accounts by exact name. Letter case and a leading @ make no difference.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_USERNAMES), inner(length(max = 255), pattern(rules::USERNAME)))]
    pub usernames: Vec<String>,
    /// Selects the members of these groups, by path or id, including inherited and invited members.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    pub groups: Vec<PathOrId>,
    /// Selects every person on the instance, but no bot or service account. GitLab.com does not allow it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub all_users: bool,
    /// Accounts to leave out, by exact name. An account stays excluded when it takes a new name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_USERNAMES), inner(length(max = 255), pattern(rules::USERNAME)))]
    pub exclude_usernames: Vec<String>,
    /// The kinds of key to check.
    #[serde(default = "both_kinds")]
    #[schemars(length(min = 1, max = 2))]
    pub kinds: Vec<KeyKind>,
    /// What to do with a key that no resource declares: Report it, or Remove it once gracePeriod has passed.
    #[serde(default)]
    pub undeclared_keys: UndeclaredKeyAction,
    /// Keys that are managed elsewhere, by the fingerprints that `ssh-keygen -l` and `gpg` print.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 5000), inner(length(max = 128), pattern(rules::FINGERPRINT)))]
    pub allowed_fingerprints: Vec<String>,
    /// How long a key must have been seen undeclared before it is removed. 1h if absent; 0s is allowed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 40), extend("x-kubernetes-validations" = rules::duration()))]
    pub grace_period: Option<String>,
    /// If the policy could remove more keys than this, it removes none.
    #[serde(default = "default_max_removals")]
    #[schemars(range(min = 0, max = 1_000_000))]
    pub max_removals: i32,
    /// The time between checks of GitLab, such as 1h30m. 1s or more; 10m if absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 40), extend("x-kubernetes-validations" = rules::positive_duration()))]
    pub interval: Option<String>,
    /// Stops checks and removals.
    #[serde(default)]
    pub suspend: bool,
}

impl Default for UserKeyPolicySpec {
    fn default() -> Self {
        Self {
            connection_ref: ConnectionRef::default(),
            usernames: Vec::new(),
            groups: Vec::new(),
            all_users: false,
            exclude_usernames: Vec::new(),
            kinds: both_kinds(),
            undeclared_keys: UndeclaredKeyAction::default(),
            allowed_fingerprints: Vec::new(),
            grace_period: None,
            max_removals: default_max_removals(),
            interval: None,
            suspend: false,
        }
    }
}

fn both_kinds() -> Vec<KeyKind> {
    vec![KeyKind::SSH, KeyKind::GPG]
}

fn default_max_removals() -> i32 {
    10
}

/// A kind of key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum KeyKind {
    #[default]
    SSH,
    GPG,
}

impl KeyKind {
    pub(crate) fn of(collection: KeyCollection) -> Self {
        match collection {
            KeyCollection::Ssh => Self::SSH,
            KeyCollection::Gpg => Self::GPG,
        }
    }

    pub(crate) fn collection(self) -> KeyCollection {
        match self {
            Self::SSH => KeyCollection::Ssh,
            Self::GPG => KeyCollection::Gpg,
        }
    }
}

/// What a policy does with a key that no resource declares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum UndeclaredKeyAction {
    #[default]
    Report,
    Remove,
}

/// What the operator last saw on a policy's accounts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct PolicyStatus {
    /// How many keys no resource declares, or the connection denies.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub undeclared_count: Option<i64>,
    /// The first 100 of them, with denied keys first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_LISTED_KEYS))]
    pub undeclared: Vec<UndeclaredKey>,
    /// When Remove was turned on, or a hold was last lifted. No key is removed until gracePeriod has passed since then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub removing_since: Option<Timestamp>,
    /// While removals are held for being more than maxRemovals, how many keys were last counted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_removals: Option<i64>,
    /// The user that each name meant when it was first checked. The policy follows that user through a rename.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_USERNAMES))]
    pub accounts: Vec<PolicyAccount>,
    /// The user that each name in excludeUsernames meant when it was first looked up.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_USERNAMES))]
    pub excluded_accounts: Vec<PolicyAccount>,
    /// How many accounts the policy covers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub covered_count: Option<i64>,
    /// How many of them have been checked since the spec last changed and the operator last started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checked_count: Option<i64>,
    /// The last value of the gitlabkeys.dev/reconcile-requested-at annotation that was acted on.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_REQUEST))]
    pub last_handled_reconcile_at: Option<String>,
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready says whether the check works, and Compliant whether every key is declared.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    pub conditions: Vec<Condition>,
}

/// A key that no resource declares.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct UndeclaredKey {
    /// The account that has it.
    #[schemars(length(max = 255))]
    pub username: String,
    /// SSH or GPG.
    pub kind: KeyKind,
    /// The key's id in GitLab.
    #[serde(rename = "keyID")]
    pub key_id: i64,
    /// The key's fingerprint; absent if the key cannot be read.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub fingerprint: Option<String>,
    /// The title of an SSH key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub title: Option<String>,
    /// When the key was added to GitLab.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Timestamp>,
    /// When the key was last used. GitLab updates this at most once a day.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_used_at: Option<Timestamp>,
    /// When its grace period began; absent while the policy may not remove the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub undeclared_since: Option<Timestamp>,
    /// GitLab accepted its removal but kept it, as it does with keys from LDAP.
    #[serde(rename = "keptByGitLab", default, skip_serializing_if = "std::ops::Not::not")]
    pub kept_by_gitlab: bool,
    /// The connection's deniedFingerprints has the key, so it is a finding whatever declares or allows it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub denied: bool,
}

/// The user that one of a policy's names means.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PolicyAccount {
    /// The name, in lower case.
    #[schemars(length(max = 255))]
    pub username: String,
    /// The user's id.
    #[serde(rename = "userID")]
    pub user_id: i64,
    /// When the account was made, if GitLab has shown that. It tells the user from a later one with the same id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Timestamp>,
    /// The name that the user has taken since, in lower case.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub renamed_to: Option<String>,
}

impl PolicyAccount {
    pub(crate) fn current_name(&self) -> &str {
        self.renamed_to.as_deref().unwrap_or(&self.username)
    }
}
