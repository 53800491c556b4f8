//! What one reconcile has done so far for a generated key, and what each finished step adds to that.

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;

use super::render::STAGING_LAYOUT;
use super::secrets::KeySecret;
use super::step::{Purpose, Role};
use super::{SecretWrite, Secrets};
use crate::api::Event;
use crate::api::declaration::Generation;
use crate::keys::{Kind, NewKey};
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
    kind: Kind,
    pub generation: &'a Generation,
    pub(super) secrets: Secrets,
    pub order: KeyOrder,
    /// How syncing each key with GitLab has ended.
    pub(super) current: Option<Outcome>,
    pub(super) next: Option<Outcome>,
}

impl<'a> SecretProgress<'a> {
    pub fn new(kind: Kind, generation: &'a Generation, secrets: Secrets) -> Self {
        Self { kind, generation, secrets, order: KeyOrder::NotPlaced, current: None, next: None }
    }

    pub fn after_sync(&mut self, role: Role, outcome: Outcome) {
        match role {
            Role::Current => self.current = Some(outcome),
            Role::Next => self.next = Some(outcome),
        }
    }

    /// `stored` is the Secret as the API server has it now, and absent after a deletion.
    pub fn after_write(&mut self, progress: &mut Progress, write: &SecretWrite, stored: Option<Secret>) {
        let (kind, secrets) = (self.kind, &mut self.secrets);
        let read = |layout| stored.map(|secret| KeySecret::read(kind, secret, layout));
        match write.purpose {
            Purpose::Stage(cause) => {
                (secrets.staging, self.order) = (read(STAGING_LAYOUT), KeyOrder::NotPlaced);
                if cause.is_repair() {
                    progress.ledger.note_repair(progress.started);
                }
            }
            Purpose::StageForTypeChange => secrets.staging = read(STAGING_LAYOUT),
            Purpose::DropStaging => secrets.staging = None,
            Purpose::DropRemovedKey => {
                secrets.staging = None;
                progress.ledger.note_repair(progress.started);
            }
            Purpose::DeleteForTypeChange => secrets.deleted_target = secrets.target.take(),
            Purpose::Reformat => (secrets.target, secrets.deleted_target) = (read(self.generation.layout), None),
            Purpose::Publish => {
                let reason = if secrets.current().is_some() { "KeyRotated" } else { "KeyGenerated" };
                (secrets.target, secrets.deleted_target, self.current) = (read(self.generation.layout), None, None);
                let fingerprint = secrets.current_fingerprint().unwrap_or_default();
                let note = format!("The Secret {} now holds {fingerprint}.", self.generation.secret_name);
                progress.events.push(Event::normal(reason, note));
            }
            Purpose::DeleteFormer | Purpose::Discard | Purpose::Disown | Purpose::Orphan => {
                secrets.former.retain(|former| former.secret.name_any() != write.secret.name_any());
            }
        }
    }

    pub fn describe(&self, findings: &mut Findings) {
        let current = self.secrets.current();
        // Without a Secret, the earlier values stay: they are how the next reconcile knows that one was lost.
        findings.generated = current.map(|key| Generated {
            public_key: Some(key.pair.public.text.clone()),
            renewal_time: key.state.renewal_time(self.generation),
        });
        findings.key = current.or(self.secrets.next()).map(|key| key.pair.public.clone());
    }
}
