//! One key resource's access to the real GitLab.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Resolver;
use super::bursts::Member;
use crate::api::{Account, ConnectionKind, ConnectionRef, Failure, Problem, Reason};
use crate::controller::accounts::{AccountKeys, Writes, cache_lifetime};
use crate::controller::key::access::{GitLabAccess, Writer};
use crate::controller::scheduling::Writing;
use crate::gitlab::{Error, User};
use crate::keys::{RegisteredKey, RemovalMethod, Removed};
use crate::plan::clock::{LONGEST_LAG, Skew};
use crate::plan::key::evidence::{Reading, Request};
use crate::plan::key::{Add, Query, ReadPurpose, Removal};

pub struct LiveGitLab<'a> {
    resolver: Resolver<'a>,
    burst: Option<Member<'a>>,
    /// These are kept for the whole reconcile, so that a replacement cannot lose its token between its two writes.
    accounts: Vec<Arc<AccountKeys>>,
    /// When the first list that this reconcile relied on was read.
    listed_at: Option<Instant>,
    user: Option<User>,
    skew: Skew,
    writing: Option<Writing<'a>>,
}

impl<'a> LiveGitLab<'a> {
    pub fn new(resolver: Resolver<'a>, burst: Option<Member<'a>>) -> Self {
        Self {
            resolver,
            burst,
            accounts: Vec::new(),
            listed_at: None,
            user: None,
            skew: Skew::default(),
            writing: None,
        }
    }

    pub fn list_age(&self) -> Duration {
        self.listed_at.unwrap_or(self.resolver.timeline.began).elapsed()
    }

    /// How soon the key must be checked again, whatever its interval.
    pub fn poll_interval(&self) -> Option<Duration> {
        self.accounts.iter().find_map(|keys| keys.list.poll_interval())
    }

    async fn keys_of(&mut self, account: &Account) -> Result<Arc<AccountKeys>, Problem> {
        if let Some(keys) = self.accounts.iter().find(|keys| keys.account == *account) {
            return Ok(keys.clone());
        }
        let mut keys = self.reach(account, &account.connection_ref).await;
        // If the recorded connection fails, the spec's may stand in. A cluster connection may not, since its grants
        // have not been checked for this account.
        let declared = &self.resolver.resource.declaration.connection;
        if keys.is_err() && *declared != account.connection_ref && declared.kind == ConnectionKind::GitLabConnection {
            keys = self.reach(account, declared).await.or(keys);
        }
        let keys = Arc::new(keys?);
        self.accounts.push(keys.clone());
        Ok(keys)
    }

    async fn reach(&self, account: &Account, reference: &ConnectionRef) -> Result<AccountKeys, Problem> {
        let Resolver { context, resource, .. } = self.resolver;
        let connection = context.sessions.find(&resource.id.name, reference)?;
        let open = context.sessions.open_for_key(&connection, reference).await?;
        if open.url != account.url {
            let message =
                format!("{reference} now points to {}, and its token is sent nowhere else. Point it back.", open.url);
            return Err(Problem { stalled: true, ..Problem::new(Reason::ConnectionNotReady, message) });
        }
        context
            .accounts
            .keys(open, account, resource.id.kind.collection(), cache_lifetime(resource.declaration.interval))
            .await
    }

    /// Whether the account's list has been read for this deletion and others together.
    async fn share_list(&mut self, keys: &AccountKeys) -> Result<bool, Error> {
        let Some(burst) = &mut self.burst else { return Ok(false) };
        if self.resolver.timeline.last_write.is_some() {
            // A stop need not wait for this, since the key stays on record.
            self.writing = None;
            burst.gather().await;
        }
        keys.list.refresh_for_removals(&keys.routes, self.resolver.freshness(ReadPurpose::Proof), burst.sharers()).await
    }

    async fn read_list(&mut self, keys: &AccountKeys, purpose: ReadPurpose) -> Result<(), Error> {
        let read_at = keys.list.refresh(&keys.routes, self.resolver.freshness(purpose)).await?;
        self.listed_at.get_or_insert(read_at);
        Ok(())
    }

    async fn send(&mut self, keys: &AccountKeys, query: &Query, request: Request) -> Result<Option<Reading>, Error> {
        let key = match request {
            Request::SharedList => {
                if !self.share_list(keys).await? {
                    return Ok(None);
                }
                keys.list.key(&query.fingerprint)
            }
            Request::Id(id) => {
                let urgency = self.resolver.freshness(query.purpose).urgency;
                keys.list.confirm(&keys.routes, id, &query.fingerprint, urgency).await?
            }
            Request::List(purpose) => {
                self.read_list(keys, purpose).await?;
                keys.list.key(&query.fingerprint)
            }
        };
        let vanished = if key.is_none() { keys.list.vanished() } else { Vec::new() };
        let since_removal = key.as_ref().and_then(|key| keys.list.time_since_removal(key.id));
        let is_just_removed = since_removal.is_some_and(|time| time < LONGEST_LAG);
        Ok(Some(Reading { key, vanished, is_just_removed }))
    }
}

