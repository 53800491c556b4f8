//! Makes a stop wait for the reconciles that have begun to write.

use std::time::Duration;

use tokio::sync::{RwLock, RwLockReadGuard};

const LONGEST_WAIT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Drain(RwLock<()>);

/// A stop waits for this to be dropped.
pub struct Writing<'a> {
    _guard: RwLockReadGuard<'a, ()>,
}

impl Drain {
    /// Never returns once a stop has begun.
    pub async fn begin_writing(&self) -> Writing<'_> {
        Writing { _guard: self.0.read().await }
    }

    pub async fn wait(&self) {
        _ = tokio::time::timeout(LONGEST_WAIT, self.0.write()).await;
    }
}
