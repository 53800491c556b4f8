//! Generated keys. The next key is stored, added to GitLab, and only then put into the Secret,
//! so the key in the Secret always works and every step can be taken up again after a crash.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use jiff::Timestamp;

use super::apply::Progress;
use super::cluster::Abort;
use super::events::Notice;
use super::key_pass::Pass;
use super::queue::Class;
use super::report::Findings;
use super::vault::{StoredKey, Vault};
use crate::api::declaration::Generation;
use crate::api::{Account, KeyRecord, Problem, Reason, RecordState};
use crate::keys::{KeyError, NewKey, Recipe};
use crate::plan::rotation::{KeyState, Retiring};
use crate::plan::{Desired, Goal, Outcome, Provenance, Wish, check_repair_limit};

/// Only a fallback: a finished job wakes its resource.
const JOB_POLL: Duration = Duration::from_secs(30);

type Made = Result<NewKey, KeyError>;

/// A slow key being made outside any pass.
pub struct KeyJob {
    order: (Recipe, Option<Duration>),
    made: OnceLock<Made>,
}

struct Rotation<'p, 'a> {
    pass: &'p mut Pass<'a>,
    progress: &'p mut Progress,
    generation: &'p Generation,
    account: &'p Account,
    vault: Vault,
}

pub async fn place(
    pass: &mut Pass<'_>,
    progress: &mut Progress,
    findings: &mut Findings,
    account: &Account,
) -> Result<Outcome, Abort> {
    let resource = pass.resource.clone();
    let Some(generation) = resource.declaration.generation() else {
        return Ok(Problem::new(Reason::InvalidSpec, "The spec declares no key.").into());
    };
    let vault = Vault::open(pass, generation).await?;
    let mut rotation = Rotation { pass, progress, generation, account, vault };
    let outcome = rotation.run().await;
    let current = rotation.vault.current;
    // Without a Secret, the earlier values stay: they are how the next pass knows that one was lost.
    findings.generated =
        current.as_ref().map(|key| (Some(key.pair.public.text.clone()), key.state.renewal_time(generation)));
    findings.key = current.or(rotation.vault.next).map(|key| key.pair.public);
    outcome
}

impl Rotation<'_, '_> {
    async fn run(&mut self) -> Result<Outcome, Abort> {
        self.drop_useless_next().await?;
        self.inherit_records();
        let (now, request) = (self.progress.started, self.pass.meta.requests.rotate.as_deref());
        let is_due = |key: &StoredKey| key.state.is_due(self.generation, now) || key.state.has_unanswered(request);
        if self.vault.next.is_some() || self.vault.current.as_ref().is_none_or(is_due) {
            let is_lost =
                self.vault.current.is_none() && self.vault.next.is_none() && self.pass.status.public_key.is_some();
            if is_lost && let Err(problem) = check_repair_limit(&self.progress.ledger, "The Secret was lost", now) {
                return Ok(problem.into());
            }
            return self.rotate(is_lost).await;
        }
        let outcome = self.keep_current().await?;
        if outcome.needs_new_pair { self.rotate(true).await } else { Ok(outcome) }
    }

    /// The staged key is of no use if it is already in the Secret, or would be rotated at once.
    async fn drop_useless_next(&mut self) -> Result<(), Abort> {
        let is_useful = |next: &StoredKey| {
            self.vault.current.as_ref().is_none_or(|current| current.pair.public != next.pair.public)
                && !next.state.is_due(self.generation, self.progress.started)
        };
        if self.vault.has_staging() && !self.vault.next.as_ref().is_some_and(is_useful) {
            self.vault.unstage(self.pass).await?;
        }
        Ok(())
    }

    /// After a restore without status, only the Secret knows of keys that are still to be removed.
    fn inherit_records(&mut self) {
        if let Some(current) = self.vault.current.as_ref().filter(|_| self.progress.ledger.keys.is_empty()) {
            let earlier = current.state.retiring.iter().map(|key| self.inherited(current, &key.fingerprint));
            self.progress.ledger.keys = earlier.collect();
        }
    }

    fn inherited(&self, current: &StoredKey, fingerprint: &str) -> KeyRecord {
        KeyRecord { state: RecordState::Removing, ..self.desired(current, Provenance::Issued).record(fingerprint) }
    }

    fn desired(&self, key: &StoredKey, provenance: Provenance) -> Desired {
        let resource = &self.pass.resource;
        let desired =
            Desired::new(&resource.id.name.name, &resource.declaration, key.pair.public.clone(), self.account.clone());
        Desired {
            provenance,
            expires_at: key.state.expires_at.filter(|_| key.pair.public.certificate.is_none()),
            ..desired
        }
    }

    /// Checks the key in the Secret, retires earlier ones, and brings the Secret's layout in line.
    async fn keep_current(&mut self) -> Result<Outcome, Abort> {
        let Some(current) = self.vault.current.clone() else {
            return Ok(Outcome::default());
        };
        let mut retain = current.state.overlaps(self.generation);
        // The planner's clock stands at the start of the pass, before a switch that may have had no overlap.
        retain.retain(|(_, end)| *end > Timestamp::now());
        retain.extend(self.vault.next.as_ref().map(|next| (next.pair.public.fingerprint.clone(), Timestamp::MAX)));
        let wish = Wish { retain, ..self.pass.wish(Goal::Place(Box::new(self.desired(&current, Provenance::Issued)))) };
        let outcome = Box::pin(self.progress.pursue(self.pass, &wish)).await?;
        if !outcome.needs_new_pair {
            Box::pin(self.vault.publish(self.pass, self.generation, current)).await?;
        }
        Ok(outcome)
    }

