//! Sends a rotation and stores its reply. This is a background task, so neither a stop nor a lost lease cuts it short.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::token_secret::TokenSecret;
use crate::api::Reason;
use crate::api::time::backoff;
use crate::cluster::Abort;
use crate::gitlab::tokens::{TokenOwner, create_token, rotate_own_token};
use crate::gitlab::{Client, LiveToken};
use crate::plan::clock::LONGEST_LAG;
use crate::plan::token::replies::{Reply, settle};
use crate::plan::token::{Method, Order};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// GitLab shows a rotated token only once, so we wait for the reply as long as GitLab gives any request.
const LONGEST_REQUEST: Duration = Duration::from_secs(60);
/// How often we try to store a reply whose loss would cost no token.
const ATTEMPTS: u32 = 3;

pub async fn exchange(client: Arc<Client>, order: Order, mut secret: TokenSecret) -> Reply {
    let mut hold = None;
    let live_token = client.live_token.clone();
    let mut client = client.with_token(&order.claimed.token);
    if order.method == Method::Rotate {
        hold = live_token.as_ref().map(LiveToken::hold);
        client.limits.timeout = LONGEST_REQUEST;
    }
    let result = match order.method {
        Method::Rotate => rotate_own_token(&client, order.token.expires_at).await,
        Method::Create(user_id) => create_token(&client, &TokenOwner::User(user_id), &order.token).await,
    };
    if let (Some(hold), Ok(issued)) = (hold, &result) {
        hold.release_with(issued.token.clone(), LONGEST_LAG);
    }
    let is_only_copy = result.is_ok() && order.method == Method::Rotate;
    let reply = result.map_or_else(|error| Reply::Failed(error.failure, error.words, error.advice), Reply::Issued);
    let attempts = if is_only_copy { u32::MAX } else { ATTEMPTS };
    for failures in 0..attempts {
        match store(&order, &reply, &mut secret, failures).await {
            Ok(()) => break,
            Err(Abort::Stale) => {}
            Err(Abort::Failed(problem)) if is_only_copy && problem.reason == Reason::SecretConflict => tracing::error!(
                secret = %secret.name,
                "the new token exists only in this process, which does not stop until it is stored. Something has \
                 replaced the Secret. Delete it, and the operator makes it anew."
            ),
            Err(Abort::Failed(problem)) if is_only_copy => tracing::error!(
                secret = %secret.name,
                "the new token exists only in this process, which does not stop until it is stored. {}",
                problem.message
            ),
            Err(Abort::Failed(problem)) => tracing::warn!(secret = %secret.name, "{}", problem.message),
        }
        tokio::time::sleep(backoff(FIRST_PAUSE, LONGEST_PAUSE, failures, rand::random())).await;
    }
    reply
}

async fn store(order: &Order, reply: &Reply, secret: &mut TokenSecret, failures: u32) -> Result<(), Abort> {
    if failures > 0 {
        secret.read_claimed(&order.claimed).await?;
    }
    match settle(order, reply, secret.stored.as_ref(), Timestamp::now()) {
        Some(stored) => secret.store(&stored).await,
        None => Ok(()),
    }
}
