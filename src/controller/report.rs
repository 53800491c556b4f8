//! Turns the end of a pass into status, events and the time of the next pass.

use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::apply::Progress;
use super::cluster::Abort;
use super::conditions::{conditions, is_news, outcome};
use super::events::Notice;
use super::key_pass::Pass;
use super::queue::{Class, Item};
use super::{End, retry};
use crate::api::time::{EXPIRY_WARNING, after, before, until, whole_seconds};
use crate::api::{Account, Condition, KeyRecord, KeyStatus, MAX_EMAILS, Problem, Reason};
use crate::keys::PublicKey;
use crate::plan::Outcome;

const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);
/// So that a timer which fires on time finds that its moment has passed.
const MARGIN: Duration = Duration::from_millis(5);

/// What a pass has learned, as far as it got.
#[derive(Default)]
pub struct Findings {
    pub key: Option<PublicKey>,
    pub account: Option<Account>,
    /// `publicKey` and `renewalTime`, once they are known.
    pub generated: Option<(Option<String>, Option<Timestamp>)>,
    pub outcome: Outcome,
    pub claim: Option<tokio::sync::OwnedMutexGuard<()>>,
}

impl Findings {
    fn is_about(&self, record: &KeyRecord) -> bool {
        self.key.as_ref().is_none_or(|key| key.fingerprint == record.fingerprint)
            && self.account.as_ref().is_none_or(|account| account.is(&record.account))
    }
}

