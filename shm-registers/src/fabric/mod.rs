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

mod batch;
mod endpoint;
mod library;
mod link;
mod remote;
mod sys;
mod target;

use std::net::IpAddr;
use std::ops::Range;

pub use library::{keep_sockets_from, load};
pub use remote::Remote;
use serde::{Deserialize, Serialize};
pub use target::Target;

use crate::Fault;

/// The libfabric provider that carries the operations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Provider {
    #[default]
    Tcp,
    Verbs,
    /// TCP under the registration rules of verbs, which can so be tested without the hardware.
    TcpAsVerbs,
}

/// Why an endpoint could not be set up.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct FabricError(String);

/// What a remote process needs to reach its [`Target`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Address {
    provider: Provider,
    host: IpAddr,
    endpoint: Vec<u8>,
    /// Endpoints that differ in this never connect, and do not say why.
    buffer_bytes: usize,
    size: u64,
    page_size: u64,
}

/// A request to a [`Target`]. Ranges are offsets in its memory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    /// Asks for a key to the range.
    Open(Range<u64>),
    Commit(Range<u64>),
    Release(Range<u64>),
    Copy {
        from: Range<u64>,
        to: u64,
    },
    Sleep {
        at: u64,
        expected: u64,
        micros: u64,
    },
    Wake {
        at: u64,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Done,
    /// The keys that no longer work, by where their regions lie, and a new one.
    Keys {
        closed: Vec<Range<u64>>,
        opened: Option<Region>,
    },
    Full,
    Refused,
}

/// A registered range.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Region {
    range: Range<u64>,
    /// What the provider calls the range's first byte.
    address: u64,
    key: u64,
}

/// A remote process's connection to whoever holds its [`Target`].
pub trait Control: Send + Sync {
    /// Gets the call to [`Target::answer`], within a deadline.
    fn call(&self, call: Call) -> Result<Answer, Fault>;

    /// Ends the connection, so that the target is dropped.
    fn hang_up(&self);
}

fn contains(outer: &Range<u64>, inner: &Range<u64>) -> bool {
    outer.start <= inner.start && inner.start <= inner.end && inner.end <= outer.end
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}
