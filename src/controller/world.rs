//! What the planner's steps mean against a real GitLab and a real cluster.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::apply::{Change, World};
use super::cluster::Abort;
use super::events::Notice;
use super::key_pass::Pass;
use super::queue::Class;
use crate::api::Failure;
use crate::api::{Account, ConnectionKind, KeyStatus, Ledger, Problem, Reason};
use crate::gitlab::{self, KeyList, KeyRoutes, ListWriter, Urgency};
use crate::keys::{Draft, RegisteredKey, RemovalMethod};
use crate::plan::{Freshness, Look, Peers, Removal};

const RECENT: Duration = Duration::from_secs(60);
/// Lets resources that are applied one after another share a list.
const JUST_NOW: Duration = Duration::from_secs(5);

/// The way to one account's keys.
pub struct Route {
    account: Account,
    keys: KeyRoutes,
    list: Arc<KeyList>,
}

impl Pass<'_> {
    /// When a read must have begun for it to count as this fresh.
    pub(super) fn not_before(&self, freshness: Freshness) -> Option<Instant> {
        let ago = |age: Duration| self.began.checked_sub(age.min(self.resource.declaration.interval));
        let limit = match freshness {
            Freshness::Routine => ago(Duration::MAX),
            Freshness::Recent => ago(RECENT),
            Freshness::SinceChange => ago(JUST_NOW).min(Some(self.noticed)).max(ago(Duration::MAX)),
            Freshness::Current => Some(self.last_write.unwrap_or(self.began)),
        };
        limit.max(self.resource.asks_for_check().then_some(self.noticed))
    }

    pub(super) fn urgency(&self, freshness: Freshness) -> Urgency {
        if self.class == Class::Sweep && freshness == Freshness::Routine {
            Urgency::DriftCheck
        } else {
            Urgency::Normal
        }
    }

    /// Kept for the whole pass, so that a replacement cannot lose its token between its two writes.
    async fn route(&mut self, account: &Account) -> Result<Arc<Route>, Problem> {
        if let Some(route) = self.routes.iter().find(|route| route.account == *account) {
            return Ok(route.clone());
        }
        let mut route = self.route_by(account, &account.connection_ref).await;
        // No grant has been checked for this account, so a cluster connection cannot stand in.
        let declared = &self.resource.declaration.connection;
        if route.is_err() && *declared != account.connection_ref && declared.kind == ConnectionKind::GitLabConnection {
            route = self.route_by(account, declared).await.or(route);
        }
        let route = Arc::new(route?);
        self.routes.push(route.clone());
        Ok(route)
    }

    async fn route_by(&self, account: &Account, reference: &crate::api::ConnectionRef) -> Result<Route, Problem> {
        let found = self.context.find_connection(&self.resource.id.name, reference)?;
        let access = self.context.open_for_key(&found, reference).await?;
        if access.url != account.url {
            let message =
                format!("{reference} now points to {}, and its token is sent nowhere else. Point it back.", access.url);
            return Err(Problem { stalled: true, ..Problem::new(Reason::ConnectionNotReady, message) });
        }
        let (kind, holder) = (self.resource.id.kind, access.holder(account).await?);
        let list = self.context.key_lists.get((account.id(), kind), self.keep_caches());
        Ok(Route {
            account: account.clone(),
            keys: KeyRoutes { client: access.session.client(), kind, owner: holder },
            list,
        })
    }

    fn prepared(&self, account: &Account) -> Result<Arc<Route>, gitlab::Error> {
        let route = self.routes.iter().find(|route| route.account == *account).cloned();
        route.ok_or_else(|| gitlab::Error::new(Failure::Unavailable, "the write was not prepared"))
    }

    fn writer(&self, route: &Route) -> Result<&ListWriter, gitlab::Error> {
        let writer = self.open_lists.iter().find(|writer| writer.is_for(&route.list));
        writer.ok_or_else(|| gitlab::Error::new(Failure::Unavailable, "the write was not prepared"))
    }

    async fn find(&mut self, route: &Route, look: &Look) -> Result<Option<Arc<RegisteredKey>>, gitlab::Error> {
        let urgency = self.urgency(look.freshness);
        if let (Freshness::Current, Some(id)) = (look.freshness, look.key_id) {
            let key = route.list.confirm(&route.keys, id, &look.fingerprint, urgency).await?;
            // Unless we have just removed it, the key may have come back under another id.
            if key.is_some() || self.last_removed == Some(id) {
                return Ok(key);
            }
        }
        let listed = route.list.find(&route.keys, &look.fingerprint, self.not_before(look.freshness), urgency).await?;
        self.listed_at.get_or_insert(listed.read_at);
        Ok(listed.key)
    }
}

