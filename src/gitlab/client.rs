//! Sends one request: paced, and bounded in time and size.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::fmt::rfc2822::DateTimeParser;
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use reqwest::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, DATE, HeaderMap, RETRY_AFTER};
use reqwest::{Method, RequestBuilder};
use serde_json::Value;
use tokio::sync::OwnedRwLockReadGuard;

use super::pacer::{LimitedRead, WINDOW};
use super::proxy::is_proxied;
use super::refusal::{Refusal, classify};
use super::{Credentials, Error, LiveToken, Pacer, ReadBudget, tls};
use crate::api::time::until;
use crate::api::url::BaseUrl;
use crate::api::view::Limits;
use crate::api::{Failure, Token, Urgency};
use crate::keys::text::one_line;

const MAX_WAITS: u32 = 10;
const MAX_REPLY_MIB: usize = 16;
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(60);
/// The pause before each further attempt with a token that GitLab does not know yet.
const NEW_TOKEN_PAUSES_MILLISECONDS: [u64; 5] = [100, 200, 400, 800, 1600];
/// The bounds of the extra time that a reply gets once its deadline has passed.
const SHORTEST_LAST_LOOK: Duration = Duration::from_millis(100);
const LONGEST_LAST_LOOK: Duration = Duration::from_secs(2);

/// Is told of each request and each wait, for the metrics.
pub trait Observer: Send + Sync {
    /// `status` is absent if no whole reply came.
    fn requested(&self, method: &str, route: &'static str, status: Option<u16>);
    fn limited(&self, wait: Duration);
}

#[derive(Clone)]
pub struct Client {
    pub http: reqwest::Client,
    pub base: BaseUrl,
    pub credentials: Credentials,
    /// Stands in for the token in `credentials`, if that is rotated.
    pub live_token: Option<Arc<LiveToken>>,
    /// Until then, the token in `credentials` is so new that GitLab may not know it yet.
    pub token_is_new_until: Option<Instant>,
    pub limits: Limits,
    pub pacer: Arc<Pacer>,
    pub read_budget: Arc<ReadBudget>,
    pub clock: Arc<ServerClock>,
    pub observer: Arc<dyn Observer>,
}

/// A route's name, such as `/users/:id/keys`, and the path that fills it in.
#[derive(Clone)]
pub(super) struct Route {
    pub name: &'static str,
    pub path: String,
}

impl Route {
    pub fn fixed(name: &'static str) -> Self {
        Self { name, path: name.into() }
    }

    /// Fills in `:id` with the full path or the id of a group or a project.
    pub fn in_namespace(name: &'static str, path_or_id: &str) -> Self {
        let encoded: String = url::form_urlencoded::byte_serialize(path_or_id.as_bytes()).collect();
        // A dot at the end of a path would be taken for a format.
        Self { name, path: name.replace(":id", &encoded.replace('.', "%2E")) }
    }

    fn user_id(&self) -> Option<i64> {
        self.path.strip_prefix("/users/")?.split('/').next()?.parse().ok()
    }

    /// GitLab has a separate limit on the reads of each `/users/:id` route. Writes do not count towards it.
    fn has_own_limit(&self, method: &Method) -> bool {
        method == Method::GET && self.name.starts_with("/users/:id")
    }
}

pub(super) struct Reply {
    status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub took: Duration,
}

impl Reply {
    /// GitLab can filter a page after it has cut it, so a short one ends a list only if no header says more.
    pub fn is_last_page(&self, is_short: bool) -> bool {
        self.headers.get("x-next-page").map_or(is_short, |next| next.is_empty())
    }

    /// The number of rows on all pages, if GitLab has counted them.
    pub fn total(&self) -> Option<u64> {
        self.headers.get("x-total")?.to_str().ok()?.parse().ok()
    }

