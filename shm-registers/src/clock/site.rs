//! A clock's place in memory.

use crate::memory::LINE;

/// Where a clock lies in memory. All its processes must use the same kind of clock there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockSite {
    /// The first of [`ClockSite::bytes`] committed bytes, a multiple of [`LINE`].
    pub at: u64,
    /// How many processes may use the clock.
    pub processes: usize,
}

impl ClockSite {
    /// The memory that a clock for so many processes takes.
    pub const fn bytes(processes: usize) -> u64 {
        (processes as u64 + 1) * LINE
    }
}
