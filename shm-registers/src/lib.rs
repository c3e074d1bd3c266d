//! Memory that processes share and reach by one-sided operations, and what is built directly on it.
//!
//! Protocols are written against [`Memory`], and against [`Host`] for the few things that need the
//! kernel. A [`Segment`] provides both on this machine, through [`Mapped`]. [`Leases`] say who owns
//! a role in it.

#![allow(unsafe_code)]

mod bell;
pub mod clock;
mod copy;
#[doc(hidden)]
pub mod fabric;
mod fork;
mod lease;
mod lifeline;
mod mapped;
mod memory;
mod named;
#[cfg(target_arch = "x86_64")]
mod overwrite;
pub mod registers;
mod segment;

#[doc(hidden)]
pub use bell::Bell;
pub use lease::{Lease, Leases};
#[doc(hidden)]
pub use lifeline::Lifeline;
pub use mapped::Mapped;
pub use memory::{Fault, Host, LINE, Memory, WORD};
pub use segment::{Place, Segment, SegmentError};
