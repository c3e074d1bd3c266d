//! Memory that processes share and reach by one-sided operations, and what is built directly on it.
//!
//! Protocols are written against [`Memory`], and against [`OsServices`] for the few things that
//! need the kernel. A [`Segment`] provides both on this machine, through [`Mapped`]. [`Leases`] say
//! who owns a role in it.

#![allow(unsafe_code)]
#![warn(missing_docs, clippy::missing_errors_doc)]

mod backing;
mod bell;
pub mod clock;
mod copy;
#[doc(hidden)]
pub mod fabric;
mod fault;
mod fork;
mod lease;
mod lifeline;
mod mapped;
mod memory;
mod named;
mod os_services;
#[cfg(target_arch = "x86_64")]
mod overwrite;
pub mod registers;
mod segment;
mod step_clock;

#[doc(hidden)]
pub use bell::Bell;
#[doc(hidden)]
pub use copy::stream_slice;
pub use fault::Fault;
#[doc(hidden)]
pub use fork::Generation;
pub use lease::{Lease, Leases};
#[doc(hidden)]
pub use lifeline::Lifeline;
pub use mapped::Mapped;
pub use memory::{LINE, Memory, WORD};
pub use os_services::OsServices;
/// Another name for [`OsServices`].
pub use os_services::OsServices as Host;
pub use segment::{Place, Segment, SegmentError};
