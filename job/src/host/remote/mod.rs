//! Workers and readers on another host than the segment.
//!
//! There, a job's directory is a stand-in that `checkpointd join` made, whose socket leads to the
//! daemon. Over it a process opens *sessions*, which a thread of the daemon serves in `serve`:
//!
//! - A writer's session holds the rank's lease and a fabric target. The worker runs the protocol
//!   against that target. When the session ends, the target is fenced and then the lease goes.
//! - A reader's session holds cuts. The daemon takes them, so a scan makes no remote reference.

mod reader;
mod serve;
mod session;
mod writer;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use shm_registers::fabric::{Address, Call};

pub(crate) use self::reader::RemoteReader;
pub use self::serve::{Fabric, refuse, serve};
pub(crate) use self::writer::RemoteRank;
use crate::host::Sizing;
use crate::{Error, ErrorKind};

/// What a session is for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Opening {
    /// Answered by a [`Grant`].
    Writer { rank: usize, run: Option<u64>, incarnation: Option<u64> },
    /// For a worker, or else for a tool.
    Reader { rank: Option<usize> },
}

#[derive(Serialize, Deserialize)]
struct Grant {
    sizing: Sizing,
    run: u64,
    incarnation: u64,
    target: Address,
    /// The deadline of each one-sided operation.
    patience: Duration,
    /// What to say when the segment is full.
    when_full: String,
}

/// A writer's requests. Each gets an [`Outcome`] of the type named.
#[derive(Serialize, Deserialize)]
enum WriterAsks {
    /// The target's answer.
    Target(Call),
    /// `u64`.
    Ticket,
    /// `u64`.
    Timestamp,
    /// `()`. Not needed under `stamped`, where the daemon sees the commit number change.
    Announce(u64),
    /// The rank's component, as bulk: a length, and after that message the bytes.
    OwnState,
}

/// A reader's requests, likewise. A cut goes by the number that it was given.
#[derive(Serialize, Deserialize)]
enum ReaderAsks {
    /// The cut's number, and each rank's commit. It is of that checkpoint, or else live.
    Cut(Option<u64>),
    /// Their ids.
    Checkpoints,
    /// Some [`Listed`] from that position on, and whether they are the last.
    Entries { cut: u64, rank: usize, from: usize },
    /// Bulk.
    Bytes { cut: u64, rank: usize, position: usize },
    /// `()`.
    Leave(u64),
    /// Whether a rank other than the reader's has gone past these commits. May return early.
    Wait { since: Vec<u64>, longest: Duration },
}

#[derive(Serialize, Deserialize)]
struct Listed {
    name: Vec<u8>,
    kind: u8,
    detail: Vec<u8>,
    commit: u64,
    len: u64,
    /// A small value comes along.
    bytes: Option<Vec<u8>>,
}

type Outcome<T> = Result<T, Failure>;

/// An [`Error`] in transit.
#[derive(Serialize, Deserialize)]
struct Failure(u8, String);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error.kind() as u8, error.to_string())
    }
}

impl From<Failure> for Error {
    fn from(Failure(number, message): Failure) -> Self {
        use ErrorKind::*;
        let mut kinds =
            [NotFound, NoDaemon, NotOwner, Full, NoSeat, Invalid, Damaged, Format].into_iter();
        Self::new(kinds.find(|&kind| kind as u8 == number).unwrap_or(Io), message)
    }
}
