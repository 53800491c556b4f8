//! One checked view of a `UserKeyPolicy`.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::{Fingerprints, KeyCollection, Meta, Name};
use crate::api::declaration::{DEFAULT_INTERVAL, Fault, UNDECODABLE, plain_username};
use crate::api::time::{DURATION_HELP, parse_duration};
use crate::api::{Condition, ConnectionRef, PathOrId, PolicyStatus, UndeclaredKeyAction, UserKeyPolicySpec, rules};

const DEFAULT_GRACE: Duration = Duration::from_secs(3600);

pub struct Policy {
    pub name: Name,
    pub meta: Meta,
    pub rules: Result<PolicyRules, Fault>,
    pub status: PolicyStatus,
}

#[derive(Clone, Debug)]
pub struct PolicyRules {
    pub connection: ConnectionRef,
    /// The accounts that it names and does not exclude, in lower case and without an `@`.
    pub usernames: BTreeSet<String>,
    pub groups: Vec<PathOrId>,
    pub all_users: bool,
    pub excluded: BTreeSet<String>,
    pub kinds: BTreeSet<KeyCollection>,
    pub action: UndeclaredKeyAction,
    pub allowed: Fingerprints,
    /// The deny list of its connection. [`Self::read`] leaves it empty, since the spec does not have it.
    pub denied: Fingerprints,
    pub grace: Duration,
    pub max_removals: usize,
    pub interval: Duration,
    pub suspend: bool,
}

impl Policy {
    pub fn read(name: Name, meta: Meta, body: &Value) -> Self {
        let status = PolicyStatus::deserialize(&body["status"]).unwrap_or_default();
        Self { name, meta, rules: PolicyRules::read(&body["spec"]), status }
    }

    pub fn connection(&self) -> Name {
        let reference = self.rules.as_ref().map(|rules| rules.connection.clone()).unwrap_or_default();
        self.name.connection(&reference)
    }

    /// Whether the annotation asks for a reconcile that has not been made yet.
    pub fn asks_for_check(&self) -> bool {
        self.meta.requests.reconcile.is_some() && self.meta.requests.reconcile != self.status.last_handled_reconcile_at
    }

    /// The `Ready` condition, if it describes the present spec.
    pub fn verdict(&self) -> Option<&Condition> {
        Condition::find(&self.status.conditions, "Ready")
            .filter(|ready| ready.observed_generation == Some(self.meta.generation))
    }

    pub fn is_ready(&self) -> bool {
        self.verdict().is_some_and(|ready| ready.status == "True")
    }
}

impl PolicyRules {
    pub fn read(spec: &Value) -> Result<Self, Fault> {
        let fault = |field, message: &str| Fault { field, message: message.into() };
        let spec = UserKeyPolicySpec::deserialize(spec).map_err(|_| fault("", UNDECODABLE))?;
        let duration = |field, text: Option<String>, default| match text {
            Some(text) => parse_duration(&text).ok_or_else(|| fault(field, DURATION_HELP)),
            None => Ok(default),
        };
        let interval = duration("interval", spec.interval, DEFAULT_INTERVAL)?;
        if interval.is_zero() {
            return Err(fault("interval", rules::AT_LEAST_A_SECOND));
        }
        if spec.usernames.is_empty() && spec.groups.is_empty() && !spec.all_users {
            return Err(fault("", rules::SOME_ACCOUNTS));
        }
        let plain = |names: &[String]| -> BTreeSet<String> { names.iter().map(|name| plain_username(name)).collect() };
        let excluded = plain(&spec.exclude_usernames);
        Ok(Self {
            connection: spec.connection_ref,
            usernames: &plain(&spec.usernames) - &excluded,
            groups: spec.groups,
            all_users: spec.all_users,
            excluded,
            denied: Fingerprints::default(),
            kinds: spec.kinds.iter().map(|kind| kind.collection()).collect(),
            action: spec.undeclared_keys,
            allowed: Fingerprints::read(&spec.allowed_fingerprints),
            grace: duration("gracePeriod", spec.grace_period, DEFAULT_GRACE)?,
            max_removals: spec.max_removals.try_into().unwrap_or_default(),
            interval,
            suspend: spec.suspend,
        })
    }

    /// Whether it covers accounts that it does not name.
    pub fn has_selection(&self) -> bool {
        self.all_users || !self.groups.is_empty()
    }
}
