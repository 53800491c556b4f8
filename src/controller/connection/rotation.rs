//! Carries out the steps of [`crate::plan::token`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::OwnedRwLockWriteGuard;

use super::exchange::exchange;
use super::token_secret::{TokenSecret, former_token};
use super::{OpenConnection, Sessions};
use crate::api::names::{OPERATOR, TOKEN_DIGEST_LABEL, digest};
use crate::api::time::after;
use crate::api::view::{Connection, Input, Limits, Name, Rotation, Settings};
use crate::api::{Event, Failure, Problem, Reason, Token, TokenDetails};
use crate::cluster::{Abort, Cluster, Scope};
use crate::controller::scheduling::{Drain, Errands, Writing};
use crate::gitlab::tokens::{TokenOwner, revoke_own_token, revoke_tokens, token_details};
use crate::gitlab::{Client, Urgency};
use crate::plan::token::replies::{Reply, successor};
use crate::plan::token::{Check, Facts, Method, Observed, Order, Outcome, Rival, Step, StoredToken, next_step, secret};

/// It only guards against a planner that loops.
const MAX_STEPS: usize = 200;
const LONGEST_WAIT_FOR_WRITES: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(15);
/// Between the claim and the last check. It gives other shards time to see the claim, and it varies so that two
/// operators which cannot see each other seldom check in the same instant.
const PAUSE_MILLISECONDS: std::ops::Range<u64> = 200..1500;

/// One reconcile's work on a connection's token.
pub struct Renewal<'a> {
    pub cluster: &'a Arc<Cluster>,
    pub sessions: &'a Sessions<'a>,
    pub scope: &'a Scope,
    pub drain: &'a Drain,
    pub errands: &'a Errands,
    pub connection: &'a Connection,
    pub events: Vec<Event>,
}

/// Held from the claim until the reply is stored.
struct Exclusion<'a> {
    _no_writes: Option<OwnedRwLockWriteGuard<()>>,
    _no_stop: Writing<'a>,
}

impl<'a> Renewal<'a> {
    /// `None` if someone else has just changed the Secret.
    pub async fn run(&mut self, settings: &Settings, rotation: &Rotation) -> Option<Outcome> {
        match self.take_steps(settings, rotation).await {
            Ok(outcome) => Some(outcome),
            Err(Abort::Stale) => None,
            // The token may well work, which the rest of the reconcile finds out.
            Err(Abort::Failed(problem)) if problem.reason == Reason::KubernetesError && problem.stalled => {
                Some(Outcome {
                    warning: Some(format!("The token is not rotated. {}", problem.message)),
                    requeue_at: Some(after(Timestamp::now(), RETRY)),
                    ..Outcome::default()
                })
            }
            Err(Abort::Failed(problem)) => Some(Outcome { problem: Some(problem), ..Outcome::default() }),
        }
    }

