//! Checks of the project itself: its manual, its layers, its Rust API and its simulator of GitLab.

mod contract;
mod exported_crates;
pub mod getting_started;
pub mod manual;
mod peoples_keys;
mod released_api;
mod structure;
