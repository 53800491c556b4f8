//! Declared keys: adding, changing and deleting them.

mod accounts;
mod bursts;
mod deletion;
mod denied;
mod holds;
mod hooks;
mod key_forms;
mod moves;
mod requests;
mod rivals;
mod signatures;
mod sync;
pub mod trials;
