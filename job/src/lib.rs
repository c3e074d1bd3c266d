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

mod commit;
mod cut;
mod error;
mod home;
#[doc(hidden)]
pub mod host;
mod outside;
mod value;
mod worker;

pub use commit::Commit;
pub use cut::{Cut, Item, State};
pub use error::{Error, ErrorKind, Result};
pub use outside::{Job, open};
#[doc(hidden)]
pub use value::Trusted;
pub use value::{Array, Element, FromValue, Json, Serde, ToValue, Type, Typed, Value};
pub use worker::{SharedWorker, Worker, attach};
