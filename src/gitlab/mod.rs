//! A typed client for GitLab's key routes, with paging, pacing and shared reads.

mod client;
mod error;
mod lists;
mod pacer;
mod routes;
mod session;
mod shared;
mod tls;

pub use client::{Client, Observer, Urgency, read_token};
pub use error::{Error, Failure};
pub use lists::KeyList;
pub use pacer::{Pacer, ReadBudget};
pub use routes::{Holder, User};
pub use session::{ReadBudgets, Session};
pub use shared::Shared;
pub use tls::Tls;
