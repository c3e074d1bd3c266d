//! Step clocks: the global time that synchronous protocols assume, and that Linux does not give.
//!
//! Time is a sequence of steps. Whatever a process does in one step is over, or the process is
//! dead, before anyone begins a later step. Within a step, accesses happen in any order.

mod barrier;
mod lock_step;
mod roster;
mod semi_sync;

pub use barrier::Barrier;
pub use lock_step::LockStep;
pub use semi_sync::{Referee, SemiSync};

use crate::{Fault, LINE};

/// One process's handle on a step clock. It takes part only between `enter` and `leave`.
pub trait StepClock {
    /// Waits for a step that had not begun at the call, and returns its number. So an operation
    /// never shares a step with one that ended before it was called.
    fn enter(&mut self) -> Result<u64, Fault>;

    /// Ends this process's step and waits until a later one, `step`, begins.
    fn wait_for(&mut self, step: u64) -> Result<(), Fault>;

    /// Ends this process's step. The clock no longer waits for it.
    fn leave(&mut self) -> Result<(), Fault>;
}

/// Where a clock lies in memory. All its processes must use the same kind of clock there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockSite {
    /// The first of [`ClockSite::bytes`] committed bytes, a multiple of [`LINE`].
    pub at: u64,
    pub processes: usize,
}

impl ClockSite {
    pub const fn bytes(processes: usize) -> u64 {
        (processes as u64 + 1) * LINE
    }
}
