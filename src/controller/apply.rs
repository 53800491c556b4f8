//! Carries out the planner's steps. This is the only place that decides to write to GitLab.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use crate::api::Failure;
use crate::api::names::RECONCILE_ANNOTATION;
use crate::api::time::after;
use crate::api::{Account, Ledger, MAX_MESSAGE, Problem, Reason, RecordState, RefusedChange};
use crate::gitlab;
use crate::keys::{Draft, RegisteredKey, text::one_line};
use crate::plan::{Add, Goal, Look, Observed, Outcome, Peers, Removal, Step, Wish, Write, next_step};

/// Far more than the longest plan for a full ledger; it only guards against a planner that loops.
const MAX_STEPS: usize = 1000;
/// After this long, status 500 on a replacement is taken for a refusal, and the old key is put back.
const PATIENCE_WITH_500: Duration = Duration::from_secs(120);

/// All that a pass can see and do. The property test stands in a model for it.
pub trait World {
    /// Ends the pass at once: the resource has changed, or Kubernetes has failed.
    type Abort;

    fn now(&self) -> Timestamp;
    async fn look(&mut self, look: &Look) -> Result<Option<Arc<RegisteredKey>>, Problem>;
    async fn peers(&mut self, fingerprint: &str, live: bool) -> Result<Peers, Self::Abort>;
    /// Fails if the resource has changed since the pass read it.
    async fn save(&mut self, ledger: &Ledger) -> Result<(), Self::Abort>;
    /// Checks that the writes are allowed, and waits until they can go out back to back.
    async fn prepare(&mut self, add_to: Option<&Account>, remove_from: Option<&Account>) -> Result<(), Problem>;
    async fn add(
        &mut self,
        account: &Account,
        fingerprint: &str,
        draft: &Draft,
    ) -> Result<Arc<RegisteredKey>, gitlab::Error>;
    async fn remove(&mut self, removal: &Removal) -> Result<(), gitlab::Error>;
    fn announce(&mut self, change: Change, account: &Account, fingerprint: &str);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Added,
    Replaced,
    Restored,
    Removed,
    Revoked,
    Abandoned,
    Lost,
}

/// What a pass carries from one step to the next.
pub struct Progress {
    pub ledger: Ledger,
    pub observed: Observed,
    pub started: Timestamp,
}

impl Progress {
    pub fn new(ledger: Ledger, started: Timestamp) -> Self {
        Self { ledger, observed: Observed::default(), started }
    }

    /// Takes steps until there is none left. The caller stores the ledger that remains.
    pub async fn pursue<W: World>(&mut self, world: &mut W, wish: &Wish) -> Result<Outcome, W::Abort> {
        for _ in 0..MAX_STEPS {
            match next_step(wish, &self.ledger, &self.observed, self.started) {
                Step::Look(look) => _ = self.look(world, look).await,
                Step::AskPeers { fingerprint, live } => {
                    let peers = world.peers(&fingerprint, live).await?;
                    self.observed.met(fingerprint, live, peers);
                }
                Step::Note(ledger) => self.ledger = ledger,
                Step::Save(ledger) => self.save(world, ledger).await?,
                Step::Add(add) => self.add(world, wish, &add).await?,
                Step::Remove(removal) => {
                    if let Err(problem) = self.remove(world, &removal).await {
                        self.observed.failed(Write::Remove, &removal.account, &removal.fingerprint, problem);
                    }
                }
                Step::Abandon { account, fingerprint } => {
                    if self
                        .ledger
                        .find(&account, &fingerprint)
                        .is_some_and(|record| record.state != RecordState::Standby)
                    {
                        world.announce(Change::Abandoned, &account, &fingerprint);
                    }
                    self.ledger.forget(&account, &fingerprint);
                }
                Step::Done(outcome) => return Ok(outcome),
            }
        }
        Ok(Problem::new(Reason::Progressing, "The pass did not come to an end, and will be tried again.").into())
    }

    async fn look(&mut self, world: &mut impl World, look: Look) -> Result<Option<Arc<RegisteredKey>>, Problem> {
        let sighting = world.look(&look).await;
        self.observed.saw(look, sighting.clone());
        sighting
    }

    async fn save<W: World>(&mut self, world: &mut W, ledger: Ledger) -> Result<(), W::Abort> {
        world.save(&ledger).await?;
        self.ledger = ledger;
        self.observed.forget_peers();
        Ok(())
    }

