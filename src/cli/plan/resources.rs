//! Works out what the controller would do for each resource, and to the key that it had before.

use std::collections::HashSet;

use super::access::AccessCheck;
use super::accounts::Accounts;
use super::edits::Edit;
use super::forecast::{Action, Forecast, History};
use super::instance::Instance;
use crate::api::declaration::Source;
use crate::api::view::KeyCollection;
use crate::api::{DeletionPolicy, Problem, Reason};
use crate::cli::remote::Remote;
use crate::keys::PublicKey;
use crate::manifests::{KeyManifest, Manifests, Place};
use crate::plan::change::{self, Next, Placement, Release, ResourceChange};
use crate::plan::key::COMMITS_UNVERIFIED_BY_MOVE;

/// Stands for the account of a resource whose connection is to another instance. No username looks like it.
const ELSEWHERE: &str = "another instance";
/// Stands for an account that was not read, or for a deploy key.
const UNKNOWN_HOLDER: &str = "Another account or a deploy key";

const UNKNOWN_REMOVAL: &str = "The base does not show which key it holds, since it was suspended or refused, or its \
    user cannot be seen. If it holds an earlier key, that key is removed.";

pub struct Forecaster<'a> {
    /// The manifests after the change.
    pub manifests: &'a Manifests,
    pub remote: &'a Remote,
    pub instance: &'a Instance,
    pub accounts: &'a Accounts,
    pub access: AccessCheck,
    pub has_base: bool,
    /// The fingerprints that the base's resources name.
    pub declared_in_base: HashSet<&'a str>,
}

#[derive(Default)]
pub struct Forecasts {
    pub lines: Vec<Forecast>,
    /// Each warning comes once, with the first resource that it is about.
    pub warnings: Vec<(Place, String)>,
}

/// What a resource would do if no other resource changed.
struct Intention<'a> {
    edit: Edit<'a>,
    /// This is absent for a resource that is deleted.
    forecast: Option<Forecast>,
    /// Who holds the key that it wants, if another account does.
    rival: Option<&'a str>,
}

