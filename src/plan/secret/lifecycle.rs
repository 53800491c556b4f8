//! The next step in the life of a generated key.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;

use super::ownership::staging_name;
use super::render::{STAGING_LAYOUT, blank, for_recreation, render};
use super::state::{KeyState, Retiring, StoredKey};
use super::step::{NewKeyCause, Purpose, Role};
use super::{KeyOrder, SecretProgress, SecretWrite, Secrets, Step};
use crate::api::declaration::Generation;
use crate::api::view::KeyResource;
use crate::api::{Account, KeyRecord, Ledger, Problem, Reason, RecordState, SecretTemplate};
use crate::plan::key::{Desired, Goal, Intent, Outcome, Provenance, check_repair_limit};

/// Only a fallback: a key that is finished wakes its resource.
const KEY_ORDER_POLL: Duration = Duration::from_secs(30);

pub struct Facts<'a> {
    pub resource: &'a KeyResource,
    pub account: &'a Account,
    pub ledger: &'a Ledger,
    pub progress: &'a SecretProgress<'a>,
    pub is_namespace_terminating: bool,
    /// When the reconcile began. Whether a key is due is judged by this, so the answer holds from step to step.
    pub started: Timestamp,
    pub now: Timestamp,
}

/// The next thing to do for a resource that generates its key. Every write names its [`Purpose`].
pub fn next_step(facts: &Facts) -> Step {
    let planner = Planner { facts, generation: facts.progress.generation, secrets: &facts.progress.secrets };
    planner.plan().map_or_else(|step| *step, Step::Done)
}

/// An error is a step that must be taken first, so `?` reads as "once this is done".
type Planned<T> = Result<T, Box<Step>>;

fn write<T>(purpose: Purpose, secret: Secret) -> Planned<T> {
    Err(Box::new(Step::Write(Box::new(SecretWrite { secret, purpose }))))
}

struct Planner<'a> {
    facts: &'a Facts<'a>,
    generation: &'a Generation,
    secrets: &'a Secrets,
}

