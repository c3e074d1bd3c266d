//! The library that a worker of `checkpointd` links, and that reads a job from outside.
//!
//! A worker commits its state as it goes, and starts from its last commit:
//!
//! ```no_run
//! fn main() -> job::Result<()> {
//!     let mut w = job::attach()?;
//!     let mut step: u64 = w.get("step")?.unwrap_or(0);
//!     let mut sum: f64 = w.get("sum")?.unwrap_or(0.0);
//!     while step < 1_000_000 {
//!         step += 1;
//!         sum += 1.0 / step as f64;
//!         w.begin().put("step", step).put("sum", sum).commit()?;
//!     }
//!     Ok(())
//! }
//! ```
//!
//! A commit costs about a copy of what it writes. Anyone can see all workers at one instant:
//!
//! ```no_run
//! let cut = job::open("checkpoints")?.snapshot()?;
//! let step: Option<u64> = cut[2].get("step")?;
//! # Ok::<(), job::Error>(())
//! ```
//!
//! # Errors
//!
//! Each call names the [`ErrorKind`]s that are its own. Beyond those, any call on a [`Worker`] or a
//! live [`Cut`] fails with `NotOwner` in a forked child, with `Damaged` if something has overwritten
//! the segment, and on a joined host with `NoDaemon` once the link is lost.

#![warn(missing_docs, clippy::missing_errors_doc)]

mod access;
mod arrays;
mod arrival;
mod attach;
mod carrying;
mod commit;
mod cut;
mod daemon_command;
mod engine;
mod files;
#[doc(hidden)]
pub mod internal;
mod outside;
mod parallel;
mod presence;
mod previous;
mod remote;
mod staged;
mod steps;
mod tether;
mod threads;
mod value;
mod worker;

pub use arrays::Arrays;
pub use attach::{Attach, attach};
pub use commit::Commit;
pub use cut::{Cut, Item, State};
#[doc(inline)]
pub use job_core::{Error, ErrorKind, Result};
pub use outside::{Job, open};
pub use threads::SharedWorker;
#[doc(hidden)]
pub use value::Trusted;
pub use value::{
    Array, ArrayType, Element, FromValue, Json, Order, Part, Serde, ToValue, Type, Typed, Value,
};
pub use worker::Worker;
