//! What must hold at the end of any history. The invariants are checked all along the way.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::history::{
    Event, LATE_REFUSED_TITLE, REFUSED_TITLE, Sources, faults, histories, histories_with_denials, interference, lags,
    specs,
};
use super::play::Model;
use super::policy::{self, Policed};
use super::world::BYSTANDER;
use crate::api::Reason;
use crate::api::declaration::{Source, UserSelector};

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

fn ends_as_the_last_spec_alone(history: Vec<Event>, last: Event) {
    let weathered = Model::new();
    let fresh = Model::new();
    weathered.play(history);
    // An edit does not bring back a resource that is being deleted.
    if weathered.0.borrow().resources[0].as_ref().is_some_and(|resource| resource.meta.deleted.is_some()) {
        assert_eq!(weathered.settle(), [None, None]);
    }
    for model in [&weathered, &fresh] {
        model.play([last.clone()]);
        assert_eq!(model.settle(), [Some(Reason::Synced), None]);
    }
    assert_eq!((weathered.keys(), weathered.secret_names()), (fresh.keys(), fresh.secret_names()));
}

fn both_settle_and_leave_nothing_behind(history: Vec<Event>) {
    let model = Model::new();
    model.play(history);
    model.settle();
    {
        let world = model.0.borrow();
        for resource in world.resources.iter().flatten().filter(|resource| resource.is_ready()) {
            let fingerprint = match &resource.declaration.source {
                Source::Inline(fingerprint) => fingerprint,
                _ => world.key_in_target(resource).unwrap(),
            };
            let held = &world.gitlab[fingerprint];
            assert_eq!(
                (UserSelector::Id(held.user), &held.key.title),
                (resource.declaration.user.clone(), &resource.declaration.title)
            );
        }
    }
    model.play([Event::Delete(0), Event::Delete(1)]);
    assert_eq!(model.settle(), [None, None]);
    assert_eq!((model.keys(), model.secret_names()), (Model::new().keys(), Vec::new()));
}

