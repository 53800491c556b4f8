//! All that one reconcile of a key resource can see and do.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;

use crate::api::view::{HostKeys, KeyResource, Meta, Name, Presence};
use crate::api::{Account, KeyStatus, Problem};
use crate::cluster::Abort;
use crate::gitlab::{Error, User};
use crate::keys::{PublicKey, Recipe, RegisteredKey, RemovalMethod, Removed};
use crate::plan::clock::Skew;
use crate::plan::key::evidence::{Reading, Request};
use crate::plan::key::{Add, Consistency, Peers, Query, ReadPurpose, Removal};
use crate::plan::secret::{KeyOrder, Original, SecretWrite};

/// Kubernetes and the operator's own process, as one resource sees them.
pub trait ClusterAccess {
    fn now(&self) -> Timestamp;
    fn is_namespace_terminating(&self) -> bool;
    /// The SSH host keys of the connection that the spec names.
    fn host_keys(&self) -> HostKeys;

    /// The key in `spec.key` or `spec.keyFrom`.
    async fn declared_key(&mut self) -> Result<PublicKey, Problem>;
    /// Waits until no other reconcile in this process is placing this key, and keeps them out until this one ends.
    async fn take_turn(&mut self, account: &Account, fingerprint: &str);
    /// Waits until no other reconcile is writing the Secret of this name, and keeps them out until this one ends.
    async fn take_turn_on_secret(&mut self, name: &str);
    async fn peers(&mut self, fingerprint: &str, consistency: Consistency) -> Result<Peers, Abort>;

    /// The resource as the API server has it now.
    async fn read_resource(&mut self) -> Result<Option<KeyResource>, Problem>;
    /// These two fail unless the resource is still at the version in `meta`.
    async fn write_status(&mut self, meta: &Meta, status: &KeyStatus) -> Result<Meta, Abort>;
    async fn write_finalizer(&mut self, meta: &Meta, presence: Presence) -> Result<Meta, Abort>;
    /// Puts the in-use finalizer on a connection and its Secrets.
    async fn protect(&mut self, connection: &Name) -> Result<(), Abort>;

    /// The names of the Secrets that the cache shows as generated for this resource.
    fn marked_secrets(&self) -> Vec<String>;
    /// The other resources that generate into the Secret of this name, and have a key staged for it.
    fn secret_rivals(&self, name: &str) -> Vec<Arc<KeyResource>>;
    async fn read_secret(&mut self, name: &str) -> Result<Option<Secret>, Problem>;
    /// Returns the Secret as stored, or `None` after a deletion.
    async fn write_secret(&mut self, write: &SecretWrite) -> Result<Option<Secret>, Abort>;
    /// Runs a write through admission without storing it.
    async fn dry_run(&mut self, secret: &Secret) -> Result<Option<Secret>, Problem>;
    /// What the cache knows of a Secret of this name in `namespace`, or else in any other namespace than ours.
    fn original(&self, secret: &str, namespace: Option<&str>) -> Original;

    /// A slow key is handed out again until [`Self::forget_made_key`], so that no retry makes a second.
    fn make_key(&mut self, recipe: Recipe, lifetime: Option<Duration>, skew: Skew) -> Result<KeyOrder, Problem>;
    fn forget_made_key(&mut self);
}

/// GitLab, as one resource sees it.
pub trait GitLabAccess {
    /// The account that the spec means, once it is clear that this namespace and this token may write to it.
    async fn desired_account(&mut self) -> Result<Account, Problem>;
    /// That account's user. It is absent before the account is asked for, and if the token may not read it.
    fn user(&self) -> Option<&User>;
    /// How far the clock of that account's instance is from ours.
    fn skew(&self) -> Skew;
    async fn verified_addresses(&mut self, account: &Account) -> Option<Vec<String>>;
    /// The token's own account, as far as can be told without asking GitLab.
    async fn connection_account(&mut self) -> Option<Account>;
    /// `None` if the request is for a shared list and there is none.
    async fn ask(&mut self, query: &Query, request: Request) -> Result<Option<Reading>, Problem>;

    /// All the keys of this kind on the account.
    async fn list(&mut self, account: &Account, purpose: ReadPurpose) -> Result<Vec<Arc<RegisteredKey>>, Problem>;
    /// Checks that the writes are allowed, and waits until they can go out back to back.
    ///
    /// The writer keeps the accounts from being listed, so a read made meanwhile would wait for ever.
    /// That is why it borrows `self`.
    async fn prepare(&mut self, removal: Option<&Removal>, add: Option<&Add>) -> Result<impl Writer, Problem>;
}

/// Makes the writes that it was prepared for. An add that replaces a key may be sent twice, first as a trial.
pub trait Writer {
    async fn remove(&mut self, removal: &Removal) -> Result<Removed, Error>;
    /// Removes a denied key, and also returns the method that GitLab allowed.
    async fn remove_denied(&mut self, removal: &Removal) -> Result<(Removed, RemovalMethod), Error>;
    async fn add(&mut self, add: &Add) -> Result<Arc<RegisteredKey>, Error>;
}
