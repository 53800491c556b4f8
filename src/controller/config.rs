//! How the controller is set up.

use crate::api::names::digest;
use crate::api::url::BaseUrl;
use crate::cluster::Scope;

pub struct Config {
    pub scope: Scope,
    /// Reconciles at once, for each connection.
    pub concurrency: usize,
    /// Empty allows every address.
    pub allowed_urls: Vec<BaseUrl>,
    /// Names this process in events.
    pub identity: String,
}

impl Config {
    /// Tells one shard's lease and finalizers from another's.
    pub fn shard_suffix(&self) -> String {
        self.scope.label_selector.as_ref().map(|selector| format!("-{}", &digest([selector])[..8])).unwrap_or_default()
    }
}
