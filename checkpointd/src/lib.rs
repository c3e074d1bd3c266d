//! The daemon: it launches a job's workers, checkpoints them, restarts them and resumes the job.
//!
//! Imports point down this list:
//!
//! - `cli` turns flags and `job.toml` into each part's configuration.
//! - `daemon` wires the parts together: events, requests and metrics.
//! - `cluster` links hosts.
//! - `supervise` starts, watches and restarts processes.
//!
//! Checkpoints are the crate `checkpointer`'s.

mod cli;
mod cluster;
mod daemon;
mod exit;
#[doc(hidden)]
pub mod fuzzing;
mod supervise;
mod text;

pub use cli::main;