    async fn rotate(&mut self, is_repair: bool) -> Result<Outcome, Abort> {
        if self.pass.context.store.lock().is_terminating(&self.pass.resource.id.name.namespace) {
            return Ok(Problem::new(Reason::Progressing, "The namespace is being deleted.").into());
        }
        let next = match self.vault.next.clone() {
            Some(next) => next,
            None => {
                let Some(next) = self.make_key()? else {
                    return self.wait_for_key().await;
                };
                Box::pin(self.vault.stage(self.pass, next.clone())).await?;
                if is_repair {
                    self.progress.ledger.note_repair(self.progress.started);
                }
                next
            }
        };
        if let Some(current) = &self.vault.current
            && !self.progress.ledger.keys.iter().any(|record| record.fingerprint == current.pair.public.fingerprint)
        {
            let record = self.inherited(current, &current.pair.public.fingerprint);
            self.progress.ledger.keys.push(record);
        }
        let wish = self.pass.wish(Goal::Place(Box::new(self.desired(&next, Provenance::Staged))));
        let outcome = Box::pin(self.progress.pursue(self.pass, &wish)).await?;
        if outcome.placed.is_some() {
            self.switch(next).await?;
            return self.keep_current().await;
        }
        if outcome.needs_new_pair {
            self.progress.ledger.note_repair(self.progress.started);
            self.vault.unstage(self.pass).await?;
            let message = "The next key was removed from GitLab before it came into use; making another.";
            return Ok(Problem::new(Reason::Progressing, message).into());
        }
        if outcome.problem.as_ref().is_some_and(|problem| !problem.stalled) {
            return Ok(outcome);
        }
        // That the key in the Secret is fine does not lift a refusal of the next.
        let refused = self.progress.ledger.refused_change.clone();
        let wake_at = self.keep_current().await?.wake_at;
        self.progress.ledger.refused_change = self.progress.ledger.refused_change.take().or(refused);
        Ok(Outcome { wake_at, ..outcome })
    }

    async fn switch(&mut self, mut next: StoredKey) -> Result<(), Abort> {
        next.state.rotation_request = self.pass.meta.requests.rotate.clone();
        let previous = self.vault.current.clone();
        if let Some(StoredKey { pair, state }) = &previous {
            let is_on_record =
                |key: &&Retiring| self.progress.ledger.keys.iter().any(|r| r.fingerprint == key.fingerprint);
            next.state.retiring = state.retiring.iter().filter(is_on_record).cloned().collect();
            next.state
                .retiring
                .push(Retiring { fingerprint: pair.public.fingerprint.clone(), since: Timestamp::now() });
        }
        let note = format!("The Secret {} now holds {}.", self.generation.secret_name, next.pair.public.fingerprint);
        Box::pin(self.vault.publish(self.pass, self.generation, next)).await?;
        self.pass.notices.push(Notice::normal(if previous.is_some() { "KeyRotated" } else { "KeyGenerated" }, note));
        Ok(())
    }

    /// A working key of the kind that the spec asks for stays `Ready` while its successor is made.
    async fn wait_for_key(&mut self) -> Result<Outcome, Abort> {
        let outcome = self.keep_current().await?;
        let fits = self.vault.current.as_ref().is_some_and(|current| current.state.fits(self.generation));
        let waiting = Problem::new(Reason::Progressing, "An RSA key is being made.").retrying_after(JOB_POLL);
        Ok(if fits && outcome.placed.is_some() { outcome } else { waiting.into() })
    }

    /// `None` while a job is still making it.
    fn make_key(&self) -> Result<Option<StoredKey>, Abort> {
        let Generation { recipe, duration, .. } = self.generation;
        let made = if recipe.is_slow() { self.collect_job() } else { Some(recipe.make(*duration)) };
        let made =
            made.transpose().map_err(|error| Abort::Failed(Problem::new(Reason::InvalidSpec, format!("{error}."))))?;
        Ok(made
            .map(|NewKey { pair, expires_at }| StoredKey { pair, state: KeyState::new(self.generation, expires_at) }))
    }

    fn collect_job(&self) -> Option<Made> {
        let (context, resource) = (self.pass.context.clone(), self.pass.resource.clone());
        let order = (self.generation.recipe.clone(), self.generation.duration);
        let mut store = self.pass.context.store.lock();
        let entry = store.keys.get_mut(&resource.id)?;
        if let Some(job) = entry.key_job.as_ref().filter(|job| job.order == order) {
            let made = job.made.get()?.clone();
            entry.key_job = None;
            return Some(made);
        }
        let job = Arc::downgrade(entry.key_job.insert(Arc::new(KeyJob { order, made: OnceLock::new() })));
        tokio::spawn(async move {
            let _turn = context.key_maker.lock().await;
            // The resource may have been edited or deleted while the job waited.
            let Some(job) = job.upgrade() else { return };
            _ = tokio::task::spawn_blocking(move || _ = job.made.set(job.order.0.make(job.order.1))).await;
            context.wake(&context.store.lock(), &resource, Class::Prompt);
        });
        None
    }
}
