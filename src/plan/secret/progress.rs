//! What one reconcile has done so far for a generated key, and what each finished step adds to that.

use std::sync::Arc;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use super::render::{STAGING_LAYOUT, keeps_our_parts, mangled};
use super::state::KeySecret;
use super::step::{Purpose, Role};
use super::{SecretWrite, Secrets, companions, revocation};
use crate::api::declaration::Generation;
use crate::api::view::{Fingerprints, HostKeys, KeyResource};
use crate::api::{Event, Problem};
use crate::keys::text::one_line;
use crate::keys::{NewKey, PublicKey, UserId};
use crate::plan::clock::Skew;
use crate::plan::key::{Outcome, Progress};
use crate::plan::status::{Findings, Generated};

#[derive(Clone, Debug, Default)]
pub enum KeyOrder {
    #[default]
    NotPlaced,
    /// The key takes seconds to make, and a later reconcile will collect it.
    Pending,
    Made(Box<NewKey>),
}

pub struct SecretProgress<'a> {
    pub(super) resource: &'a KeyResource,
    pub generation: &'a Generation,
    pub(super) secrets: Secrets,
    was_offered: bool,
    pub host_keys: HostKeys,
    /// The deny list of the connection that the spec names.
    pub denied: Fingerprints,
    /// The other resources that have a key staged for the same Secret.
    pub rivals: Vec<Arc<KeyResource>>,
    /// The account's name and address, as far as the token can read them.
    pub profile: UserId,
    pub skew: Skew,
    pub order: KeyOrder,
    /// The answer to [`super::Step::Read`].
    pub is_on_account: Option<bool>,
    /// The key that a new one has just succeeded in the Secret, until the controller takes it.
    pub replaced_key: Option<PublicKey>,
    /// How syncing each key with GitLab has ended.
    pub(super) current: Option<Outcome>,
    pub(super) next: Option<Outcome>,
    pub(super) revoked: Option<Outcome>,
    pub(super) staging: StagingWrites,
    pub(super) target: TargetWrites,
    /// The names of the Secrets that we have tried to mark with their namespace.
    pub(super) marked: Vec<String>,
}

#[derive(Default)]
pub(super) struct StagingWrites {
    pub refusals: Vec<Problem>,
    /// Whether each dry run passed.
    pub dry_runs: Vec<bool>,
    pub keys_staged: usize,
}

#[derive(Default)]
pub(super) struct TargetWrites {
    /// What Kubernetes last said to a write or a dry run.
    pub verdict: Option<Result<(), Problem>>,
    /// A webhook may change what we store, so a difference is no reason to write twice.
    pub is_written: bool,
}

impl<'a> SecretProgress<'a> {
    pub fn new(resource: &'a KeyResource, generation: &'a Generation, secrets: Secrets) -> Self {
        Self {
            resource,
            generation,
            was_offered: secrets.is_offered(),
            secrets,
            host_keys: HostKeys::default(),
            denied: Fingerprints::default(),
            rivals: Vec::new(),
            profile: UserId::default(),
            skew: Skew::default(),
            order: KeyOrder::default(),
            is_on_account: None,
            replaced_key: None,
            current: None,
            next: None,
            revoked: None,
            staging: StagingWrites::default(),
            target: TargetWrites::default(),
            marked: Vec::new(),
        }
    }

    pub fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    pub fn after_sync(&mut self, role: Role, outcome: Outcome) {
        match role {
            Role::Current => self.current = Some(outcome),
            Role::Next => self.next = Some(outcome),
            Role::Revoked => self.revoked = Some(outcome),
        }
    }

    /// `stored` is the Secret as the API server has it now, and absent after a deletion.
    pub fn after_write(&mut self, progress: &mut Progress, write: &SecretWrite, stored: Option<Secret>) {
        if let Some(stored) = &stored
            && stored.type_ != write.secret.type_
            && let Some(other) = &stored.type_
        {
            let note = format!(
                "Something in the cluster has given the Secret {} the type {other}, which it keeps.",
                write.secret.name_any()
            );
            progress.events.push(Event::warning("SecretTypeChanged", one_line(&note, 600)));
        }
        let name = write.secret.name_any();
        let layout = &self.generation.layout;
        let read = |layout| stored.map(|secret| KeySecret::read(self.resource.id.kind.format(), secret, layout));
        let secrets = &mut self.secrets;
        match write.purpose {
            Purpose::Stage(_) => {
                secrets.staging = read(STAGING_LAYOUT);
                self.order = KeyOrder::NotPlaced;
                self.staging.keys_staged += 1;
                self.target.is_written = false;
            }
            Purpose::StageForTypeChange => secrets.staging = read(STAGING_LAYOUT),
            Purpose::DropStaging => {
                // We have given this key up ourselves, so its record is no sign of interference.
                let dropped = secrets.next().map(|next| next.fingerprint());
                for record in progress.ledger.keys.iter_mut().filter(|record| Some(&*record.fingerprint) == dropped) {
                    record.begin_removal();
                }
                secrets.staging = None;
            }
            Purpose::DropRemovedKey => secrets.staging = None,
            Purpose::DeleteForTypeChange => secrets.deleted_target = secrets.target.take(),
            Purpose::PutBack => {
                secrets.set_target(read(layout));
                // Our own writes wake the resource, so only this count keeps it from trying again at once.
                progress.ledger.note_repair(progress.started);
            }
            Purpose::MarkNamespace => {
                if name == self.generation.secret_name {
                    secrets.target = read(layout);
                    secrets.is_unproven = false;
                } else {
                    secrets.staging = read(STAGING_LAYOUT);
                }
                self.marked.push(name);
            }
            Purpose::Reformat => {
                secrets.set_target(read(layout));
                self.target.is_written = true;
            }
            Purpose::Publish => {
                self.replaced_key = secrets.current().map(|key| key.pair.public.clone());
                let reason = if self.replaced_key.is_some() { "KeyRotated" } else { "KeyGenerated" };
                secrets.set_target(read(layout));
                self.target.is_written = true;
                self.current = None;
                if secrets.next().is_none()
                    && let Some(key) = secrets.in_target()
                {
                    let note = format!("The Secret {name} now holds {}.", key.fingerprint());
                    progress.events.push(Event::normal(reason, note));
                }
            }
            Purpose::DeleteFormer | Purpose::Discard | Purpose::Disown | Purpose::Orphan => {
                secrets.former.retain(|former| former.secret.name_any() != name);
            }
        }
    }

