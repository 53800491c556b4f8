//! The warning about the key in a Secret that is taken over, such as the one that `flux bootstrap` made.

use super::Secrets;
use super::state::KeySecret;
use crate::api::Event;
use crate::api::declaration::Generation;
use crate::keys::{Kind, Origin, read_public_key};

/// Tells of a key that is about to be overwritten, and that we cannot remove from wherever it works.
pub(super) fn warning(
    kind: Kind,
    generation: &Generation,
    secrets: &Secrets,
    is_on_account: Option<bool>,
) -> Option<Event> {
    let KeySecret { secret, key } = secrets.target.as_ref().filter(|_| secrets.is_offered())?;
    let (name, layout) = (&generation.secret_name, &generation.layout);
    let entry = |name: &str| secret.data.as_ref()?.get(name).filter(|bytes| !bytes.0.trim_ascii().is_empty());
    let note = match key {
        Some(_) if is_on_account == Some(true) => return None,
        Some(key) => format!(
            "The Secret {name} held {}, which is not on this account. If it is a deploy key or another account's \
             key, it still works there. Remove it there once nothing uses it.",
            key.fingerprint()
        ),
        None => {
            entry(&layout.private_entry)?;
            let public =
                layout.key_entries().find_map(|name| read_public_key(kind, &entry(name)?.0, Origin::Stored).ok());
            format!(
                "The Secret {name} held a private key that cannot be read{}. If GitLab has that key, it still works \
                 there. Remove it there once nothing uses it.",
                public.map(|key| format!(", with the public key {}", key.fingerprint)).unwrap_or_default()
            )
        }
    };
    Some(Event::warning("PreviousKeyNotRemoved", note))
}
