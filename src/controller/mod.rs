//! Gathers facts and carries out the steps that the planner returns. Each reconciler has a folder.

mod accounts;

mod connection;
mod context;
mod finalizers;
mod gauges;
mod hints;
mod key;
mod policy;
mod run;
mod scheduling;

pub use context::Config;
use context::Context;
pub use gauges::declare_counters;
pub use policy::found_user;
pub use run::run;
pub use scheduling::BackgroundTasks;