impl World for Pass<'_> {
    type Abort = Abort;

    fn now(&self) -> Timestamp {
        Timestamp::now()
    }

    async fn look(&mut self, look: &Look) -> Result<Option<Arc<RegisteredKey>>, Problem> {
        self.open_lists.clear();
        let route = self.route(&look.account).await?;
        match self.find(&route, look).await {
            // A user's keys go with the user.
            Err(error) if error.failure == Failure::UserNotFound => Ok(None),
            result => result.map_err(|error| error.problem(&format!("read the keys of {}", look.account.describe()))),
        }
    }

    async fn peers(&mut self, fingerprint: &str, live: bool) -> Result<Peers, Abort> {
        self.context.peers(&self.resource, fingerprint, live).await
    }

    async fn save(&mut self, ledger: &Ledger) -> Result<(), Abort> {
        self.commit(KeyStatus { ledger: ledger.clone(), ..self.status.clone() }).await
    }

    async fn prepare(&mut self, add_to: Option<&Account>, remove_from: Option<&Account>) -> Result<(), Problem> {
        self.open_lists.clear();
        if let Some(account) = add_to {
            Box::pin(self.check_may_add(account)).await?;
        }
        let mut routes = Vec::new();
        for account in [remove_from, add_to].into_iter().flatten() {
            routes.push(self.route(account).await?);
        }
        for same_token in routes.chunk_by(|one, other| Arc::ptr_eq(&one.keys.client.pacer, &other.keys.client.pacer)) {
            same_token[0]
                .keys
                .client
                .reserve(same_token.len())
                .await
                .map_err(|error| error.problem("write to GitLab"))?;
        }
        if self.writing.is_none() {
            self.writing = Some(self.context.writing.read().await);
        }
        // In one order for everyone, so that two moves cannot wait for each other.
        routes.sort_by_key(|route| Arc::as_ptr(&route.list));
        routes.dedup_by_key(|route| Arc::as_ptr(&route.list));
        for route in routes {
            self.open_lists.push(route.list.clone().open_for_writing().await);
        }
        Ok(())
    }

    async fn add(
        &mut self,
        account: &Account,
        fingerprint: &str,
        draft: &Draft,
    ) -> Result<Arc<RegisteredKey>, gitlab::Error> {
        let route = self.prepared(account)?;
        let result = self.writer(&route)?.add(&route.keys, fingerprint, draft).await;
        (self.last_write, self.last_removed) = (Some(Instant::now()), None);
        self.open_lists.clear();
        result
    }

    async fn remove(&mut self, removal: &Removal) -> Result<(), gitlab::Error> {
        let route = self.prepared(&removal.account)?;
        let result = self
            .writer(&route)?
            .remove(
                &route.keys,
                removal.key_id,
                &removal.fingerprint,
                if removal.revoke { RemovalMethod::Revoke } else { RemovalMethod::Delete },
            )
            .await;
        (self.last_write, self.last_removed) = (Some(Instant::now()), result.is_ok().then_some(removal.key_id));
        match result {
            Err(error) if error.failure == Failure::UserNotFound => Ok(()),
            result => result,
        }
    }

    fn announce(&mut self, change: Change, account: &Account, fingerprint: &str) {
        self.notices.push(Notice::of_change(change, account, fingerprint));
    }
}
