//! Sends one request: paced, and bounded in time and size.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use reqwest::header::{CONTENT_TYPE, HeaderMap, RETRY_AFTER};
use reqwest::{Method, RequestBuilder};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;

use super::pacer::TIMEOUT;
use super::{Error, Pacer, ReadBudget, Urgency};
use crate::api::Failure;
use crate::api::time::until;
use crate::api::url::BaseUrl;
use crate::api::view::Limits;
use crate::keys::text::{decode_lossy, one_line};

const MAX_WAITS: u32 = 10;
const MAX_REPLY_MIB: usize = 16;
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(60);

pub trait Observer: Send + Sync {
    /// `status` is absent if no whole reply came.
    fn requested(&self, method: &str, route: &'static str, status: Option<u16>);
    fn limited(&self, wait: Duration);
}

#[derive(Clone)]
pub struct Client {
    pub http: reqwest::Client,
    pub base: BaseUrl,
    pub token: Option<SecretString>,
    pub limits: Limits,
    pub pacer: Arc<Pacer>,
    pub read_budget: Arc<ReadBudget>,
    pub observer: Arc<dyn Observer>,
}

/// A route's name, such as `/users/:id/keys`, and the path that fills it in.
pub(super) struct Route {
    pub name: &'static str,
    pub path: String,
}

pub(super) struct Reply {
    status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub took: Duration,
}

impl Reply {
    pub fn json(&self) -> Result<Value, Error> {
        serde_json::from_slice(&self.body).map_err(|_| Error::not_gitlab("it is not JSON, and may be a sign-in page"))
    }
}

/// The token in `bytes`, however an editor saved it. The error completes a sentence about where it came from.
pub fn read_token(bytes: &[u8]) -> Result<SecretString, &'static str> {
    match decode_lossy(bytes).trim() {
        "" => Err("is empty; put an access token in it"),
        token if token.len() <= 4096 && token.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(token.into()),
        _ => Err("is not an access token; it must hold the token alone, on one line"),
    }
}

impl Client {
    pub(super) async fn read(&self, route: &Route, query: &[(&str, &str)], urgency: Urgency) -> Result<Reply, Error> {
        let mut waits_left = if urgency == Urgency::WaitAndRetry { MAX_WAITS } else { 0 };
        loop {
            match self.read_once(route, query, urgency).await {
                Err(Error { failure: Failure::RateLimited, retry_after: Some(wait), .. }) if waits_left > 0 => {
                    waits_left -= 1;
                    tokio::time::sleep(wait).await;
                }
                result => return result,
            }
        }
    }

    async fn read_once(&self, route: &Route, query: &[(&str, &str)], urgency: Urgency) -> Result<Reply, Error> {
        self.check_available()?;
        let is_limited = route.name.starts_with("/users/:id/");
        let read_limit = self.limits.user_reads_per_minute.filter(|_| is_limited);
        let take_read = |limit| self.read_budget.take(route.name, limit, urgency, Instant::now());
        self.pass_ceiling(1, urgency).await?;
        while let Some(Err(wait)) = read_limit.map(take_read) {
            self.note_limited(wait);
            if urgency < Urgency::Wait {
                return Err(used_up("userReadsPerMinute", wait));
            }
            tokio::time::sleep(wait).await;
        }
        self.send(Method::GET, route, 200, |request| request.query(query)).await
    }

    /// Makes room for `writes`, which then go out without waiting: a key must not stay removed
    /// because the add after its removal had to queue.
    pub async fn reserve(&self, writes: usize) -> Result<(), Error> {
        self.check_available()?;
        self.pass_ceiling(writes, Urgency::Normal).await
    }

    pub(super) async fn write(
        &self,
        method: Method,
        route: &Route,
        body: Option<Value>,
        success: u16,
    ) -> Result<Reply, Error> {
        // Without a content type, a read-only instance answers a DELETE with a redirect.
        let finish = |request: RequestBuilder| match body {
            Some(body) => request.json(&body),
            None => request.header(CONTENT_TYPE, "application/json"),
        };
        self.send(method, route, success, finish).await
    }

