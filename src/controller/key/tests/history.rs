//! What can happen, and how likely it is.

use proptest::prelude::*;
use serde_json::{Value, json};

pub const REFUSED_TITLE: &str = "refused";
/// Refused only once the key is not taken, so that no trial shows it.
pub const LATE_REFUSED_TITLE: &str = "refused late";
const OWN_SECRET: &str = "own";
pub const SHARED_SECRET: &str = "shared";
const DAY: u64 = 86_400;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spec {
    pub user: i64,
    pub source: Source,
    pub title: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Declared(u8),
    Generated { secret: &'static str, format: &'static str, overlap: &'static str, duration: Option<&'static str> },
}

impl Spec {
    /// Each resource has a Secret of its own, and both may name the other one.
    pub fn manifest(&self, resource: usize) -> Value {
        let mut spec = json!({"userID": self.user, "title": self.title});
        match self.source {
            Source::Declared(key) => spec["key"] = json!(key.to_string()),
            Source::Generated { secret, format, overlap, duration } => {
                let name = if secret == OWN_SECRET { format!("{secret}-{resource}") } else { secret.into() };
                spec["generate"] =
                    json!({"secretName": name, "format": format, "overlap": overlap, "duration": duration});
            }
        }
        spec
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The request fails, and certainly did nothing.
    Refused,
    /// The same, and Kubernetes says that a policy or a quota forbids it.
    Denied,
    /// No reply comes, whether or not it did its work.
    Silent { works: bool },
    /// The operator dies, just before the request or just after it.
    Crash { works: bool },
    /// No reply comes, and the operator may die. GitLab carries a write out later, and Kubernetes never.
    Late { seconds: u64, crashes: bool },
}

/// A fault, or none, for each of the first requests of a reconcile to GitLab or Kubernetes.
pub type Faults = Vec<Option<Fault>>;

#[derive(Clone, Debug)]
pub enum Event {
    Edit(usize, Spec),
    Delete(usize),
    RequestRotation(usize),
    RequestRevocation(usize),
    Reconcile(usize, Faults),
    /// These two count through the keys in GitLab.
    RemoveOutside(usize),
    RetitleOutside(usize),
    /// Counts through the declared keys, and then through the generated ones from the latest.
    Deny(usize),
    /// Empties the deny list.
    Allow,
    /// Someone adds the denied keys that resources declare, by hand.
    PutDeniedKeysBack,
    /// From now on, lists are as old as this moment unless a fresh one is asked for.
    FreezeLists,
    /// From now on, the cache lacks the resources that do not exist yet, until it is made to catch up.
    FreezeCache,
    /// From now on, every read of GitLab trails by so many seconds.
    Lag(u64),
    /// From now on, the operator's clock is so many days ahead.
    SetClock(i64),
    Wait(u64),
    /// These three count through the Secrets. A saved one is what a GitOps tool keeps putting back.
    SaveSecret(usize),
    DeleteSecret(usize),
    /// A policy refuses every write to the Secret's name, until it is lifted.
    FreezeSecret(usize),
    LiftPolicies,
    RevertSecrets,
    /// A reflector copies in the Secret of a namesake in another namespace.
    CopySecret(usize),
    /// `kubectl replace`, which drops the finalizer.
    Replace {
        index: usize,
        suspend: bool,
    },
}

#[derive(Clone, Copy)]
pub enum Sources {
    Declared,
    Generated,
    Both,
}

pub fn specs(sources: Sources, titles: &'static [&'static str]) -> BoxedStrategy<Spec> {
    let declared = (0..3u8).prop_map(Source::Declared);
    let generated = (
        prop_oneof![3 => Just(OWN_SECRET), 1 => Just(SHARED_SECRET)],
        prop::sample::select(&["SSHAuth", "Flux"]),
        prop::sample::select(&["0s", "2m"]),
        prop::option::weighted(0.8, Just("30d")),
    )
        .prop_map(|(secret, format, overlap, duration)| Source::Generated { secret, format, overlap, duration });
    let source = match sources {
        Sources::Declared => declared.boxed(),
        Sources::Generated => generated.boxed(),
        Sources::Both => prop_oneof![declared, generated].boxed(),
    };
    (1..3i64, source, prop::sample::select(titles))
        .prop_map(|(user, source, title)| Spec { user, source, title })
        .boxed()
}

