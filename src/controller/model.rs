//! The real planner and the real steps, against a model of GitLab and Kubernetes, over random histories.
//!
//! `PROPTEST_CASES` makes the run longer, and `PROPTEST_RNG_SEED` gives other histories.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use jiff::Timestamp;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::apply::{Change, Progress, World};
use crate::api::Failure;
use crate::api::time::after;
use crate::api::{Account, DeletionPolicy, Ledger, Problem, Reason};
use crate::gitlab::Error;
use crate::keys::{Draft, PublicKey, RegisteredKey};
use crate::plan::{Desired, Freshness, Goal, Look, Outcome, Peer, Peers, Removal};

const BYSTANDER: &str = "bystander";
const REFUSED_TITLE: &str = "refused";
const MAX_PASSES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Spec {
    user: i64,
    key: u8,
    title: &'static str,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    /// The request fails, and certainly did nothing.
    Refused,
    /// No reply comes, whether or not it did its work.
    Silent { works: bool },
    /// The operator dies, just before the request or just after it.
    Crash { works: bool },
}

#[derive(Clone, Debug)]
enum Event {
    Edit(usize, Spec),
    Delete(usize),
    /// A pass, with a fault for each of its first requests.
    Pass(usize, Vec<Option<Fault>>),
    RemoveOutside(u8),
    RetitleOutside(u8),
    /// From now on, lists are as old as this moment unless a fresh one is asked for.
    FreezeLists,
    Wait(u64),
}

#[derive(Clone, Default)]
struct Resource {
    spec: Option<Spec>,
    ledger: Ledger,
}

type Keys = BTreeMap<String, (i64, RegisteredKey)>;

#[derive(Default)]
struct Model {
    now: Timestamp,
    gitlab: Keys,
    stale: Option<Keys>,
    resources: [Resource; 2],
    running: usize,
    faults: Vec<Option<Fault>>,
    has_crashed: bool,
    last_id: i64,
    writes: usize,
}

impl Model {
    /// Does `work` or not as the next fault says. After a crash nothing has any effect.
    fn request<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T, Failure>) -> Result<T, Error> {
        let fault = if self.has_crashed { Some(Fault::Refused) } else { self.faults.pop().flatten() };
        let result = match fault {
            None => work(self),
            Some(Fault::Refused) => Err(Failure::Unavailable),
            Some(Fault::Silent { works } | Fault::Crash { works }) => {
                _ = works.then(|| work(self));
                self.has_crashed = matches!(fault, Some(Fault::Crash { .. }));
                Err(Failure::NoAnswer)
            }
        };
        result.map_err(|failure| Error::new(failure, ""))
    }

    fn insert(&mut self, user: i64, fingerprint: &str, title: Option<String>) -> RegisteredKey {
        self.last_id += 1;
        let key = PublicKey { fingerprint: fingerprint.into(), text: fingerprint.into(), ..PublicKey::default() };
        let key = RegisteredKey { id: self.last_id, key, title, ..RegisteredKey::default() };
        self.gitlab.insert(fingerprint.into(), (user, key.clone()));
        key
    }

    fn pass(&mut self, index: usize, faults: Vec<Option<Fault>>) -> Option<Outcome> {
        (self.running, self.faults, self.has_crashed) = (index, faults, false);
        let Resource { spec, ledger } = self.resources[index].clone();
        let goal = spec.map_or(Goal::Release { policy: DeletionPolicy::Delete, via: None, current: None }, |spec| {
            Goal::Place(Box::new(Desired {
                key: PublicKey {
                    fingerprint: spec.key.to_string(),
                    text: spec.key.to_string(),
                    ..PublicKey::default()
                },
                account: Account { user_id: Some(spec.user), ..Account::default() },
                account_digest: spec.user.to_string(),
                title: Some(spec.title.into()),
                ..Desired::default()
            }))
        });
        let mut progress = Progress::new(ledger, self.now);
        let outcome = progress.pursue(self, &goal.into()).now_or_never().unwrap().ok()?;
        if progress.ledger != self.resources[index].ledger {
            self.save(&progress.ledger).now_or_never().unwrap().ok()?;
        }
        Some(outcome)
    }

    fn live(&mut self, event: Event) {
        match event {
            Event::Edit(index, spec) => self.resources[index].spec = Some(spec),
            Event::Delete(index) => self.resources[index].spec = None,
            Event::Pass(index, faults) => _ = self.pass(index, faults),
            Event::RemoveOutside(key) => _ = self.gitlab.remove(&key.to_string()),
            Event::RetitleOutside(key) => {
                if let Some((user, _)) = self.gitlab.remove(&key.to_string()) {
                    self.insert(user, &key.to_string(), Some("theirs".into()));
                }
            }
            Event::FreezeLists => self.stale = Some(self.gitlab.clone()),
            Event::Wait(seconds) => self.now = after(self.now, Duration::from_secs(seconds)),
        }
        let is_on_record = |fingerprint: &str, user: i64| {
            let mut records = self.resources.iter().flat_map(|resource| &resource.ledger.keys);
            records.any(|record| record.fingerprint == fingerprint && record.account.user_id == Some(user))
        };
        for (fingerprint, (user, _)) in &self.gitlab {
            assert!(fingerprint == BYSTANDER || is_on_record(fingerprint, *user), "{fingerprint} has leaked");
        }
    }

    /// Runs passes without faults, and returns the reasons that they end with.
    fn settle(&mut self) -> [Option<Reason>; 2] {
        self.stale = None;
        let mut round = || {
            self.now = after(self.now, Duration::from_secs(3600));
            let writes = self.writes;
            let reasons =
                [0, 1].map(|index| self.pass(index, Vec::new()).unwrap().problem.map(|problem| problem.reason));
            (reasons, self.writes - writes)
        };
        (0..MAX_PASSES).for_each(|_| _ = round());
        let (reasons, writes) = round();
        // An add that GitLab refuses is retried, and each retry is on record while it lasts.
        let retries = reasons.iter().any(|reason| matches!(reason, Some(Reason::KeyTaken | Reason::Rejected)));
        assert!(writes == 0 || retries, "it still writes, with {reasons:?}");
        reasons
    }

    fn contents(&self) -> Vec<(String, i64, Option<String>)> {
        self.gitlab.iter().map(|(fingerprint, (user, key))| (fingerprint.clone(), *user, key.title.clone())).collect()
    }
}

