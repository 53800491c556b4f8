//! The units of work.

use std::sync::Arc;

use crate::api::view::{Input, KeyId, Name};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Item {
    Key(KeyId),
    Connection(Name),
    Policy(Name),
    /// The hooks that came through a connection about the account of this name.
    Hint(Name, Arc<str>),
    /// Reading a connection's Secrets again, which must not wait while its reconcile hangs on GitLab.
    Credentials(Name),
    ConnectionFinalizer(Name),
    InputFinalizer(Input),
}
