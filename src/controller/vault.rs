//! The Secrets of a generated key. Only those marked as this resource's are ever changed.

use std::collections::BTreeMap;

use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::ResourceExt;
use kube::api::{DeleteParams, ObjectMeta, PostParams, Preconditions};
use secrecy::ExposeSecret;
use serde_json::Value;

use super::cluster::{Abort, Resource, write};
use super::ingest::Via;
use super::key_pass::Pass;
use crate::api::declaration::{Generation, Source};
use crate::api::names::{self, GENERATED_FOR_ANNOTATION, GENERATED_LABEL, KEY_STATE_ANNOTATION, ORPHANED_ANNOTATION};
use crate::api::view::KeyId;
use crate::api::{Problem, Reason, SecretLayout, SecretTemplate};
use crate::keys::KeyPair;
use crate::plan::rotation::{KeyState, Owned};

const STAGING_LAYOUT: SecretLayout = SecretLayout::opaque("key", None);

#[derive(Clone)]
pub struct StoredKey {
    pub pair: KeyPair,
    pub state: KeyState,
}

/// A resource's Secrets, as read past any cache.
pub struct Vault {
    /// Holds the next key until GitLab has it.
    staging: Option<Secret>,
    target: Option<Secret>,
    /// Left from an earlier `secretName`.
    former: Vec<Secret>,
    pub current: Option<StoredKey>,
    pub next: Option<StoredKey>,
}

fn staging_name(id: &KeyId) -> String {
    format!("gitlabkeys-next-{}", names::digest([id.as_owner()]))
}

fn is_ours(id: &KeyId, secret: &Secret) -> bool {
    secret.annotations().get(GENERATED_FOR_ANNOTATION) == Some(&id.as_owner())
}

fn state_of(secret: &Secret) -> KeyState {
    secret.annotations().get(KEY_STATE_ANNOTATION).and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
}

fn key_in(id: &KeyId, secret: &Secret, layout: SecretLayout) -> Option<StoredKey> {
    let state = state_of(secret);
    let entry = state.owned.entries.first().map_or(layout.private_entry, String::as_str);
    let pair = KeyPair::from_private(id.kind, str::from_utf8(&secret.data.as_ref()?.get(entry)?.0).ok()?).ok()?;
    Some(StoredKey { pair, state })
}

impl Vault {
    pub async fn open(pass: &Pass<'_>, generation: &Generation) -> Result<Self, Abort> {
        let id = &pass.resource.id;
        // In this order, a key that another operator is moving from one to the other is seen in at least one.
        let staging = read(pass, &staging_name(id)).await?;
        let target = read(pass, &generation.secret_name).await?;
        if let Some(foreign) = staging.iter().chain(&target).find(|secret| !is_ours(id, secret)) {
            let message = format!(
                "The Secret {} was not made for this resource, and is never overwritten. Delete it, or choose another secretName.",
                foreign.name_any()
            );
            return Err(Abort::Failed(Problem::new(Reason::SecretConflict, message)));
        }
        if target.as_ref().is_some_and(|target| target.metadata.deletion_timestamp.is_some()) {
            let message = format!("Waiting for the Secret {} to go; a finalizer holds it.", generation.secret_name);
            return Err(Abort::Failed(Problem::new(Reason::Progressing, message)));
        }
        let mut names = indexed_names(pass);
        names.retain(|name| *name != generation.secret_name && *name != staging_name(id));
        let former = read_owned(pass, names).await?;
        Ok(Self {
            current: target.iter().chain(&former).find_map(|secret| key_in(id, secret, generation.layout)),
            next: staging.as_ref().and_then(|secret| key_in(id, secret, STAGING_LAYOUT)),
            staging,
            target,
            former,
        })
    }

    pub fn has_staging(&self) -> bool {
        self.staging.is_some()
    }

    pub async fn stage(&mut self, pass: &mut Pass<'_>, key: StoredKey) -> Result<(), Abort> {
        pass.set_finalizer(true).await?;
        let id = &pass.resource.id;
        let secret = render(id, blank(&staging_name(id)), &key, STAGING_LAYOUT, &SecretTemplate::default());
        (self.staging, self.next) = (Some(store(pass, &secret).await?), Some(key));
        Ok(())
    }

