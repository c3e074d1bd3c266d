//! What a back end offers besides one-sided operations.

use std::time::Duration;

use crate::fault::Fault;
use crate::step_clock::StepClock;

/// What is not one-sided: requests to the operating system that holds the memory. They are off the
/// fast path.
///
/// Besides the errors that it names, every request to another host may give [`Fault::CutOff`].
pub trait OsServices {
    /// The unit in which pages are committed and released, a power of two.
    fn page_size(&self) -> u64;

    /// Backs every page that the range touches, so that using it cannot fail later.
    ///
    /// # Errors
    /// [`Fault::Full`] if no pages are left. [`Fault::OutOfRange`] if the range is not inside the
    /// memory.
    fn commit_pages(&self, at: u64, len: u64) -> Result<(), Fault>;

    /// Gives back every page that lies wholly inside the range, and with it its contents.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the range is not inside the memory.
    fn release_pages(&self, at: u64, len: u64) -> Result<(), Fault>;

    /// Sleeps if the low 32 bits of the word equal those of `expected`. May return early.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the word is misaligned or outside the memory.
    fn sleep(&self, at: u64, expected: u64, timeout: Duration) -> Result<(), Fault>;

    /// Wakes everyone who sleeps on the word.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the word is misaligned or outside the memory.
    fn wake(&self, at: u64) -> Result<(), Fault>;

    /// Whether a live process holds this lease of the segment. A back end that cannot tell says
    /// yes, so that nobody is ever taken for dead by mistake.
    ///
    /// # Errors
    /// [`Fault::CutOff`] if the lease cannot be looked up, as in a forked child.
    fn is_leased(&self, _number: u64) -> Result<bool, Fault> {
        Ok(true)
    }

    /// A simulator's step clock. Elsewhere synchronous protocols keep one in memory.
    fn own_clock(&self) -> Option<Box<dyn StepClock>> {
        None
    }
}
