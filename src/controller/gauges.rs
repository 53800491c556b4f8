//! Metrics about resources. They are read from the cache at each scrape, so a deleted resource's series go with it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::{MetricType, gauge::ConstGauge};
use serde::Deserialize;
use serde_json::Value;

use crate::api::view::{Connection, KeyResource, Name, ResourceKind};
use crate::api::{Condition, Reason};
use crate::cluster::{Cache, Cluster, ObjectKind};
use crate::plan::key::Repair;
use crate::runtime::Metrics;

/// Prometheus must have scraped a zero to see the first repair as an increase.
pub fn declare_counters(metrics: &Metrics) {
    for kind in ResourceKind::ALL {
        for repair in Repair::ALL {
            metrics.repaired(kind.name(), repair.label(), 0);
        }
    }
}

pub struct Gauges(pub Arc<Cluster>);

struct Series {
    labels: Vec<(&'static str, String)>,
    value: i64,
}

impl fmt::Debug for Gauges {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Gauges")
    }
}

impl Collector for Gauges {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let cache = self.0.cache();
        let active = std::iter::once(Series { labels: Vec::new(), value: 1 });
        gauge(&mut encoder, "gitlabkeys_active", "Present on the replica that does the work.", active)?;
        encode_not_ready(&mut encoder, &cache)?;
        encode_keys(&mut encoder, &cache)?;
        encode_policies(&mut encoder, &cache)?;
        encode_tokens(&mut encoder, &cache)
    }
}

fn encode_not_ready(encoder: &mut DescriptorEncoder, cache: &Cache) -> fmt::Result {
    let mut series = Vec::new();
    for entry in cache.keys() {
        let key = &entry.resource;
        // Suspending a resource does not excuse a key that should be gone and is still live.
        let is_excused = key.declaration.suspend && key.reason() != Some(Reason::DeleteFailed);
        if !key.is_ready() && !is_excused {
            series.push(Series::not_ready(key.id.kind.name(), &key.id.name, key.verdict()));
        }
    }
    for policy in cache.policies() {
        let is_suspended = policy.rules.as_ref().is_ok_and(|rules| rules.suspend);
        if !policy.is_ready() && !is_suspended {
            series.push(Series::not_ready(ObjectKind::Policy.name(), &policy.name, policy.verdict()));
        }
    }
    for connection in cache.connections() {
        // A connection that no shard uses is never checked, and so has no condition.
        let ready = Condition::find(&connection.status.conditions, "Ready");
        if ready.is_some() && !connection.is_ready() {
            series.push(Series::not_ready(ObjectKind::of_connection(&connection.name).name(), &connection.name, ready));
        }
    }
    gauge(encoder, "gitlabkeys_not_ready", "A key, policy or connection that is not ready.", series.into_iter())
}

fn encode_keys(encoder: &mut DescriptorEncoder, cache: &Cache) -> fmt::Result {
    let keys = || cache.keys().map(|entry| &*entry.resource);
    let of_key = |key: &KeyResource, time: Timestamp| Series::of(key.id.kind.name(), &key.id.name, time.as_second());

    let mut counts = BTreeMap::new();
    for key in keys() {
        let reason =
            if key.declaration.suspend { Reason::Suspended } else { key.reason().unwrap_or(Reason::Progressing) };
        *counts.entry((key.id.kind, reason)).or_default() += 1;
    }
    let counts = counts.into_iter().map(|((kind, reason), value)| Series {
        labels: vec![("kind", kind.name().into()), ("reason", reason.to_string())],
        value,
    });
    gauge(encoder, "gitlabkeys_keys", "Key resources, by the reason of their Ready condition.", counts)?;

    let expiries = keys().filter_map(|key| Some(of_key(key, key.status.expires_at?)));
    gauge(encoder, "gitlabkeys_key_expiry_timestamp_seconds", "When a key expires.", expiries)?;

    let active = keys().filter(|key| !key.declaration.suspend);
    let renewals = active.filter_map(|key| Some(of_key(key, key.status.renewal_time?)));
    gauge(encoder, "gitlabkeys_key_renewal_timestamp_seconds", "When a generated key is due for rotation.", renewals)
}

fn encode_policies(encoder: &mut DescriptorEncoder, cache: &Cache) -> fmt::Result {
    let active = || cache.policies().filter(|policy| !policy.rules.as_ref().is_ok_and(|rules| rules.suspend));
    let kind = ObjectKind::Policy.name();

    let findings = active().filter_map(|policy| Some(Series::of(kind, &policy.name, policy.status.undeclared_count?)));
    gauge(encoder, "gitlabkeys_undeclared_keys", "Keys on a policy's accounts that no resource declares.", findings)?;

    let readiness = active().map(|policy| Series::of(kind, &policy.name, policy.is_ready().into()));
    gauge(encoder, "gitlabkeys_policy_ready", "Whether a policy's check works.", readiness)
}

fn encode_tokens(encoder: &mut DescriptorEncoder, cache: &Cache) -> fmt::Result {
    let of_token = |connection: &Connection, time: Timestamp| {
        Series::of(ObjectKind::of_connection(&connection.name).name(), &connection.name, time.as_second())
    };

    let expiries = cache.connections().filter_map(|each| Some(of_token(each, each.status.token_expires_at?)));
    gauge(encoder, "gitlabkeys_token_expiry_timestamp_seconds", "When a connection's token expires.", expiries)?;

    let renewals = cache.connections().filter_map(|each| Some(of_token(each, each.status.token_renewal_time?)));
    let help = "When a connection's token is due for rotation.";
    gauge(encoder, "gitlabkeys_token_renewal_timestamp_seconds", help, renewals)
}

impl Series {
    fn of(kind: &str, name: &Name, value: i64) -> Self {
        let labels =
            vec![("kind", kind.into()), ("namespace", name.namespace.to_string()), ("name", name.name.to_string())];
        Self { labels, value }
    }

    /// Only a known reason becomes a label, since alerts make a link of it.
    fn not_ready(kind: &str, name: &Name, ready: Option<&Condition>) -> Self {
        let reason = ready.and_then(|ready| Reason::deserialize(Value::from(ready.reason.as_str())).ok());
        let mut series = Self::of(kind, name, 1);
        series.labels.push(("reason", reason.unwrap_or(Reason::Progressing).to_string()));
        series
    }
}

fn gauge(encoder: &mut DescriptorEncoder, name: &str, help: &str, series: impl Iterator<Item = Series>) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
    for Series { labels, value } in series {
        ConstGauge::new(value).encode(family.encode_family(&labels)?)?;
    }
    Ok(())
}