    /// Fails unless the planner has a way to go on without the write.
    pub fn after_failed_write(&mut self, write: &SecretWrite, problem: Problem) -> Result<(), Problem> {
        match write.purpose {
            // The key works without the mark, and the next reconcile tries again.
            Purpose::MarkNamespace => self.marked.push(write.secret.name_any()),
            Purpose::Stage(_) | Purpose::StageForTypeChange if problem.stalled => self.staging.refusals.push(problem),
            Purpose::Publish | Purpose::Reformat if problem.stalled => self.target.verdict = Some(Err(problem)),
            _ => return Err(problem),
        }
        Ok(())
    }

    /// Fails if Kubernetes has given no verdict.
    /// `reply` has the Secret as it would be stored, unless a Secret of that name is in the way.
    pub fn after_dry_run(
        &mut self,
        write: &SecretWrite,
        reply: Result<Option<Secret>, Problem>,
    ) -> Result<(), Problem> {
        let verdict = match reply {
            Ok(Some(stored)) if !keeps_our_parts(&write.secret, &stored) => Err(mangled(&write.secret.name_any())),
            Ok(_) => Ok(()),
            Err(problem) if problem.stalled => Err(problem),
            Err(problem) => return Err(problem),
        };
        match write.purpose {
            Purpose::Stage(_) | Purpose::StageForTypeChange => self.staging.dry_runs.push(verdict.is_ok()),
            _ => self.target.verdict = Some(verdict),
        }
        Ok(())
    }

    pub(super) fn is_due(&self, now: Timestamp) -> bool {
        let request = self.resource.meta.requests.rotate.as_deref();
        self.secrets
            .current()
            .is_some_and(|key| key.is_due(self.generation, now, self.skew) || key.state.has_unanswered(request))
    }

    /// Adds what the Secrets show to the findings for status, and publishes the warning of a takeover.
    pub fn describe(&self, findings: &mut Findings, progress: &mut Progress) {
        if self.secrets.is_unproven && self.is_on_account != Some(true) {
            return;
        }
        if let Some(key) = self.secrets.in_target()
            && let Some(note) = &key.state.not_removed
        {
            let is_new = self.was_offered || self.resource.status.public_key.as_ref() != Some(&key.pair.public.text);
            if is_new {
                progress.events.push(Event::warning("PreviousKeyNotRemoved", one_line(note, 1000)));
            }
        }
        let current = if self.secrets.offered_key().is_some() { None } else { self.secrets.current() };
        // Without a Secret, the earlier values stay: they are how the next reconcile knows that one was lost.
        findings.generated = current.map(|key| Generated {
            public_key: Some(key.pair.public.text.clone()),
            renewal_time: key.state.renewal_time(self.generation),
        });
        findings.key = current.or(self.secrets.next()).map(|key| key.pair.public.clone());
        if let (Some(key), Some(target)) = (&mut findings.key, &self.secrets.target) {
            let stored = self.generation.layout.companion.and_then(|entry| target.secret.data.as_ref()?.get(entry));
            key.cautions.extend(companions::caution(self.generation, &self.host_keys, stored.map(|bytes| &*bytes.0)));
        }
        if self.generation.duration.is_some() {
            findings.clock_warning = self.skew.in_words().map(|skew| clock_warning(&skew));
        }
        findings.is_secret_missing = self.secrets.in_target().is_none();
        findings.is_rotation_due = current.is_some() && self.is_due(progress.started);
        findings.is_revoked = current.is_some_and(|key| revocation::condemns(&progress.ledger, key));
    }
}

fn clock_warning(skew: &str) -> String {
    format!("The operator's clock is {skew}, so scheduled rotations are put off. Correct the clock that is wrong.")
}
