//! The snapshot object of the papers.

use crate::Result;

/// The dimensions of a snapshot object, fixed when it is created.
///
/// Under a single-writer protocol, process `i` updates component `i`, and any further processes
/// only scan. Under a single-scanner protocol, the scanner is the last process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub processes: usize,
    pub components: usize,
    /// The longest value, in bytes. Every component starts as the empty string.
    pub value_bytes: usize,
}

/// One process's handle on a snapshot object.
///
/// Both operations are linearizable. An update whose process is killed has taken effect by the time
/// that a successor has joined in the same slot, or never does.
pub trait Snapshot {
    fn update(&mut self, component: usize, value: &[u8]) -> Result<()>;

    /// Fills `view`, which has an entry for each component, with their values at one instant.
    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()>;
}
