//! The `run` command, which starts the controller with its election, probes and hooks.

use std::sync::Arc;

use clap::builder::{BoolishValueParser, RangedU64ValueParser};

use super::arguments::{namespace_name, object_name};
use crate::api::names::{OPERATOR, is_namespace_name};
use crate::api::url::BaseUrl;
use crate::cluster::{ApiServer, Scope, preflight};
use crate::controller::{self, BackgroundTasks, Config};
use crate::runtime::{
    Election, Hooks, Inbox, LeaseNames, LogFormat, Metrics, Probes, VERSION, connect, listen, start_logging,
    stop_signal,
};

/// Run the controller, in a cluster or with KUBECONFIG
#[derive(clap::Args)]
#[command(after_help = "RUST_LOG sets the log level. HTTPS_PROXY and NO_PROXY are honoured.

Examples:
  gitlab-keys-operator run --namespace team-a
  gitlab-keys-operator run --leader-elect --listen :8080 --allowed-urls https://gitlab.example.com")]
pub struct Run {
    /// Watch only this namespace, for which a Role is enough; cluster connections then cannot be used
    #[arg(long, env = "GITLAB_KEYS_NAMESPACE", value_parser = namespace_name)]
    namespace: Option<String>,
    /// Manage only the keys with these labels, as one shard of several
    #[arg(long, env = "GITLAB_KEYS_LABEL_SELECTOR", value_name = "SELECTOR")]
    label_selector: Option<String>,
    /// Work only while holding a Lease, so that other replicas can stand by
    #[arg(long, env = "GITLAB_KEYS_LEADER_ELECT", value_parser = BoolishValueParser::new())]
    leader_elect: bool,
    /// The Lease's namespace [default: --namespace, or else the operator's own]
    #[arg(long, env = "GITLAB_KEYS_LEADER_ELECT_NAMESPACE", value_name = "NAMESPACE", value_parser = namespace_name)]
    leader_elect_namespace: Option<String>,
    /// The Lease's name [default: gitlab-keys-operator, with suffixes made from --label-selector and --namespace]
    #[arg(long, env = "GITLAB_KEYS_LEADER_ELECT_NAME", value_name = "NAME", value_parser = object_name)]
    leader_elect_name: Option<String>,
    /// Serve /healthz, /readyz and /metrics here [default: nowhere]
    #[arg(long, env = "GITLAB_KEYS_LISTEN", value_name = "HOST:PORT")]
    listen: Option<String>,
    /// Take in GitLab's system hooks here, for connections that have hookSecretRef [default: nowhere]
    #[arg(long, env = "GITLAB_KEYS_HOOK_LISTEN", value_name = "HOST:PORT")]
    hook_listen: Option<String>,
    /// For each connection, how many changes are worked on at once, and how many drift checks
    #[arg(long, env = "GITLAB_KEYS_CONCURRENCY", default_value_t = 16, value_name = "N")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024))]
    concurrency: usize,
    /// The only addresses that connections may point to, separated by commas [default: any]
    #[arg(long, env = "GITLAB_KEYS_ALLOWED_URLS", value_name = "URLS", value_delimiter = ',')]
    allowed_urls: Vec<BaseUrl>,
    /// The form of log lines
    #[arg(long, env = "GITLAB_KEYS_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

impl Run {
    pub async fn execute(self) -> Result<(), String> {
        let background = BackgroundTasks::default();
        let result = self.run(&background).await;
        background.finish().await;
        result
    }

    async fn run(self, background: &BackgroundTasks) -> Result<(), String> {
        start_logging(self.log_format)?;
        let client = connect().await?;
        let stop = stop_signal().map_err(|error| format!("cannot handle signals: {error}"))?;
        let host =
            std::env::var("HOSTNAME").ok().filter(|host| is_namespace_name(host)).unwrap_or_else(|| OPERATOR.into());
        let config = Config {
            scope: Scope {
                namespace: self.namespace.clone(),
                label_selector: self.label_selector.clone().filter(|selector| !selector.trim().is_empty()),
            },
            concurrency: self.concurrency,
            allowed_urls: self.allowed_urls.clone(),
            identity: format!("{host}-{:08x}", rand::random::<u32>()),
        };

        // The probes come first, or a kubelet would kill the process while it waits for the API server.
        let metrics = Arc::new(Metrics::default());
        let probes = Probes::default();
        controller::declare_counters(&metrics);
        if let Some(address) = &self.listen {
            let (listener, address) = listen("--listen", address).await?;
            probes.serve(listener, metrics.clone());
            tracing::info!(%address, "listening");
        }

        let api_server = ApiServer::new(client.clone());
        tokio::select! {
            result = preflight(&api_server, &config.scope) => result?,
            () = stop.clone() => return Ok(()),
        }

        let on_ready = || {
            probes.set_ready();
            tracing::info!(version = *VERSION, "watching");
        };
        let inbox = &Inbox::default();
        let control =
            controller::run(api_server.clone(), &config, metrics.clone(), background, inbox, on_ready, stop.clone());
        let work = async {
            if !self.leader_elect {
                return control.await;
            }
            let names = self.lease_names(&config, client.default_namespace());
            tracing::info!(lease = names.own, identity = config.identity, "waiting for the lease");
            // A standby counts as ready, or a rolling update would wait for ever.
            probes.set_ready();
            Election::new(client, names, &config.identity).lead(stop.clone(), control).await
        };
        let Some(address) = &self.hook_listen else { return work.await };

        let (listener, address) = listen("--hook-listen", address).await?;
        let hooks = tokio::select! {
            hooks = Hooks::new(api_server, &config.scope, inbox, &metrics) => hooks,
            () = stop.clone() => return Ok(()),
        };
        tracing::info!(%address, "listening for hooks");
        hooks.serve_during(work, listener, self.leader_elect).await
    }

    fn lease_names(&self, config: &Config, own_namespace: &str) -> LeaseNames {
        let namespace = self.leader_elect_namespace.as_ref().or(config.scope.namespace.as_ref());
        let namespace = namespace.map_or(own_namespace, String::as_str).into();
        let default = format!("{OPERATOR}{}", config.shard_suffix());
        match (self.leader_elect_name.clone(), &config.scope.namespace) {
            (Some(own), _) => LeaseNames { namespace, own, shared: None },
            (None, None) => LeaseNames { namespace, own: default, shared: None },
            (None, Some(watched)) => {
                LeaseNames { namespace, own: format!("{default}.{watched}"), shared: Some(default) }
            }
        }
    }
}
