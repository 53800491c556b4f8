//! What is reported, and when the next reconcile comes, for each way that a reconcile can end.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use super::connection::Accepted;
use super::key::{Facts, Report};
use super::requeue::{Attempt, KeyFacts, Priority};
use super::*;
use crate::api::view::{Connection, KeyResource, Meta, Name};
use crate::api::{Condition, KeyRecord, Problem, Reason, Reason::*};
use crate::keys::{Certificate, RegisteredKey, Signing};
use crate::plan::key::{Progress, Query};
use crate::plan::tests::fixtures::{NOW, ago, desired, resource};

const DAY: i64 = 86_400;

/// A reconcile that has found key A in place, of a resource that was `Ready` with it.
struct Case {
    resource: KeyResource,
    progress: Progress,
    findings: Findings,
    attempt: Attempt,
}

impl Case {
    fn new() -> Self {
        let wanted = desired(1, "A");
        let mut resource = resource(json!({"key": "A"}));
        let record = KeyRecord { key_id: Some(7), spec_digest: Some(wanted.spec_digest()), ..wanted.record("A") };
        resource.status.ledger.keys.push(record);
        let findings = Findings { key: Some(wanted.key), account: Some(wanted.account), ..Findings::default() };
        let mut case =
            Self { progress: Progress::new(&resource, NOW), resource, findings, attempt: Attempt::default() };
        case.expires_in(90 * DAY);
        case.resource.status = case.report().status;
        case
    }

    fn expires_in(&mut self, seconds: i64) -> &mut Self {
        let wanted = desired(1, "A");
        let expires_at = Some(ago(-seconds));
        let key = Arc::new(RegisteredKey { id: 7, key: wanted.key, expires_at, ..RegisteredKey::default() });
        self.progress.observed.insert_key(Query::current(&wanted.account, "A", None), Ok(Some(key.clone())));
        self.findings.outcome.placed = Some(key);
        self
    }

    fn signs_for(&mut self, seconds: i64) -> &mut Self {
        let mut wanted = desired(1, "A");
        let signing = Signing::Until(ago(-seconds));
        wanted.key.certificate = Some(Box::new(Certificate { signing, ..Certificate::default() }));
        let key = Arc::new(RegisteredKey { id: 7, key: wanted.key.clone(), ..RegisteredKey::default() });
        self.progress.observed.insert_key(Query::current(&wanted.account, "A", None), Ok(Some(key.clone())));
        self.findings.outcome.placed = Some(key);
        self.findings.key = Some(wanted.key);
        self
    }

    fn renews_in(&mut self, seconds: i64) -> &mut Self {
        self.findings.generated = Some(Generated { public_key: None, renewal_time: Some(ago(-seconds)) });
        self
    }

    fn fails(&mut self, reason: Reason) -> &mut Self {
        self.findings.outcome = Problem::new(reason, "It failed.").into();
        self
    }

    fn is_limited(&mut self) -> &mut Self {
        self.findings.outcome = Problem::new(RateLimited, "").retrying_after(Duration::from_secs(30)).into();
        self.attempt.jitter = 1.0;
        self
    }

    fn is_gone(&mut self) -> &mut Self {
        self.progress.observed.insert_key(Query::current(&desired(1, "A").account, "A", None), Ok(None));
        self
    }

    /// Makes the present ending that of the reconcile before, too.
    fn again(&mut self) -> &mut Self {
        self.resource.status = self.report().status;
        self
    }

    fn report(&self) -> Report {
        let Self { resource, progress, findings, attempt } = self;
        key::report(&Facts { resource, progress, findings, priority: attempt.priority, now: NOW })
    }

    fn requeue(&self) -> String {
        let report = self.report();
        let facts = KeyFacts {
            resource: &self.resource,
            status: &report.status,
            outcome: &self.findings.outcome,
            problem: report.problem.as_ref(),
            list_age: Duration::from_secs(100),
            poll_interval: None,
            reported_at: NOW,
            now: NOW,
        };
        let requeue = requeue::for_key(&facts, self.attempt).requeue.unwrap();
        format!("{} s, {:?}", requeue.after.as_secs(), requeue.priority)
    }
}

fn summary<'a>(conditions: &'a [Condition], events: impl IntoIterator<Item = &'a crate::api::Event>) -> String {
    let mut words = vec![conditions[0].reason.clone()];
    words.extend(conditions[1..].iter().map(|condition| condition.type_.clone()));
    words.extend(events.into_iter().map(|event| format!("event {}", event.reason)));
    words.join(", ")
}

/// A sentence, the change to the case, and the result.
type Row = (&'static str, fn(&mut Case), &'static str);

fn check(result: impl Fn(&Case) -> String, rows: &[Row]) {
    for (sentence, arrange, expected) in rows {
        let mut case = Case::new();
        arrange(&mut case);
        assert_eq!(result(&case), *expected, "{sentence}");
    }
}

fn reported(case: &Case) -> String {
    let report = case.report();
    summary(&report.status.conditions, &report.events)
}

#[test]
fn at_rest_the_status_stays_the_same() {
    let case = Case::new();
    assert_eq!(case.report().status, case.resource.status);
}

