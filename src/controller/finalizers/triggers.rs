//! Which changes can alter the need for an in-use finalizer.

use crate::api::view::{Connection, Input};
use crate::cluster::{Cache, Change, Tag};
use crate::controller::scheduling::{Item, Queue, wake};

pub fn on_change(queue: &Queue, cache: &Cache, change: &Change) {
    let check_input = |input: Input| wake::upkeep(queue, Item::InputFinalizer(input));
    let check_connection = |connection: &Connection| {
        wake::upkeep(queue, Item::ConnectionFinalizer(connection.name.clone()));
        connection.inputs().into_iter().for_each(check_input);
    };
    match change {
        Change::Complete => {
            cache.connections().for_each(check_connection);
            cache.held_inputs().for_each(check_input);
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
        // A write of ours that was undone changes neither, and so cannot cut its own backoff short.
        Change::Connection(update) if update.is_edit() || update.alters_hold() => {
            update.old.iter().chain(&update.new).for_each(|version| check_connection(version))
        }
        Change::Input { input, alters_hold: true, .. } => {
            let is_held = cache.input(input).is_some_and(|meta| !meta.finalizers.is_empty());
            if is_held || cache.connections_reading(input).next().is_some() {
                check_input(input.clone());
            }
        }
        Change::Connection(_) | Change::Policy(_) | Change::Input { .. } | Change::Namespace(_) => {}
    }
}
