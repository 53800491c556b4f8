//! How `plan` and `export` read from GitLab.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::terminal;
use crate::api::declaration::UserSelector;
use crate::api::url::BaseUrl;
use crate::api::view::Limits;
use crate::api::{DEFAULT_URL, Problem, Reason};
use crate::gitlab::{Client, KeyOwner, KeyRoutes, Observer, Session, Tls, Urgency, User, is_ssh_key_taken, read_token};
use crate::keys::{Kind, RegisteredKey, text::decode_lossy};
use crate::manifests::Severity;

#[derive(clap::Args)]
pub struct RemoteArgs {
    /// The address of GitLab [default: https://gitlab.com]
    #[arg(long)]
    pub url: Option<BaseUrl>,
    /// PEM certificates to trust beside the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Allow the token to go to an http:// address other than loopback, unencrypted
    #[arg(long)]
    insecure_http: bool,
}

pub struct Remote {
    session: Session,
    pub url: BaseUrl,
}

pub struct RemoteAccount {
    /// Absent for the owner of a token that may not ask who that is.
    pub user: Option<User>,
    owner: KeyOwner,
}

struct WaitNotice;

impl Observer for WaitNotice {
    fn requested(&self, _: &str, _: &'static str, _: Option<u16>) {}

    fn limited(&self, wait: Duration) {
        terminal::diagnose(Severity::Note, &format!("waiting {:.0} s, as GitLab asks", wait.as_secs_f64()));
    }
}

impl RemoteArgs {
    pub fn connect(&self) -> Result<Remote, String> {
        let url = self.url.clone().map_or_else(|| DEFAULT_URL.parse(), Ok)?;
        let token = std::env::var_os("GITLAB_TOKEN").map(|token| token.into_encoded_bytes());
        let token = token.filter(|token| !token.trim_ascii().is_empty()).map(|token| read_token(&token));
        let token = token.transpose().map_err(|cause| format!("GITLAB_TOKEN {cause}"))?;
        if token.is_some() && url.exposes_token() && !self.insecure_http {
            return Err("http:// sends the token unencrypted; use https://, or pass --insecure-http".into());
        }
        let mut tls = Tls::default();
        if let Some(path) = &self.ca_file {
            let pem =
                std::fs::read(path).map_err(|error| format!("cannot read --ca-file {}: {error}", path.display()))?;
            tls.extra_roots = Some(decode_lossy(&pem));
        }
        let client = Client {
            http: tls.http_client(&url)?,
            base: url.clone(),
            token,
            limits: Limits::default(),
            pacer: Arc::default(),
            read_budget: Arc::default(),
            observer: Arc::new(WaitNotice),
        };
        Ok(Remote { session: Session::new(client, Arc::default()), url })
    }
}

impl Remote {
    pub async fn account(&self, selector: &UserSelector) -> Result<RemoteAccount, Problem> {
        let has_token = self.session.client().token.is_some();
        if !has_token && !matches!(selector, UserSelector::Name(_)) {
            let message = format!("Looking up {selector} needs a token. Set GITLAB_TOKEN, or give a username.");
            return Err(Problem::new(Reason::Unauthorized, message));
        }
        let problem = |error| self.problem(error, &format!("look up {selector}"));
        let user =
            self.session.resolve(selector, None, Duration::ZERO, Urgency::WaitAndRetry).await.map_err(problem)?;
        let owner = self.session.owner(None, Urgency::WaitAndRetry).await.map_err(problem)?;
        let other = user.as_ref().filter(|user| owner.as_ref().is_none_or(|owner| owner.id != user.id));
        Ok(RemoteAccount { owner: other.map_or(KeyOwner::TokenOwner, |user| KeyOwner::User(user.id)), user })
    }

    pub async fn keys(&self, account: &RemoteAccount, kind: Kind) -> Result<Vec<RegisteredKey>, Problem> {
        terminal::progress(&format!("Reading the keys of {}", account.name()));
        let keys =
            KeyRoutes { client: self.session.client(), kind, owner: account.owner }.list(Urgency::WaitAndRetry).await;
        keys.map_err(|error| self.problem(error, &format!("read the keys of {}", account.name())))
    }

    /// `false` also when the token may not ask.
    pub async fn is_known_to_be_taken(&self, ssh_fingerprint: &str) -> bool {
        self.session
            .owner(None, Urgency::WaitAndRetry)
            .await
            .is_ok_and(|owner| owner.is_some_and(|owner| owner.is_admin))
            && is_ssh_key_taken(&self.session.client(), ssh_fingerprint, Urgency::WaitAndRetry).await == Ok(true)
    }

    fn problem(&self, error: crate::gitlab::Error, attempt: &str) -> Problem {
        let mut problem = error.problem(&format!("{attempt} at {}", self.url));
        if problem.reason == Reason::Forbidden {
            problem.message =
                format!("Could not {attempt} at {}: {error}. Set GITLAB_TOKEN to a token with read_api.", self.url);
        }
        problem
    }
}

impl RemoteAccount {
    pub fn name(&self) -> &str {
        self.user.as_ref().map_or("the token's owner", |user| &user.username)
    }
}