    fn check_available(&self) -> Result<(), Error> {
        self.pacer.check_hold(Instant::now())?;
        self.pacer.check_pause(Instant::now())
    }

    async fn pass_ceiling(&self, cost: usize, urgency: Urgency) -> Result<(), Error> {
        let Some(limit) = self.limits.requests_per_minute else {
            return Ok(());
        };
        let may_wait = urgency > Urgency::DriftCheck;
        let _turn = if may_wait { Some(self.pacer.turn.lock().await) } else { None };
        while let Err(wait) = self.pacer.take(limit, cost, urgency, Instant::now()) {
            self.note_limited(wait);
            if !may_wait {
                return Err(used_up("requestsPerMinute", wait));
            }
            tokio::time::sleep(wait).await;
        }
        Ok(())
    }

    fn note_limited(&self, wait: Duration) {
        self.observer.limited(self.pacer.newly_limited(wait, Instant::now()));
    }

    async fn send(
        &self,
        method: Method,
        route: &Route,
        success: u16,
        finish: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, Error> {
        self.pacer.check_hold(Instant::now())?;
        let token = self.token.as_ref().map(ExposeSecret::expose_secret);
        let mut request =
            self.http.request(method.clone(), format!("{}/api/v4{}", self.base, route.path)).timeout(TIMEOUT);
        if let Some(token) = token {
            request = request.bearer_auth(token);
        }
        let started = Instant::now();
        let received = receive(finish(request), started).await;
        let status = received.as_ref().ok().map(|reply| reply.status);
        tracing::debug!(%method, route = route.name, status, "GitLab request");
        self.observer.requested(method.as_str(), route.name, status);

        let result = received.and_then(|reply| {
            let status = reply.status;
            if status == success {
                return Ok(reply);
            }
            let mut error = Error::from_reply(status, &reply.body, token);
            let asked = retry_after(&reply.headers).filter(|_| matches!(status, 429 | 503));
            if let Some(wait) = asked.or((status == 429).then_some(DEFAULT_RETRY_AFTER)) {
                let wait = self.pacer.hold(&error, wait, Instant::now());
                self.note_limited(wait);
                error.retry_after = Some(wait);
            }
            Err(error)
        });
        self.pacer.note_outcome(result.as_ref().err(), started.elapsed(), Instant::now());
        result
    }
}

fn used_up(setting: &str, wait: Duration) -> Error {
    Error { retry_after: Some(wait), ..Error::new(Failure::Paced, format!("{setting} is used up")) }
}

async fn receive(request: RequestBuilder, started: Instant) -> Result<Reply, Error> {
    let mut response = request.send().await.map_err(transport_error)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(transport_error)? {
        if body.len() + chunk.len() > MAX_REPLY_MIB << 20 {
            return Err(Error::not_gitlab(&format!("it is longer than {MAX_REPLY_MIB} MiB")));
        }
        body.extend_from_slice(&chunk);
    }
    let headers = std::mem::take(response.headers_mut());
    Ok(Reply { status: response.status().as_u16(), headers, body, took: started.elapsed() })
}

fn transport_error(error: reqwest::Error) -> Error {
    if error.is_timeout() {
        return Error::new(Failure::NoAnswer, format!("no whole reply came within {} s", TIMEOUT.as_secs()));
    }
    let (failure, what) = if error.is_connect() || error.is_builder() {
        (Failure::Unavailable, "no connection could be made")
    } else {
        (Failure::NoAnswer, "the connection broke")
    };
    let error = error.without_url();
    let cause = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
    let cause = cause.map(ToString::to_string).unwrap_or_default();
    // The rest of this message holds the time now, which would rewrite status on every retry.
    let cause = cause.split(": verification time").next().unwrap_or_default();
    Error::new(failure, format!("{what} ({})", one_line(cause, 200)))
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let date = || DateTimeParser::new().parse_timestamp(text).ok().map(|time| until(Timestamp::now(), time));
    Some(text.parse().ok().map(Duration::from_secs).or_else(date)?.max(Duration::from_secs(1)))
}
