//! Finds the keys on the accounts that no manifest declares, and that the change makes a difference to.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::accounts::Accounts;
use super::forecast::{Action, Forecast};
use super::instance::Instance;
use super::members::Members;
use super::policies::{self, PolicyAction, Undeclared};
use crate::api::declaration::UserSelector;
use crate::api::view::PolicyRules;
use crate::controller::found_user;
use crate::manifests::{Inputs, KeyManifest, Manifests, PolicyManifest};

/// The usernames that the policies need read. With a base, those are the ones that a policy newly covers, or covers
/// by other rules.
pub fn audited_usernames(inputs: &Inputs, instance: &Instance, members: &Members) -> BTreeSet<String> {
    let mut usernames = BTreeSet::new();
    for policy in active_policies(&inputs.manifests, instance) {
        let is_same = |earlier: &&PolicyManifest| {
            earlier.place.identity() == policy.place.identity() && has_same_rules(&earlier.rules, &policy.rules)
        };
        let earlier = inputs.base.as_ref().and_then(|base| active_policies(base, instance).find(is_same));
        let named_before = earlier.map(|earlier| earlier.rules.usernames.clone()).unwrap_or_default();
        let covered_before = earlier.map(|earlier| members.covered_by(earlier)).unwrap_or_default();
        // A name does more than a selection, which spares administrators and bots.
        usernames.extend(&policy.rules.usernames - &named_before);
        usernames.extend(&members.selected_by(policy) - &covered_before);
    }
    usernames
}

fn has_same_rules(one: &PolicyRules, other: &PolicyRules) -> bool {
    one.connection == other.connection
        && one.kinds == other.kinds
        && one.action == other.action
        && one.allowed == other.allowed
        && one.max_removals == other.max_removals
}

pub fn active_policies<'a>(
    manifests: &'a Manifests,
    instance: &'a Instance,
) -> impl Iterator<Item = &'a PolicyManifest> {
    manifests.policies.iter().filter(|policy| instance.has(policy.url()) && !policy.rules.suspend)
}

pub fn find(
    inputs: &Inputs,
    instance: &Instance,
    accounts: &Accounts,
    members: &Members,
    forecasts: &[Forecast],
) -> Vec<Undeclared> {
    let removals = forecasts.iter().filter(|forecast| forecast.action == Action::Remove);
    let removed: HashSet<&str> = removals.filter_map(|removal| removal.fingerprint.as_deref()).collect();
    let mut undeclared = on_one_side(&inputs.manifests, instance, accounts, members, &removed);
    if let Some(base) = &inputs.base {
        let action = |key: &Undeclared| key.ruling.as_ref().map(|ruling| ruling.action);
        let before = on_one_side(base, instance, accounts, members, &HashSet::new());
        let earlier: HashMap<_, _> = before.iter().map(|key| ((key.collection, key.key_id), action(key))).collect();
        undeclared.retain(|key| {
            let is_news = earlier.get(&(key.collection, key.key_id)) != Some(&action(key));
            is_news && action(key) >= Some(PolicyAction::Report)
        });
    }
    undeclared
}

fn on_one_side(
    manifests: &Manifests,
    instance: &Instance,
    accounts: &Accounts,
    members: &Members,
    removed: &HashSet<&str>,
) -> Vec<Undeclared> {
    let named: HashSet<&str> = manifests.keys.iter().filter_map(fingerprint).collect();
    let mut by_account: HashMap<&str, Vec<&KeyManifest>> = HashMap::new();
    for manifest in manifests.keys.iter().filter(|manifest| instance.has(manifest.url())) {
        if let Some(username) = accounts.username(&manifest.declaration.user) {
            by_account.entry(username).or_default().push(manifest);
        }
    }

    let mut undeclared = Vec::new();
    for ((user, collection), keys) in &accounts.keys {
        let on_account = by_account.get(user.as_str()).map(Vec::as_slice).unwrap_or_default();
        let declared: HashSet<&str> = on_account.iter().filter_map(|manifest| fingerprint(manifest)).collect();
        let unknown: Vec<&KeyManifest> = on_account.iter().copied().filter(|manifest| manifest.key.is_none()).collect();
        let of_same_kind = unknown.iter().filter(|manifest| manifest.kind.collection() == *collection);
        let may_belong_to: Vec<String> = of_same_kind.map(|manifest| manifest.place.resource()).collect();
        let found =
            accounts.find(&UserSelector::named(user)).and_then(Result::ok).and_then(|account| account.user.as_ref());
        let role = found.map(|user| found_user(user).role).unwrap_or_default();
        for key in keys {
            let fingerprint = key.key.fingerprint.as_str();
            if declared.contains(fingerprint) || removed.contains(fingerprint) {
                continue;
            }
            undeclared.push(Undeclared {
                user: user.clone(),
                kind: collection.resource_kind().name(),
                collection: *collection,
                role,
                held: key.clone(),
                key_id: key.id,
                fingerprint: key.is_readable().then(|| fingerprint.into()),
                title: key.title.clone(),
                may_belong_to: may_belong_to.clone(),
                has_unknown_neighbour: !unknown.is_empty(),
                is_protected: named.contains(fingerprint),
                ruling: None,
            });
        }
    }
    for policy in active_policies(manifests, instance) {
        policies::apply(policy, &members.selected_by(policy), &mut undeclared);
    }
    undeclared
}

fn fingerprint(manifest: &KeyManifest) -> Option<&str> {
    Some(&manifest.key.as_ref()?.fingerprint)
}
