//! Guesses what a text holds, for when it cannot be parsed or is not worth parsing.

use serde::Deserialize;

use super::yaml::json_objects;
use crate::api::names::GROUP;

pub const SOURCE_KINDS: [&str; 2] = ["Secret", "ConfigMap"];
const OUR_KINDS: [&str; 4] = ["UserSSHKey", "UserGPGKey", "GitLabConnection", "ClusterGitLabConnection"];

/// Whether a text seems to declare a resource of ours. RBAC rules and annotations only mention them.
pub fn declares_ours(text: &str) -> bool {
    values_of("kind", text).any(|kind| OUR_KINDS.contains(&kind))
        || values_of("apiVersion", text).any(|version| version.starts_with(GROUP))
}

/// The kind and name of each Secret and ConfigMap that a text may declare.
pub fn sources(text: &str) -> impl Iterator<Item = (&'static str, &str)> {
    let kinds = SOURCE_KINDS.into_iter().filter(move |kind| values_of("kind", text).any(|found| found == *kind));
    kinds.flat_map(move |kind| values_of("name", text).map(move |name| (kind, name)))
}

/// The word after each `field`, whatever punctuation is between.
fn values_of<'a>(field: &'static str, text: &'a str) -> impl Iterator<Item = &'a str> {
    let words =
        || text.split(|c: char| !c.is_ascii_alphanumeric() && !"./-".contains(c)).filter(|word| !word.is_empty());
    words().zip(words().skip(1)).filter(move |(name, _)| name.eq_ignore_ascii_case(field)).map(|(_, value)| value)
}

/// The tree of a file takes many times its size, so none is built for a file that cannot matter.
pub fn may_matter(text: &str) -> bool {
    let is_mentioned = |words: &[&str]| words.iter().any(|word| text.contains(word));
    if !(is_mentioned(&[GROUP]) || is_mentioned(&OUR_KINDS) || is_mentioned(&SOURCE_KINDS)) {
        return false;
    }
    match json_objects(text) {
        Some(objects) => objects
            .iter()
            .any(|object| serde_json::from_str(object).is_ok_and(Outline::may_matter) || declares_ours(object)),
        None => serde_json::from_str::<serde::de::IgnoredAny>(text).is_err() || declares_ours(text),
    }
}

/// As much of a JSON object as shows what it is.
#[derive(Deserialize)]
struct Outline {
    kind: Option<String>,
    items: Option<Vec<Outline>>,
}

impl Outline {
    fn may_matter(self) -> bool {
        let kind = self.kind.as_deref().unwrap_or_default().trim_end_matches("List");
        SOURCE_KINDS.contains(&kind)
            || OUR_KINDS.contains(&kind)
            || self.items.into_iter().flatten().any(Self::may_matter)
    }
}
