//! What each reply to a write leaves on record, and what is planned next.

use serde_json::json;

use super::*;
use crate::api::Failure::*;
use crate::api::Rollback;
use crate::keys::Draft;
use crate::plan::key::Goal;
use crate::plan::tests::fixtures::{NOW, ago, desired, resource};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    First,
    /// Of a key with id 7, in a replacement that began this many seconds ago.
    Replacement(i64),
    Restore,
}

fn key(id: i64) -> Arc<RegisteredKey> {
    Arc::new(RegisteredKey { id, key: desired(1, "A").key, title: Some("title".into()), ..RegisteredKey::default() })
}

fn removal(method: RemovalMethod) -> Removal {
    Removal { account: desired(1, "A").account, fingerprint: "A".into(), key_id: 7, method, is_denied: false }
}

fn failed(failure: Failure) -> FailedWrite {
    let reason =
        if failure.is_uncertain() || failure == Unavailable { Reason::GitLabUnavailable } else { Reason::Rejected };
    FailedWrite { failure, problem: Problem::new(reason, "") }
}

/// Lets `reply` happen to an add of A, and sums up the progress.
fn after(kind: Kind, reply: impl FnOnce(&AddAttempt, &mut Progress)) -> String {
    let wanted = desired(1, "A");
    let mut progress = Progress::new(&resource(json!({})), NOW);
    let mut record = wanted.record("A");
    if kind != Kind::First {
        record.key_id = Some(7);
        progress.ledger.keys.push(record.clone());
        let since = if let Kind::Replacement(age) = kind { ago(age) } else { NOW };
        record.rollback = Some(Box::new(Rollback { since, ..Rollback::default() }));
    }
    let add = Add {
        write_ahead: Ledger { keys: vec![record], ..Ledger::default() },
        replaces: matches!(kind, Kind::Replacement(_)).then(|| removal(RemovalMethod::Delete)),
        account: wanted.account.clone(),
        fingerprint: "A".into(),
        draft: Draft::default(),
        repair: None,
        warnings: Vec::new(),
        write: if kind == Kind::Restore { Write::Restore } else { Write::Add },
    };
    let intent = Goal::Place(Box::new(wanted)).into();
    let attempt = AddAttempt::new(&add, &intent, &progress);
    progress.saved(attempt.write_ahead(NOW));
    reply(&attempt, &mut progress);

    let mut words: Vec<String> = Vec::new();
    for record in &progress.ledger.keys {
        words.push(record.key_id.map_or("no id".into(), |id| format!("id {id}")));
        if !record.open_adds.is_empty() {
            words.push("open add".into());
        }
        if record.rollback.is_some() {
            words.push("rollback".into());
        }
    }
    if let Some(refused) = &progress.ledger.refused_change {
        words.push(format!("refused as {}", refused.reason));
    }
    if progress.observed.check_untried(add.write, &add.account, "A").is_err() {
        words.push("failed".into());
    }
    words.extend(progress.events.iter().map(|event| event.reason.clone()));
    words.join(", ")
}

#[test]
fn an_add_that_succeeds_closes_its_record() {
    let added = |attempt: &AddAttempt, progress: &mut Progress| attempt.after_added(progress, key(8), NOW);
    assert_eq!(after(Kind::First, added), "id 8, KeyAdded");
    assert_eq!(after(Kind::Replacement(0), added), "id 8, KeyReplaced");
    assert_eq!(after(Kind::Restore, added), "id 8, KeyRestored");
    let retitled = Arc::new(RegisteredKey { title: Some("other".into()), ..(*key(8)).clone() });
    assert_eq!(
        after(Kind::First, |attempt, progress| attempt.after_added(progress, retitled, NOW)),
        "id 8, refused as Rejected, KeyAdded"
    );
}

