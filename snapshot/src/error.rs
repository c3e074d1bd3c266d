use shm_registers::Fault;

/// What the calls of this crate return.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An access to memory failed. The fault is also this error's `source`.
    #[error("{0}")]
    Memory(#[from] Fault),
    /// Shared memory holds something that the protocol never writes.
    #[error("the segment is damaged: {0}")]
    Damaged(&'static str),
    /// A worker's address space has no room for a value. Nothing has changed.
    #[error("this worker's {bytes} bytes of address space have no room for the value or its key")]
    ArenaFull {
        /// The size of that space.
        bytes: u64,
    },
    /// A worker's whole state does not fit into its component. Nothing has changed.
    #[error("a state of {bytes} bytes is over the limit of {limit}")]
    StateTooLarge {
        /// The size of the state.
        bytes: usize,
        /// The size of a component.
        limit: usize,
    },
    /// The request is past a limit of the protocol or of its shape. Nothing has changed.
    #[error("{0}")]
    Refused(String),
}

pub(crate) fn refuse<T>(why: String) -> Result<T> {
    Err(Error::Refused(why))
}
