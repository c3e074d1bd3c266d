//! The semi-synchronous barrier of Brodsky and Fich, "Efficient Synchronous Snapshots", section 6.
//!
//! Suppose that every access takes between 1 and Δ units of time, and a round's work at most T
//! accesses. A process that has done its work reads the barrier's register until it changes. If it
//! reads for so long that even the slowest process must be done, it changes the register itself.
//! Nobody waits for anybody, so a dead process delays no one, and a round takes O(TΔ²).

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::fault::Fault;
use crate::memory::Memory;
use crate::os_services::OsServices;

/// The barrier whose register, the number of the current round, is the word at `at`.
#[derive(Clone, Copy, Debug)]
pub struct Barrier {
    /// The offset of the register.
    pub at: u64,
    /// Together these must last as long as the slowest process takes to notice that a round has
    /// begun and to do its work: (T + 2)Δ reads are enough.
    pub reads: u64,
    /// The sleep after each read, which a change of the register cuts short.
    pub pause: Duration,
}

impl Barrier {
    /// Returns once `round` is over.
    ///
    /// # Errors
    /// A [`Fault`] of the memory.
    pub fn pass(self, memory: &(impl Memory + OsServices), round: u64) -> Result<(), Fault> {
        if self.watch(memory, round)? { Ok(()) } else { self.open(memory, round) }
    }

    /// Returns whether someone else ended `round` before our reads ran out.
    pub(super) fn watch(
        self,
        memory: &(impl Memory + OsServices),
        round: u64,
    ) -> Result<bool, Fault> {
        for _ in 0..self.reads {
            if memory.load(self.at, SeqCst)? != round {
                return Ok(true);
            }
            memory.sleep(self.at, round, self.pause)?;
        }
        Ok(false)
    }

    /// The paper writes here. A swap keeps a process that breaks the bound from turning time back.
    pub(super) fn open(self, memory: &(impl Memory + OsServices), round: u64) -> Result<(), Fault> {
        let found = memory.compare_and_swap(self.at, round, round.wrapping_add(1))?;
        if found == round {
            memory.wake(self.at)?;
        }
        Ok(())
    }
}
