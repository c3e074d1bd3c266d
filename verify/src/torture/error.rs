//! How a torture run fails.

use std::io;

use shm_registers::fabric::FabricError;
use shm_registers::{Fault, SegmentError};

/// Why a run came to no verdict.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings make no sense, or are past a limit.
    #[error("{0}")]
    Refused(String),
    /// A process failed, or made no progress.
    #[error("{0}")]
    Broken(String),
    #[error(transparent)]
    Segment(#[from] SegmentError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<snapshot::Error> for Error {
    fn from(error: snapshot::Error) -> Self {
        match error {
            snapshot::Error::Refused(why) => Self::Refused(why),
            other => Self::Broken(other.to_string()),
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Broken(fault.to_string())
    }
}

pub(super) type Result<T> = std::result::Result<T, Error>;

impl From<FabricError> for Error {
    fn from(error: FabricError) -> Self {
        Self::Refused(error.to_string())
    }
}