    pub async fn unstage(&mut self, pass: &Pass<'_>) -> Result<(), Abort> {
        if let Some(staging) = self.staging.take() {
            delete(pass, &staging).await?;
        }
        self.next = None;
        Ok(())
    }

    /// Makes the Secret that the spec names hold `key` as the spec lays it out, and removes the former ones.
    pub async fn publish(&mut self, pass: &mut Pass<'_>, generation: &Generation, key: StoredKey) -> Result<(), Abort> {
        let is_staged = |vault: &Self| vault.next.as_ref().is_some_and(|next| next.pair.public == key.pair.public);
        let mut base = self.target.clone().unwrap_or_else(|| blank(&generation.secret_name));
        if let Some(old) = self.target.clone().filter(|old| old.type_.as_deref() != Some(generation.layout.secret_type))
        {
            // A type cannot change in place, and the key must be somewhere between the delete and the create.
            if self.staging.is_none() {
                self.stage(pass, key.clone()).await?;
            } else if !is_staged(self) {
                return Ok(());
            }
            delete(pass, &old).await?;
            self.target = None;
            let ObjectMeta { name, labels, annotations, .. } = old.metadata;
            base = Secret { metadata: ObjectMeta { name, labels, annotations, ..ObjectMeta::default() }, ..old };
        }
        let secret = render(&pass.resource.id, base, &key, generation.layout, &generation.template);
        if Some(&secret) != self.target.as_ref() {
            pass.set_finalizer(true).await?;
            self.target = Some(store(pass, &secret).await?);
        }
        let was_staged = is_staged(self);
        self.current = Some(key);
        for former in std::mem::take(&mut self.former) {
            delete(pass, &former).await?;
        }
        if was_staged {
            self.unstage(pass).await?;
        }
        Ok(())
    }
}

fn blank(name: &str) -> Secret {
    Secret { metadata: ObjectMeta { name: Some(name.into()), ..ObjectMeta::default() }, ..Secret::default() }
}

/// `secret` with our parts replaced, and everyone else's left alone.
fn render(id: &KeyId, mut secret: Secret, key: &StoredKey, layout: SecretLayout, template: &SecretTemplate) -> Secret {
    let old = state_of(&secret).owned;
    let mut labels: BTreeMap<String, String> =
        layout.label.map(|(key, value)| (key.into(), value.into())).into_iter().collect();
    labels.extend(template.labels.clone());
    let public = format!("{}\n", key.pair.public.text.trim_end());
    // The private entry comes first, which is how it is found again.
    let entries: Vec<(&str, &str)> = [(layout.private_entry, key.pair.private.expose_secret())]
        .into_iter()
        .chain(layout.public_entry.map(|entry| (entry, public.as_str())))
        .chain(template.string_data.iter().map(|(entry, text)| (entry.as_str(), text.as_str())))
        .collect();
    let owned = Owned {
        secret: secret.name_any(),
        labels: labels.keys().cloned().collect(),
        annotations: template.annotations.keys().cloned().collect(),
        entries: entries.iter().map(|(entry, _)| (*entry).into()).collect(),
    };
    let state = serde_json::to_string(&KeyState { owned, ..key.state.clone() }).unwrap_or_default();

    secret.labels_mut().retain(|label, _| !old.labels.contains(label));
    secret.labels_mut().extend(labels.into_iter().chain([(GENERATED_LABEL.into(), "true".into())]));
    let annotations = secret.annotations_mut();
    annotations.retain(|annotation, _| !old.annotations.contains(annotation) && annotation != ORPHANED_ANNOTATION);
    annotations.extend(template.annotations.clone());
    annotations.extend([(GENERATED_FOR_ANNOTATION.into(), id.as_owner()), (KEY_STATE_ANNOTATION.into(), state)]);
    let data = secret.data.get_or_insert_default();
    data.retain(|entry, _| !old.entries.contains(entry));
    data.extend(entries.into_iter().map(|(entry, text)| (entry.into(), ByteString(text.into()))));
    secret.type_ = Some(layout.secret_type.into());
    secret
}

