//! The commands that a person or a pipeline runs.

mod admission;
mod advice;
mod audit;
mod audit_selection;
mod base;
mod completions;
mod differential;
mod export;
mod export_files;
mod merge_gate;
mod owners;
mod plan;
mod prediction;
mod repository;
mod schemas;
mod validate;
