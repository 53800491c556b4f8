//! The concerns of the process, apart from its work: leadership, probes, metrics, logs and signals.

mod connect;
mod election;
mod lease;
mod logs;
mod metrics;
mod probes;
mod shutdown;
mod version;

pub use connect::connect;
pub use election::{Election, LeaseNames};
pub use logs::{LogFormat, start_logging};
pub use metrics::Metrics;
pub use probes::Probes;
pub use shutdown::stop_signal;
pub use version::VERSION;
