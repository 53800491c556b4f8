//! Keeps a person's resource from taking the place of anyone else's, or from going where the others do not.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use super::Refusal;
use crate::api::ConnectionRef;
use crate::manifests::KeyManifest;

struct Owned<'a> {
    key: &'a KeyManifest,
    owner: &'a str,
}

/// `owners` has the owner of each person's file, by the file's name.
pub fn check(keys: &[KeyManifest], owners: &HashMap<String, String>) -> Vec<Refusal> {
    let owner_of = |key: &KeyManifest| Some(owners.get(key.place.file.as_ref()?)?.as_str());
    let owned: Vec<Owned> = keys.iter().filter_map(|key| Some(Owned { key, owner: owner_of(key)? })).collect();
    // In another namespace, a resource could replace one that is not among the inputs.
    let mut refusals = check_agreement(&owned, "metadata.namespace", |key| key.place.namespace.clone());
    // Through another connection, the same username could be someone else on another instance.
    refusals.extend(check_agreement(&owned, "spec.connectionRef", stated_connection));

    // Namespaces are ignored where one of two is unstated, since a deployment tool may fill in the other's.
    let mut namesakes: HashMap<_, Vec<&KeyManifest>> = HashMap::new();
    for key in keys {
        namesakes.entry((key.kind, &key.place.name)).or_default().push(key);
    }
    for Owned { key, owner } in &owned {
        let is_rival = |other: &&&KeyManifest| {
            let may_share_namespace = match (&key.place.namespace, &other.place.namespace) {
                (Some(ours), Some(theirs)) => ours == theirs,
                _ => true,
            };
            may_share_namespace && owner_of(other) != Some(owner)
        };
        if let Some(rival) = namesakes[&(key.kind, &key.place.name)].iter().find(is_rival) {
            let message = format!(
                "a resource of this name is at {}, and one would replace the other; choose a name that begins with {owner}",
                rival.place.location()
            );
            refusals.push(refusal(key, "metadata.name", &message));
        }
    }
    refusals
}

/// Refuses each resource whose field at `path` differs from that of most people. `stated` gives the field's value.
fn check_agreement(owned: &[Owned], path: &str, stated: impl Fn(&KeyManifest) -> Option<String>) -> Vec<Refusal> {
    let Some(usual) = most_usual(owned, &stated) else { return Vec::new() };
    let fix = match &usual {
        Some(value) => format!("set it to {value}"),
        None => "remove it".into(),
    };
    let message = format!("must be the same in every person's file; {fix}");
    let strays = owned.iter().filter(|owned| owned.key.is_well_formed && stated(owned.key) != usual);
    strays.map(|stray| refusal(stray.key, path, &message)).collect()
}

fn stated_connection(key: &KeyManifest) -> Option<String> {
    let connection = &key.declaration.connection;
    (*connection != ConnectionRef::default()).then(|| connection.to_string())
}

/// The value that the most people use. Of equally usual ones, leaving the field out comes first.
fn most_usual(owned: &[Owned], value_of: impl Fn(&KeyManifest) -> Option<String>) -> Option<Option<String>> {
    let mut users: BTreeMap<Option<String>, HashSet<&str>> = BTreeMap::new();
    for Owned { key, owner } in owned.iter().filter(|owned| owned.key.is_well_formed) {
        users.entry(value_of(key)).or_default().insert(owner);
    }
    let (value, _) = users.into_iter().min_by_key(|(_, owners)| Reverse(owners.len()))?;
    Some(value)
}

fn refusal(key: &KeyManifest, path: &str, message: &str) -> Refusal {
    Refusal { place: key.place.clone(), line: key.document.line_of(path), message: format!("{path}: {message}") }
}
