//! Reads accounts and keys from GitLab for `plan`, `export` and `audit`.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::terminal;
use crate::api::declaration::UserSelector;
use crate::api::time::parse_timeout;
use crate::api::url::BaseUrl;
use crate::api::view::{KeyCollection, Limits};
use crate::api::{DEFAULT_URL, Failure, Freshness, PathOrId, Problem, Reason, Token, Urgency};
use crate::gitlab::{self, Client, Credentials, KeyOwner, KeyRoutes, Observer, Session, Tls, User, is_ssh_key_taken};
use crate::keys::{RegisteredKey, text::decode_lossy};
use crate::manifests::Severity;

/// A command asks about each user once, and waits out every rate limit.
const PATIENT: Freshness = Freshness::ANY.with_urgency(Urgency::WaitAndRetry);

/// The pauses before each further attempt at a list, which together outlast a short restart of GitLab.
const OUTAGE_PAUSES_SECONDS: [u64; 4] = [1, 2, 4, 8];

#[derive(clap::Args)]
pub struct RemoteArgs {
    /// The address of GitLab [default: https://gitlab.com]
    #[arg(long)]
    pub url: Option<BaseUrl>,
    /// PEM certificates to trust beside the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A PEM client certificate; its key may be in the same file
    #[arg(long, value_name = "FILE")]
    client_cert_file: Option<PathBuf>,
    /// The client certificate's PEM key
    #[arg(long, value_name = "FILE", requires = "client_cert_file")]
    client_key_file: Option<PathBuf>,
    /// Headers for a gateway in front of GitLab, one "Name: value" a line
    #[arg(long, value_name = "FILE")]
    headers_file: Option<PathBuf>,
    /// How long one request may take, from 1s to 2m
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_timeout)]
    timeout: Duration,
    /// Allow the token to go to an http:// address other than loopback, unencrypted
    #[arg(long)]
    insecure_http: bool,
}

pub struct Remote {
    session: Session,
    pub url: BaseUrl,
    /// A list has failed through all its attempts, and none has been read since.
    is_down: Cell<bool>,
}

#[derive(Clone)]
pub struct RemoteAccount {
    /// Absent for the owner of a token that may not ask who that is.
    pub user: Option<User>,
    owner: KeyOwner,
}

struct WaitNotice;

impl Observer for WaitNotice {
    fn requested(&self, _: &str, _: &'static str, _: Option<u16>) {}

    fn limited(&self, wait: Duration) {
        // Requests that wait side by side each add a moment to the wait that the first has announced.
        let seconds = wait.as_secs_f64().round();
        if seconds > 0.0 {
            terminal::diagnose(Severity::Note, &format!("waiting {seconds} s for GitLab's rate limit"));
        }
    }
}

impl RemoteArgs {
    pub fn connect(&self) -> Result<Remote, String> {
        self.connect_within(None)
    }

    /// Keeps the reads of users' keys within `read_limit` a minute, so that GitLab need not refuse any.
    pub fn connect_within(&self, read_limit: Option<NonZeroU32>) -> Result<Remote, String> {
        let url = self.url.clone().map_or_else(|| DEFAULT_URL.parse(), Ok)?;
        let token = token_from_environment()?;
        let headers_text = read_file("--headers-file", &self.headers_file)?.unwrap_or_default();
        let credentials = Credentials::new(token, header_lines(&headers_text)?)
            .map_err(|cause| format!("in --headers-file, {cause}"))?;
        if !credentials.is_empty() && url.exposes_token() && !self.insecure_http {
            return Err("http:// sends the token unencrypted; use https://, or pass --insecure-http".into());
        }
        let key = read_file("--client-key-file", &self.client_key_file)?.unwrap_or_default();
        let tls = Tls {
            trusted: read_file("--ca-file", &self.ca_file)?.into_iter().collect(),
            identity: read_file("--client-cert-file", &self.client_cert_file)?
                .map(|chain| format!("{chain}\n{key}").into()),
        };
        for warning in tls.warnings() {
            terminal::diagnose(Severity::Warning, &warning);
        }
        let client = Client {
            http: tls.http_client(&url)?,
            base: url.clone(),
            credentials: credentials.with_token_source("GITLAB_TOKEN"),
            live_token: None,
            limits: Limits {
                requests_per_minute: None,
                user_reads_per_minute: read_limit.map(NonZeroU32::get),
                timeout: self.timeout,
            },
            pacer: Arc::default(),
            read_budget: Arc::default(),
            clock: Arc::default(),
            token_is_new_until: None,
            observer: Arc::new(WaitNotice),
        };
        Ok(Remote { session: Session::new(client, Arc::default()), url, is_down: Cell::new(false) })
    }
}

/// A blank `GITLAB_TOKEN` counts as unset.
fn token_from_environment() -> Result<Option<Token>, String> {
    let bytes = std::env::var_os("GITLAB_TOKEN").unwrap_or_default().into_encoded_bytes();
    if bytes.trim_ascii().is_empty() {
        return Ok(None);
    }
    Token::read(&bytes).map(Some).map_err(|cause| format!("GITLAB_TOKEN {cause}"))
}

fn read_file(flag: &str, path: &Option<PathBuf>) -> Result<Option<String>, String> {
    let Some(path) = path else { return Ok(None) };
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {flag} {}: {error}", path.display()))?;
    Ok(Some(decode_lossy(&bytes)))
}

/// Names and values. Blank lines and `#` lines are passed over.
fn header_lines(text: &str) -> Result<BTreeSet<(String, Vec<u8>)>, String> {
    let lines = text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    let header = |(line, number): (&str, usize)| {
        let (name, value) =
            line.split_once(':').ok_or(format!("line {number} of --headers-file must be \"Name: value\""))?;
        Ok((name.trim().into(), value.into()))
    };
    lines.map(header).collect()
}

impl Remote {
    pub fn has_token(&self) -> bool {
        self.session.client().credentials.has_token()
    }

