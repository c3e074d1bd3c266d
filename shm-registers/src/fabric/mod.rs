//! The remote back end: one-sided operations on another host's segment, through libfabric.
//!
//! Each remote process has a [`Target`] of its own on the segment's host: an endpoint, and keys to
//! the ranges that it may touch. It reaches them through [`Remote`]. What is not one-sided is a
//! [`Call`] over a connection that the caller provides, and has authenticated.
//!
//! **Fencing.** Dropping a target closes its endpoint and then its registrations. Nothing that the
//! remote process has sent, or sends later, takes effect after that. Hold its leases until then.
//!
//! **Failure.** An operation that fails or misses its deadline may or may not have happened. It is
//! never repeated: the handle answers [`Fault::CutOff`] from then on, as if its process were dead.
//!
//! [`Fault::CutOff`]: crate::Fault::CutOff

mod batch;
mod connection;
mod endpoint;
mod error;
mod library;
mod messages;
mod ranges;
mod remote;
mod sys;
mod target;

pub use error::FabricError;
pub use library::{keep_sockets_from, load};
pub use messages::{Address, Answer, Call, Control, Provider, Region};
pub use remote::Remote;
pub use target::Target;
