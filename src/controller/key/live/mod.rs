//! What a reconcile's reads and writes mean against a real cluster and a real GitLab.

mod bursts;
mod cluster;
mod gitlab;
mod heirs;
mod key_maker;
mod memory;
mod resolver;

pub use bursts::Bursts;
pub use cluster::LiveCluster;
pub use gitlab::LiveGitLab;
pub use memory::Memory;
pub use resolver::Resolver;