    /// `None` without a token, or with one that may not ask.
    pub async fn token_owner(&self) -> Result<Option<User>, Problem> {
        self.session.owner(PATIENT).await.map_err(|error| self.problem(error, "look up the token's owner"))
    }

    pub async fn all_people(&self) -> Result<Vec<User>, Problem> {
        let people = gitlab::all_people(&self.session.client(), Urgency::WaitAndRetry).await;
        people.map_err(|error| self.problem(error, "list the people"))
    }

    pub async fn group_members(&self, group: &PathOrId) -> Result<Vec<User>, Problem> {
        let members = gitlab::group_members(&self.session.client(), group, Urgency::WaitAndRetry).await;
        members.map_err(|error| self.problem(error, &format!("list the members of {group}")))
    }

    pub async fn account(&self, selector: &UserSelector) -> Result<RemoteAccount, Problem> {
        if !self.has_token() && !matches!(selector, UserSelector::Name(_)) {
            let message = format!("Looking up {selector} needs a token. Set GITLAB_TOKEN, or give a username.");
            return Err(Problem::new(Reason::Unauthorized, message));
        }
        let problem = |error| self.problem(error, &format!("look up {selector}"));
        let user = self.session.resolve(selector, PATIENT, Duration::ZERO).await.map_err(problem)?;
        let owner = self.session.owner(PATIENT).await.map_err(problem)?;
        Ok(match user {
            Some(user) => RemoteAccount::of(user, owner.as_ref()),
            None => RemoteAccount { user: None, owner: KeyOwner::TokenOwner },
        })
    }

    pub async fn keys(&self, account: &RemoteAccount, kind: KeyCollection) -> Result<Vec<RegisteredKey>, Problem> {
        terminal::progress(&format!("Reading the keys of {}", account.name()));
        let keys = self.routes(account, kind).list(Urgency::WaitAndRetry).await;
        keys.map_err(|error| self.problem_with_keys(error, account))
    }

    /// For a run over thousands of accounts, which shows progress of its own and must outlast a short outage.
    pub async fn keys_patiently(
        &self,
        account: &RemoteAccount,
        kind: KeyCollection,
    ) -> Result<Vec<RegisteredKey>, Problem> {
        let mut pauses = OUTAGE_PAUSES_SECONDS.into_iter();
        loop {
            let error = match self.routes(account, kind).list(Urgency::WaitAndRetry).await {
                Ok(keys) => {
                    self.is_down.set(false);
                    return Ok(keys);
                }
                Err(error) => error,
            };
            if matches!(error.failure, Failure::Unavailable | Failure::NoAnswer) && !self.is_down.get() {
                if let Some(pause) = pauses.next() {
                    tokio::time::sleep(Duration::from_secs(pause)).await;
                    continue;
                }
                self.is_down.set(true);
            }
            return Err(self.problem_with_keys(error, account));
        }
    }

    fn routes(&self, account: &RemoteAccount, kind: KeyCollection) -> KeyRoutes {
        KeyRoutes { client: self.session.client(), collection: kind, owner: account.owner }
    }

    fn problem_with_keys(&self, error: gitlab::Error, account: &RemoteAccount) -> Problem {
        self.problem(error, &format!("read the keys of {}", account.name()))
    }

    pub async fn is_administrator(&self) -> bool {
        matches!(self.session.owner(PATIENT).await, Ok(Some(owner)) if owner.is_admin)
    }

    /// `false` also when the token may not ask.
    pub async fn is_known_to_be_taken(&self, ssh_fingerprint: &str) -> bool {
        self.is_administrator().await
            && is_ssh_key_taken(&self.session.client(), ssh_fingerprint, Urgency::WaitAndRetry).await == Ok(true)
    }

    fn problem(&self, error: gitlab::Error, attempt: &str) -> Problem {
        error.problem(&format!("{attempt} at {}", self.url))
    }
}

impl RemoteAccount {
    pub fn of(user: User, token_owner: Option<&User>) -> Self {
        let is_own = token_owner.is_some_and(|owner| owner.id == user.id);
        let owner = if is_own { KeyOwner::TokenOwner } else { KeyOwner::User(user.id) };
        Self { user: Some(user), owner }
    }

    pub fn name(&self) -> &str {
        self.user.as_ref().map_or("the token's owner", |user| &user.username)
    }

    /// The ways in which a manifest could name this account.
    pub fn selectors(&self) -> Vec<UserSelector> {
        let mut selectors = Vec::new();
        if let Some(user) = &self.user {
            selectors.push(UserSelector::named(&user.username));
            selectors.push(UserSelector::Id(user.id));
        }
        if self.owner == KeyOwner::TokenOwner {
            selectors.push(UserSelector::TokenOwner);
        }
        selectors
    }
}
