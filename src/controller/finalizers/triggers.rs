//! Which changes can alter the need for an in-use finalizer.

use crate::api::view::{Connection, Name};
use crate::cluster::{Cache, Change, Tag};
use crate::controller::scheduling::{Item, Queue, wake};

pub fn on_change(queue: &Queue, cache: &Cache, change: &Change) {
    let check_secret = |name: &Name| wake::upkeep(queue, Item::SecretFinalizer(name.clone()));
    let check_connection = |connection: &Connection| {
        wake::upkeep(queue, Item::ConnectionFinalizer(connection.name.clone()));
        connection.secrets().iter().for_each(check_secret);
    };
    let is_held = |name: &&Name| cache.secret(name).is_some_and(|secret| !secret.meta.finalizers.is_empty());
    match change {
        Change::Complete => {
            cache.connections().for_each(check_connection);
            cache.secret_names().filter(is_held).for_each(check_secret);
        }
        Change::Key(update) => {
            for tag in &update.changed_tags {
                if let Tag::DependsOn(name, _) = tag
                    && let Some(connection) = cache.connection(name)
                {
                    check_connection(connection);
                }
            }
        }
        Change::Connection(update) => {
            update.old.iter().chain(&update.new).for_each(|version| check_connection(version))
        }
        Change::Secret { name, .. } if is_held(&name) || cache.connections_reading(name).next().is_some() => {
            check_secret(name)
        }
        Change::Secret { .. } | Change::ConfigMap { .. } | Change::Namespace(_) => {}
    }
}