impl World for Model {
    type Abort = ();

    fn now(&self) -> Timestamp {
        self.now
    }

    async fn look(&mut self, look: &Look) -> Result<Option<Arc<RegisteredKey>>, Problem> {
        let read = |model: &mut Self| {
            let keys = model.stale.as_ref().filter(|_| look.freshness < Freshness::Current).unwrap_or(&model.gitlab);
            Ok(keys
                .get(&look.fingerprint)
                .filter(|(user, _)| look.account.user_id == Some(*user))
                .map(|(_, key)| Arc::new(key.clone())))
        };
        self.request(read).map_err(|error| error.problem("look"))
    }

    async fn peers(&mut self, fingerprint: &str, _: bool) -> Result<Peers, ()> {
        let other = 1 - self.running;
        let records = self.resources[other]
            .ledger
            .keys
            .iter()
            .filter(|record| record.fingerprint == fingerprint)
            .cloned()
            .collect();
        Ok(Peers {
            holders: vec![Peer { description: String::new(), is_senior: other == 0, records }],
            undecided: false,
        })
    }

    async fn save(&mut self, ledger: &Ledger) -> Result<(), ()> {
        self.writes += 1;
        let store = |model: &mut Self| {
            model.resources[model.running].ledger = ledger.clone();
            Ok(())
        };
        self.request(store).map_err(drop)
    }

    async fn prepare(&mut self, _: Option<&Account>, _: Option<&Account>) -> Result<(), Problem> {
        Ok(())
    }

    async fn add(&mut self, account: &Account, fingerprint: &str, draft: &Draft) -> Result<Arc<RegisteredKey>, Error> {
        self.writes += 1;
        self.request(|model| match draft.title.as_deref() {
            Some(REFUSED_TITLE) => Err(Failure::Rejected),
            _ if model.gitlab.contains_key(fingerprint) => Err(Failure::Taken),
            _ => Ok(Arc::new(model.insert(account.user_id.unwrap(), fingerprint, draft.title.clone()))),
        })
    }

