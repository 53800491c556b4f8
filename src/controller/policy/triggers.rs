//! Which changes call for a reconcile of a policy.

use crate::api::UndeclaredKey;
use crate::api::declaration::UserSelector;
use crate::api::view::Policy;
use crate::cluster::{Cache, Change, Tag};
use crate::controller::scheduling::{Item, Queue};
use crate::plan::status::requeue::Priority;

pub fn on_change(queue: &Queue, cache: &Cache, change: &Change) {
    let wake = |policy: &Policy, priority| queue.push(Item::Policy(policy.name.clone()), policy.connection(), priority);
    let wake_where = |is_concerned: &dyn Fn(&Policy) -> bool| {
        cache.policies().filter(|policy| is_concerned(policy)).for_each(|policy| wake(policy, Priority::Change));
    };
    match change {
        Change::Complete => cache.policies().for_each(|policy| wake(policy, Priority::DriftCheck)),
        Change::Policy(name) => {
            queue.forget(&Item::Policy(name.clone()));
            cache.policy(name).into_iter().for_each(|policy| wake(policy, Priority::Change));
        }
        // A key that loses its resource waits for the next round, so that many which lose theirs count together.
        Change::Key(update) => {
            let is_claimed = |fingerprint: &String| {
                update.changed_tags.iter().any(|tag| matches!(tag, Tag::Fingerprint(tagged) if tagged == fingerprint))
            };
            let may_be_about = |key: &UndeclaredKey| {
                update.edited().is_some_and(|resource| match &resource.declaration.user {
                    UserSelector::Name(name) => *name == key.username,
                    _ => true,
                })
            };
            wake_where(&|policy| {
                policy
                    .status
                    .undeclared
                    .iter()
                    .any(|key| may_be_about(key) || key.fingerprint.as_ref().is_some_and(is_claimed))
            });
        }
        Change::Connection(update) if update.is_edit() || update.has_recovered() => {
            wake_where(&|policy| policy.connection() == update.name)
        }
        Change::Namespace(namespace) => wake_where(&|policy| policy.name.namespace == *namespace),
        Change::Connection(_) | Change::Input { .. } => {}
    }
}
