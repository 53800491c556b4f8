//! A typed client for GitLab's key routes, with paging, pacing and shared reads.

mod advice;
mod client;
mod credentials;
mod error;
mod expiring_map;
mod fair_queue;
mod keys;
mod lists;
mod live_token;
mod lookups;
mod pacer;
mod people;
mod proxy;
mod refusal;
mod session;
mod snapshot;
mod tls;
pub mod tokens;

pub use client::{Client, Observer};
pub use credentials::Credentials;
pub use error::Error;
pub use expiring_map::ExpiringMap;
pub use keys::{KeyOwner, KeyRoutes};
pub use lists::{KeyList, ListWriter};
pub use live_token::LiveToken;
pub use lookups::{User, current_user, is_ssh_key_taken, may_use_admin_routes};
pub use pacer::{Pacer, ReadBudget};
pub use people::{all_people, group_members};
pub use proxy::{proxy_for, proxy_variable};
pub use session::{ReadBudgets, Session, TokenFacts};
pub use tls::Tls;