pub fn faults() -> impl Strategy<Value = Faults> {
    let fault = prop_oneof![
        Just(Fault::Refused),
        Just(Fault::Denied),
        any::<bool>().prop_map(|works| Fault::Silent { works }),
        any::<bool>().prop_map(|works| Fault::Crash { works }),
        (1..15u64, any::<bool>()).prop_map(|(seconds, crashes)| Fault::Late { seconds, crashes }),
    ];
    prop::collection::vec(prop::option::weighted(0.12, fault), 0..24)
}

/// A write that lands late still shows within a minute.
pub fn lags() -> impl Strategy<Value = u64> {
    prop::sample::select(&[0, 2, 25, 45])
}

/// What others do that calls for repairs.
pub fn interference(resources: usize) -> impl Strategy<Value = Event> {
    prop_oneof![
        2 => (0..3usize).prop_map(Event::RemoveOutside),
        2 => (0..3usize).prop_map(Event::RetitleOutside),
        2 => Just(Event::FreezeLists),
        2 => (0..2usize).prop_map(Event::SaveSecret),
        3 => Just(Event::RevertSecrets),
        2 => (0..2usize).prop_map(Event::DeleteSecret),
        1 => (0..2usize).prop_map(Event::FreezeSecret),
        1 => Just(Event::LiftPolicies),
        1 => (0..resources, prop::bool::weighted(0.3)).prop_map(|(index, suspend)| Event::Replace { index, suspend }),
    ]
}

/// The first three keys are the declared ones.
fn denials() -> impl Strategy<Value = Event> {
    prop_oneof![4 => (0..5usize).prop_map(Event::Deny), 1 => Just(Event::Allow)]
}

/// Histories in which keys are also denied, and allowed again.
pub fn histories_with_denials(resources: usize, sources: Sources) -> impl Strategy<Value = Vec<Event>> {
    let insertions = prop::collection::vec((any::<prop::sample::Index>(), denials()), 1..6);
    (histories(resources, sources), insertions).prop_map(|(mut history, insertions)| {
        for (position, event) in insertions {
            history.insert(position.index(history.len() + 1), event);
        }
        history
    })
}

pub fn histories(resources: usize, sources: Sources) -> impl Strategy<Value = Vec<Event>> {
    let specs = specs(sources, &["a", "a", "a", "b", "b", REFUSED_TITLE, LATE_REFUSED_TITLE]);
    let event = prop_oneof![
                    8 => (0..resources, specs).prop_map(|(index, spec)| Event::Edit(index, spec)),
                    2 => (0..resources).prop_map(Event::Delete),
                    2 => (0..resources).prop_map(Event::RequestRotation),
                    1 => (0..resources).prop_map(Event::RequestRevocation),
                    20 => (0..resources, faults()).prop_map(|(index, faults)| Event::Reconcile(index, faults)),
                    10 => interference(resources),
                    1 => (0..resources).prop_map(Event::CopySecret),
                    2 => lags().prop_map(Event::Lag),
        1 => Just(Event::FreezeCache),
    2 => prop::sample::select(&[-3, 0, 0, 3]).prop_map(Event::SetClock),
            3 => (0..30u64).prop_map(Event::Wait),
            2 => (0..200u64).prop_map(Event::Wait),
                    // Past the renewal of every key so far, and perhaps past its expiry.
                    1 => (21..35u64).prop_map(|days| Event::Wait(days * DAY)),
                ];
    prop::collection::vec(event, 0..40)
}
