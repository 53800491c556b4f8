//! What adding a GPG key does to the commits that it has signed. GitLab judges them again, as of today.

use jiff::Timestamp;

use super::Desired;
use crate::api::{Account, Event};
use crate::keys::PublicKey;

pub const ON_MOVE: &str =
    "GitLab judges this key's commits again, and those made by the account that it leaves become unverified.";

/// The same key as GitLab held it before a replacement.
pub(super) struct Previous<'a> {
    pub account: &'a Account,
    pub key: &'a PublicKey,
}

/// `None` unless `new` lacks an address that `old` has.
pub fn on_dropped_addresses(old: &PublicKey, new: &PublicKey) -> Option<String> {
    let (old, new) = (old.certificate.as_ref()?.emails(), new.certificate.as_ref()?.emails());
    let dropped: Vec<String> =
        old.into_iter().filter(|old| !new.iter().any(|new| new.eq_ignore_ascii_case(old))).collect();
    (!dropped.is_empty()).then(|| {
        format!(
            "The key no longer has the address {}, so the commits made under it become unverified.",
            dropped.join(" or ")
        )
    })
}

pub(super) fn warnings(desired: &Desired, previous: Option<Previous>, now: Timestamp) -> Vec<Event> {
    let left_out =
        desired.key.note_on_expired_signers(now).map(|note| format!("Of {}, {note}.", desired.fingerprint()));
    let unverifies = previous.filter(|_| desired.key.certificate.is_some()).and_then(|previous| {
        match previous.account.is(&desired.account) {
            true => on_dropped_addresses(previous.key, &desired.key),
            false => Some(format!(
                "The key has moved from {} to {}. {ON_MOVE}",
                previous.account.describe(),
                desired.account.describe()
            )),
        }
    });
    let left_out = left_out.map(|note| Event::warning("SubkeysLeftOut", note));
    left_out.into_iter().chain(unverifies.map(|note| Event::warning("CommitsUnverified", note))).collect()
}