    async fn remove(&mut self, world: &mut impl World, removal: &Removal) -> Result<(), Problem> {
        let Removal { account, fingerprint, key_id, revoke } = removal;
        world.prepare(None, Some(account)).await?;
        world.remove(removal).await.map_err(|error| error.problem("remove the key"))?;
        // GitLab answers 204 for a key that comes from LDAP, and keeps it.
        if self.look(world, Look::current(account, fingerprint, Some(*key_id))).await?.is_some() {
            return Err(kept_by_gitlab());
        }
        world.announce(if *revoke { Change::Revoked } else { Change::Removed }, account, fingerprint);
        Ok(())
    }

    async fn add<W: World>(&mut self, world: &mut W, wish: &Wish, add: &Add) -> Result<(), W::Abort> {
        let Add { account, fingerprint, replaces, .. } = add;
        if let Err(problem) = world.prepare(Some(account), replaces.as_ref().map(|old| &old.account)).await {
            self.observed.failed(add.write, account, fingerprint, problem);
            return Ok(());
        }
        let before = self.ledger.clone();
        let mut intent = add.intent.clone();
        intent.edit(account, fingerprint, |record| record.open_add(world.now()));
        self.save(world, intent).await?;

        if let Some(old) = replaces {
            if let Err(error) = world.remove(old).await {
                let problem = error.problem("remove the key in order to replace it");
                if error.failure.is_uncertain() {
                    self.close_add(add);
                    // Taking the key for present would throw its rollback away.
                    self.observed.saw(Look::current(&old.account, fingerprint, None), Err(problem.clone()));
                } else {
                    self.ledger = before;
                }
                self.observed.failed(add.write, account, fingerprint, problem);
                return Ok(());
            }
            // No read-back comes between the two writes: if the key is still there, the add is refused.
            self.observed.unsee(&old.account, fingerprint);
        }
        match world.add(account, fingerprint, &add.draft).await {
            Ok(key) => self.added(world, wish, add, key),
            Err(error) => {
                match replaces {
                    // The time that it is given to show up counts from now.
                    _ if error.failure.is_uncertain() => self.ledger.edit(account, fingerprint, |record| {
                        record.open_adds.pop();
                        record.open_add(world.now());
                    }),
                    Some(_) => self.close_add(add),
                    None => self.ledger = before,
                }
                self.not_added(world, wish, add, &error).await;
            }
        }
        Ok(())
    }

    /// The add that was just recorded is known not to have happened.
    fn close_add(&mut self, add: &Add) {
        self.ledger.edit(&add.account, &add.fingerprint, |record| _ = record.open_adds.pop());
        let own = self.ledger.find(&add.account, &add.fingerprint);
        if own.is_some_and(|own| own.key_id.is_none() && own.open_adds.is_empty() && own.rollback.is_none()) {
            self.ledger.forget(&add.account, &add.fingerprint);
        }
    }

    fn added(&mut self, world: &mut impl World, wish: &Wish, add: &Add, key: Arc<RegisteredKey>) {
        let Add { account, fingerprint, .. } = add;
        self.ledger.edit(account, fingerprint, |record| {
            record.open_adds.pop();
            (record.key_id, record.created_at, record.rollback) = (Some(key.id), key.created_at, None);
        });
        if let Some(old) = &add.replaces {
            self.observed.saw(Look::current(&old.account, fingerprint, None), Ok(None));
        }
        let change = match (add.write, &add.replaces) {
            (Write::Restore, _) => Change::Restored,
            (_, Some(_)) => Change::Replaced,
            (_, None) => Change::Added,
        };
        world.announce(change, account, fingerprint);
        self.observed.added.push(key.id);
        // Were this taken for drift, the key would be replaced again and again.
        if let (Write::Add, Goal::Place(desired)) = (add.write, &wish.goal)
            && let differences @ [_, ..] = &desired.differences(&key)[..]
        {
            let message =
                format!("GitLab added the key with another {} than was asked for.", differences.join(" and "));
            self.refuse(wish, &Problem::new(Reason::Rejected, message));
        }
        self.observed.saw(Look::current(account, fingerprint, None), Ok(Some(key)));
    }