#[test]
#[rustfmt::skip]
fn an_add_that_fails_stays_on_record_only_if_it_may_have_happened() {
    let outage = || Err(Problem::new(Reason::GitLabUnavailable, ""));
    for (sentence, kind, failure, answers, expected) in [
        ("a refusal leaves nothing", Kind::First, Rejected, vec![], "failed"),
        ("no answer may be a success", Kind::First, NoAnswer, vec![], "no id, open add, failed"),
        ("and so may a 500", Kind::First, Crashed, vec![], "no id, open add, failed"),
        ("a key taken by another account", Kind::First, Taken, vec![Ok(None)], "failed"),
        ("a key taken by this one is adopted next", Kind::First, Taken, vec![Ok(Some(key(9)))], ""),
        ("a refused replacement is remembered", Kind::Replacement(0), Rejected, vec![], "id 7, rollback, refused as Rejected, failed"),
        ("an outage is not", Kind::Replacement(0), Unavailable, vec![], "id 7, rollback, failed"),
        ("nor a first 500", Kind::Replacement(119), Crashed, vec![], "id 7, open add, rollback, failed"),
        ("but two minutes of them are", Kind::Replacement(120), Crashed, vec![], "id 7, open add, rollback, refused as Rejected, failed"),
        ("the old key was kept", Kind::Replacement(0), Taken, vec![Ok(Some(key(7)))], "id 7, refused as DeleteFailed, failed"),
        ("who took it meanwhile may not show yet", Kind::Replacement(0), Taken, vec![Ok(None), Ok(None)], "id 7, rollback, failed"),
        ("no verdict without knowing who", Kind::Replacement(0), Taken, vec![outage()], "id 7, rollback, failed"),
        ("a refused restore loses the key", Kind::Restore, Rejected, vec![], "failed, KeyLost"),
        ("a forbidden one may work later", Kind::Restore, Forbidden, vec![], "id 7, failed"),
    ] {
        let summary = after(kind, |attempt, progress| {
            let reads_asked = (0..=answers.len()).filter(|count| attempt.next_read(failure, &answers[..*count]).is_some());
            assert_eq!(reads_asked.count(), answers.len(), "{sentence}");
            attempt.after_not_added(progress, failed(failure), &answers, NOW);
        });
        assert_eq!(summary, expected, "{sentence}");
    }
}

#[test]
fn a_trial_that_fails_leaves_the_key_in_place() {
    for (failure, expected) in [
        (Rejected, "id 7, refused as Rejected, failed"),
        (Forbidden, "id 7, failed"),
        (Unavailable, "id 7, failed"),
        (NoAnswer, "id 7, open add, failed"),
    ] {
        let old = removal(RemovalMethod::Delete);
        let summary = after(Kind::Replacement(0), |attempt, progress| {
            attempt.after_trial_failed(progress, &old, failed(failure), NOW)
        });
        assert_eq!(summary, expected, "{failure:?}");
    }
}

#[test]
fn a_replacement_keeps_its_rollback_only_if_the_old_key_may_be_gone() {
    for (failure, expected) in [(Unavailable, "id 7, failed"), (NoAnswer, "id 7, rollback, failed")] {
        let old = removal(RemovalMethod::Delete);
        let summary = after(Kind::Replacement(0), |attempt, progress| {
            attempt.after_old_key_not_removed(progress, &old, failed(failure))
        });
        assert_eq!(summary, expected);
    }
}

#[test]
fn a_removal_counts_only_once_a_read_or_a_second_removal_confirms_it() {
    let outage = Problem::new(Reason::GitLabUnavailable, "");
    for (method, read_back, second, event) in [
        (RemovalMethod::Delete, Ok(None), None, Some("KeyRemoved")),
        (RemovalMethod::Revoke, Ok(None), None, Some("KeyRevoked")),
        (RemovalMethod::Delete, Err(evidence::unsettled()), Some(Removed::AlreadyGone), Some("KeyRemoved")),
        (RemovalMethod::Delete, Err(evidence::unsettled()), Some(Removed::Accepted), None),
        (RemovalMethod::Delete, Err(outage), None, None),
    ] {
        let mut progress = Progress::new(&resource(json!({})), NOW);
        let removal = removal(method);
        assert_eq!(needs_second_removal(Removed::Accepted, &read_back), second.is_some());
        after_read_back(&mut progress, &removal, Removed::Accepted, read_back, second);
        assert_eq!(progress.events.first().map(|event| &*event.reason), event);
    }
}
