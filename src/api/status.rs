//! What the operator reports, and what it must remember across a crash.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ConnectionRef, Reason};

pub(crate) const MAX_RECORDS: usize = 32;
pub(crate) const MAX_OPEN_ADDS: usize = 8;
pub(crate) const MAX_EMAILS: usize = 32;
pub(crate) const MAX_MESSAGE: usize = 2048;
pub(crate) const MAX_REQUEST: usize = 256;

/// What the operator last saw of a key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct KeyStatus {
    /// The key's id in GitLab.
    #[serde(rename = "keyID", skip_serializing_if = "Option::is_none")]
    pub key_id: Option<i64>,
    /// The account's id in GitLab.
    #[serde(rename = "userID", skip_serializing_if = "Option::is_none")]
    pub user_id: Option<i64>,
    /// The account's name in GitLab.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub username: Option<String>,
    /// The key's fingerprint, as `ssh-keygen -l` or `gpg` prints it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128))]
    pub fingerprint: Option<String>,
    /// When the key was added to GitLab.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Timestamp>,
    /// When the key expires.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
    /// When the key was last used. GitLab updates this at most once a day.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_used_at: Option<Timestamp>,
    /// The addresses in the key's user ids.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_EMAILS), inner(length(max = 254)))]
    pub emails: Vec<String>,
    /// The public half of a generated key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1_048_576))]
    pub public_key: Option<String>,
    /// When a generated key will be rotated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renewal_time: Option<Timestamp>,
    /// The expiry that a warning event has been sent for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warned_of_expiry: Option<Timestamp>,
    /// The last value of the gitlabkeys.dev/reconcile-requested-at annotation that was acted on.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_REQUEST))]
    pub last_handled_reconcile_at: Option<String>,
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready always; Reconciling while a retry can help; Stalled when only a person can.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    pub conditions: Vec<Condition>,
    /// Set once the first key goes on record. Until then, as after a restore, keys may be missing one.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keys_complete: bool,
    /// What the operator must remember across a crash.
    #[serde(flatten)]
    pub ledger: Ledger,
}

/// Written before each change in GitLab, so that no crash can lose track of a key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Ledger {
    /// Every key that this resource has, or may have, in GitLab.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_RECORDS))]
    pub keys: Vec<KeyRecord>,
    /// When the operator last repaired an outside change. It makes at most three repairs in an hour.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 3))]
    pub repairs: Vec<Timestamp>,
    /// A change that GitLab refused, which is not tried again until someone asks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused_change: Option<Box<RefusedChange>>,
}

/// One key on one account.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct KeyRecord {
    /// The key's fingerprint.
    #[schemars(length(max = 128))]
    pub fingerprint: String,
    /// The account that holds the key.
    pub account: Account,
    /// Managed by this resource, on Standby while another resource manages it, or Removing.
    pub state: RecordState,
    /// The key's id in GitLab; absent until the key has been seen there.
    #[serde(rename = "keyID", skip_serializing_if = "Option::is_none")]
    pub key_id: Option<i64>,
    /// When GitLab says that the key was added.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Timestamp>,
    /// A digest of how the spec named the account, to notice when the name comes to mean someone else.
    #[schemars(length(max = 64))]
    pub account_digest: String,
    /// A digest of the spec that the key last matched, to tell an edit from drift.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub spec_digest: Option<String>,
    /// When adds were sent that GitLab has not answered, and may still carry out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_OPEN_ADDS))]
    pub open_adds: Vec<Timestamp>,
    /// The key as it was, kept during a replacement so that it can be put back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollback: Option<Box<Rollback>>,
}

/// A GitLab account, and the way to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Account {
    /// The connection that reaches the account.
    pub connection_ref: ConnectionRef,
    /// The address of the instance.
    #[schemars(length(max = 8192))]
    pub url: String,
    /// The account's id; absent if the token may not read who owns it.
    #[serde(rename = "userID", skip_serializing_if = "Option::is_none")]
    pub user_id: Option<i64>,
    /// The account's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub username: Option<String>,
    /// Stands in for userID when that cannot be read: 64 bits of a hash of the token.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64))]
    pub token_digest: Option<String>,
}

impl Account {
    /// Whether both are one account, whichever connection reaches it.
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.url == other.url && self.user_id == other.user_id && self.token_digest == other.token_digest
    }

    /// The account, for a sentence.
    pub(crate) fn describe(&self) -> String {
        match (&self.username, self.user_id) {
            (Some(name), _) => format!("the account {name}"),
            (None, Some(id)) => format!("the account with id {id}"),
            (None, None) => "the token's own account".into(),
        }
    }
}

/// How a resource stands to a key on its record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum RecordState {
    #[default]
    Managed,
    Standby,
    Removing,
}

/// A key as GitLab held it before a replacement.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Rollback {
    /// When the replacement began.
    pub since: Timestamp,
    /// The public key.
    #[schemars(length(max = 1_048_576))]
    pub key: String,
    /// The title.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub title: Option<String>,
    /// The usage type.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub usage_type: Option<String>,
    /// The expiry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
}

/// A replacement that GitLab refused.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RefusedChange {
    /// A digest of the change.
    #[schemars(length(max = 64))]
    pub digest: String,
    /// The reason to report.
    #[schemars(with = "String", length(max = 64))]
    pub reason: Reason,
    /// The message to report.
    #[schemars(length(max = MAX_MESSAGE))]
    pub message: String,
}

/// What the operator last saw of a connection. A fine-grained token may not be able to read all of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct ConnectionStatus {
    /// The name of the token's owner.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub username: Option<String>,
    /// The id of the token's owner.
    #[serde(rename = "userID", skip_serializing_if = "Option::is_none")]
    pub user_id: Option<i64>,
    /// When the token expires.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_expires_at: Option<Timestamp>,
    /// The version of GitLab.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub version: Option<String>,
    /// The last value of the gitlabkeys.dev/reconcile-requested-at annotation that was acted on.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_REQUEST))]
    pub last_handled_reconcile_at: Option<String>,
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready always; Reconciling while a retry can help; Stalled when only a person can.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    pub conditions: Vec<Condition>,
}

/// One aspect of a resource's state, in the usual Kubernetes form.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Condition {
    /// Ready, Reconciling or Stalled.
    #[serde(rename = "type")]
    #[schemars(length(max = 316))]
    pub type_: String,
    /// True or False.
    #[schemars(length(max = 16))]
    pub status: String,
    /// The cause, in one word.
    #[schemars(length(max = 1024))]
    pub reason: String,
    /// What happened, and what to do.
    #[schemars(length(max = MAX_MESSAGE))]
    pub message: String,
    /// When status last changed.
    pub last_transition_time: Timestamp,
    /// The generation of the spec that this condition describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
}

impl Condition {
    pub(crate) fn find<'a>(conditions: &'a [Self], type_: &str) -> Option<&'a Self> {
        conditions.iter().find(|condition| condition.type_ == type_)
    }

    pub(crate) fn is_true(conditions: &[Self], type_: &str) -> bool {
        Self::find(conditions, type_).is_some_and(|condition| condition.status == "True")
    }
}
