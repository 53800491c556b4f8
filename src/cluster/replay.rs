//! Asks the API server for the changes that our own watch may not have brought yet.

use std::time::Duration;

use futures::StreamExt;
use kube::api::{Api, WatchEvent, WatchParams};
use tokio::time::timeout;

use super::object::Object;

const DEADLINE: Duration = Duration::from_secs(3);
/// The server sends the changes that it already has in one go, and marks no end to them.
const SILENCE: Duration = Duration::from_millis(200);

/// The objects created or changed after `position`, or `None` if the server cannot say.
///
/// The replay begins with the change at `position` itself, whose arrival shows that changes get through.
pub(super) async fn changed_since(api: Api<Object>, position: u64) -> Option<Vec<Object>> {
    let replay = async {
        let params = WatchParams::default().disable_bookmarks().timeout(10);
        let mut events = api.watch(&params, &position.checked_sub(1)?.to_string()).await.ok()?.boxed();
        let (mut event, mut changed) = (events.next().await, Vec::new());
        loop {
            match event?.ok()? {
                WatchEvent::Added(object) | WatchEvent::Modified(object) => changed.push(object),
                WatchEvent::Deleted(_) | WatchEvent::Bookmark(_) => {}
                WatchEvent::Error(_) => return None,
            }
            event = match timeout(SILENCE, events.next()).await {
                Ok(next) => next,
                // The silence may have been our own, if other work has kept this thread from the socket.
                Err(_) => match timeout(SILENCE / 10, events.next()).await {
                    Ok(next) => next,
                    Err(_) => return Some(changed),
                },
            };
        }
    };
    timeout(DEADLINE, replay).await.ok()?
}
