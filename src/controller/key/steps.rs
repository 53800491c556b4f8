//! Carries out the steps of [`crate::plan::key`]. No other code writes to GitLab.

use super::access::{ClusterAccess, GitLabAccess, Writer};
use super::reconcile::Reconciliation;
use crate::api::{Problem, Reason};
use crate::cluster::Abort;
use crate::gitlab::Error;
use crate::keys::{RemovalMethod, Removed};
use crate::plan::key::evidence::{Next, Search};
use crate::plan::key::replies::{self, AddAttempt, FailedWrite};
use crate::plan::key::{Add, Intent, KeyRead, Outcome, Query, Removal, Step, denial, next_step};

/// This is far more than the longest plan for a full ledger. It only guards against a planner that loops.
pub const MAX_STEPS: usize = 1000;

impl<C: ClusterAccess, G: GitLabAccess> Reconciliation<'_, C, G> {
    /// Takes steps until there is none left. The caller stores the ledger that remains.
    pub(super) async fn sync_key(&mut self, intent: &Intent) -> Result<Outcome, Abort> {
        for _ in 0..MAX_STEPS {
            match next_step(intent, &self.progress.ledger, &self.progress.observed, self.progress.started) {
                Step::Read(query) => _ = self.read(query).await,
                Step::ReadPeers { fingerprint, consistency } => {
                    let peers = self.object.cluster.peers(&fingerprint, consistency).await?;
                    self.progress.observed.insert_peers(fingerprint, consistency, peers);
                }
                Step::Note(ledger) => self.progress.ledger = ledger,
                Step::Save(ledger) => {
                    self.object.save(&ledger).await?;
                    self.progress.saved(ledger);
                }
                Step::Add(step) => self.add(intent, &step).await?,
                Step::Remove(removal) => {
                    if let Err(problem) = self.remove(&removal).await {
                        replies::after_not_removed(&mut self.progress, &removal, problem);
                    }
                }
                Step::Abandon(record) => self.progress.abandon(&record),
                Step::Done(outcome) => return Ok(outcome),
            }
        }
        Ok(endless_plan())
    }

    /// Asks GitLab for as much as it takes to answer the query.
    pub(super) async fn find(&mut self, query: &Query) -> KeyRead {
        let mut search = Search::new(query, &self.progress.ledger, self.progress.started);
        loop {
            match search.next() {
                Next::Ask(request) => {
                    let reading = self.gitlab.ask(query, request).await?;
                    search.insert(request, reading);
                }
                Next::Done(read) => return read,
            }
        }
    }

    async fn read(&mut self, query: Query) -> KeyRead {
        let read = self.find(&query).await;
        self.progress.observed.insert_key(query, read.clone());
        read
    }

    async fn remove(&mut self, removal: &Removal) -> Result<(), Problem> {
        let (first, method) = self.send_removal(removal).await?;
        if method != removal.method && first == Removed::Accepted {
            self.progress.events.push(denial::warn_of_deletion(&removal.account, &removal.fingerprint));
        }
        let removal = &Removal { method, ..removal.clone() };
        replies::after_removed(&mut self.progress, removal, self.object.cluster.now());
        let read_back = self.read(removal.read_back()).await;
        let second = if replies::needs_second_removal(first, &read_back) {
            let (second, _) = self.send_removal(removal).await?;
            Some(second)
        } else {
            None
        };
        replies::after_read_back(&mut self.progress, removal, first, read_back, second);
        Ok(())
    }

    /// Returns GitLab's answer, and the method that it was an answer to.
    async fn send_removal(&mut self, removal: &Removal) -> Result<(Removed, RemovalMethod), Problem> {
        let mut writer = self.gitlab.prepare(Some(removal), None).await?;
        self.progress.has_written_to_gitlab = true;
        let result = if removal.is_denied {
            writer.remove_denied(removal).await
        } else {
            writer.remove(removal).await.map(|answer| (answer, removal.method))
        };
        result.map_err(|error| error.problem("remove the key"))
    }

    async fn add(&mut self, intent: &Intent, add: &Add) -> Result<(), Abort> {
        let attempt = AddAttempt::new(add, intent, &self.progress);
        let mut writer = match self.gitlab.prepare(add.replaces.as_ref(), Some(add)).await {
            Ok(writer) => writer,
            Err(problem) => {
                attempt.fail(&mut self.progress, problem);
                return Ok(());
            }
        };
        let ledger = attempt.write_ahead(self.object.cluster.now());
        self.object.save(&ledger).await?;
        self.progress.saved(ledger);
        self.progress.has_written_to_gitlab = true;

        let adding = format!("add the key to {}", add.account.describe());
        if let Some(old) = &add.replaces {
            // While the key exists, adding it changes nothing and mails nobody, but shows what GitLab would object to.
            match writer.add(add).await {
                Err(error) if error.failure.fits_a_duplicate() => {}
                Err(error) => {
                    attempt.after_trial_failed(
                        &mut self.progress,
                        old,
                        failed(&error, &adding),
                        self.object.cluster.now(),
                    );
                    return Ok(());
                }
                Ok(key) => {
                    attempt.after_trial_added(&mut self.progress, key, self.object.cluster.now());
                    return Ok(());
                }
            }
            match writer.remove(old).await {
                Ok(answer) => attempt.after_old_key_removed(&mut self.progress, old, answer, self.object.cluster.now()),
                Err(error) => {
                    let failed = failed(&error, "remove the key in order to replace it");
                    attempt.after_old_key_not_removed(&mut self.progress, old, failed);
                    return Ok(());
                }
            }
        }
        let added = writer.add(add).await;
        drop(writer);
        match added {
            Ok(key) => attempt.after_added(&mut self.progress, key, self.object.cluster.now()),
            Err(error) => {
                let mut reads = Vec::new();
                while let Some(query) = attempt.next_read(error.failure, &reads) {
                    reads.push(self.read(query).await);
                }
                attempt.after_not_added(&mut self.progress, failed(&error, &adding), &reads, self.object.cluster.now());
            }
        }
        Ok(())
    }
}

pub fn endless_plan() -> Outcome {
    Problem::new(Reason::Progressing, "The reconcile did not come to an end, and will be tried again.").into()
}

fn failed(error: &Error, attempt: &str) -> FailedWrite {
    FailedWrite { failure: error.failure, problem: error.problem(attempt) }
}