impl<'a> Forecaster<'a> {
    pub async fn forecast(&self, edits: &[Edit<'a>]) -> Forecasts {
        let mut forecasts = Forecasts::default();
        let mut intentions = Vec::new();
        for edit in edits {
            intentions.push(self.intention(*edit, &mut forecasts).await);
        }
        let changes: Vec<ResourceChange> = intentions.iter().map(|intention| self.change(intention)).collect();
        let effects = change::effects(&changes);

        let mut told = HashSet::new();
        for ((intention, change), effect) in intentions.into_iter().zip(&changes).zip(effects) {
            let Intention { edit, forecast, rival } = intention;
            // An unchanged resource is shown only if the change frees the key that it has been waiting for.
            if edit.is_bystander && (rival.is_none() || effect.is_blocked) {
                continue;
            }
            if let Some(before) = edit.before
                && change.held.is_none()
                && change.lets_go(effect)
                && self.may_hold_unknown_key(before)
            {
                let mut line = Forecast::blank(before, self.username(before));
                line.fingerprint = None;
                line.say(Action::Unknown, UNKNOWN_REMOVAL);
                forecasts.lines.push(line);
            }
            if let (Some(before), Some(held)) = (edit.before, &change.held)
                && let Some(line) =
                    self.denial_line(before, held).or_else(|| release_line(before, edit.after, change, effect.release))
                && told.insert((held, line.action))
            {
                forecasts.lines.push(line);
            }
            let (Some(after), Some(mut forecast)) = (edit.after, forecast) else { continue };
            if effect.is_blocked {
                forecast.refuse(&self.taken(after, rival.unwrap_or(UNKNOWN_HOLDER)));
            } else if change.is_move() {
                forecast.interrupts_access = true;
            }
            if let Some(before) = edit.before
                && before.declaration.deletion != after.declaration.deletion
            {
                forecast.message.get_or_insert(format!("Its deletionPolicy becomes {:?}.", after.declaration.deletion));
            }
            forecasts.lines.push(forecast);
        }
        forecasts
    }

    /// The line about a key that goes because the change denies it, whatever becomes of its resource.
    fn denial_line(&self, before: &KeyManifest, held: &Placement) -> Option<Forecast> {
        if !self.manifests.denies(before) {
            return None;
        }
        let message = match before.kind.collection() {
            KeyCollection::Ssh => "Its connection denies it, so it goes at once.",
            KeyCollection::Gpg => {
                "Its connection denies it, so it is revoked at once, and its commits become unverified. If the resource \
                 changes before the connection does, the key is only deleted; suspend: true prevents that."
            }
        };
        let mut line = Forecast::blank(before, Some(&held.account));
        line.interrupts_access = true;
        line.say(Action::Remove, message);
        Some(line)
    }

    async fn intention(&self, edit: Edit<'a>, forecasts: &mut Forecasts) -> Intention<'a> {
        let Some(manifest) = edit.after else { return Intention { edit, forecast: None, rival: None } };
        let mut forecast = Forecast::blank(manifest, self.username(manifest));
        let mut rival = None;
        match self.obstacle(manifest) {
            Err(obstacle) => obstacle.describe(&mut forecast),
            Ok(warning) => {
                if let Some(warning) = warning
                    && !edit.is_bystander
                {
                    forecasts.warn(&manifest.place, warning);
                }
                match &manifest.key {
                    Some(key) => rival = self.plan_key(edit, manifest, key, &mut forecast).await,
                    None if manifest.declaration.generation().is_some() => {
                        let message = "Its key is generated in the cluster, and is added unless it is there already.";
                        forecast.say(Action::Unknown, message);
                    }
                    None => forecast.say(Action::Unknown, "The source of its keyFrom cannot be read from the inputs."),
                }
            }
        }
        Intention { edit, forecast: Some(forecast), rival }
    }

    /// What keeps the resource from acting on this instance, or else a warning that something might.
    fn obstacle(&self, manifest: &KeyManifest) -> Result<Option<String>, Obstacle> {
        if let Some(problem) = &manifest.refusal {
            return Err(Obstacle::Refused(problem.clone()));
        }
        let found =
            if self.instance.has(manifest.url()) { self.accounts.find(&manifest.declaration.user) } else { None };
        match found {
            None => Err(Obstacle::OtherInstance),
            Some(Err(problem)) => Err(Obstacle::Refused(problem.clone())),
            Some(Ok(_)) if manifest.declaration.suspend => Err(Obstacle::Suspended),
            Some(Ok(account)) => self.access.check(manifest, account).map_err(Obstacle::Refused),
        }
    }

    /// Returns who holds the key, if that is known to be another account.
    async fn plan_key(
        &self,
        edit: Edit<'a>,
        manifest: &KeyManifest,
        key: &PublicKey,
        forecast: &mut Forecast,
    ) -> Option<&'a str> {
        let holder = self.accounts.holder(&key.fingerprint);
        let held = holder.filter(|holder| Some(&*holder.username) == self.username(manifest));
        let history = match edit.before {
            Some(before) if self.placement(before) == self.placement(manifest) => History::Had(before),
            _ if self.has_base => History::New,
            _ => History::Unknown,
        };
        forecast.plan(manifest, key, held.map(|holder| &holder.key), history);
        if forecast.action != Action::Add {
            return None;
        }
        match holder {
            Some(holder) => Some(&holder.username),
            None if manifest.kind.collection() == KeyCollection::Ssh
                && self.remote.is_known_to_be_taken(&key.fingerprint).await =>
            {
                Some(UNKNOWN_HOLDER)
            }
            None => None,
        }
    }

    fn change(&self, Intention { edit, forecast, rival }: &Intention) -> ResourceChange {
        let mut held = edit.before.and_then(|before| self.held(before));
        let (Some(after), Some(forecast)) = (edit.after, forecast) else {
            let policy = edit.before.map(|before| before.declaration.deletion).unwrap_or_default();
            return ResourceChange { held, next: Next::Deleted(policy) };
        };
        let same_source = edit.before.filter(|before| source_name(before) == source_name(after));
        let placement = match (forecast.action, edit.before) {
            (Action::Refuse, _) => None,
            // A connection whose address is edited cannot reach its earlier keys any more, so they stay.
            (Action::Skip, Some(before))
                if !after.declaration.suspend && before.declaration.connection != after.declaration.connection =>
            {
                Some(Placement { account: ELSEWHERE.into(), key: key_name(after) })
            }
            (Action::Skip, _) => None,
            _ => self.placement(after),
        };
        // A source that is among the inputs on one side only is taken to hold the same key on both.
        if let (Some(before), Some(held), Some(placement)) = (same_source, &mut held, &placement)
            && before.key.is_some() != after.key.is_some()
        {
            held.key = placement.key.clone();
        }
        let next = placement.map_or(Next::Inactive, |placement| Next::Wants { placement, is_taken: rival.is_some() });
        ResourceChange { held, next }
    }

    /// The key that the resource has in GitLab. One that cannot be read is taken to be there.
    fn held(&self, manifest: &KeyManifest) -> Option<Placement> {
        let placement = self.placement(manifest)?;
        let is_there = match &manifest.key {
            Some(key) => {
                self.accounts.holder(&key.fingerprint).is_some_and(|holder| holder.username == placement.account)
            }
            None => manifest.refusal.is_none(),
        };
        is_there.then_some(placement)
    }

    /// A resource whose key is not in GitLab may never have acted on its spec, and then still holds an earlier key.
    fn may_hold_unknown_key(&self, manifest: &KeyManifest) -> bool {
        if !self.instance.has(manifest.url()) {
            return false;
        }
        let Some(username) = self.username(manifest) else {
            // Only an administrator sees a user who is blocked.
            return !(manifest.is_well_formed && self.access.sees_administrators);
        };
        let mut on_account =
            self.accounts.keys.get(&(username.into(), manifest.kind.collection())).into_iter().flatten();
        on_account.any(|key| !self.declared_in_base.contains(&*key.key.fingerprint))
    }

    fn placement(&self, manifest: &KeyManifest) -> Option<Placement> {
        Some(Placement { account: self.username(manifest)?.into(), key: key_name(manifest) })
    }

    fn username(&self, manifest: &KeyManifest) -> Option<&'a str> {
        if manifest.is_well_formed && self.instance.has(manifest.url()) {
            self.accounts.username(&manifest.declaration.user)
        } else {
            None
        }
    }

