//! Reconciles `UserSSHKey` and `UserGPGKey`.
//!
//! A [`reconcile::Reconciliation`] reaches the outside only through the traits in [`access`]. The folder `live`
//! implements those for a real cluster and a real GitLab, and `tests` for a model of both.

mod access;
mod deletion;
mod denial;
mod live;
mod object;
mod reconcile;
mod reconciler;
mod restores;
mod secrets;
mod steps;
#[cfg(test)]
mod tests;
mod triggers;

pub use reconciler::KeyReconciler;
