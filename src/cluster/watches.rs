//! Keeps the cache in step with the cluster.

use std::collections::HashSet;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use kube::api::{Api, ListParams};
use kube::core::PartialObjectMeta;
use kube::runtime::watcher::{self, Event, watcher};
use serde::de::DeserializeOwned;
use tokio::{sync::oneshot, task::JoinSet, time::timeout};

use super::cache::Delivery;
use super::object::{Object, without_body};
use super::requests::PAGE_SIZE;
use super::{Cluster, ObjectKind, Requests};
use crate::api::time::backoff;
use crate::api::view::Name;
use crate::keys::{Kind, text::one_line};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const MISSING_KIND_PAUSE: Duration = Duration::from_secs(10);
const PREFLIGHT_DEADLINE: Duration = Duration::from_secs(10);
const PREFLIGHT_ATTEMPTS: usize = 3;
const PAGE_DEADLINE: Duration = Duration::from_secs(20);
/// The server ends each watch after this long, and kube gives up on a silent one five seconds later.
const WATCH_SECONDS: u32 = 40;

/// Which objects an operator sees.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    pub namespace: Option<String>,
    /// Applies to key resources and policies only.
    pub label_selector: Option<String>,
}

impl Scope {
    pub fn kinds(&self) -> Vec<ObjectKind> {
        use ObjectKind::*;
        let mut kinds = vec![Key(Kind::Ssh), Key(Kind::Gpg), Connection, Policy, Secret, ConfigMap];
        if self.namespace.is_none() {
            kinds.extend([ClusterConnection, Namespace]);
        }
        kinds
    }

    fn selector(&self, kind: ObjectKind) -> Option<String> {
        self.label_selector.clone().filter(|_| matches!(kind, ObjectKind::Key(_) | ObjectKind::Policy))
    }
}

/// Says in one line, with the fix, why the watches could not work.
pub async fn preflight(requests: &Requests, scope: &Scope) -> Result<(), String> {
    for kind in scope.kinds().into_iter().filter(|kind| *kind != ObjectKind::Policy) {
        let api: Api<PartialObjectMeta<Object>> = requests.api(kind, scope.namespace.as_deref().unwrap_or_default());
        let params = ListParams { limit: Some(1), label_selector: scope.selector(kind), ..ListParams::default() };
        let (kind, reach) = (kind.name(), "check that the cluster is up and that KUBECONFIG points to it");
        let mut reply = timeout(PREFLIGHT_DEADLINE, api.list(&params)).await;
        for _ in 1..PREFLIGHT_ATTEMPTS {
            if reply.is_err() {
                reply = timeout(PREFLIGHT_DEADLINE, api.list(&params)).await;
            }
        }
        return Err(match reply {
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

/// Returns once each of `kinds` has been listed. The tasks end only by a panic.
pub async fn start_watches(cluster: &Arc<Cluster>, scope: &Scope, kinds: Vec<ObjectKind>) -> JoinSet<()> {
    let (requests, namespace) = (&cluster.requests, scope.namespace.as_deref().unwrap_or_default());
    let mut tasks = JoinSet::new();
    let mut all_listed = Vec::new();
    for kind in kinds {
        let (listed, has_listed) = oneshot::channel();
        let watch =
            Watch { cluster: cluster.clone(), kind, label_selector: scope.selector(kind), listed: Some(listed) };
        if kind.is_ours() {
            tasks.spawn(watch.run(requests.api(kind, namespace), |object| object));
        } else {
            tasks.spawn(watch.run(requests.api(kind, namespace), without_body));
        }
        all_listed.push(has_listed);
    }
    if futures::future::try_join_all(all_listed).await.is_ok() {
        cluster.update_cache(|cache| Some(cache.mark_complete()));
    }
    tasks
}

struct Watch {
    cluster: Arc<Cluster>,
    kind: ObjectKind,
    label_selector: Option<String>,
    /// Told when the first list is complete.
    listed: Option<oneshot::Sender<()>>,
}

impl Watch {
    async fn run<K>(mut self, api: Api<K>, widen: fn(K) -> Object)
    where
        K: kube::Resource + Clone + DeserializeOwned + Debug + Send + 'static,
    {
        let config = watcher::Config { label_selector: self.label_selector.clone(), ..watcher::Config::default() };
        let start = || watcher(api.clone(), config.clone().page_size(PAGE_SIZE).timeout(WATCH_SECONDS)).boxed();
        // While a list is being read, the names that it has not shown yet.
        let (mut events, mut unlisted, mut failures) = (start(), None::<HashSet<Name>>, 0);
        let mut position: Option<u64> = None;
        loop {
            // kube puts no deadline on a list, so one that is never answered would stop all work.
            let deadline = if unlisted.is_some() { PAGE_DEADLINE } else { Duration::MAX };
            let event = match timeout(deadline, events.next()).await {
                // An installation that has only had its image upgraded lacks this CRD and role, and its keys go on.
                Ok(Some(Err(watcher::Error::InitialListFailed(kube::Error::Api(status)))))
                    if self.kind == ObjectKind::Policy && matches!(status.code, 403 | 404) =>
                {
                    if let Some(listed) = self.listed.take() {
                        tracing::warn!(
                            "policies cannot be listed, so none is enforced until the new CRDs and RBAC are applied"
                        );
                        _ = listed.send(());
                    }
                    tokio::time::sleep(MISSING_KIND_PAUSE).await;
                    continue;
                }
                Ok(Some(event)) => event.map_err(|error| one_line(&error.to_string(), 300)),
                Ok(None) | Err(_) => {
                    events = start();
                    Err(format!("a list was not answered within {} s", PAGE_DEADLINE.as_secs()))
                }
            };
            match &event {
                Ok(Event::Init) => position = None,
                Ok(Event::InitApply(object) | Event::Apply(object) | Event::Delete(object)) => {
                    position = position.max(object.meta().resource_version.as_ref().and_then(|text| text.parse().ok()));
                }
                Ok(Event::InitDone) | Err(_) => {}
            }
            match event {
                Ok(Event::Init) => unlisted = Some(self.cluster.cache().names(self.kind)),
                Ok(Event::InitApply(object)) => {
                    unlisted.as_mut().map(|names| names.remove(&Name::of(object.meta())));
                    self.insert(&widen(object), Delivery::List);
                }
                Ok(Event::InitDone) => {
                    unlisted.take().into_iter().flatten().for_each(|name| self.remove(name));
                    self.listed.take().map(|listed| listed.send(()));
                }
                Ok(Event::Apply(object)) => self.insert(&widen(object), Delivery::Watch),
                Ok(Event::Delete(object)) => self.remove(Name::of(object.meta())),
                Err(error) => {
                    tracing::warn!(kind = self.kind.name(), error, "the watch broke; resuming");
                    tokio::time::sleep(backoff(FIRST_PAUSE, LONGEST_PAUSE, failures, fastrand::f64())).await;
                    failures = failures.saturating_add(1);
                    continue;
                }
            }
            if let ObjectKind::Key(kind) = self.kind {
                self.cluster.cache().set_watch_position(kind, position.filter(|_| unlisted.is_none()));
            }
            if unlisted.is_none() {
                failures = 0;
            }
        }
    }

    fn insert(&self, object: &Object, delivery: Delivery) {
        self.cluster.update_cache(|cache| cache.insert(self.kind, &object.metadata, &object.data, delivery));
    }

    fn remove(&self, name: Name) {
        self.cluster.update_cache(|cache| cache.remove(self.kind, name));
    }
}
