//! Atomic snapshots over shared memory, for processes that may be killed at any instruction.
//!
//! There are two layers. [`Snapshot`] is the object of the papers: components, update and scan.
//! Keyed state is what a job uses: named values, changed by atomic commits and read through cuts.
//! That layer is internal, and programs reach it through the `job` crate.
//!
//! The algorithms reach memory and the kernel only through the traits of `shm_registers`, so the
//! same code runs on a segment, across hosts and in a simulator. Only [`Protocol::create`] and
//! [`Protocol::attach`] go to the system themselves, for a segment and a lease.

#![forbid(unsafe_code)]
#![warn(missing_docs, clippy::missing_errors_doc)]

mod agreement;
mod agreement_from_snapshot;
mod algorithm;
mod asynchronous;
pub mod catalogue;
mod error;
#[doc(hidden)]
pub mod keyed;
mod object;
mod one_shot;
mod record;
#[doc(hidden)]
pub mod stamped;
pub mod synchronous;
mod timestamps;

pub use agreement::Agreement;
pub use agreement_from_snapshot::AgreementFromSnapshot;
pub use catalogue::Protocol;
pub use error::{Error, Result};
pub use object::{Shape, Snapshot};
pub use one_shot::OneShot;
pub use timestamps::Timestamps;