/// Deletes the resource's Secrets. One that its `keyFrom` now reads becomes the user's instead.
pub async fn discard_all(pass: &Pass<'_>) -> Result<(), Abort> {
    for mut secret in all_owned(pass).await? {
        if matches!(&pass.resource.declaration.source, Source::Secret(entry) if entry.name == secret.name_any()) {
            secret.labels_mut().remove(GENERATED_LABEL);
            secret
                .annotations_mut()
                .retain(|name, _| ![GENERATED_FOR_ANNOTATION, KEY_STATE_ANNOTATION].contains(&name.as_str()));
            store(pass, &secret).await?;
        } else {
            delete(pass, &secret).await?;
        }
    }
    Ok(())
}

/// Marks the Secrets, so that a later namesake reuses one only by naming it, and otherwise leaves it alone.
pub async fn orphan_all(pass: &Pass<'_>) -> Result<(), Abort> {
    for mut secret in all_owned(pass).await? {
        secret.annotations_mut().insert(ORPHANED_ANNOTATION.into(), "true".into());
        store(pass, &secret).await?;
    }
    Ok(())
}

async fn all_owned(pass: &Pass<'_>) -> Result<Vec<Secret>, Abort> {
    let mut names = indexed_names(pass);
    // The watch may not have shown a Secret whose creation we never heard the answer to.
    if let Some(generation) = pass.resource.declaration.generation().filter(|g| names::is_object_name(&g.secret_name)) {
        names.extend([generation.secret_name.clone(), staging_name(&pass.resource.id)]);
    }
    names.sort();
    names.dedup();
    read_owned(pass, names).await
}

fn indexed_names(pass: &Pass<'_>) -> Vec<String> {
    pass.context.store.lock().secrets_by_owner.find(&pass.resource.id).map(|name| name.name.to_string()).collect()
}

async fn read_owned(pass: &Pass<'_>, names: Vec<String>) -> Result<Vec<Secret>, Abort> {
    let is_live = |secret: &Secret| {
        !secret.annotations().contains_key(ORPHANED_ANNOTATION)
            && secret.metadata.deletion_timestamp.is_none()
            && state_of(secret).owned.secret == secret.name_any()
    };
    let mut secrets = Vec::new();
    for name in names {
        secrets.extend(read(pass, &name).await?.filter(|secret| is_ours(&pass.resource.id, secret) && is_live(secret)));
    }
    Ok(secrets)
}

async fn read(pass: &Pass<'_>, name: &str) -> Result<Option<Secret>, Abort> {
    pass.context.cluster.secret(&pass.resource.id.name.beside(name)).await.map_err(Abort::Failed)
}

/// Creates the Secret, or replaces the very version that was read.
async fn store(pass: &Pass<'_>, secret: &Secret) -> Result<Secret, Abort> {
    let (api, name) = (pass.context.cluster.secrets(&pass.resource.id.name.namespace), secret.name_any());
    let params = PostParams { field_manager: Some(names::OPERATOR.into()), ..PostParams::default() };
    let attempt = format!("write the Secret {name}");
    let stored = match secret.metadata.resource_version {
        Some(_) => write(&attempt, api.replace(&name, &params, secret)).await?,
        None => write(&attempt, api.create(&params, secret)).await?,
    };
    pass.context.ingest(Resource::Secret, &stored.metadata, &Value::Null, Via::Reply);
    Ok(stored)
}

async fn delete(pass: &Pass<'_>, secret: &Secret) -> Result<(), Abort> {
    let (api, name) = (pass.context.cluster.secrets(&pass.resource.id.name.namespace), secret.name_any());
    let preconditions = Preconditions { uid: secret.uid(), resource_version: secret.resource_version() };
    let params = DeleteParams::default().preconditions(preconditions);
    write(&format!("delete the Secret {name}"), api.delete(&name, &params)).await.map(drop)
}