    pub fn json(&self) -> Result<Value, Error> {
        if self.headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
            let advice = Some("Have the gateway or proxy in front of GitLab honour Accept-Encoding.");
            return Err(Error {
                advice,
                ..Error::new(Failure::NoAnswer, "the reply is compressed, which was not asked for")
            });
        }
        serde_json::from_slice(&self.body).map_err(|_| Error::not_gitlab("it is not JSON, and may be a sign-in page"))
    }
}

/// GitLab's own time: the `Date` header of its last reply, and when that came.
///
/// The arrival is an `Instant`, so that a correction of our own clock shows in the offset at once.
#[derive(Default)]
pub struct ServerClock(Mutex<Option<(Timestamp, Instant)>>);

impl ServerClock {
    fn note(&self, headers: &HeaderMap) {
        let text = headers.get(DATE).and_then(|value| value.to_str().ok());
        if let Some(date) = text.and_then(parse_http_date) {
            *self.0.lock() = Some((date, Instant::now()));
        }
    }

    /// How far GitLab's clock is ahead of ours. It is zero until a reply has told.
    pub fn offset(&self) -> SignedDuration {
        let theirs = self.0.lock().and_then(|(date, at)| date.checked_add(at.elapsed()).ok());
        theirs.map_or(SignedDuration::ZERO, |theirs| Timestamp::now().duration_until(theirs))
    }
}

impl Client {
    /// A client with the same address and limits that always sends `token`.
    pub fn with_token(&self, token: &Token) -> Self {
        Self {
            credentials: self.credentials.with_token(token.clone()),
            live_token: None,
            token_is_new_until: None,
            ..self.clone()
        }
    }

    /// Like [`Self::with_token`], for a token that GitLab may not know yet.
    pub fn with_new_token(&self, token: &Token, is_new_until: Option<Instant>) -> Self {
        Self { token_is_new_until: is_new_until, ..self.with_token(token) }
    }

    /// The token is not rotated until the guard is dropped.
    pub async fn begin_writes(&self) -> Option<OwnedRwLockReadGuard<()>> {
        Some(self.live_token.as_ref()?.begin_writes().await)
    }

    pub(super) async fn read(&self, route: &Route, query: &[(&str, &str)], urgency: Urgency) -> Result<Reply, Error> {
        let mut waits_left = if urgency == Urgency::WaitAndRetry { MAX_WAITS } else { 0 };
        loop {
            match self.read_once(route, query, urgency).await {
                Err(Error { failure, retry_after: Some(wait), .. })
                    if waits_left > 0 && (failure == Failure::RateLimited || wait <= DEFAULT_RETRY_AFTER) =>
                {
                    waits_left -= 1;
                    tokio::time::sleep(wait).await;
                }
                result => return result,
            }
        }
    }

    async fn read_once(&self, route: &Route, query: &[(&str, &str)], urgency: Urgency) -> Result<Reply, Error> {
        self.check_available()?;
        self.read_budget.check_hold(route.name, Instant::now())?;
        let read = self.limited_read(route, urgency);
        // The read limit is checked first, so that a read which is not sent takes no room under the ceiling.
        if let Some(read) = read
            && let Err(wait) = self.read_budget.check(read, Instant::now())
        {
            self.wait_for_read(wait, urgency).await?;
        }
        self.pass_ceiling(1, urgency).await?;
        if let Some(read) = read {
            while let Err(wait) = self.read_budget.take(read, Instant::now()) {
                self.wait_for_read(wait, urgency).await?;
            }
        }
        self.send(Method::GET, route, 200, |request| request.query(query)).await
    }

    /// Reads something that should not exist, so that a 404 is the success, and no sign of an outage.
    pub(super) async fn read_absent(&self, route: &Route) -> Result<(), Error> {
        self.check_available()?;
        self.pass_ceiling(1, Urgency::Normal).await?;
        self.send(Method::GET, route, 404, |request| request).await?;
        Ok(())
    }

