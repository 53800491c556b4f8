//! Leader election on a Lease. Expiry is judged by how long a version has stood on our own clock,
//! so the clocks of two machines need not agree.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{Api, ObjectMeta, PostParams};
use tokio::time::{Instant, sleep, timeout, timeout_at};

const LEASE_SECONDS: i32 = 15;
/// A leader that has not renewed for this long stops, five seconds before anyone may take over.
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RENEW_EVERY: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(500);
const REQUEST_DEADLINE: Duration = Duration::from_secs(3);

pub struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
}

/// When the request that last renewed the lease was sent.
pub struct Term(Instant);

impl Election {
    pub fn new(client: kube::Client, namespace: &str, name: String, identity: String) -> Self {
        Self { api: Api::namespaced(client, namespace), name, identity }
    }

    /// Waits for the lease. Fails only if we will never be allowed to have it.
    pub async fn acquire(&self) -> Result<Term, String> {
        let mut standing = None;
        loop {
            let asked = Instant::now();
            match timeout(REQUEST_DEADLINE, self.try_acquire(&mut standing)).await {
                Ok(Ok(true)) => return Ok(Term(asked)),
                Ok(Err(kube::Error::Api(status))) if matches!(status.code, 403 | 404 | 422) => {
                    return Err(format!(
                        "cannot take the Lease {} ({}); check --leader-elect-namespace and the RBAC for leases",
                        self.name, status.message
                    ));
                }
                Ok(Err(error)) => tracing::debug!(%error, "could not take the lease"),
                Ok(Ok(false)) | Err(_) => {}
            }
            sleep(POLL).await;
        }
    }

    async fn try_acquire(&self, standing: &mut Option<(Option<String>, Instant)>) -> kube::Result<bool> {
        let Some(lease) = self.api.get_opt(&self.name).await? else {
            // If it was deleted under a leader, that leader needs time to notice.
            if standing.as_ref().is_some_and(|(_, since)| since.elapsed() < RENEW_DEADLINE + RENEW_EVERY) {
                return Ok(false);
            }
            let metadata = ObjectMeta { name: Some(self.name.clone()), ..ObjectMeta::default() };
            return self
                .api
                .create(&PostParams::default(), &self.claimed(Lease { metadata, spec: None }))
                .await
                .map(|_| true);
        };
        let version = &lease.metadata.resource_version;
        standing.take_if(|(seen, _)| seen != version);
        let (_, since) = standing.get_or_insert_with(|| (version.clone(), Instant::now()));
        let seconds = lease.spec.as_ref().and_then(|spec| spec.lease_duration_seconds).unwrap_or(LEASE_SECONDS);
        let is_free = holder(&lease).is_none_or(|holder| holder == self.identity);
        if !is_free && since.elapsed() < Duration::from_secs(seconds.unsigned_abs().into()) {
            return Ok(false);
        }
        self.api.replace(&self.name, &PostParams::default(), &self.claimed(lease)).await.map(|_| true)
    }

    /// Renews the lease, and returns only once it is lost or can no longer be counted on.
    pub async fn hold(&self, Term(mut renewed): Term) {
        let mut pause = RENEW_EVERY;
        loop {
            let attempt = async {
                sleep(pause).await;
                (Instant::now(), timeout(REQUEST_DEADLINE, self.if_ours(|lease| self.claimed(lease))).await)
            };
            match timeout_at(renewed + RENEW_DEADLINE, attempt).await {
                Ok((asked, Ok(Ok(true)))) => (renewed, pause) = (asked, RENEW_EVERY),
                Ok((_, Ok(Ok(false)))) | Err(_) => return,
                Ok(_) => pause = POLL,
            }
        }
    }

    /// Lets a standby take over at once.
    pub async fn release(&self) {
        let vacate = |mut lease: Lease| {
            lease.spec.get_or_insert_default().holder_identity = None;
            lease
        };
        // Our last renewal may still be under way, and make the first attempt conflict.
        let attempts = async { self.if_ours(vacate).await.is_ok() || self.if_ours(vacate).await.is_ok() };
        if timeout(REQUEST_DEADLINE, attempts).await != Ok(true) {
            tracing::warn!("could not release the lease; a standby takes over when it runs out");
        }
    }

    async fn if_ours(&self, edit: impl FnOnce(Lease) -> Lease) -> kube::Result<bool> {
        match self.api.get_opt(&self.name).await? {
            Some(lease) if holder(&lease) == Some(&self.identity) => {
                self.api.replace(&self.name, &PostParams::default(), &edit(lease)).await.map(|_| true)
            }
            _ => Ok(false),
        }
    }

    fn claimed(&self, mut lease: Lease) -> Lease {
        let is_takeover = holder(&lease) != Some(&self.identity);
        let (spec, now) = (lease.spec.get_or_insert_default(), MicroTime(Timestamp::now()));
        if is_takeover {
            spec.holder_identity = Some(self.identity.clone());
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        (spec.lease_duration_seconds, spec.renew_time) = (Some(LEASE_SECONDS), Some(now));
        lease
    }
}

fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}
