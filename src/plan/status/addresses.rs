//! Warns of a GPG key whose commits GitLab will never verify, for want of a verified address of the account.

use crate::api::view::KeyResource;
use crate::api::{Account, Event};
use crate::plan::key::Outcome;

/// The addresses of the key that is in place, if they are to be checked now. That is once for each key, and on
/// request, so that an interval costs nothing. `known` is the account's address that has been read already.
pub fn to_check(resource: &KeyResource, outcome: &Outcome, account: &Account, known: &str) -> Option<Vec<String>> {
    let placed = outcome.placed.as_ref()?;
    let addresses = placed.key.certificate.as_ref()?.emails();
    let is_due = resource.status.key_id != Some(placed.id) || resource.asks_for_check();
    let is_verified =
        |address: &String| address.eq_ignore_ascii_case(known) || is_private_commit_address(address, account);
    (is_due && !addresses.iter().any(is_verified)).then_some(addresses)
}

/// It counts as verified, and is in no list.
fn is_private_commit_address(address: &str, account: &Account) -> bool {
    account.user_id.is_some_and(|id| address.starts_with(&format!("{id}-")) && address.contains("@users.noreply."))
}

/// The account's own addresses are not named, since whoever reads events may have no right to know them.
pub fn warning(on_key: &[String], verified: &[String], account: &Account) -> Option<Event> {
    let is_verified = |address: &String| verified.iter().any(|other| other.eq_ignore_ascii_case(address));
    (!on_key.iter().any(is_verified)).then(|| {
        let note = format!(
            "No address on the key is a verified address of {}, so GitLab will show its commits as unverified. \
             Verify one of status.emails in GitLab, or give the key an address that is verified.",
            account.describe()
        );
        Event::warning("UnverifiedAddress", note)
    })
}
