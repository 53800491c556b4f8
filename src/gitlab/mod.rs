//! A typed client for GitLab's key routes, with paging, pacing and shared reads.

mod client;
mod error;
mod keys;
mod lists;
mod lookups;
mod pacer;
mod session;
mod shared;
mod tls;

pub use client::{Client, Observer, read_token};
pub use error::Error;
pub use keys::{KeyOwner, KeyRoutes};
pub use lists::{KeyList, ListWriter};
pub use lookups::{User, is_ssh_key_taken};
pub use pacer::{Pacer, ReadBudget, Urgency};
pub use session::{ReadBudgets, Session};
pub use shared::Shared;
pub use tls::Tls;