impl Pass<'_> {
    pub(super) async fn report_suspended(&mut self) -> Result<End, Abort> {
        let mut status = KeyStatus { observed_generation: Some(self.meta.generation), ..self.status.clone() };
        // An earlier verdict stands, with the generation that it was about.
        if status.conditions.is_empty() {
            let problem = Problem::new(Reason::Suspended, "Nothing is done while suspend is true.");
            status.conditions = conditions(&[], self.meta.generation, Err(&problem));
        }
        status.conditions.retain(|condition| condition.type_ == "Ready");
        self.write_status(status).await?;
        Ok(End::IDLE)
    }

    pub(super) async fn report(&mut self, progress: Progress, findings: Findings) -> Result<End, Abort> {
        let now = Timestamp::now();
        let mut status = self.describe(&progress, &findings);
        let waiting = (findings.outcome.placed.is_none()).then(|| {
            Problem::new(Reason::Progressing, "Waiting to be sure that no key is left behind or still wanted.")
        });
        let problem = findings.outcome.problem.clone().or(waiting);

        let keeps_verdict =
            problem.as_ref().is_some_and(|problem| self.says_nothing_new(problem, &progress, &findings));
        if !keeps_verdict {
            let success =
                format!("The key is on {}.", findings.account.as_ref().map(Account::describe).unwrap_or_default());
            status.conditions =
                conditions(&status.conditions, self.meta.generation, problem.as_ref().map_or(Ok(&success), Err));
            status.observed_generation = Some(self.meta.generation);
        }
        if self.resource.asks_for_check() && problem.as_ref().is_none_or(|problem| !problem.reason.is_passing()) {
            status.last_handled_reconcile_at = self.meta.requests.reconcile.clone();
        }
        let notices = self.news(&mut status, problem.as_ref().filter(|_| !keeps_verdict), &findings, now);
        if let Err(abort) = self.commit(status.clone()).await {
            // What failed may have been only a finalizer, and then the status can still say so.
            if let Abort::Failed(problem @ Problem { stalled: true, .. }) = &abort {
                let conditions = conditions(&self.status.conditions, self.meta.generation, Err(problem));
                self.write_status(KeyStatus {
                    conditions,
                    observed_generation: status.observed_generation,
                    ..self.status.clone()
                })
                .await?;
            }
            return Err(abort);
        }
        self.notices.extend(notices);
        if let Some(problem) = &problem {
            tracing::debug!(resource = %self.resource.id.name, reason = %problem.reason, "{}", problem.message);
            self.doubt_connection(problem);
        }
        Ok(self.schedule(problem.as_ref(), &findings.outcome, now))
    }

    /// The fields that describe the key: the desired one if it is in place, or else the one that still is.
    fn describe(&self, progress: &Progress, findings: &Findings) -> KeyStatus {
        let mut status = KeyStatus { ledger: progress.ledger.clone(), ..self.status.clone() };
        // Otherwise a retired key could come to pass for the one to revoke.
        if self.meta.deleted.is_some() {
            return status;
        }
        let in_place = || status.ledger.keys.iter().rev().filter(|record| record.is_in_place());
        let is_reported = |record: &&KeyRecord| record.key_id == status.key_id;
        let is_desired =
            |record: &&KeyRecord| findings.key.is_some() && findings.account.is_some() && findings.is_about(record);
        let record =
            in_place().find(is_desired).or_else(|| in_place().find(is_reported)).or_else(|| in_place().next()).cloned();

        let seen = record.as_ref().and_then(|record| progress.observed.key(&record.account, &record.fingerprint));
        let key = seen.as_ref().map(|seen| &seen.key).or(findings.key.as_ref().filter(|_| record.is_none()));
        if key.is_some() || record.as_ref().map(|record| record.key_id) != Some(status.key_id) {
            status.expires_at = match (&seen, &record) {
                (Some(seen), _) => seen.expiry(),
                (None, Some(_)) => None,
                (None, None) => key.and_then(|key| self.resource.declaration.expires_at.or(key.expires_at())),
            };
            let certificate = key.and_then(|key| key.certificate.as_ref());
            status.last_used_at = seen.as_ref().and_then(|seen| seen.last_used_at).filter(|_| certificate.is_none());
            status.emails = certificate.map(|certificate| certificate.emails()).unwrap_or_default();
            status.emails.truncate(MAX_EMAILS);
        }
        let account = record.as_ref().map(|record| &record.account).or(findings.account.as_ref());
        status.user_id = account.and_then(|account| account.user_id);
        status.username = account.and_then(|account| account.username.clone());
        status.fingerprint = record.as_ref().map(|r| &r.fingerprint).or(key.map(|key| &key.fingerprint)).cloned();
        (status.key_id, status.created_at) =
            record.map(|record| (record.key_id, record.created_at.map(whole_seconds))).unwrap_or_default();
        if let Some(generated) = &findings.generated {
            (status.public_key, status.renewal_time) = generated.clone();
        }
        status
    }

    /// A key that is in place stays `Ready` through a passing failure to check it.
    fn says_nothing_new(&self, problem: &Problem, progress: &Progress, findings: &Findings) -> bool {
        if !problem.reason.is_passing()
            || problem.stalled
            || self.meta.deleted.is_some()
            || self.resource.verdict().is_none()
        {
            return false;
        }
        if !self.resource.is_ready() {
            return self.class == Class::Sweep && problem.reason == Reason::RateLimited;
        }
        let is_intact = |record: &KeyRecord| {
            findings.is_about(record)
                && record.is_in_place()
                && record.spec_digest.is_some()
                && !progress.observed.is_gone(record)
        };
        progress.ledger.keys.iter().any(is_intact)
            && self.status.expires_at.is_none_or(|expiry| expiry > progress.started)
    }

    fn news(
        &self,
        status: &mut KeyStatus,
        problem: Option<&Problem>,
        findings: &Findings,
        now: Timestamp,
    ) -> Vec<Notice> {
        let old = &self.resource.status;
        let mut notices = Vec::new();
        let is_worth_telling =
            |problem: &&Problem| problem.reason != Reason::Progressing && is_news(&old.conditions, problem);
        notices.extend(problem.filter(is_worth_telling).map(Notice::of_problem));
        if let (Some(key), Some(account)) = (&findings.outcome.placed, &findings.account)
            && self.last_write.is_none()
            && old.key_id != status.key_id
        {
            let note = format!("Found {} on {}, and manage it from now on.", key.key.fingerprint, account.describe());
            notices.push(Notice::normal("KeyAdopted", note));
        }
        // A generated key is no cause for concern until its rotation is overdue.
        let will_rotate = status.renewal_time.is_some_and(|time| time > now || problem.is_none());
        let is_near = |expiry: &Timestamp| *expiry > now && *expiry <= after(now, EXPIRY_WARNING);
        if let Some(expiry) = status.expires_at.filter(is_near).filter(|_| status.key_id.is_some() && !will_rotate)
            && status.warned_of_expiry.replace(expiry) != Some(expiry)
        {
            notices
                .push(Notice::warning("ExpiringSoon", format!("The key expires at {expiry}. Extend or replace it.")));
        }
        notices
    }

    /// The connection's own status should not wait ten minutes to say that its token is refused.
    fn doubt_connection(&self, problem: &Problem) {
        let (store, name) = (self.context.store.lock(), self.resource.connection());
        if let (Reason::Unauthorized, Some((connection, memory))) = (problem.reason, store.connections.get(&name))
            && Condition::is_true(&connection.status.conditions, "Ready")
        {
            memory.probe.lock().doubted_at = Some(self.began);
            self.context.upkeep(&store, Item::Connection(name));
        }
    }

    fn schedule(&self, problem: Option<&Problem>, ended: &Outcome, now: Timestamp) -> End {
        let mut end = problem.map(|problem| self.retry(problem)).unwrap_or_else(|| {
            self.context.store.lock().remember(&self.resource, |entry| entry.failures = 0);
            // Timed from the list, so that all the resources of an account come due together and share the next.
            let due = self.listed_at.unwrap_or(self.began) + self.resource.declaration.interval + MARGIN;
            End { outcome: outcome(None), again: Some((due.saturating_duration_since(Instant::now()), Class::Sweep)) }
        });
        // The next pass would also repeat whatever has just failed.
        let wake_at = ended
            .wake_at
            .map(|time| if ended.problem.is_some() { time.max(after(now, PAUSE_AFTER_FAILURE)) } else { time });
        let expiry = self.status.expires_at;
        let moments = [expiry, expiry.map(|expiry| before(expiry, EXPIRY_WARNING)), self.status.renewal_time];
        let next = moments.into_iter().flatten().filter(|moment| *moment > now).chain(wake_at).min();
        if let Some(wait) = next.map(|moment| until(Timestamp::now(), moment).saturating_add(MARGIN))
            && end.again.is_some_and(|(planned, _)| wait < planned)
        {
            end.again = Some((wait, Class::Prompt));
        }
        end
    }

    /// Returns how many passes in a row had failed before this one.
    pub(super) fn count_failure(&self) -> u32 {
        let count = |failures: &mut u32| std::mem::replace(failures, failures.saturating_add(1));
        self.context.store.lock().remember(&self.resource, |entry| count(&mut entry.failures)).unwrap_or_default()
    }

    pub(super) fn retry(&self, problem: &Problem) -> End {
        let is_ready = Condition::is_true(&self.status.conditions, "Ready") && self.meta.deleted.is_none();
        let class =
            if problem.stalled || (is_ready && self.class == Class::Sweep) { Class::Sweep } else { Class::Prompt };
        let wait = retry::after(problem, self.count_failure(), self.resource.declaration.interval, class);
        End { outcome: outcome(Some(problem)), again: Some((wait, class)) }
    }
}