    /// `None` unless `userReadsPerMinute` is set and applies to `route`.
    fn limited_read(&self, route: &Route, urgency: Urgency) -> Option<LimitedRead> {
        if !route.name.starts_with("/users/:id/") {
            return None;
        }
        let limit = self.limits.user_reads_per_minute?;
        Some(LimitedRead { route: route.name, user_id: route.user_id(), limit, urgency })
    }

    async fn wait_for_read(&self, wait: Duration, urgency: Urgency) -> Result<(), Error> {
        // A turn may be hours away. Only one window is reported, since later reads report more if the limit lasts.
        self.note_limited(wait.min(WINDOW));
        if urgency < Urgency::Wait {
            return Err(used_up("userReadsPerMinute", wait));
        }
        tokio::time::sleep(wait).await;
        Ok(())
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
        // Without a content type, a read-only instance answers a DELETE with a redirect. Without a length, some
        // load balancers answer 411.
        let finish = |request: RequestBuilder| match &body {
            Some(body) => request.json(body),
            None => request.header(CONTENT_TYPE, "application/json").header(CONTENT_LENGTH, 0),
        };
        self.send(method, route, success, finish).await
    }

    fn check_available(&self) -> Result<(), Error> {
        self.pacer.check_hold(Instant::now())?;
        self.pacer.check_pause(Instant::now())
    }

