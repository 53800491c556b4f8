//! Requests to Kubernetes, each with a deadline. Every write to an existing object names the version it expects.

use std::time::Duration;

use k8s_openapi::api::core::v1::{ConfigMap, Namespace, Secret};
use kube::api::{Api, ApiResource, DynamicObject, Patch, PatchParams};
use kube::core::PartialObjectMeta;
use serde::Serialize;
use serde_json::json;

use super::Context;
use super::ingest::Via;
use crate::api::names::OPERATOR;
use crate::api::view::{Meta, Name};
use crate::api::{ClusterGitLabConnection, GitLabConnection, Problem, Reason, UserGPGKey, UserSSHKey};
use crate::keys::{Kind, text::one_line};

const DEADLINE: Duration = Duration::from_secs(15);

/// The kinds of object that the operator watches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Key(Kind),
    Connection,
    ClusterConnection,
    Secret,
    ConfigMap,
    Namespace,
}

impl Resource {
    pub fn kind(self) -> &'static str {
        match self {
            Self::Key(kind) => kind.resource(),
            Self::Connection => "GitLabConnection",
            Self::ClusterConnection => "ClusterGitLabConnection",
            Self::Secret => "Secret",
            Self::ConfigMap => "ConfigMap",
            Self::Namespace => "Namespace",
        }
    }

    /// Of the others, only the metadata is watched.
    pub fn is_ours(self) -> bool {
        matches!(self, Self::Key(_) | Self::Connection | Self::ClusterConnection)
    }

    pub fn describe(self) -> ApiResource {
        match self {
            Self::Key(Kind::Ssh) => ApiResource::erase::<UserSSHKey>(&()),
            Self::Key(Kind::Gpg) => ApiResource::erase::<UserGPGKey>(&()),
            Self::Connection => ApiResource::erase::<GitLabConnection>(&()),
            Self::ClusterConnection => ApiResource::erase::<ClusterGitLabConnection>(&()),
            Self::Secret => ApiResource::erase::<Secret>(&()),
            Self::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Self::Namespace => ApiResource::erase::<Namespace>(&()),
        }
    }
}

#[derive(Debug)]
pub enum Abort {
    /// The object has changed or gone since we read it.
    Stale,
    Failed(Problem),
}

#[derive(Clone)]
pub struct Cluster {
    pub client: kube::Client,
}

impl Cluster {
    pub fn new(client: kube::Client) -> Self {
        Self { client }
    }

    /// An empty namespace means the whole cluster.
    pub fn api<K>(&self, resource: Resource, namespace: &str) -> Api<K>
    where
        K: kube::Resource<DynamicType = ApiResource, Scope = kube::core::DynamicResourceScope>,
    {
        match namespace {
            "" => Api::all_with(self.client.clone(), &resource.describe()),
            _ => Api::namespaced_with(self.client.clone(), namespace, &resource.describe()),
        }
    }

    pub fn secrets(&self, namespace: &str) -> Api<Secret> {
        Api::namespaced(self.client.clone(), namespace)
    }

    pub async fn secret(&self, name: &Name) -> Result<Option<Secret>, Problem> {
        read("read a Secret", self.secrets(&name.namespace).get_opt(&name.name)).await
    }

    pub async fn config_map(&self, name: &Name) -> Result<Option<ConfigMap>, Problem> {
        read("read a ConfigMap", Api::namespaced(self.client.clone(), &name.namespace).get_opt(&name.name)).await
    }
}

