//! The interface of the [clocks](crate::clock).

use crate::fault::Fault;

/// One process's handle on a step clock. It takes part only between `enter` and `leave`.
pub trait StepClock {
    /// Waits for a step that had not begun at the call, and returns its number. So an operation
    /// never shares a step with one that ended before it was called.
    ///
    /// # Errors
    /// A [`Fault`] of the memory, or [`Fault::OutOfRange`] if the clock is damaged.
    fn enter(&mut self) -> Result<u64, Fault>;

    /// Ends this process's step and waits until a later one, `step`, begins.
    ///
    /// # Errors
    /// As for [`StepClock::enter`], and [`Fault::CutOff`] if the others have gone on without this
    /// process.
    fn wait_for(&mut self, step: u64) -> Result<(), Fault>;

    /// Ends this process's step. The clock no longer waits for it.
    ///
    /// # Errors
    /// As for [`StepClock::enter`].
    fn leave(&mut self) -> Result<(), Fault>;
}
