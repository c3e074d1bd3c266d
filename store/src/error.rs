//! What can go wrong.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

/// The result of anything that touches a folder of checkpoints.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a checkpoint could not be written or read.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Stored bytes are wrong or missing. An older checkpoint may still be whole.
    #[error("{} is damaged: {reason}", path.display())]
    #[non_exhaustive]
    Damaged {
        /// The file at fault, or the manifest whose data is missing.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// A file is intact, but was written by a later release.
    #[error(
        "{} has format {found}, and this release reads format {supported}; use a newer checkpointd",
        path.display()
    )]
    #[non_exhaustive]
    Format {
        /// The file.
        path: PathBuf,
        /// Its format.
        found: u32,
        /// The newest format that this release reads.
        supported: u32,
    },
    /// There is no such checkpoint, or it was pruned while being read.
    #[error("checkpoint {id} is gone: it was pruned, or never existed")]
    #[non_exhaustive]
    Gone {
        /// The checkpoint.
        id: u64,
    },
    /// The system refused an operation. This says nothing about the stored bytes.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was tried.
        action: &'static str,
        /// On which file or folder.
        path: PathBuf,
        /// The system's answer.
        cause: Arc<io::Error>,
    },
    /// Another job, or another continuation of this one, has written to a replica.
    #[error("another job, or this one from another directory, has written to {url}")]
    #[non_exhaustive]
    Taken {
        /// The replica.
        url: String,
    },
    /// The request breaks a rule or a limit of the format.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid {
        /// Which one.
        reason: String,
    },
}

impl Error {
    pub(crate) fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. })
    }

    /// The checkpoint is damaged or gone, so trying again is no use.
    pub(crate) fn is_loss(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Gone { .. })
    }

    /// The server did not answer, so the next request would most likely wait as long.
    pub(crate) fn is_outage(&self) -> bool {
        use io::ErrorKind::{NotConnected, TimedOut};
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), TimedOut | NotConnected))
    }

    pub(crate) fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }
}

/// Turns "no such file" into `None`.
pub(crate) fn found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_not_found() => Ok(None),
        other => other.map(Some),
    }
}