/// `attempt` completes "Could not".
pub async fn write<T>(attempt: &str, request: impl Future<Output = kube::Result<T>>) -> Result<T, Abort> {
    let (words, is_refusal) = match tokio::time::timeout(DEADLINE, Box::pin(request)).await {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(kube::Error::Api(status))) if matches!(status.code, 404 | 409) => return Err(Abort::Stale),
        Ok(Err(kube::Error::Api(status))) => {
            // What follows comes from a webhook or a policy, which may quote the Secret that it refuses.
            let denial = status.message.split_once(" denied ").filter(|_| attempt.contains("Secret"));
            let words = denial.map_or(status.message.clone(), |(judge, _)| format!("{judge} denied the request"));
            (one_line(&words, 600), matches!(status.code, 400 | 403 | 422))
        }
        Ok(Err(kube::Error::SerdeError(_))) => ("its reply could not be read".into(), false),
        Ok(Err(_)) | Err(_) => ("the API server did not answer".into(), false),
    };
    let advice = if is_refusal {
        "Check the operator's RBAC, quotas and admission policies."
    } else {
        "It will be tried again."
    };
    let problem = Problem::new(Reason::KubernetesError, format!("Could not {attempt}: {words}. {advice}"));
    Err(Abort::Failed(Problem { stalled: is_refusal, ..problem }))
}

pub async fn read<T>(attempt: &str, request: impl Future<Output = kube::Result<T>>) -> Result<T, Problem> {
    write(attempt, request).await.map_err(|abort| match abort {
        Abort::Failed(problem) => problem,
        Abort::Stale => Problem::new(Reason::KubernetesError, format!("Could not {attempt}: it was not found.")),
    })
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(OPERATOR.into()), ..PatchParams::default() }
}

/// These keep the store in step with the replies, so that the next pass sees our own writes.
impl Context {
    /// Reads an object past the cache.
    pub(super) async fn refresh(&self, resource: Resource, name: &Name) -> Result<Option<DynamicObject>, Problem> {
        let attempt = format!("read the {}", resource.kind());
        let object = if resource.is_ours() {
            read(&attempt, self.cluster.api(resource, &name.namespace).get_opt(&name.name)).await?
        } else {
            read(&attempt, self.cluster.api(resource, &name.namespace).get_opt(&name.name)).await?.map(without_body)
        };
        Ok(object.map(|object| self.take_reply(resource, object)))
    }

    pub(super) async fn write_status(
        &self,
        resource: Resource,
        (name, meta): (&Name, &Meta),
        status: &impl Serialize,
    ) -> Result<Meta, Abort> {
        let operations = serde_json::from_value(json!([
            {"op": "replace", "path": "/metadata/resourceVersion", "value": meta.version},
            {"op": "add", "path": "/status", "value": status},
        ]));
        let api: Api<DynamicObject> = self.cluster.api(resource, &name.namespace);
        let request = async {
            let patch = Patch::Json::<()>(operations.map_err(kube::Error::SerdeError)?);
            api.patch_status(&name.name, &patch_params(), &patch).await
        };
        Ok(Meta::of(&self.take_reply(resource, write("write the status", request).await?).metadata))
    }

    pub(super) async fn write_finalizer(
        &self,
        resource: Resource,
        (name, meta): (&Name, &Meta),
        finalizer: &str,
        is_wanted: bool,
    ) -> Result<Meta, Abort> {
        let others = meta.finalizers.iter().map(String::as_str).filter(|other| *other != finalizer);
        let finalizers: Vec<&str> = others.chain(is_wanted.then_some(finalizer)).collect();
        let patch = Patch::Merge(json!({"metadata": {"resourceVersion": meta.version, "finalizers": finalizers}}));
        let (attempt, params) = (format!("change the finalizers of the {}", resource.kind()), patch_params());
        let object = if resource.is_ours() {
            write(&attempt, self.cluster.api(resource, &name.namespace).patch(&name.name, &params, &patch)).await?
        } else {
            without_body(
                write(&attempt, self.cluster.api(resource, &name.namespace).patch(&name.name, &params, &patch)).await?,
            )
        };
        if meta.deleted.is_some() && finalizers.is_empty() {
            // The object is gone, and the reply is only its last state.
            return Ok(Meta { finalizers: Vec::new(), ..meta.clone() });
        }
        Ok(Meta::of(&self.take_reply(resource, object).metadata))
    }

    fn take_reply(&self, resource: Resource, object: DynamicObject) -> DynamicObject {
        self.ingest(resource, &object.metadata, &object.data, Via::Reply);
        object
    }
}

pub fn without_body(object: PartialObjectMeta<DynamicObject>) -> DynamicObject {
    DynamicObject { types: None, metadata: object.metadata, data: serde_json::Value::Null }
}
