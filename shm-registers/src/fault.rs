//! Failures of operations on memory.

/// Why an operation on memory did not complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// Offsets come from shared memory, so this usually means damage.
    #[error("an offset is misaligned or outside the segment")]
    OutOfRange,
    /// No pages are left. Nothing has changed.
    #[error("shared memory is full")]
    Full,
    /// This process may make no further access, and its last may or may not have happened.
    #[error("this process is cut off from the segment")]
    CutOff,
}
