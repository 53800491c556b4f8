//! What the policies among the inputs would do with the keys that no manifest declares.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::Serialize;

use crate::api::declaration::plain_username;
use crate::api::view::{KeyCollection, PolicyRules};
use crate::api::{KeyKind, UndeclaredKey, UndeclaredKeyAction};
use crate::keys::RegisteredKey;
use crate::manifests::PolicyManifest;
use crate::plan::policy::{Brake, Coverage, Pass, Role, Step, Survey, is_allowed, next_step};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Undeclared {
    pub user: String,
    pub kind: &'static str,
    #[serde(skip)]
    pub collection: KeyCollection,
    #[serde(skip)]
    pub role: Role,
    #[serde(skip)]
    pub held: Arc<RegisteredKey>,
    #[serde(rename = "keyID")]
    pub key_id: i64,
    pub fingerprint: Option<String>,
    pub title: Option<String>,
    /// Resources on this account whose key cannot be known from the manifests.
    pub may_belong_to: Vec<String>,
    /// The account has such a resource of either kind, which may hold up every removal.
    #[serde(skip)]
    pub has_unknown_neighbour: bool,
    /// A manifest names the key for another account, which keeps a policy from removing it.
    #[serde(skip)]
    pub is_protected: bool,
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
    /// What the policy does depends on a resource that `plan` cannot see into.
    Unknown,
    /// The policy could remove more keys than `maxRemovals` allows.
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

/// `selected` has the names that the policy covers without naming them.
pub fn apply(policy: &PolicyManifest, selected: &BTreeSet<String>, keys: &mut [Undeclared]) {
    let PolicyManifest { place, rules, .. } = policy;
    let coverage = |key: &Undeclared| {
        let username = plain_username(&key.user);
        if !rules.kinds.contains(&key.collection) {
            None
        } else if rules.usernames.contains(&username) {
            Some(Coverage::Named)
        } else if selected.contains(&username) && policy.may_be_granted(&username, key.role == Role::Privileged) {
            Some(Coverage::Selected { role: key.role, has_excluded_name: false })
        } else {
            None
        }
    };
    let is_denied = |key: &Undeclared| rules.denied.names_part_of(&key.held.key);
    let is_exempt = |key: &Undeclared| is_allowed(rules, key.fingerprint.as_deref());
    let is_spared =
        |key: &Undeclared| key.is_protected || coverage(key).is_none_or(|coverage| coverage.exemption().is_some());
    let is_counted =
        |key: &&Undeclared| !is_denied(key) && !is_exempt(key) && !is_spared(key) && key.may_belong_to.is_empty();
    let (brake, removed) = rehearse(rules, keys.iter().filter(is_counted));
    for key in keys.iter_mut().filter(|key| coverage(key).is_some()) {
        let action = match brake {
            _ if is_exempt(key) && !is_denied(key) => PolicyAction::Allow,
            _ if rules.action == UndeclaredKeyAction::Report => PolicyAction::Report,
            _ if is_denied(key) => PolicyAction::Remove,
            _ if is_spared(key) => PolicyAction::Report,
            Brake::Held(_) if key.may_belong_to.is_empty() => PolicyAction::Refuse,
            _ if removed.contains(&(key.collection, key.key_id)) && !key.has_unknown_neighbour => PolicyAction::Remove,
            _ => PolicyAction::Unknown,
        };
        if Some(action) > key.ruling.as_ref().map(|ruling| ruling.action) {
            key.ruling = Some(Ruling { action, policy: place.resource() });
        }
    }
}

/// Takes the controller's own steps, as if every grace period were over. Returns the kind and id of each key that goes.
fn rehearse<'k>(
    rules: &PolicyRules,
    keys: impl Iterator<Item = &'k Undeclared>,
) -> (Brake, HashSet<(KeyCollection, i64)>) {
    let rules = PolicyRules { grace: Duration::ZERO, ..rules.clone() };
    let now = Timestamp::UNIX_EPOCH;
    let mut survey = Survey::default();
    for key in keys {
        let account = survey.account(&key.user);
        account.checked_at = Some(now);
        account.findings.push(UndeclaredKey {
            username: key.user.clone(),
            kind: KeyKind::of(key.collection),
            key_id: key.key_id,
            undeclared_since: Some(now),
            ..UndeclaredKey::default()
        });
    }
    let mut pass = Pass::default();
    let mut removed = HashSet::new();
    loop {
        let step = next_step(&rules, &survey, &pass, now);
        match &step {
            Step::SetBrake(brake) => survey.brake = *brake,
            Step::Remove(keys) => removed.extend(keys.iter().map(|key| (key.kind.collection(), key.key_id))),
            Step::Done => return (survey.brake, removed),
            _ => {}
        }
        pass.note(step, now);
    }
}
