//! What the two sides tell each other outside libfabric.

use std::net::IpAddr;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::fault::Fault;

/// The libfabric provider that carries the operations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Provider {
    #[default]
    Tcp,
    Verbs,
    /// TCP under the registration rules of verbs, which can so be tested without the hardware.
    TcpAsVerbs,
}

/// What a remote process needs to reach its [`Target`](super::Target).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Address {
    pub(super) provider: Provider,
    pub(super) host: IpAddr,
    pub(super) endpoint: Vec<u8>,
    /// Endpoints that differ in this never connect, and do not say why.
    pub(super) buffer_bytes: usize,
    pub(super) size: u64,
    pub(super) page_size: u64,
}

/// A request to a [`Target`](super::Target). Ranges are offsets in its memory.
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
    pub(super) range: Range<u64>,
    /// What the provider calls the range's first byte.
    pub(super) address: u64,
    pub(super) key: u64,
}

/// A remote process's connection to whoever holds its [`Target`](super::Target).
pub trait Control: Send + Sync {
    /// Gets the call to [`Target::answer`](super::Target::answer), within a deadline.
    fn call(&self, call: Call) -> Result<Answer, Fault>;

    /// Ends the connection, so that the target is dropped.
    fn hang_up(&self);
}