    /// Takes room for `cost` requests under the ceiling, which is `requestsPerMinute`.
    async fn pass_ceiling(&self, cost: usize, urgency: Urgency) -> Result<(), Error> {
        let Some(limit) = self.limits.requests_per_minute else {
            return Ok(());
        };
        let may_wait = urgency >= Urgency::Normal;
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

    /// A request that was refused for its token did nothing, so it can go again if a rotation was the cause.
    async fn send(
        &self,
        method: Method,
        route: &Route,
        success: u16,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, Error> {
        let Some(live) = &self.live_token else { return self.send_patiently(method, route, success, finish).await };
        let token = live.current().await.ok_or_else(|| Error::new(Failure::Unavailable, "there is no token yet"))?;
        let client = self.with_new_token(&token, live.is_new_until());
        let result = client.send_patiently(method.clone(), route, success, &finish).await;
        if result.as_ref().is_err_and(|error| error.status == Some(401))
            && let Some(successor) = live.successor(&token).await
        {
            let client = self.with_new_token(&successor, live.is_new_until());
            return client.send_patiently(method, route, success, finish).await;
        }
        result
    }

    /// Tries again while GitLab does not know a new token, since the database replica that it asks may lag.
    async fn send_patiently(
        &self,
        method: Method,
        route: &Route,
        success: u16,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, Error> {
        let mut pauses = NEW_TOKEN_PAUSES_MILLISECONDS.into_iter();
        loop {
            let started = Instant::now();
            let mut result = self.send_once(method.clone(), route, success, &finish).await;
            if let Err(error) = &mut result
                && error.says_token_is_unknown()
                && Some(started) < self.token_is_new_until
            {
                if let Some(pause) = pauses.next() {
                    tokio::time::sleep(Duration::from_millis(pause)).await;
                    continue;
                }
                error.failure = Failure::Unavailable;
                error.advice =
                    Some("The token is new, and GitLab can take a minute to know it. It will be tried again.");
            }
            self.note_outcome(&result, started);
            return result;
        }
    }

    fn note_outcome(&self, result: &Result<Reply, Error>, started: Instant) {
        match result {
            Err(error) if started.elapsed() >= self.limits.timeout => self.pacer.note_timeout(error, Instant::now()),
            // A 429 has already set a hold on what it concerns. A pause would stop the writes too.
            Err(error) if error.status == Some(429) => {}
            result => self.pacer.note_outcome(result.as_ref().err(), Instant::now()),
        }
    }

    async fn send_once(
        &self,
        method: Method,
        route: &Route,
        success: u16,
        finish: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, Error> {
        self.pacer.check_hold(Instant::now())?;
        let url = format!("{}/api/v4{}", self.base, route.path);
        let request = self.http.request(method.clone(), url).headers(self.credentials.headers());
        let started = Instant::now();
        // The timeout is for the whole exchange, so that a reply cannot trickle.
        let received = within(self.limits.timeout, receive(finish(request), started)).await;
        let status = received.as_ref().ok().map(|reply| reply.status);
        tracing::debug!(%method, route = route.name, status, "GitLab request");
        self.observer.requested(method.as_str(), route.name, status);

        let reply = received.map_err(|error| self.with_advice_on_proxy(error))?;
        if reply.status != success {
            return Err(self.note_refusal(&method, route, &reply));
        }
        self.clock.note(&reply.headers);
        Ok(reply)
    }

    /// A connection that fails is the one to the proxy, if there is one.
    fn with_advice_on_proxy(&self, mut error: Error) -> Error {
        if error.advice.is_none() && is_proxied(&self.base) {
            error.advice = Some(
                "The request went to the proxy in HTTPS_PROXY, HTTP_PROXY or ALL_PROXY. Check its address, its \
                 password and that it allows GitLab, or list GitLab in NO_PROXY.",
            );
        }
        error
    }

    /// Turns an unsuccessful reply into an error, and holds later requests back if the reply asks for a wait.
    fn note_refusal(&self, method: &Method, route: &Route, reply: &Reply) -> Error {
        let status = reply.status;
        let refusal = Refusal { method, route: route.name, path: &route.path, status, body: &reply.body };
        let mut error = classify(&refusal, &self.credentials);
        error.status = Some(status);

        let asked = if matches!(status, 429 | 503) { retry_after(&reply.headers) } else { None };
        let wait = match asked {
            Some(wait) => wait,
            None if error.failure == Failure::RateLimited => DEFAULT_RETRY_AFTER,
            None => return error,
        };
        let held_for = if status == 429 && route.has_own_limit(method) {
            self.read_budget.hold(route.name, &error, wait, Instant::now())
        } else {
            self.pacer.hold(&error, wait, Instant::now())
        };
        self.note_limited(held_for);
        error.retry_after = Some(held_for);
        error
    }
}

fn used_up(setting: &str, wait: Duration) -> Error {
    Error { retry_after: Some(wait), ..Error::new(Failure::Paced, format!("{setting} is used up")) }
}

/// If the process was paused past the deadline, the reply may be waiting in its socket. It can hold the only copy of a
/// token, so it is given a moment to be read.
async fn within(timeout: Duration, reply: impl Future<Output = Result<Reply, Error>>) -> Result<Reply, Error> {
    let deadline = Instant::now() + timeout;
    let mut reply = std::pin::pin!(reply);
    if let Ok(result) = tokio::time::timeout(timeout, &mut reply).await {
        return result;
    }
    let last_look = deadline.elapsed().clamp(SHORTEST_LAST_LOOK, LONGEST_LAST_LOOK);
    tokio::time::timeout(last_look, reply).await.unwrap_or_else(|_| {
        let words = format!("no whole reply came within {} s", timeout.as_secs());
        let advice = Some("If this lasts, check the URL and the way to GitLab, or raise the timeout.");
        Err(Error { advice, ..Error::new(Failure::NoAnswer, words) })
    })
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
    if let Some(explained) = tls::explain(&error) {
        return explained;
    }
    let (failure, what) = if error.is_connect() || error.is_builder() {
        (Failure::Unavailable, "no connection could be made")
    } else {
        (Failure::NoAnswer, "the connection broke")
    };
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    Error::new(failure, format!("{what} ({})", one_line(&cause.to_string(), 200)))
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let wait = match text.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => until(Timestamp::now(), parse_http_date(text)?),
    };
    Some(wait.max(Duration::from_secs(1)))
}

fn parse_http_date(text: &str) -> Option<Timestamp> {
    DateTimeParser::new().parse_timestamp(text).ok()
}
