//! The checked forms of `tokenRotation` and `serviceAccounts`.

use std::fmt;
use std::time::Duration;

use super::Name;
use crate::api::declaration::Fault;
use crate::api::time::{DEFAULT_TOKEN_LIFE, DURATION_HELP, SHORTEST_TOKEN_LIFE, parse_duration};
use crate::api::{ServiceAccounts, TokenRotation, names, rules};

/// Leaves room for a timer that fires late, and for a few retries.
const LEAST_RENEW_BEFORE: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug)]
pub struct Rotation {
    pub secret: Name,
    pub duration: Duration,
    pub renew_before: Duration,
}

impl Rotation {
    /// `source` is the Secret of the first token.
    pub(super) fn read(spec: &TokenRotation, source: &Name) -> Result<Self, Fault> {
        let fault = |field, message: &str| Fault { field, message: message.into() };
        let check = |holds: bool, field, message: &str| if holds { Ok(()) } else { Err(fault(field, message)) };
        let duration = |field, text: &Option<String>| match text {
            Some(text) => parse_duration(text).map(Some).ok_or_else(|| fault(field, DURATION_HELP)),
            None => Ok(None),
        };
        let life = duration("tokenRotation.duration", &spec.duration)?.unwrap_or(DEFAULT_TOKEN_LIFE);
        let renew_before = duration("tokenRotation.renewBefore", &spec.renew_before)?;
        let renew_before = renew_before.unwrap_or(Duration::from_secs(life.as_secs() / 3));
        check(life >= SHORTEST_TOKEN_LIFE, "tokenRotation.duration", rules::TOKEN_DURATION)?;
        check(!renew_before.is_zero(), "tokenRotation.renewBefore", rules::AT_LEAST_A_SECOND)?;
        check(renew_before < life, "tokenRotation.renewBefore", rules::TOKEN_RENEW_BEFORE)?;
        check(names::is_object_name(&spec.secret_name), "tokenRotation.secretName", "must be a Secret's name")?;
        check(spec.secret_name != *source.name, "tokenRotation.secretName", rules::OWN_TOKEN_SECRET)?;
        Ok(Self {
            secret: source.beside(&spec.secret_name),
            duration: life,
            renew_before: renew_before.max(LEAST_RENEW_BEFORE),
        })
    }
}

/// The group or project that has made some service accounts, by path or by id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ServiceAccountOwner {
    Group(String),
    Project(String),
}

impl ServiceAccountOwner {
    pub(super) fn read(spec: &ServiceAccounts) -> Result<Self, Fault> {
        match (&spec.group, &spec.project) {
            (Some(group), None) => Ok(Self::Group(group.to_string())),
            (None, Some(project)) => Ok(Self::Project(project.to_string())),
            _ => Err(Fault { field: "serviceAccounts", message: rules::ONE_OWNER.into() }),
        }
    }
}

impl fmt::Display for ServiceAccountOwner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Group(name) => write!(formatter, "the group {name}"),
            Self::Project(name) => write!(formatter, "the project {name}"),
        }
    }
}
