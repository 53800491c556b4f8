//! Watches the cluster, and runs a pass for each resource that needs one.

mod access;
mod apply;
mod cluster;
mod conditions;
mod connection;
mod connection_pass;
mod deletion;
mod events;
mod gauges;
mod generated;
mod index;
mod ingest;
mod key_pass;
#[cfg(test)]
mod model;
mod observe;
mod peers;
mod protection;
mod queue;
mod report;
mod retry;
mod store;
mod vault;
mod watches;
mod world;

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;

pub use watches::preflight;

use self::cluster::Cluster;
use self::queue::{Class, Item, Queue, Task};
use self::store::Store;
use crate::api::AccountId;
use crate::api::names::{IN_USE_FINALIZER, digest};
use crate::api::url::BaseUrl;
use crate::gitlab::{KeyList, Pacer, ReadBudgets, Shared};
use crate::keys::Kind;
use crate::runtime::Metrics;

/// How long a stop waits for passes that have begun to write.
const DRAIN: Duration = Duration::from_secs(10);

pub struct Config {
    pub namespace: Option<String>,
    pub label_selector: Option<String>,
    /// Passes at once, for each connection.
    pub concurrency: usize,
    /// Empty allows every address.
    pub allowed_urls: Vec<BaseUrl>,
    /// Names this process in events.
    pub identity: String,
}

impl Config {
    /// Tells one shard's lease and finalizers from another's.
    pub fn shard_suffix(&self) -> String {
        self.label_selector.as_ref().map(|selector| format!("-{}", &digest([selector])[..8])).unwrap_or_default()
    }
}

/// All that passes share.
struct Context {
    config: Config,
    cluster: Cluster,
    store: Arc<Mutex<Store>>,
    queue: Queue,
    metrics: Arc<Metrics>,
    in_use_finalizer: String,
    http_clients: Shared<String, OnceLock<Result<reqwest::Client, &'static str>>>,
    pacers: Shared<String, Pacer>,
    read_budgets: Arc<ReadBudgets>,
    key_lists: Shared<(AccountId, Kind), KeyList>,
    /// Two resources that want one key on one account take turns.
    claims: Shared<(AccountId, String), tokio::sync::Mutex<()>>,
    /// Slow keys are made one at a time, which leaves processor time for passes.
    key_maker: tokio::sync::Mutex<()>,
    /// Held for reading by each pass from its first write to GitLab.
    writing: tokio::sync::RwLock<()>,
}

/// Runs until `stop`, calling `on_ready` once the caches are full. Dropping the future stops every write at once.
pub async fn run(
    client: kube::Client,
    config: Config,
    metrics: Arc<Metrics>,
    on_ready: impl FnOnce(),
    stop: impl Future<Output = ()>,
) -> Result<(), String> {
    let context = Arc::new(Context {
        cluster: Cluster::new(client),
        store: Arc::default(),
        queue: Queue::new(config.concurrency),
        in_use_finalizer: format!("{IN_USE_FINALIZER}{}", config.shard_suffix()),
        config,
        metrics,
        http_clients: Shared::default(),
        pacers: Shared::default(),
        read_budgets: Arc::default(),
        key_lists: Shared::default(),
        claims: Shared::default(),
        key_maker: tokio::sync::Mutex::default(),
        writing: tokio::sync::RwLock::default(),
    });
    context.metrics.collect(gauges::Gauges(context.store.clone()));
    let mut stop = std::pin::pin!(stop);
    let mut watches = tokio::select! {
        watches = watches::start(&context) => watches,
        () = &mut stop => return Ok(()),
    };
    on_ready();

    let mut passes = FuturesUnordered::new();
    loop {
        tokio::select! {
            biased;
            () = &mut stop => break,
            Some(_) = watches.join_next() => return Err("a watch has failed; see the lines above".into()),
            tasks = context.queue.next() => passes.extend(tasks.into_iter().map(|task| Box::pin(work(&context, task)))),
            // A sweep of cached lists never waits, and must not keep watches and replies waiting.
            Some(()) = passes.next() => tokio::task::yield_now().await,
        }
    }
    tokio::select! {
        () = passes.collect::<()>() => {}
        _ = tokio::time::timeout(DRAIN, context.writing.write()) => {}
    }
    Ok(())
}

async fn work(context: &Arc<Context>, task: Task) {
    let started = Instant::now();
    let (kind, end) = match &task.item {
        Item::Key(id) => (Some(id.kind.resource()), Box::pin(key_pass::run(context, id, task.class())).await),
        Item::Connection(name) => {
            (Some(connection::resource_of(name).kind()), Box::pin(connection_pass::run(context, name)).await)
        }
        Item::ConnectionGuard(name) => (None, Box::pin(protection::guard_connection(context, name)).await),
        Item::SecretGuard(name) => (None, Box::pin(protection::guard_secret(context, name)).await),
    };
    if let Some(kind) = kind {
        context.metrics.passed(kind, end.outcome, started.elapsed());
    }
    context.queue.finish(task, end.again);
}

/// How a pass ended.
struct End {
    /// A label of the metrics.
    outcome: &'static str,
    again: Option<(Duration, Class)>,
}

impl End {
    const IDLE: Self = Self { outcome: "skipped", again: None };

    fn retry(wait: Duration) -> Self {
        Self { outcome: "retry", again: Some((wait, Class::Prompt)) }
    }
}