    async fn remove(&mut self, removal: &Removal) -> Result<(), Error> {
        self.writes += 1;
        self.request(|model| {
            // Unless it is the very key that must make way, an old key goes only once the new one is there.
            if let Some(spec) =
                model.resources[model.running].spec.filter(|spec| spec.key.to_string() != removal.fingerprint)
            {
                assert!(
                    model.gitlab.get(&spec.key.to_string()).is_some_and(|(user, _)| *user == spec.user),
                    "access is lost"
                );
            }
            model.gitlab.retain(|_, (_, key)| key.id != removal.key_id);
            assert!(model.gitlab.contains_key(BYSTANDER), "a key that nobody declared is gone");
            Ok(())
        })
    }

    fn announce(&mut self, change: Change, _: &Account, _: &str) {
        assert_ne!(change, Change::Abandoned);
    }
}

fn model() -> Model {
    let mut model = Model::default();
    model.insert(1, BYSTANDER, None);
    model
}

fn specs(titles: &'static [&'static str]) -> impl Strategy<Value = Spec> {
    (1..3i64, 0..3u8, prop::sample::select(titles)).prop_map(|(user, key, title)| Spec { user, key, title })
}

fn faults() -> impl Strategy<Value = Vec<Option<Fault>>> {
    let fault = prop_oneof![
        Just(Fault::Refused),
        any::<bool>().prop_map(|works| Fault::Silent { works }),
        any::<bool>().prop_map(|works| Fault::Crash { works }),
    ];
    prop::collection::vec(prop::option::weighted(0.2, fault), 0..12)
}

fn histories(resources: usize) -> impl Strategy<Value = Vec<Event>> {
    let event = prop_oneof![
        4 => (0..resources, specs(&["a", "b", REFUSED_TITLE])).prop_map(|(index, spec)| Event::Edit(index, spec)),
        1 => (0..resources).prop_map(Event::Delete),
        8 => (0..resources, faults()).prop_map(|(index, faults)| Event::Pass(index, faults)),
        1 => (0..3u8).prop_map(Event::RemoveOutside),
        1 => (0..3u8).prop_map(Event::RetitleOutside),
        1 => Just(Event::FreezeLists),
        1 => (0..200u64).prop_map(Event::Wait),
    ];
    prop::collection::vec(event, 0..40)
}

fn config() -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = 1000;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_history_and_then_a_spec_ends_as_that_spec_alone(history in histories(1), last in specs(&["a", "b"])) {
        let (mut weathered, mut fresh) = (model(), model());
        history.into_iter().for_each(|event| weathered.live(event));
        for model in [&mut weathered, &mut fresh] {
            model.live(Event::Edit(0, last));
            prop_assert_eq!(model.settle(), [None, None]);
        }
        prop_assert_eq!(weathered.contents(), fresh.contents());
    }

    #[test]
    fn two_resources_settle_and_leave_nothing_behind(history in histories(2)) {
        let mut model = model();
        history.into_iter().for_each(|event| model.live(event));
        let reasons = model.settle();
        for (resource, reason) in model.resources.iter().zip(reasons) {
            if let (Some(spec), None) = (resource.spec, reason) {
                prop_assert!(model.contents().contains(&(spec.key.to_string(), spec.user, Some(spec.title.into()))));
            }
        }
        [Event::Delete(0), Event::Delete(1)].into_iter().for_each(|event| model.live(event));
        prop_assert_eq!(model.settle(), [None, None]);
        prop_assert_eq!(model.contents(), self::model().contents());
    }

    #[test]
    fn a_refused_change_never_costs_the_working_key(
        working in specs(&["a"]),
        refused in specs(&[REFUSED_TITLE]),
        passes in prop::collection::vec(faults(), 0..6),
    ) {
        let mut model = model();
        model.live(Event::Edit(0, working));
        model.settle();
        let before = model.contents();
        model.live(Event::Edit(0, refused));
        passes.into_iter().for_each(|faults| model.live(Event::Pass(0, faults)));
        prop_assert_eq!(model.settle(), [Some(Reason::Rejected), None]);
        prop_assert_eq!(model.contents(), before);
    }
}
