//! One pass over a key resource of either kind: observe, plan and apply, report.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::RwLockReadGuard;

use super::apply::Progress;
use super::cluster::{Abort, Resource};
use super::events::Notice;
use super::queue::Class;
use super::report::Findings;
use super::world::Route;
use super::{Context, End, deletion, generated, retry, vault};
use crate::api::names::KEY_FINALIZER;
use crate::api::view::{KeyId, KeyResource, Meta};
use crate::api::{Account, DeletionPolicy, KeyStatus, Problem};
use crate::gitlab::ListWriter;
use crate::keys::PublicKey;
use crate::plan::{Desired, Freshness, Goal, Outcome, Wish};

/// Time for the watch to catch up with whatever made our copy stale.
const STALE_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_STALE_PAUSE: Duration = Duration::from_secs(5);

pub struct Pass<'a> {
    pub(super) context: &'a Arc<Context>,
    /// As the pass found it. A pass never goes on with a newer spec.
    pub(super) resource: Arc<KeyResource>,
    /// These two follow our own writes.
    pub(super) meta: Meta,
    pub(super) status: KeyStatus,
    pub(super) class: Class,
    pub(super) began: Instant,
    pub(super) noticed: Instant,
    pub(super) listed_at: Option<Instant>,
    pub(super) last_write: Option<Instant>,
    pub(super) last_removed: Option<i64>,
    pub(super) routes: Vec<Arc<Route>>,
    pub(super) open_lists: Vec<ListWriter>,
    pub(super) notices: Vec<Notice>,
    pub(super) writing: Option<RwLockReadGuard<'a, ()>>,
}

pub async fn run(context: &Arc<Context>, id: &KeyId, class: Class) -> End {
    let Some((resource, noticed)) =
        context.store.lock().keys.get(id).map(|entry| (entry.resource.clone(), entry.noticed))
    else {
        return End::IDLE;
    };
    let mut pass = Pass {
        context,
        meta: resource.meta.clone(),
        status: resource.status.clone(),
        resource,
        class,
        began: Instant::now(),
        noticed,
        listed_at: None,
        last_write: None,
        last_removed: None,
        routes: Vec::new(),
        open_lists: Vec::new(),
        notices: Vec::new(),
        writing: None,
    };
    let result = pass.run().await;
    pass.open_lists.clear();
    let resource = Resource::Key(id.kind);
    for notice in std::mem::take(&mut pass.notices) {
        Box::pin(context.publish(resource, (&id.name, &pass.meta), notice)).await;
    }
    match result {
        Ok(end) => end,
        Err(Abort::Stale) => match context.refresh(resource, &id.name).await {
            Ok(None) => End::IDLE,
            _ => End::retry(retry::backoff(STALE_PAUSE, pass.count_failure(), LONGEST_STALE_PAUSE)),
        },
        Err(Abort::Failed(problem)) => {
            tracing::warn!(kind = resource.kind(), resource = %id.name, "{}", problem.message);
            pass.retry(&problem)
        }
    }
}

impl Pass<'_> {
    async fn run(&mut self) -> Result<End, Abort> {
        let is_deleted = self.meta.deleted.is_some();
        if is_deleted && !self.meta.has_finalizer(KEY_FINALIZER) {
            return Ok(End::IDLE);
        }
        if self.resource.declaration.suspend && !is_deleted {
            return self.report_suspended().await;
        }
        let mut progress = Progress::new(self.status.ledger.clone(), Timestamp::now());
        if self.resource.asks_for_check() {
            (progress.ledger.refused_change, progress.ledger.repairs) = (None, Vec::new());
        }
        let mut findings = Findings::default();
        let result = if is_deleted {
            Box::pin(deletion::release(self, &mut progress)).await
        } else {
            Box::pin(self.place(&mut progress, &mut findings)).await
        };
        findings.outcome = match result {
            Ok(_) if is_deleted && !self.meta.has_finalizer(KEY_FINALIZER) => {
                return Ok(End { outcome: "deleted", again: None });
            }
            Ok(outcome) => outcome,
            Err(Abort::Failed(problem)) => problem.into(),
            Err(Abort::Stale) => return Err(Abort::Stale),
        };
        Box::pin(self.report(progress, findings)).await
    }

    async fn place(&mut self, progress: &mut Progress, findings: &mut Findings) -> Result<Outcome, Abort> {
        let resource = self.resource.clone();
        let (key, account) = match self.observe(findings).await {
            Ok(observed) => observed,
            Err(problem) => return progress.pursue(self, &Goal::Hold(problem).into()).await,
        };
        let Some(key) = key else {
            return Box::pin(generated::place(self, progress, findings, &account)).await;
        };
        // Held until the pass has stored its claim, so that a second resource with this key sees it.
        let claim = self.context.claims.get((account.id(), key.fingerprint.clone()), Duration::ZERO);
        findings.claim = Some(claim.lock_owned().await);
        let desired = Desired::new(&resource.id.name.name, &resource.declaration, key, account);
        let outcome = progress.pursue(self, &self.wish(Goal::Place(Box::new(desired)))).await?;
        if outcome.placed.is_some() {
            Box::pin(vault::discard_all(self)).await?;
            findings.generated = Some(Default::default());
        }
        Ok(outcome)
    }

    /// The key is absent if the resource generates it.
    pub(super) async fn observe(&self, findings: &mut Findings) -> Result<(Option<PublicKey>, Account), Problem> {
        self.check_spec()?;
        let key = match self.resource.declaration.generation() {
            Some(_) => None,
            None => Some(Box::pin(self.declared_key()).await?),
        };
        findings.key = key.clone();
        let freshness = if self.resource.is_ready() { Freshness::Routine } else { Freshness::Recent };
        let account = Box::pin(self.account(freshness)).await?;
        findings.account = Some(account.clone());
        Ok((key, account))
    }

    pub(super) fn wish(&self, goal: Goal) -> Wish {
        Wish { abandon: self.meta.requests.abandon.clone(), ..goal.into() }
    }

    pub(super) async fn set_finalizer(&mut self, is_wanted: bool) -> Result<(), Abort> {
        if self.meta.has_finalizer(KEY_FINALIZER) != is_wanted {
            let id = &self.resource.id;
            let write =
                self.context.write_finalizer(Resource::Key(id.kind), (&id.name, &self.meta), KEY_FINALIZER, is_wanted);
            self.meta = Box::pin(write).await?;
        }
        Ok(())
    }

    /// Stores `status`, after making sure that neither the resource nor the way to its keys can vanish unseen.
    pub(super) async fn commit(&mut self, mut status: KeyStatus) -> Result<(), Abort> {
        status.keys_complete |= !status.ledger.keys.is_empty();
        if !status.ledger.keys.is_empty() && self.meta.deleted.is_none() {
            self.set_finalizer(true).await?;
            if self.resource.declaration.deletion != DeletionPolicy::Orphan {
                for record in &status.ledger.keys {
                    Box::pin(self.context.protect(&self.resource.id.name.connection(&record.account.connection_ref)))
                        .await?;
                }
            }
        }
        self.write_status(status).await
    }

    pub(super) async fn write_status(&mut self, status: KeyStatus) -> Result<(), Abort> {
        if status != self.status {
            let id = &self.resource.id;
            self.meta =
                Box::pin(self.context.write_status(Resource::Key(id.kind), (&id.name, &self.meta), &status)).await?;
            self.status = status;
        }
        Ok(())
    }
}
