//! Whether a hook comes from someone who has the connection's secret.

use base64::{Engine, engine::general_purpose::STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use hyper::HeaderMap;
use jiff::Timestamp;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// How far the time in a signature may be from ours, which limits how long a recorded hook can be sent again.
const MAX_SKEW_SECONDS: u64 = 300;

/// Is given the body piece by piece, so that a stranger's body need not be kept.
pub enum Proof {
    Absent,
    Token,
    Signed { mac: Box<Hmac<Sha256>>, signatures: Vec<Vec<u8>> },
}

impl Proof {
    pub fn begin(secret: &[u8], headers: &HeaderMap, now: Timestamp) -> Self {
        let token = headers.get("x-gitlab-token").filter(|_| !secret.is_empty());
        // Digests are compared, so that not even the secret's length shows in the time.
        if token.is_some_and(|token| Sha256::digest(token)[..].ct_eq(&Sha256::digest(secret)[..]).into()) {
            return Self::Token;
        }
        Self::signed(secret, headers, now).unwrap_or(Self::Absent)
    }

    fn signed(secret: &[u8], headers: &HeaderMap, now: Timestamp) -> Option<Self> {
        let header = |name: &str| headers.get(name)?.to_str().ok();
        let key = STANDARD.decode(secret.strip_prefix(b"whsec_")?).ok().filter(|key| !key.is_empty())?;
        let is_recent =
            |text: &&str| text.parse().is_ok_and(|sent: i64| sent.abs_diff(now.as_second()) <= MAX_SKEW_SECONDS);
        let mut mac = Box::new(Hmac::new_from_slice(&key).ok()?);
        Mac::update(
            &mut *mac,
            format!("{}.{}.", header("webhook-id")?, header("webhook-timestamp").filter(is_recent)?).as_bytes(),
        );
        let signatures =
            header("webhook-signature")?.split(' ').filter_map(|one| STANDARD.decode(one.strip_prefix("v1,")?).ok());
        Some(Self::Signed { mac, signatures: signatures.collect() })
    }

    pub fn update(&mut self, piece: &[u8]) {
        if let Self::Signed { mac, .. } = self {
            Mac::update(&mut **mac, piece);
        }
    }

    pub fn holds(&self) -> bool {
        match self {
            Self::Absent => false,
            Self::Token => true,
            Self::Signed { mac, signatures } => {
                signatures.iter().any(|signature| mac.clone().verify_slice(signature).is_ok())
            }
        }
    }
}