impl GitLabAccess for LiveGitLab<'_> {
    async fn desired_account(&mut self) -> Result<Account, Problem> {
        let purpose = if self.resolver.resource.is_ready() { ReadPurpose::Routine } else { ReadPurpose::FirstAdd };
        let resolved = self.resolver.account(purpose).await?;
        self.user = resolved.user;
        self.skew = Skew::of(resolved.open.session.client().clock.offset());
        Ok(resolved.account)
    }

    fn user(&self) -> Option<&User> {
        self.user.as_ref()
    }

    fn skew(&self) -> Skew {
        self.skew
    }

    async fn verified_addresses(&mut self, account: &Account) -> Option<Vec<String>> {
        self.resolver.verified_addresses(account).await
    }

    async fn connection_account(&mut self) -> Option<Account> {
        self.resolver.connection_account().await
    }

    async fn ask(&mut self, query: &Query, request: Request) -> Result<Option<Reading>, Problem> {
        let keys = self.keys_of(&query.account).await?;
        match self.send(&keys, query, request).await {
            // A user's keys go with the user.
            Err(error) if error.failure == Failure::UserNotFound => {
                Ok(Some(Reading { vanished: keys.list.shown(), ..Reading::default() }))
            }
            result => result.map_err(|error| unreadable(&query.account, &error)),
        }
    }

    async fn list(&mut self, account: &Account, purpose: ReadPurpose) -> Result<Vec<Arc<RegisteredKey>>, Problem> {
        let keys = self.keys_of(account).await?;
        self.read_list(&keys, purpose).await.map_err(|error| unreadable(account, &error))?;
        Ok(keys.list.keys())
    }

    async fn prepare(&mut self, removal: Option<&Removal>, add: Option<&Add>) -> Result<impl Writer, Problem> {
        if let Some(add) = add {
            self.resolver.check_may_add(add).await?;
        }
        let mut targets = Vec::new();
        if let Some(removal) = removal {
            let keys = self.keys_of(&removal.account).await?;
            // A revocation of a denied key may be followed by its deletion.
            if removal.is_denied && removal.method == RemovalMethod::Revoke {
                targets.push(keys.clone());
            }
            targets.push(keys);
        }
        if let Some(add) = add {
            let keys = self.keys_of(&add.account).await?;
            // An add that replaces a key is first sent as a trial, which is a write of its own.
            if add.replaces.is_some() {
                targets.push(keys.clone());
            }
            targets.push(keys);
        }
        let begin = async {
            if self.writing.is_none() {
                self.writing = Some(self.resolver.context.drain.begin_writing().await);
            }
        };
        let writes = Writes::prepare(targets, begin).await?;
        // The wait for room may have been long enough for the key to be denied.
        if let Some(add) = add {
            self.resolver.check_connection(add)?;
        }
        Ok(LiveWriter { gitlab: self, writes })
    }
}

fn unreadable(account: &Account, error: &Error) -> Problem {
    error.problem(&format!("read the keys of {}", account.describe()))
}

struct LiveWriter<'g, 'a> {
    gitlab: &'g mut LiveGitLab<'a>,
    writes: Writes,
}

impl LiveWriter<'_, '_> {
    fn note_write(&mut self) {
        self.gitlab.resolver.timeline.last_write = Some(Instant::now());
    }
}

impl Writer for LiveWriter<'_, '_> {
    async fn remove(&mut self, removal: &Removal) -> Result<Removed, Error> {
        let result = self.writes.remove(&removal.account, removal.key_id, &removal.fingerprint, removal.method).await;
        self.note_write();
        result
    }

    async fn remove_denied(&mut self, removal: &Removal) -> Result<(Removed, RemovalMethod), Error> {
        let Removal { account, fingerprint, key_id, method, .. } = removal;
        let result = self.writes.remove_or_delete(account, *key_id, fingerprint, *method).await;
        self.note_write();
        result
    }

    async fn add(&mut self, add: &Add) -> Result<Arc<RegisteredKey>, Error> {
        let result = self
            .writes
            .send(&add.account, async |list, routes| list.add(routes, &add.fingerprint, &add.draft).await)
            .await;
        self.note_write();
        result
    }
}
