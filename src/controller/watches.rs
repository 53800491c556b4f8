//! Keeps the store in step with the cluster.

use std::collections::HashSet;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use kube::api::{Api, DynamicObject, ListParams};
use kube::core::PartialObjectMeta;
use kube::runtime::watcher::{self, Event, watcher};
use serde::de::DeserializeOwned;
use tokio::{sync::oneshot, task::JoinSet};

use super::cluster::{Cluster, Resource, without_body};
use super::ingest::Via;
use super::{Config, Context, retry};
use crate::api::view::Name;
use crate::keys::{Kind, text::one_line};

/// Small, because a page is held whole, with every managed field and last-applied annotation.
const PAGE_SIZE: u32 = 100;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const PREFLIGHT_DEADLINE: Duration = Duration::from_secs(10);

fn watched(config: &Config) -> Vec<Resource> {
    use Resource::*;
    let mut resources = vec![Key(Kind::Ssh), Key(Kind::Gpg), Connection, Secret, ConfigMap];
    if config.namespace.is_none() {
        resources.extend([ClusterConnection, Namespace]);
    }
    resources
}

fn selector(config: &Config, resource: Resource) -> Option<String> {
    config.label_selector.clone().filter(|_| matches!(resource, Resource::Key(_)))
}

/// Says in one line, with the fix, why the watches could not work.
pub async fn preflight(client: &kube::Client, config: &Config) -> Result<(), String> {
    let cluster = Cluster::new(client.clone());
    for resource in watched(config) {
        let api: Api<PartialObjectMeta<DynamicObject>> =
            cluster.api(resource, config.namespace.as_deref().unwrap_or_default());
        let params = ListParams { limit: Some(1), label_selector: selector(config, resource), ..ListParams::default() };
        let (kind, reach) = (resource.kind(), "check that the cluster is up and that KUBECONFIG points to it");
        return Err(match tokio::time::timeout(PREFLIGHT_DEADLINE, api.list(&params)).await {
            Ok(Ok(_)) => continue,
            Ok(Err(kube::Error::Api(status))) => match status.code {
                404 => format!(
                    "the CRD for {kind} is not installed; run: gitlab-keys-operator crds | kubectl apply --server-side -f -"
                ),
                403 => format!("not allowed to list {kind} objects; install the RBAC in deploy/, or give --namespace"),
                400 => format!("{}; correct --label-selector", one_line(&status.message, 300)),
                code => format!("the cluster answered {code} ({}); {reach}", one_line(&status.message, 300)),
            },
            Ok(Err(error)) => format!("cannot reach the cluster ({}); {reach}", one_line(&error.to_string(), 300)),
            Err(_) => format!("cannot reach the cluster (no answer); {reach}"),
        });
    }
    Ok(())
}

/// Returns once every kind has been listed. The tasks end only by a panic.
pub(super) async fn start(context: &Arc<Context>) -> JoinSet<()> {
    let namespace = context.config.namespace.as_deref().unwrap_or_default();
    let mut tasks = JoinSet::new();
    let mut all_listed = Vec::new();
    for resource in watched(&context.config) {
        let (listed, has_listed) = oneshot::channel();
        let (cluster, context) = (&context.cluster, context.clone());
        if resource.is_ours() {
            tasks.spawn(watch(context, resource, cluster.api(resource, namespace), |object| object, listed));
        } else {
            tasks.spawn(watch(context, resource, cluster.api(resource, namespace), without_body, listed));
        }
        all_listed.push(has_listed);
    }
    if futures::future::try_join_all(all_listed).await.is_ok() {
        context.begin();
    }
    tasks
}

async fn watch<K>(
    context: Arc<Context>,
    resource: Resource,
    api: Api<K>,
    widen: fn(K) -> DynamicObject,
    listed: oneshot::Sender<()>,
) where
    K: kube::Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let label_selector = selector(&context.config, resource);
    let mut events =
        watcher(api, watcher::Config { label_selector, ..watcher::Config::default().page_size(PAGE_SIZE) }).boxed();
    let ingest = |object: K, via| {
        let object = widen(object);
        context.ingest(resource, &object.metadata, &object.data, via);
    };
    let (mut listed, mut unlisted, mut failures) = (Some(listed), HashSet::new(), 0);
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => {
                unlisted = known_names(&context, resource);
                continue;
            }
            Ok(Event::InitApply(object)) => {
                unlisted.remove(&Name::of(object.meta()));
                ingest(object, Via::List);
            }
            Ok(Event::InitDone) => {
                std::mem::take(&mut unlisted).iter().for_each(|name| context.evict(resource, name));
                listed.take().map(|listed| listed.send(()));
            }
            Ok(Event::Apply(object)) => ingest(object, Via::Watch),
            Ok(Event::Delete(object)) => context.evict(resource, &Name::of(object.meta())),
            Err(error) => {
                tracing::warn!(
                    kind = resource.kind(),
                    error = one_line(&error.to_string(), 300),
                    "the watch broke; resuming"
                );
                tokio::time::sleep(retry::backoff(Duration::from_millis(250), failures, LONGEST_PAUSE)).await;
                failures += 1;
                continue;
            }
        }
        failures = 0;
    }
}

fn known_names(context: &Context, resource: Resource) -> HashSet<Name> {
    let store = context.store.lock();
    match resource {
        Resource::Key(kind) => store.keys.keys().filter(|id| id.kind == kind).map(|id| id.name.clone()).collect(),
        Resource::Connection | Resource::ClusterConnection => {
            store.connections.keys().filter(|name| super::connection::resource_of(name) == resource).cloned().collect()
        }
        Resource::Secret => store.secrets.keys().cloned().collect(),
        Resource::ConfigMap => store.config_maps.keys().cloned().collect(),
        Resource::Namespace => store.namespaces.keys().cloned().collect(),
    }
}