    fn taken(&self, manifest: &KeyManifest, holder: &str) -> Problem {
        let mut message = format!("{holder} holds this key.");
        if !self.has_base {
            message += " If this very resource put it there, it is moved instead.";
            if manifest.kind.collection() == KeyCollection::Gpg {
                message += &format!(" {COMMITS_UNVERIFIED_BY_MOVE}");
            }
        }
        Problem::new(Reason::KeyTaken, message)
    }
}

impl Forecasts {
    fn warn(&mut self, place: &Place, warning: String) {
        if !self.warnings.iter().any(|(_, earlier)| *earlier == warning) {
            self.warnings.push((place.clone(), warning));
        }
    }
}

enum Obstacle {
    Refused(Problem),
    OtherInstance,
    Suspended,
}

impl Obstacle {
    fn describe(&self, forecast: &mut Forecast) {
        match self {
            Self::Refused(problem) => forecast.refuse(problem),
            Self::OtherInstance => forecast.say(Action::Skip, "Its connection is to another instance."),
            Self::Suspended => forecast.say(Action::Skip, "It is suspended."),
        }
    }
}

/// The line about the key that a resource lets go of, unless another resource simply keeps that key.
fn release_line(
    before: &KeyManifest,
    after: Option<&KeyManifest>,
    change: &ResourceChange,
    release: Release,
) -> Option<Forecast> {
    let mut line = Forecast::blank(before, Some(&change.held.as_ref()?.account));
    match release {
        Release::Nothing | Release::HandedOver => return None,
        Release::Orphaned => {
            line.say(Action::Keep, "Its resource is deleted, and deletionPolicy Orphan leaves the key in GitLab.")
        }
        Release::Removed => {
            line.interrupts_access = true;
            line.say(Action::Remove, &cause_of_removal(before, after, change));
        }
    }
    Some(line)
}

fn cause_of_removal(before: &KeyManifest, after: Option<&KeyManifest>, change: &ResourceChange) -> String {
    match &change.next {
        Next::Deleted(DeletionPolicy::Revoke) => {
            "Its resource is deleted. It is revoked, so the commits that it signed become unverified.".into()
        }
        Next::Deleted(_) | Next::Inactive => "Its resource is deleted.".into(),
        Next::Wants { placement, .. } if change.is_move() => match before.kind.collection() {
            KeyCollection::Ssh => format!("It moves to {}.", placement.account),
            KeyCollection::Gpg => format!("It moves to {}. {COMMITS_UNVERIFIED_BY_MOVE}", placement.account),
        },
        Next::Wants { .. } if before.key.is_none() || after.is_some_and(|after| after.key.is_none()) => {
            "It goes once its resource's new key is in place, unless that turns out to be the same key.".into()
        }
        Next::Wants { .. } => "It goes once its resource's new key is in place.".into(),
    }
}

/// The fingerprint, or else where the key comes from.
fn key_name(manifest: &KeyManifest) -> String {
    match &manifest.key {
        Some(key) => key.fingerprint.clone(),
        None => source_name(manifest),
    }
}

fn source_name(manifest: &KeyManifest) -> String {
    let namespace = manifest.place.namespace.as_deref().unwrap_or_default();
    match &manifest.declaration.source {
        Source::Secret(entry) => format!("Secret {namespace}/{}/{}", entry.name, entry.key),
        Source::ConfigMap(entry) => format!("ConfigMap {namespace}/{}/{}", entry.name, entry.key),
        Source::Generate(_) => format!("generated for {}", manifest.place.resource()),
        Source::Inline(_) | Source::Invalid => format!("written in {}", manifest.place.resource()),
    }
}