    async fn not_added(&mut self, world: &mut impl World, wish: &Wish, add: &Add, error: &gitlab::Error) {
        let Add { account, fingerprint, .. } = add;
        let mut problem = error.problem(&format!("add the key to {}", account.describe()));
        if matches!(error.failure, Failure::Taken | Failure::NothingCreated) {
            match self.find_holder(world, add).await {
                Ok(Holder::ThisAccount) => return,
                Ok(Holder::Unknown) => {}
                Ok(Holder::KeyToReplace) => problem = kept_by_gitlab(),
                Err(obstacle) => return self.observed.failed(add.write, account, fingerprint, obstacle),
            }
        }
        let replacing_since =
            self.ledger.in_replacement(fingerprint).and_then(|old| Some(old.rollback.as_ref()?.since));
        let is_refusal = match error.failure {
            Failure::Taken | Failure::NothingCreated | Failure::Rejected | Failure::UserNotFound => true,
            Failure::Forbidden => add.write == Write::Add,
            Failure::Crashed if add.write == Write::Add => {
                replacing_since.is_some_and(|since| after(since, PATIENCE_WITH_500) <= world.now())
            }
            _ => false,
        };
        if is_refusal && add.write == Write::Restore {
            self.give_up_restoring(world, add, &problem);
        } else if is_refusal && replacing_since.is_some() {
            if problem.reason.is_passing() {
                problem.reason = Reason::Rejected;
            }
            self.refuse(wish, &problem);
        } else if let (true, Some(earlier), Goal::Place(desired)) =
            (is_refusal, &self.ledger.refused_change, &wish.goal)
            && earlier.digest == desired.change_digest()
        {
            problem.message = earlier.message.clone();
        }
        if error.failure.is_uncertain() {
            self.observed.unsee(account, fingerprint);
            if !is_refusal {
                self.observed.saw(Look::current(account, fingerprint, None), Err(problem.clone()));
            }
        }
        self.observed.failed(add.write, account, fingerprint, problem);
    }

    /// GitLab does not say who holds a key that is taken.
    async fn find_holder(&mut self, world: &mut impl World, add: &Add) -> Result<Holder, Problem> {
        if let Some(old) = &add.replaces {
            let key = self.look(world, Look::current(&old.account, &old.fingerprint, Some(old.key_id))).await?;
            if key.is_some_and(|key| key.id == old.key_id) {
                return Ok(Holder::KeyToReplace);
            }
        }
        let key = self.look(world, Look::current(&add.account, &add.fingerprint, None)).await?;
        Ok(if key.is_some() { Holder::ThisAccount } else { Holder::Unknown })
    }

    fn refuse(&mut self, wish: &Wish, problem: &Problem) {
        if let Goal::Place(desired) = &wish.goal {
            let message = format!(
                "{} This change is not tried again until the spec or the annotation {RECONCILE_ANNOTATION} changes.",
                problem.message
            );
            let (digest, message) = (desired.change_digest(), one_line(&message, MAX_MESSAGE));
            self.ledger.refused_change = Some(Box::new(RefusedChange { digest, reason: problem.reason, message }));
        }
    }

    fn give_up_restoring(&mut self, world: &mut impl World, add: &Add, problem: &Problem) {
        self.ledger.edit(&add.account, &add.fingerprint, |record| (record.key_id, record.rollback) = (None, None));
        if self.ledger.find(&add.account, &add.fingerprint).is_some_and(|record| record.open_adds.is_empty()) {
            self.ledger.forget(&add.account, &add.fingerprint);
        }
        let loss = format!(
            "The key is no longer in GitLab: its replacement was refused, and so was putting it back. {}",
            problem.message
        );
        if let Some(refused) = &mut self.ledger.refused_change {
            refused.message = one_line(&loss, MAX_MESSAGE);
            let problem = Problem::new(refused.reason, &refused.message);
            self.observed.restate_failures(Write::Add, &problem);
        }
        world.announce(Change::Lost, &add.account, &add.fingerprint);
    }
}

enum Holder {
    ThisAccount,
    KeyToReplace,
    Unknown,
}

fn kept_by_gitlab() -> Problem {
    let message =
        "GitLab accepted the removal but kept the key, as it does with keys from LDAP. Remove it at its source.";
    Problem::new(Reason::DeleteFailed, message)
}
