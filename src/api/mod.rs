//! The kinds of the `gitlabkeys.dev/v1` API.

mod connection;
mod crds;
pub(crate) mod declaration;
mod failure;
mod freshness;
mod generate;
pub(crate) mod grants;
pub(crate) mod hint;
mod key;
mod ledger;
pub(crate) mod names;
mod policy;
mod reason;
pub(crate) mod rules;
mod status;
pub(crate) mod time;
mod token;
mod token_spec;
pub(crate) mod url;
pub(crate) mod view;

// Each public item is named, so that nothing becomes part of the API by accident.
pub use connection::{
    ClusterGitLabConnection, ClusterGitLabConnectionSpec, CommonConnectionSpec, ConfigMapEntryRef, ConnectionKind,
    ConnectionRef, GitLabConnection, GitLabConnectionSpec, Grant, NamespaceSelector, Namespaced, SecretEntryRef,
    SecretRef, SelectorOperator, SelectorRequirement,
};
pub use crds::crds;
pub use generate::{
    Algorithm, CommonGenerate, GPGGenerate, GPGSecretFormat, KeyEncoding, SSHGenerate, SSHSecretFormat, SecretEntries,
    SecretTemplate,
};
pub use key::{
    CommonKeySpec, DeletionPolicy, DriftPolicy, EntryRef, KeyFrom, UsageType, UserGPGKey, UserGPGKeySpec, UserSSHKey,
    UserSSHKeySpec,
};
pub use ledger::{Account, KeyRecord, Ledger, RecordState, RefusedChange, RemovedKey, Rollback, VacatedAccount};
pub use policy::{
    KeyKind, PolicyAccount, PolicyStatus, UndeclaredKey, UndeclaredKeyAction, UserKeyPolicy, UserKeyPolicySpec,
};
pub use reason::Reason;
pub use status::{Condition, ConnectionStatus, KeyStatus};
pub use token_spec::{PathOrId, ServiceAccounts, TokenRotation};

pub(crate) use connection::{DEFAULT_URL, DEFAULT_USER_READS_PER_MINUTE};
pub(crate) use failure::Failure;
pub(crate) use freshness::{Freshness, Urgency};
pub(crate) use generate::{ARGO_CD_LABEL, KNOWN_HOSTS_ENTRY, SecretLayout};
pub(crate) use ledger::{AccountId, MAX_RECORDS, MAX_REPAIRS};
pub(crate) use names::MAX_REQUEST;
pub(crate) use policy::{MAX_LISTED_KEYS, MAX_USERNAMES};
pub(crate) use reason::{Event, MAX_MESSAGE, Problem};
pub(crate) use status::MAX_EMAILS;
pub(crate) use token::{IssuedToken, ListedToken, Token, TokenDetails, TokenKind, TokenOrder};
