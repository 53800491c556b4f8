//! Metrics about resources. They are read from the cache at each scrape, so a deleted resource's series go with it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::{MetricType, gauge::ConstGauge};

use crate::api::ConnectionStatus;
use crate::api::view::{Connection, Name};
use crate::cluster::{Cluster, KeyEntry, ObjectKind};
use crate::keys::Kind;
use crate::plan::key::Repair;
use crate::runtime::Metrics;

/// Prometheus must have scraped a zero to see the first repair as an increase.
pub fn declare_counters(metrics: &Metrics) {
    for kind in Kind::ALL {
        Repair::ALL.iter().for_each(|repair| metrics.repaired(kind.resource(), repair.label(), 0));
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
        let keys = || cache.keys();

        let mut counts = BTreeMap::new();
        for key in keys() {
            *counts.entry((key.id.kind, key.summary.reason)).or_default() += 1;
        }
        let counts = counts.into_iter().map(|((kind, reason), value)| Series {
            labels: vec![("kind", kind.resource().into()), ("reason", reason.to_string())],
            value,
        });
        gauge(&mut encoder, "gitlabkeys_keys", "Key resources, by the reason of their Ready condition.", counts)?;

        let of_key = |key: &KeyEntry, seconds: i64| {
            (seconds != 0).then(|| of_object(key.id.kind.resource(), &key.id.name, seconds))
        };
        let key_expiries = keys().filter_map(|key| of_key(key, key.summary.expires_at));
        gauge(&mut encoder, "gitlabkeys_key_expiry_timestamp_seconds", "When a key expires.", key_expiries)?;

        let renewals = keys().filter_map(|key| of_key(key, key.summary.renews_at));
        gauge(
            &mut encoder,
            "gitlabkeys_key_renewal_timestamp_seconds",
            "When a generated key is due for rotation.",
            renewals,
        )?;

        let policies = || cache.policies().filter(|policy| !policy.rules.as_ref().is_ok_and(|rules| rules.suspend));
        let kind = ObjectKind::Policy.name();
        let findings =
            policies().filter_map(|policy| Some(of_object(kind, &policy.name, policy.status.undeclared_count?)));
        gauge(
            &mut encoder,
            "gitlabkeys_undeclared_keys",
            "Keys on a policy's accounts that no resource declares.",
            findings,
        )?;
        let readiness = policies().map(|policy| of_object(kind, &policy.name, policy.is_ready().into()));
        gauge(&mut encoder, "gitlabkeys_policy_ready", "Whether a policy's check works.", readiness)?;

        let of_tokens = |time: fn(&ConnectionStatus) -> Option<Timestamp>| {
            cache.connections().filter_map(move |Connection { name, status, .. }| {
                Some(moment(ObjectKind::of_connection(name).name(), name, time(status)?))
            })
        };
        let (expiries, renewals) =
            (of_tokens(|status| status.token_expires_at), of_tokens(|status| status.token_renewal_time));
        gauge(
            &mut encoder,
            "gitlabkeys_token_expiry_timestamp_seconds",
            "When a connection's token expires.",
            expiries,
        )?;
        let help = "When a connection's token is due for rotation.";
        gauge(&mut encoder, "gitlabkeys_token_renewal_timestamp_seconds", help, renewals)
    }
}

fn moment(kind: &str, name: &Name, time: Timestamp) -> Series {
    of_object(kind, name, time.as_second())
}

fn of_object(kind: &str, name: &Name, value: i64) -> Series {
    Series {
        labels: vec![("kind", kind.into()), ("namespace", name.namespace.to_string()), ("name", name.name.to_string())],
        value,
    }
}

fn gauge(
    encoder: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    mut series: impl Iterator<Item = Series>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
    series.try_for_each(|Series { labels, value }| ConstGauge::new(value).encode(family.encode_family(&labels)?))
}
