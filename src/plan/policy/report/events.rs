//! The events about a policy's findings and removals.

use crate::api::{Event, MAX_LISTED_KEYS, Reason, UndeclaredKey};
use crate::plan::policy::Survey;
use crate::plan::policy::finding::is_same_row;

fn describe(key: &UndeclaredKey) -> String {
    let title = key.title.as_ref().map(|title| format!(" (\"{title}\")")).unwrap_or_default();
    let name = key.fingerprint.clone().unwrap_or_else(|| format!("with id {}, which cannot be read,", key.key_id));
    format!("{:?} key {name}{title}", key.kind)
}

/// One event for each finding that `told` lacks, up to as many as status lists. A key that is added anew or becomes
/// denied is told of anew.
pub fn new_findings(survey: &Survey, told: &Survey) -> Vec<Event> {
    let is_told_by = |survey: &Survey, key: &UndeclaredKey| {
        let Some(account) = survey.accounts.get(&key.username) else { return false };
        let is_this = |known: &UndeclaredKey| is_same_row(known, key) && known.denied == key.denied;
        account.findings.iter().any(is_this) && !account.is_leaving(key)
    };
    let mut new = survey.denied_first().filter(|key| is_told_by(survey, key) && !is_told_by(told, key));
    let mut events: Vec<Event> = new.by_ref().take(MAX_LISTED_KEYS).map(finding).collect();
    let untold = new.count();
    if untold > 0 {
        let note = format!("Besides these {MAX_LISTED_KEYS} keys, the check has found {untold} more.");
        events.push(Event::warning("UndeclaredKey", note));
    }
    events
}

fn finding(key: &UndeclaredKey) -> Event {
    let place = format!("the {} on the account {}", describe(key), key.username);
    if key.denied {
        Event::warning(&Reason::KeyDenied.to_string(), format!("The connection denies {place}."))
    } else {
        Event::warning("UndeclaredKey", format!("No resource declares {place}."))
    }
}

pub fn removal(key: &UndeclaredKey) -> Event {
    let note = format!(
        "Removed the {} {} from the account {}. The operator's log has the public key.",
        if key.denied { "denied" } else { "undeclared" },
        describe(key),
        key.username
    );
    Event::warning("UndeclaredKeyRemoved", note)
}
