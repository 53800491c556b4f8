//! The warning about the keys in a Secret that is taken over, such as the one that `flux bootstrap` made.

use super::facts::Facts;
use super::state::KeySecret;
use crate::keys::text::{decode, one_line};
use crate::keys::{Kind, Origin, is_private, read_public_key};

/// Tells of the keys that the Secret came with, and that we cannot remove from wherever they work.
pub(super) fn not_removed(facts: &Facts) -> Option<String> {
    let KeySecret { secret, key } = facts.secrets().target.as_ref().filter(|_| facts.secrets().is_offered())?;
    let (kind, name, layout) = (facts.resource().id.kind, &facts.generation().secret_name, &facts.generation().layout);
    let entry = |name: &str| secret.data.as_ref()?.get(name).filter(|bytes| !bytes.0.trim_ascii().is_empty());
    let fingerprint = |name: &str| Some(read_public_key(kind, &entry(name)?.0, Origin::Stored).ok()?.fingerprint);
    let elsewhere = if kind == Kind::Ssh { "a deploy key or another account's key" } else { "another account's key" };
    let overwritten = match key {
        Some(_) if facts.progress.is_on_account == Some(true) => None,
        Some(key) => Some(format!(
            "The Secret {name} held {}, which is not on this account. If it is {elsewhere}, it still works there.",
            key.fingerprint()
        )),
        None => entry(&layout.private_entry).map(|_| {
            let public = layout.key_entries().find_map(fingerprint).map(|key| format!(", with the public key {key}"));
            format!(
                "The Secret {name} held a private key that cannot be read{}. If GitLab has that key, it still works there.",
                public.unwrap_or_default()
            )
        }),
    };
    let mut others = secret.data.iter().flatten().filter(|(entry, _)| **entry != layout.private_entry);
    let left_alone = others.find(|(_, bytes)| is_private(&decode(&bytes.0))).map(|(entry, _)| {
        let key = fingerprint(entry).unwrap_or_else(|| "a private key".into());
        format!("The entry {entry} of the Secret {name} holds {key}, which is left alone, in GitLab too.")
    });
    let sentences: Vec<String> = overwritten.into_iter().chain(left_alone).collect();
    (!sentences.is_empty())
        .then(|| one_line(&format!("{} Remove it there once nothing uses it.", sentences.join(" ")), 1000))
}
