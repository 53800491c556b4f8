//! What the policies among the inputs would do with the keys that no manifest declares.

use serde::Serialize;

use crate::api::UndeclaredKeyAction;
use crate::api::declaration::plain_username;
use crate::manifests::PolicyManifest;
use crate::plan::policy::is_allowed;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Undeclared {
    pub user: String,
    pub kind: &'static str,
    #[serde(rename = "keyID")]
    pub key_id: i64,
    pub fingerprint: Option<String>,
    pub title: Option<String>,
    /// Resources on this account whose key cannot be known from the manifests.
    pub may_belong_to: Vec<String>,
    /// The account has such a resource of either kind, which may hold up every removal.
    #[serde(skip)]
    pub has_unknown_neighbour: bool,
    /// Of the policies that cover the key, the one that does most.
    #[serde(flatten)]
    pub ruling: Option<Ruling>,
}

#[derive(Serialize)]
pub struct Ruling {
    pub action: PolicyAction,
    pub policy: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum PolicyAction {
    Allow,
    Report,
    /// That depends on a resource that `plan` cannot see into.
    Unknown,
    /// More keys are due than `maxRemovals` allows.
    Refuse,
    Remove,
}

impl Ruling {
    pub fn in_words(&self) -> String {
        let policy = &self.policy;
        match self.action {
            PolicyAction::Allow => format!("{policy} allows it"),
            PolicyAction::Report => format!("{policy} reports it"),
            PolicyAction::Unknown => format!("{policy} may remove it, depending on the unknown resources"),
            PolicyAction::Refuse => format!("{policy} would remove none, for TooManyRemovals"),
            PolicyAction::Remove => format!("{policy} would remove it"),
        }
    }
}

pub fn apply(PolicyManifest { place, rules, .. }: &PolicyManifest, keys: &mut [Undeclared]) {
    let action = |key: &Undeclared| match rules.action {
        _ if !rules.usernames.contains(&plain_username(&key.user)) => None,
        _ if !rules.kinds.iter().any(|kind| kind.resource() == key.kind) => None,
        _ if is_allowed(rules, key.fingerprint.as_deref()) => Some(PolicyAction::Allow),
        UndeclaredKeyAction::Report => Some(PolicyAction::Report),
        UndeclaredKeyAction::Remove if !key.has_unknown_neighbour => Some(PolicyAction::Remove),
        UndeclaredKeyAction::Remove => Some(PolicyAction::Unknown),
    };
    let are_too_many = keys.iter().filter(|key| action(key) == Some(PolicyAction::Remove)).count() > rules.max_removals;
    for key in keys {
        let action = action(key)
            .map(|action| if are_too_many && action == PolicyAction::Remove { PolicyAction::Refuse } else { action });
        if let Some(action) = action.filter(|_| action > key.ruling.as_ref().map(|ruling| ruling.action)) {
            key.ruling = Some(Ruling { action, policy: place.resource() });
        }
    }
}
