//! Which changes can alter the need for an in-use finalizer.

use crate::api::view::Name;
use crate::cluster::{Cache, Change, Tag};
use crate::controller::scheduling::{Item, Queue, wake};

pub fn on_change(queue: &Queue, cache: &Cache, finalizer: &str, change: &Change) {
    let check_connection = |name: &Name| wake::upkeep(queue, Item::ConnectionFinalizer(name.clone()));
    let check_secret = |name: &Name| wake::upkeep(queue, Item::SecretFinalizer(name.clone()));
    let is_held = |name: &&Name| cache.secret(name).is_some_and(|secret| secret.meta.has_finalizer(finalizer));
    match change {
        Change::Complete => {
            cache.connections().for_each(|connection| check_connection(&connection.name));
            cache.secret_names().filter(is_held).for_each(check_secret);
        }
        Change::Key(update) => {
            for tag in &update.changed_tags {
                if let Tag::DependsOn(connection, _) = tag {
                    check_connection(connection);
                }
            }
        }
        Change::Connection(update) => {
            update.old.iter().flat_map(|old| old.secrets()).for_each(|name| check_secret(&name));
            check_connection(&update.name);
        }
        Change::Secret { name, .. } => {
            Some(name).into_iter().filter(is_held).for_each(check_secret);
            cache.connections_reading(name).for_each(|connection| check_connection(&connection.name));
        }
        Change::ConfigMap { .. } | Change::Namespace(_) => {}
    }
}
