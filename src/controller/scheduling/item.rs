//! The units of work.

use crate::api::view::{Input, KeyId, Name};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Item {
    Key(KeyId),
    Connection(Name),
    Policy(Name),
    /// Reading a connection's Secrets again, which must not wait while its reconcile hangs on GitLab.
    Credentials(Name),
    ConnectionFinalizer(Name),
    InputFinalizer(Input),
}
