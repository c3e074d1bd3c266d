//! The one error of the library, which `job` exports.

#![warn(missing_docs)]

use std::fmt;
use std::io;
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;

use shm_registers::fabric::FabricError;
use shm_registers::{Fault, SegmentError};

/// The result of any call of this library.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for programs. The [`Error`]'s text gives people the cause and the way out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// This process was not started as a worker.
    NotInJob,
    /// There is no such job or checkpoint.
    NotFound,
    /// The job's daemon is not running, or does not answer.
    NoDaemon,
    /// The rank, or the directory, belongs to another process. A forked child gets this too.
    NotOwner,
    /// There is no room for the commit. The last one stands.
    Full,
    /// Too many cuts are held at once.
    NoSeat,
    /// A value is not of the type asked for.
    Type,
    /// An argument is malformed, or past a limit.
    Invalid,
    /// A segment or a checkpoint is damaged.
    Damaged,
    /// A newer release wrote the data.
    Format,
    /// A file or a connection failed.
    Io,
}

/// Any failure of this library. Its text is complete: it includes that of its
/// [`source`](std::error::Error::source), which is there for programs to examine.
#[derive(Clone)]
pub struct Error(Box<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    source: Option<Arc<Source>>,
}

/// It is never changed, so a panic cannot leave it half changed.
type Source = AssertUnwindSafe<Box<dyn std::error::Error + Send + Sync>>;

impl Error {
    /// An error with no source.
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details { kind, message: message.into(), source: None }))
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    fn caused_by(mut self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        self.0.source = Some(Arc::new(AssertUnwindSafe(Box::new(source))));
        self
    }

    #[doc(hidden)]
    pub fn io(action: &str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| {
            let message = format!("cannot {action} {}: {cause}", path.display());
            Self::new(ErrorKind::Io, message).caused_by(cause)
        }
    }

    #[cold]
    #[doc(hidden)]
    pub fn forked() -> Self {
        let message = "workers and cuts do not cross a fork: commit from the parent, and call open() \
                       in the child to read the job";
        Self::new(ErrorKind::NotOwner, message)
    }

    #[cold]
    #[doc(hidden)]
    pub fn about_key(mut self, key: &str) -> Self {
        self.0.message = format!("key {key:?}: {self}");
        self
    }

    #[cold]
    pub(crate) fn full(segment: &Path) -> Self {
        let mount = segment.parent().unwrap_or(segment).display();
        Self::new(
            ErrorKind::Full,
            format!(
                "the shared memory in {mount} is full; the last commit stands. Make that mount larger \
                 (docker run --shm-size), or give checkpointd run --segment-dir a roomier directory"
            ),
        )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

/// The same as `Display`, because this is what `main` and `unwrap` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&*self.0.source.as_ref()?.0)
    }
}

#[doc(hidden)]
impl From<FabricError> for Error {
    fn from(error: FabricError) -> Self {
        Self::new(ErrorKind::Io, error.to_string()).caused_by(error)
    }
}

#[doc(hidden)]
impl From<snapshot::Error> for Error {
    #[cold]
    fn from(error: snapshot::Error) -> Self {
        use snapshot::Error::*;
        let (kind, advice) = match error {
            Memory(Fault::Full) => (ErrorKind::Full, ""),
            Memory(Fault::CutOff) => (
                ErrorKind::NoDaemon,
                ", and a commit in progress may or may not have happened: exit, and the next \
                 start goes on from the last one that did",
            ),
            ArenaFull { .. } | StateTooLarge { .. } => {
                (ErrorKind::Full, ": raise checkpointd run --max-state")
            }
            Memory(_) | Damaged(_) => (ErrorKind::Damaged, "; checkpoints are not affected"),
            _ => (ErrorKind::Invalid, ""),
        };
        Self::new(kind, format!("{error}{advice}")).caused_by(error)
    }
}

#[doc(hidden)]
impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        snapshot::Error::from(fault).into()
    }
}

#[doc(hidden)]
impl From<SegmentError> for Error {
    fn from(error: SegmentError) -> Self {
        let kind = match &error {
            SegmentError::Full(path) => return Self::full(path).caused_by(error),
            SegmentError::Missing(_) => ErrorKind::NotFound,
            SegmentError::NoHeader(_) => ErrorKind::Damaged,
            SegmentError::NotPrivate(_) => ErrorKind::NotOwner,
            SegmentError::Format { .. } => ErrorKind::Format,
            _ => ErrorKind::Io,
        };
        Self::new(kind, error.to_string()).caused_by(error)
    }
}

#[doc(hidden)]
impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        let kind = match error {
            store::Error::Damaged { .. } => ErrorKind::Damaged,
            store::Error::Format { .. } => ErrorKind::Format,
            store::Error::Gone { .. } => ErrorKind::NotFound,
            _ => ErrorKind::Io,
        };
        let converted = Self::new(kind, error.to_string());
        match error {
            // The store's own error is of an internal crate, and so of no use to a program.
            store::Error::Io { cause, .. } => converted.caused_by(
                cause.raw_os_error().map_or(cause.kind().into(), io::Error::from_raw_os_error),
            ),
            _ => converted,
        }
    }
}
