//! Decides which reconcile runs when, and lets those under way finish at a stop.

mod drain;
mod errands;
mod item;
mod queue;
pub mod wake;

pub use drain::{Drain, Writing};
pub use errands::Errands;
pub use item::Item;
pub use queue::{Queue, Task};