fn denied_keys_in_gitlab(model: &Model) -> Vec<String> {
    let world = model.0.borrow();
    world.denied.iter().filter(|key| world.gitlab.contains_key(*key)).cloned().collect()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_history_and_then_a_spec_ends_as_that_spec_alone(
        history in histories(1, Sources::Both),
        last in specs(Sources::Both, &["a", "b"]),
    ) {
        ends_as_the_last_spec_alone(history, Event::Edit(0, last));
    }

    #[test]
    fn a_generated_key_works_through_any_history(
        history in histories(1, Sources::Generated),
        last in specs(Sources::Generated, &["a", "b"]),
    ) {
        ends_as_the_last_spec_alone(history, Event::Edit(0, last));
    }

    #[test]
    fn two_resources_with_the_same_keys_settle_and_leave_nothing_behind(history in histories(2, Sources::Declared)) {
        both_settle_and_leave_nothing_behind(history);
    }

    #[test]
    fn two_resources_of_any_kind_settle_and_leave_nothing_behind(history in histories(2, Sources::Both)) {
        both_settle_and_leave_nothing_behind(history);
    }

    #[test]
    fn a_policy_heeds_its_brake_and_removes_no_protected_key_and_in_the_end_every_other(history in policy::histories(), grace in 0..2u64, has_group: bool) {
        let mut policed = Policed::new(grace * 100, has_group);
        for event in history {
            policed.play(event);
        }
        policed.model.settle();
        if policed.model.0.borrow().resources.iter().flatten().any(|resource| !resource.is_ready()) {
            // A key that never gets known holds up removals for as long as its resource exists.
            policed.model.play([Event::Delete(0), Event::Delete(1)]);
            policed.model.settle();
        }
        prop_assert_eq!(policed.finish(), [BYSTANDER]);
    }

    #[test]
    fn within_an_hour_no_interference_draws_more_than_three_adds(
        spec in specs(Sources::Both, &["a"]),
        rounds in prop::collection::vec((interference(1), prop::option::weighted(0.4, faults())), 0..40),
    ) {
        let model = Model::new();
        model.play([Event::Edit(0, spec)]);
        model.settle();
        model.play([Event::SaveSecret(0), Event::RequestRotation(0), Event::Reconcile(0, Vec::new())]);
        let before = model.0.borrow().adds;
        for (event, faults) in rounds {
            model.play([event, Event::Reconcile(0, faults.unwrap_or_default()), Event::Wait(60)]);
        }
        let adds = model.0.borrow().adds - before;
        prop_assert!(adds <= 3 + model.0.borrow().unknowable_changes, "{adds} adds");
    }

    #[test]
    fn a_revocation_removes_every_earlier_key_even_if_no_new_one_is_accepted(
        history in histories(1, Sources::Generated),
        working in specs(Sources::Generated, &["a"]),
        last in specs(Sources::Generated, &["a", REFUSED_TITLE]),
        reconciles in prop::collection::vec(faults(), 0..4),
        lag in lags(),
    ) {
        let model = Model::new();
        model.play(history.into_iter().chain([Event::Delete(0)]));
        model.settle();
        model.play([Event::Edit(0, working)]);
        model.settle();
        model.play([Event::Lag(lag), Event::RequestRotation(0)]);
        model.play([Event::Reconcile(0, reconciles.first().cloned().unwrap_or_default())]);
        let earlier: Vec<String> = model.0.borrow().gitlab.keys().cloned().collect();
        model.play([Event::Edit(0, last), Event::RequestRevocation(0)]);
        model.play(reconciles.into_iter().chain([Vec::new()]).map(|faults| Event::Reconcile(0, faults)));
        if lag > 0 {
            model.play([Event::Wait(lag), Event::Reconcile(0, Vec::new())]);
        }
        let left: Vec<&String> = earlier.iter().filter(|key| model.0.borrow().gitlab.contains_key(*key)).collect();
        prop_assert_eq!(left, [BYSTANDER]);
    }

    #[test]
    fn a_denied_key_is_never_added_and_is_gone_once_things_settle(history in histories_with_denials(2, Sources::Both)) {
        let model = Model::new();
        model.play(history);
        model.settle();
        prop_assert_eq!(denied_keys_in_gitlab(&model), [""; 0]);
        model.play([Event::PutDeniedKeysBack]);
        model.settle();
        prop_assert_eq!(denied_keys_in_gitlab(&model), [""; 0]);
        model.play([Event::Delete(0), Event::Delete(1)]);
        prop_assert_eq!(model.settle(), [None, None]);
        prop_assert_eq!((model.keys(), model.secret_names()), (Model::new().keys(), Vec::new()));
    }

    #[test]
    fn one_undisturbed_reconcile_removes_a_denied_key_whatever_state_its_resource_is_in(
        history in histories(1, Sources::Both),
        denied in 0..5usize,
    ) {
        let model = Model::new();
        model.play(history);
        model.play([Event::Lag(0), Event::Wait(200), Event::Deny(denied), Event::Reconcile(0, Vec::new())]);
        prop_assert_eq!(denied_keys_in_gitlab(&model), [""; 0]);
    }

    #[test]
    fn a_denied_generated_key_gives_way_to_one_that_works(
        history in histories_with_denials(1, Sources::Generated),
        last in specs(Sources::Generated, &["a", "b"]),
    ) {
        ends_as_the_last_spec_alone(history, Event::Edit(0, last));
    }

    #[test]
    fn a_denial_that_is_lifted_leaves_no_trace(
        mut history in histories_with_denials(1, Sources::Both),
        last in specs(Sources::Both, &["a", "b"]),
    ) {
        history.push(Event::Allow);
        ends_as_the_last_spec_alone(history, Event::Edit(0, last));
    }

    #[test]
    fn a_refused_change_never_costs_the_working_key(
        working in specs(Sources::Both, &["a"]),
        refused in specs(Sources::Both, &[REFUSED_TITLE, LATE_REFUSED_TITLE]),
        reconciles in prop::collection::vec((faults(), 0..20u64), 0..6),
        lag in lags(),
    ) {
        let model = Model::new();
        let keys = || {
            let held = model.0.borrow().gitlab.clone().into_iter();
            held.map(|(fingerprint, held)| (fingerprint, held.user, held.key.title)).collect::<Vec<_>>()
        };
        model.play([Event::Edit(0, working)]);
        model.settle();
        let before = keys();
        model.play([Event::Lag(lag), Event::Edit(0, refused)]);
        for (faults, pause) in reconciles {
            model.play([Event::Reconcile(0, faults), Event::Wait(pause)]);
        }
        prop_assert_eq!(model.settle(), [Some(Reason::Rejected), None]);
        prop_assert_eq!(keys(), before);
    }
}
