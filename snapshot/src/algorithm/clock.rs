//! The choice of a clock.

use std::time::Duration;

use shm_registers::Memory;
use shm_registers::clock::{ClockSite, Referee};

/// The clock that a synchronous protocol runs on. All processes of an object must use the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Clock {
    /// A step ends when everyone inside an operation has finished it, or has died.
    #[default]
    LockStep,
    /// A step ends after Δ. It needs a [referee](Clock::referee) who kills those that overrun.
    SemiSync {
        /// Δ, the longest that a step may take.
        delta: Duration,
    },
}

impl Clock {
    /// The referee of a semi-synchronous object at the start of `memory`.
    pub fn referee<M: Memory>(memory: M, processes: usize) -> Referee<M> {
        Referee::new(memory, ClockSite { at: 0, processes })
    }
}
