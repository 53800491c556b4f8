//! The entries that Flux and Argo CD need beside the key.

use k8s_openapi::{ByteString, api::core::v1::Secret};

use super::state::KeyState;
use crate::api::KNOWN_HOSTS_ENTRY;
use crate::api::declaration::Generation;
use crate::api::names::digest;
use crate::api::view::HostKeys;

/// Gives a rendered Secret the connection's host keys, unless the template or someone else has given it some.
/// `supplied` is the digest of what we last put there.
pub(super) fn with_host_keys(
    mut secret: Secret,
    generation: &Generation,
    host_keys: &HostKeys,
    supplied: Option<String>,
) -> Secret {
    if generation.template.string_data.contains_key(KNOWN_HOSTS_ENTRY) {
        return secret;
    }
    let entries = secret.data.get_or_insert_default();
    let present = entries.get(KNOWN_HOSTS_ENTRY).filter(|text| !text.0.trim_ascii().is_empty());
    if present.is_some_and(|text| Some(digest([&text.0])) != supplied) {
        return secret;
    }
    let is_wanted = generation.layout.companion == Some(KNOWN_HOSTS_ENTRY);
    let supplied = match host_keys {
        HostKeys::Lines(lines) if is_wanted => {
            entries.insert(KNOWN_HOSTS_ENTRY.into(), ByteString(lines.as_bytes().into()));
            Some(digest([&**lines]))
        }
        // A mistake in the connection must not stop the clones that work.
        HostKeys::Faulty(_) if is_wanted => supplied,
        _ => {
            if supplied.is_some() {
                entries.remove(KNOWN_HOSTS_ENTRY);
            }
            None
        }
    };
    let mut state = KeyState::of(&secret);
    state.owned.known_hosts = supplied;
    state.store_in(&mut secret);
    secret
}

/// Why the format's consumer will refuse the Secret. `stored` is what the Secret itself has in the companion entry.
pub fn caution(generation: &Generation, host_keys: &HostKeys, stored: Option<&[u8]>) -> Option<String> {
    let entry = generation.layout.companion?;
    let in_template = generation.template.string_data.get(entry).map(String::as_bytes);
    let value = in_template.or(stored).filter(|value| !value.trim_ascii().is_empty());
    if entry != KNOWN_HOSTS_ENTRY {
        let caution = "the Secret has no url, so Argo CD will use it for no repository; set url in \
            generate.secretTemplate.stringData";
        return value.is_none().then(|| caution.into());
    }
    let in_secret = value.map(|value| HostKeys::read(&String::from_utf8_lossy(value)));
    match (in_secret, host_keys) {
        (Some(HostKeys::Faulty(cause)), _) => Some(format!("the Secret's known_hosts will not work, because {cause}")),
        (_, HostKeys::Faulty(cause)) if in_template.is_none() => {
            Some(format!("the connection's knownHosts is not used, because {cause}"))
        }
        (None, _) if in_template.is_some() || *host_keys == HostKeys::Unknown => Some(
            "the Secret has no known_hosts, so Flux will refuse it; set knownHosts on the connection, or known_hosts \
             in generate.secretTemplate.stringData"
                .into(),
        ),
        _ => None,
    }
}