    async fn take_steps(&mut self, settings: &Settings, rotation: &Rotation) -> Result<Outcome, Abort> {
        let (cluster, connection, meta) = (self.cluster, self.connection, &self.connection.meta);
        let mut secret = TokenSecret::new(cluster, connection, rotation.secret.clone());
        secret.read().await?;
        let source = match cluster.secret_entry(&settings.token.object, &settings.token.key).await {
            Err(problem) if problem.reason == Reason::KubernetesError => return Err(problem.into()),
            entry => entry.ok().and_then(|bytes| Token::read(&bytes).ok()),
        };
        let spare = match (self.sessions.spare_token(&connection.name), former_token(cluster, connection).await?) {
            (Some(remembered), Some(former)) if remembered.token == former.token => Some(former),
            (remembered, former) => remembered.or(former),
        };
        // GitLab may be down for as long as the Secret lasts.
        if let (None, Some(stored)) = (&spare, &secret.stored) {
            self.sessions.keep_spare_token(&connection.name, stored.clone());
        }
        let occasion = digest([format!("{} {:?}", meta.generation, (&meta.requests.rotate, &meta.requests.reconcile))]);
        let claim_name = format!("{OPERATOR}-{:016x}", fastrand::u64(..));
        let (mut observed, mut exclusion) = (Observed::default(), None);
        for _ in 0..MAX_STEPS {
            // Opened anew, since a write may have given the connection another token.
            let open = self.sessions.open(connection).await?;
            let (client, metadata) = (open.session.client(), secret.found.as_ref().map(|found| &found.metadata));
            let is_deleted = metadata.is_some_and(|metadata| metadata.deletion_timestamp.is_some());
            let is_doomed = is_deleted || cluster.cache().is_terminating(&rotation.secret.namespace);
            match next_step(&Facts {
                rotation,
                request: meta.requests.rotate.as_deref(),
                occasion: &occasion,
                source_name: &settings.token.object,
                source: source.as_ref(),
                stored: secret.stored.as_ref(),
                stored_since: metadata.and_then(|metadata| Some(metadata.creation_timestamp.as_ref()?.0)),
                spare: spare.as_ref(),
                is_doomed,
                observed: &observed,
                claim_name: &claim_name,
                now: Timestamp::now(),
            }) {
                Step::Check(token) if exclusion.is_some() => {
                    let limits = Limits { requests_per_minute: None, ..client.limits };
                    observed.checks.push((token.clone(), check(&Client { limits, ..(*client).clone() }, &token).await));
                }
                Step::Check(token) => observed.checks.push((token.clone(), check(&client, &token).await)),
                Step::ReadPowers => observed.method = Some(method(&open).await),
                Step::ReadRivals(token) => {
                    observed.rivals.push((token.clone(), self.rivals(&secret.name, &token).await?))
                }
                Step::Store(stored) => secret.store(&stored).await?,
                Step::Claim(_) if exclusion.is_none() => exclusion = Some(self.exclude(&client).await?),
                Step::Claim(claimed) => {
                    secret.check_takes_another_token(&claimed).await?;
                    secret.store(&claimed).await?;
                    observed.claimed();
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(PAUSE_MILLISECONDS))).await;
                }
                Step::Send(order) => {
                    observed.sent();
                    self.send(client, *order, &secret).await;
                    exclusion = None;
                    secret.read().await?;
                }
                Step::Revoke(token) => {
                    let result = revoke_own_token(&client.with_token(&token)).await;
                    observed.tidied.push((token.digest(), result.map_err(|error| error.words)));
                }
                Step::Sweep { user_id, name } => {
                    let result = revoke_tokens(&client, &TokenOwner::User(user_id), |found| found == name).await;
                    observed.tidied.push((name, result.map_err(|error| error.words)));
                }
                Step::Done(outcome) => {
                    if let Some(stored) = secret.stored.filter(|_| outcome.problem.is_none()) {
                        self.sessions.keep_spare_token(&connection.name, stored);
                    }
                    return Ok(outcome);
                }
            }
        }
        Err(Abort::Stale)
    }

    async fn exclude(&self, client: &Client) -> Result<Exclusion<'a>, Abort> {
        // For the last check and the rotation, which must not wait under the ceiling once the claim is stored.
        client.reserve(2).await.map_err(|error| error.problem("rotate the token"))?;
        let no_writes = async { Some(client.live_token.as_ref()?.exclude_writes().await) };
        let _no_writes = tokio::time::timeout(LONGEST_WAIT_FOR_WRITES, no_writes).await.map_err(|_| Abort::Stale)?;
        Ok(Exclusion { _no_writes, _no_stop: self.drain.begin_writing().await })
    }

    async fn send(&mut self, client: Arc<Client>, order: Order, secret: &TokenSecret) {
        if let Ok(Reply::Issued(issued)) = self.errands.spawn(exchange(client, order.clone(), secret.clone())).await {
            // A second token may not have been stored, and is then revoked as a stray.
            if order.method == Method::Rotate {
                self.sessions.keep_spare_token(&self.connection.name, successor(&order, &issued, Timestamp::now()));
            }
            let note = format!("Rotated the token. The new one expires at {}.", issued.expires_at);
            self.events.push(Event::normal("TokenRotated", note));
        }
    }

    /// A copy, or a Secret that its connection has left behind, is nobody's live token.
    async fn rivals(&self, own: &Name, token: &Token) -> Result<Vec<Rival>, Problem> {
        let (namespace, selector) =
            (self.scope.namespace.as_deref(), format!("{TOKEN_DIGEST_LABEL}={}", token.digest()));
        let found = self.cluster.secrets_labelled(namespace.unwrap_or_default(), &selector).await?;
        let cache = self.cluster.cache();
        let rival = |found: &k8s_openapi::api::core::v1::Secret| {
            let name = Some(Name::of(&found.metadata)).filter(|name| name != own)?;
            let readers = cache.connections_reading(&Input::Secret(name.clone()));
            let mut keepers =
                readers.filter(|reader| reader.rotation().is_some_and(|rotation| rotation.secret == name));
            let stored: StoredToken = keepers.find_map(|keeper| secret::read(&keeper.as_owner(), found).ok()?)?;
            Some(Rival {
                since: found.metadata.creation_timestamp.as_ref().map(|time| time.0),
                name: name.clone(),
                stored,
            })
        };
        Ok(found.iter().filter_map(rival).collect())
    }
}

async fn check(client: &Client, token: &Token) -> Check {
    // The refusals of a dead token have paused the requests of this one too.
    client.pacer.resume();
    match token_details(&client.with_token(token)).await {
        Ok(details) => Check::Accepted(details),
        // GitLab says 400 of a token that it accepts and that is no access token.
        Err(error) if error.is_scope_refusal() || error.failure == Failure::Rejected => {
            Check::Accepted(TokenDetails::default())
        }
        Err(error) if error.failure == Failure::Unauthorized && error.retry_after.is_none() => {
            Check::Refused(error.problem("ask GitLab about the token"))
        }
        Err(error) => Check::Unknown(error.problem("ask GitLab about the token")),
    }
}

async fn method(open: &OpenConnection) -> Result<Method, Problem> {
    let just_now = Instant::now().checked_sub(Duration::from_secs(5));
    let owner = open.session.owner(just_now, Urgency::Normal).await;
    let owner = owner.map_err(|error| error.problem("ask GitLab who owns the token"))?;
    let facts = open.session.facts(just_now).await.map_err(|error| error.problem("ask GitLab about the token"))?;
    let administrator = owner.filter(|owner| owner.is_admin && facts.has_api_scope && !facts.lacks_admin_mode);
    Ok(administrator.map_or(Method::Rotate, |owner| Method::Create(owner.id)))
}