impl Planner<'_> {
    fn plan(&self) -> Planned<Outcome> {
        self.finish_type_change()?;
        self.drop_spent_staging()?;
        self.drop_superseded_former()?;
        self.inherit_records()?;
        if let Some(next) = self.secrets.next() {
            return self.promote(next);
        }
        // One reconcile tries one new key at most.
        match &self.facts.progress.next {
            Some(outcome) if outcome.needs_new_pair => {
                let message = "The next key was removed from GitLab before it came into use; making another.";
                return Ok(Problem::new(Reason::Progressing, message).into());
            }
            Some(_) => return self.keep_current(),
            None => {}
        }
        let cause = match self.secrets.current() {
            None if self.facts.resource.status.public_key.is_some() => NewKeyCause::SecretLost,
            None => NewKeyCause::First,
            Some(current) if self.is_due(current) => NewKeyCause::Due,
            Some(_) => match self.keep_current()? {
                outcome if outcome.needs_new_pair => NewKeyCause::RemovedFromGitLab,
                outcome => return Ok(outcome),
            },
        };
        self.stage_new_key(cause)
    }

    fn is_due(&self, key: &StoredKey) -> bool {
        key.state.is_due(self.generation, self.facts.started)
            || key.state.has_unanswered(self.facts.resource.meta.requests.rotate.as_deref())
    }

    fn has_wrong_type(&self, secret: &Secret) -> bool {
        secret.type_.as_deref() != Some(self.generation.layout.secret_type)
    }

    /// After a crash between deleting the target and creating it again, the key in use is only in the staging Secret.
    fn finish_type_change(&self) -> Planned<()> {
        let Some(staged) = self.secrets.staged().filter(|_| self.secrets.current().is_none()) else { return Ok(()) };
        let was_reported = self.facts.resource.status.public_key.as_ref() == Some(&staged.pair.public.text);
        let is_placed = |record: &KeyRecord| {
            record.fingerprint == staged.fingerprint()
                && record.state == RecordState::Managed
                && record.key_id.is_some()
        };
        // A key that this reconcile has just added is published in the usual way.
        if self.facts.progress.next.is_none() && (was_reported || self.facts.ledger.keys.iter().any(is_placed)) {
            self.fill_target(staged, if was_reported { Purpose::Reformat } else { Purpose::Publish })?;
        }
        Ok(())
    }

    fn drop_spent_staging(&self) -> Planned<()> {
        let Some(staging) = &self.secrets.staging else { return Ok(()) };
        let is_changing_type = self.secrets.deleted_target.is_some()
            || self.secrets.target.as_ref().is_some_and(|target| self.has_wrong_type(&target.secret));
        let is_spent = match (self.secrets.next(), &staging.key) {
            (Some(next), _) => next.state.is_due(self.generation, self.facts.started),
            (None, Some(_)) => !is_changing_type,
            (None, None) => true,
        };
        if is_spent { write(Purpose::DropStaging, staging.secret.clone()) } else { Ok(()) }
    }

    /// This comes before any key is retired, so that a Secret under the earlier name never holds a dead key.
    fn drop_superseded_former(&self) -> Planned<()> {
        let Some(key) = self.secrets.target.as_ref().and_then(|target| target.key.as_ref()) else { return Ok(()) };
        let is_retiring =
            |old: &StoredKey| key.state.retiring.iter().any(|retiring| retiring.fingerprint == old.fingerprint());
        let superseded = self.secrets.former.iter().find(|former| former.key.as_ref().is_some_and(is_retiring));
        superseded.map_or(Ok(()), |former| write(Purpose::DeleteFormer, former.secret.clone()))
    }

    /// After a restore without status, only the Secret knows of keys that are still to be removed.
    fn inherit_records(&self) -> Planned<()> {
        let has_synced = self.facts.progress.current.is_some() || self.facts.progress.next.is_some();
        match self.secrets.current() {
            Some(current) if !has_synced && self.facts.ledger.keys.is_empty() => {
                self.record_for_removal(current, current.state.retiring.iter().map(|key| &*key.fingerprint))
            }
            _ => Ok(()),
        }
    }

    fn record_for_removal<'k>(&self, current: &StoredKey, fingerprints: impl Iterator<Item = &'k str>) -> Planned<()> {
        let (mut ledger, desired) = (self.facts.ledger.clone(), self.desired(current, Provenance::Issued));
        let missing = fingerprints.filter(|fingerprint| !self.is_on_record(fingerprint));
        ledger.keys.extend(missing.map(|key| KeyRecord { state: RecordState::Removing, ..desired.record(key) }));
        if ledger == *self.facts.ledger { Ok(()) } else { Err(Box::new(Step::Note(ledger))) }
    }

    fn is_on_record(&self, fingerprint: &str) -> bool {
        self.facts.ledger.keys.iter().any(|record| record.fingerprint == fingerprint)
    }

    fn desired(&self, key: &StoredKey, provenance: Provenance) -> Desired {
        let Facts { resource, account, .. } = *self.facts;
        let desired =
            Desired::new(&resource.id.name.name, &resource.declaration, key.pair.public.clone(), account.clone());
        // A GPG key carries its own expiry.
        let expires_at = key.state.expires_at.filter(|_| key.pair.public.certificate.is_none());
        Desired { provenance, expires_at, ..desired }
    }

    fn intent(&self, key: &StoredKey, provenance: Provenance) -> Intent {
        Intent::of(self.facts.resource, Goal::Place(Box::new(self.desired(key, provenance))))
    }

    /// Checks the current key in GitLab, retires earlier ones, and brings the Secret in line with the spec.
    fn keep_current(&self) -> Planned<Outcome> {
        let Some(current) = self.secrets.current() else { return Ok(Outcome::default()) };
        let Some(outcome) = self.facts.progress.current.clone() else {
            let mut overlaps = current.state.overlaps(self.generation);
            // The planner of keys goes by the start of the reconcile, which is before a switch that had no overlap.
            overlaps.retain(|overlap| overlap.until > self.facts.now);
            let successor = self.secrets.next().map(|next| next.fingerprint().into());
            let intent = Intent { overlaps, successor, ..self.intent(current, Provenance::Issued) };
            return Err(Box::new(Step::Sync(Role::Current, Box::new(intent))));
        };
        if !outcome.needs_new_pair {
            self.fill_target(current, Purpose::Reformat)?;
        }
        Ok(outcome)
    }

    fn stage_new_key(&self, cause: NewKeyCause) -> Planned<Outcome> {
        if cause == NewKeyCause::SecretLost
            && let Err(problem) = check_repair_limit(self.facts.ledger, "The Secret was lost", self.facts.started)
        {
            return Ok(problem.into());
        }
        if self.facts.is_namespace_terminating {
            return Ok(Problem::new(Reason::Progressing, "The namespace is being deleted.").into());
        }
        match (&self.facts.progress.order, &self.secrets.staging) {
            (KeyOrder::NotPlaced, _) => Err(Box::new(Step::MakeKey)),
            (KeyOrder::Pending, _) => self.wait_for_new_key(),
            // It is a copy of the current key, left from a change of type that was cut short.
            (KeyOrder::Made(_), Some(staging)) => write(Purpose::DropStaging, staging.secret.clone()),
            (KeyOrder::Made(new), None) => {
                let rotation_request = self.facts.resource.meta.requests.rotate.clone();
                let state = KeyState { rotation_request, ..KeyState::new(self.generation, new.expires_at) };
                let key = StoredKey { pair: new.pair.clone(), state };
                write(Purpose::Stage(cause), self.staging_secret(&key))
            }
        }
    }

    /// A working key of the kind that the spec asks for stays `Ready` while its successor is made.
    fn wait_for_new_key(&self) -> Planned<Outcome> {
        let outcome = self.keep_current()?;
        let fits = self.secrets.current().is_some_and(|current| current.state.fits(self.generation));
        let waiting = Problem::new(Reason::Progressing, "An RSA key is being made.").retrying_after(KEY_ORDER_POLL);
        Ok(if fits && outcome.placed.is_some() { outcome } else { waiting.into() })
    }

    fn staging_secret(&self, key: &StoredKey) -> Secret {
        let id = &self.facts.resource.id;
        render(id, blank(&staging_name(id)), key, STAGING_LAYOUT, &SecretTemplate::default())
    }

    /// Gets the staged key into GitLab, and then into the target.
    fn promote(&self, next: &StoredKey) -> Planned<Outcome> {
        let Some(outcome) = self.facts.progress.next.clone() else {
            if let Some(current) = self.secrets.current() {
                self.record_for_removal(current, [current.fingerprint()].into_iter())?;
            }
            return Err(Box::new(Step::Sync(Role::Next, Box::new(self.intent(next, Provenance::Staged)))));
        };
        if outcome.placed.is_some() {
            self.fill_target(&self.as_successor(next), Purpose::Publish)?;
        }
        if let Some(staging) = self.secrets.staging.as_ref().filter(|_| outcome.needs_new_pair) {
            return write(Purpose::DropRemovedKey, staging.secret.clone());
        }
        if outcome.problem.as_ref().is_some_and(|problem| !problem.stalled) {
            return Ok(outcome);
        }
        Ok(Outcome { requeue_at: self.keep_current()?.requeue_at, ..outcome })
    }

    /// `next` as the target will hold it, with the keys before it retiring.
    fn as_successor(&self, next: &StoredKey) -> StoredKey {
        let mut next = next.clone();
        next.state.rotation_request = self.facts.resource.meta.requests.rotate.clone();
        if let Some(previous) = self.secrets.current() {
            let earlier = previous.state.retiring.iter().filter(|key| self.is_on_record(&key.fingerprint)).cloned();
            let latest = Retiring { fingerprint: previous.fingerprint().into(), since: self.facts.now };
            next.state.retiring = earlier.chain([latest]).collect();
        }
        next
    }

    /// Makes the target hold `key` as the spec lays it out, and then deletes the former Secrets.
    fn fill_target(&self, key: &StoredKey, purpose: Purpose) -> Planned<()> {
        let target = self.secrets.target.as_ref().map(|target| &target.secret);
        if let Some(old) = target.filter(|target| self.has_wrong_type(target)) {
            // The key must be somewhere between the deletion and the creation.
            return match self.secrets.staged() {
                None => write(Purpose::StageForTypeChange, self.staging_secret(key)),
                Some(staged) if staged.pair.public == key.pair.public => {
                    write(Purpose::DeleteForTypeChange, old.clone())
                }
                // The staging Secret is taken, so the type changes when the next key is published.
                Some(_) => Ok(()),
            };
        }
        let deleted = || self.secrets.deleted_target.as_ref().map(|old| for_recreation(old.secret.clone()));
        let base = target.cloned().or_else(deleted).unwrap_or_else(|| blank(&self.generation.secret_name));
        let secret = render(&self.facts.resource.id, base, key, self.generation.layout, &self.generation.template);
        if Some(&secret) != target {
            return write(purpose, secret);
        }
        self.secrets.former.first().map_or(Ok(()), |former| write(Purpose::DeleteFormer, former.secret.clone()))
    }
}