#[test]
#[rustfmt::skip]
fn conditions_and_events() {
    check(reported, &[
        ("all is well", |_| (), "Synced"),
        ("a key found in place is adopted", |c| c.resource.status.key_id = None, "Synced, event KeyAdopted"),
        ("but not one that we added", |c| { c.resource.status.key_id = None; c.progress.has_written_to_gitlab = true }, "Synced"),
        ("an outage says nothing about the key", |c| _ = c.fails(GitLabUnavailable), "Synced"),
        ("unless the key is known to be gone", |c| _ = c.fails(GitLabUnavailable).is_gone(), "GitLabUnavailable, Reconciling, event GitLabUnavailable"),
        ("or the spec is new", |c| c.fails(RateLimited).resource.meta.generation = 2, "RateLimited, Reconciling, event RateLimited"),
        ("or the key has expired", |c| c.fails(RateLimited).resource.status.expires_at = Some(NOW), "RateLimited, Reconciling, event RateLimited"),
        ("or the Secret is missing", |c| c.fails(RateLimited).findings.is_secret_missing = true, "RateLimited, Reconciling, event RateLimited"),
        ("a rotation that it holds up is warned of", |c| c.fails(GitLabUnavailable).findings.is_rotation_due = true, "Synced, event RotationOverdue"),
        ("once", |c| { c.fails(GitLabUnavailable).findings.is_rotation_due = true; c.again(); }, "Synced"),
        ("a refusal stalls", |c| _ = c.fails(Unauthorized), "Unauthorized, Stalled, event Unauthorized"),
        ("and is told once", |c| _ = c.fails(Unauthorized).again(), "Unauthorized, Stalled"),
        ("a postponed check hides no refusal", |c| c.fails(KeyTaken).again().fails(RateLimited).attempt.priority = Priority::DriftCheck, "KeyTaken, Stalled"),
        ("waiting is no event", |c| c.findings.outcome.placed = None, "Progressing, Reconciling"),
        ("an expiry is warned of", |c| _ = c.expires_in(14 * DAY), "Synced, event ExpiringSoon"),
        ("once", |c| _ = c.expires_in(14 * DAY).again(), "Synced"),
        ("and not if the key will rotate", |c| _ = c.expires_in(3 * DAY).renews_in(DAY), "Synced"),
        ("so is the end of the last signing subkey", |c| _ = c.signs_for(DAY), "Synced, event ExpiringSoon"),
        ("after which the key stays Ready", |c| _ = c.signs_for(-DAY), "Synced, event KeyWarning"),
        ("also through an outage", |c| _ = c.signs_for(-DAY).again().fails(RateLimited), "Synced"),
    ]);
}

#[test]
#[rustfmt::skip]
fn the_next_reconcile() {
    check(Case::requeue, &[
        ("an interval after the list was read", |_| (), "500 s, DriftCheck"),
        ("or at the renewal", |c| _ = c.renews_in(60), "60 s, Change"),
        ("or at the warning", |c| _ = c.expires_in(14 * DAY + 30), "30 s, Change"),
        ("or at the end of an overlap", |c| c.findings.outcome.requeue_at = Some(ago(-2)), "2 s, Change"),
        ("which does not hurry a failed write", |c| c.fails(Rejected).findings.outcome.requeue_at = Some(NOW), "5 s, Change"),
        ("an outage is retried soon", |c| _ = c.fails(GitLabUnavailable), "1 s, Change"),
        ("and then less often", |c| c.fails(GitLabUnavailable).attempt.failures = 3, "8 s, Change"),
        ("but each minute", |c| c.fails(GitLabUnavailable).attempt.failures = u32::MAX, "60 s, Change"),
        ("less up to a quarter", |c| c.fails(GitLabUnavailable).attempt = Attempt { failures: 9, jitter: 1.0, ..c.attempt }, "45 s, Change"),
        ("never before GitLab allows", |c| c.findings.outcome = Problem::new(GitLabUnavailable, "").retrying_after(Duration::from_secs(900)).into(), "900 s, Change"),
        ("those held by a limit return apart", |c| _ = c.is_limited(), "31 s, Change"),
        ("but deletions return together", |c| c.is_limited().resource.meta.deleted = Some(NOW), "30 s, Change"),
        ("a retry that is a write is slow", |c| c.fails(KeyTaken).resource.declaration.interval = Duration::from_secs(1), "10 s, DriftCheck"),
        ("a bad spec waits for an edit", |c| _ = c.fails(InvalidSpec), "600 s, DriftCheck"),
    ]);
}

#[test]
fn suspending_keeps_the_verdict_but_nothing_that_asks_for_attention() {
    let mut case = Case::new();
    assert_eq!(summary(&key::suspended(&case.fails(KeyTaken).again().resource, NOW).conditions, []), "KeyTaken");
    assert_eq!(summary(&key::suspended(&resource(json!({})), NOW).conditions, []), "Suspended");
}

#[test]
fn a_connection_is_written_only_when_there_is_news() {
    let meta = Meta { generation: 1, ..Meta::default() };
    let mut connection = Connection::read(Name::new("home", "default"), meta, Default::default(), &json!({}));
    let fails = |reason| Err(Problem::new(reason, "It failed."));
    for (probe, expected) in [
        (Ok(Accepted::default()), "Synced"),
        (Ok(Accepted::default()), "no write"),
        (fails(RateLimited), "no write"),
        (fails(Unauthorized), "Unauthorized, Stalled, event Unauthorized"),
        (fails(Unauthorized), "no write"),
        (Ok(Accepted::default()), "Synced, recovered"),
    ] {
        let result = match connection::report(&connection, &probe, None, &[], NOW) {
            None => "no write".into(),
            Some(report) => {
                connection.status = report.status;
                let recovered = if report.has_recovered { ", recovered" } else { "" };
                summary(&connection.status.conditions, &report.events) + recovered
            }
        };
        assert_eq!(result, expected);
    }
}
