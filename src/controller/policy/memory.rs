//! What outlives one reconcile of a policy.

use std::time::Instant;

use crate::api::Freshness;
use crate::api::view::{Fingerprints, Meta, Policy, PolicyRules};
use crate::plan::policy::Survey;

pub struct Memory {
    pub meta: Meta,
    /// Only lists that were read after the spec, the request in `meta` and the latest denial will do.
    pub freshness: Freshness,
    /// When all the accounts are checked again. Until then, a hook has only its own account checked.
    pub next_round: Option<Instant>,
    /// The deny list that the last pass went by.
    denied: Fingerprints,
    pub survey: Survey,
    /// The findings as they were last stored. Events have already told of them.
    pub told: Survey,
}

impl Memory {
    /// `known` is what this process remembers under the policy's name, and `at_start` is the policy as it was before
    /// this process had read any list.
    pub fn recall(known: Option<Self>, at_start: Option<&Meta>, policy: &Policy, rules: &PolicyRules) -> Self {
        let mut memory = match known.filter(|known| known.meta.uid == policy.meta.uid) {
            Some(known) if !policy.meta.asks_more_than(&known.meta) => return known,
            Some(known) => known,
            None => Self::from_status(policy, rules),
        };
        memory.survey.begin_anew(policy, rules);
        let predates_every_list =
            at_start.is_some_and(|first| first.uid == policy.meta.uid && !policy.meta.asks_more_than(first));
        let freshness = if predates_every_list { Freshness::ANY } else { Freshness::since(Instant::now()) };
        Self { meta: policy.meta.clone(), freshness, next_round: None, ..memory }
    }

    fn from_status(policy: &Policy, rules: &PolicyRules) -> Self {
        let survey = Survey::of(policy);
        Self {
            meta: Meta::default(),
            freshness: Freshness::ANY,
            next_round: None,
            denied: rules.denied.clone(),
            told: survey.with_findings(),
            survey,
        }
    }

    /// Returns whether the list has a new fingerprint. Every account is then read again, since the key may have been
    /// added after its last list.
    pub fn take_deny_list(&mut self, rules: &PolicyRules) -> bool {
        let has_grown = !rules.denied.is_subset(&self.denied);
        self.denied = rules.denied.clone();
        self.survey.take_deny_list(rules, has_grown);
        if has_grown {
            self.freshness = Freshness::since(Instant::now());
            self.next_round = None;
        }
        has_grown
    }
}
