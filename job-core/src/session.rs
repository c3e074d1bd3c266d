//! What workers and readers on another host say to the daemon.
//!
//! There, a job's directory is a stand-in that `checkpointd join` made, whose socket leads to the
//! daemon. Over it a process opens *sessions*, which a thread of the daemon serves:
//!
//! - A writer's session holds the rank's lease and a fabric target. The worker runs the protocol
//!   against that target. When the session ends, the target is fenced and then the lease goes.
//! - A reader's session holds cuts. The daemon takes them, so a scan makes no remote reference.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use shm_registers::fabric::{Address, Call};

use crate::{Error, ErrorKind, Sizing};

#[derive(Serialize, Deserialize)]
pub struct Grant {
    pub sizing: Sizing,
    pub run: u64,
    pub incarnation: u64,
    pub target: Address,
    /// The deadline of each one-sided operation.
    pub patience: Duration,
    /// What to say when the segment is full.
    pub when_full: String,
}

/// A writer's requests. Each gets an [`Outcome`] of the type named.
#[derive(Serialize, Deserialize)]
pub enum WriterAsks {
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
pub enum ReaderAsks {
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
pub struct Listed {
    pub name: Vec<u8>,
    pub kind: u8,
    pub detail: Vec<u8>,
    pub commit: u64,
    pub len: u64,
    /// A small value comes along.
    pub bytes: Option<Vec<u8>>,
}

pub type Outcome<T> = Result<T, Failure>;

/// An [`Error`] in transit.
#[derive(Serialize, Deserialize)]
pub struct Failure(u8, String);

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
