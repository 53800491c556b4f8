//! The four kinds of the `gitlabkeys.dev/v1` API.

mod connection;
mod crds;
pub(crate) mod declaration;
mod generate;
pub(crate) mod grants;
mod key;
pub(crate) mod names;
mod reason;
pub(crate) mod rules;
mod status;
pub(crate) mod time;

pub use connection::*;
pub use crds::crds;
pub use generate::*;
pub use key::*;
pub(crate) use reason::Problem;
pub use reason::Reason;
pub use status::*;
