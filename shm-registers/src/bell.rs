//! A word to sleep on until something changes, which costs a writer one load while nobody sleeps.
//!
//! The low bit says that someone may be asleep; the rest counts rings. A sleeper arms the bell and
//! then looks for the change, a writer makes the change and then looks at the bell. Both are
//! sequentially consistent, so one sees the other. A killed sleeper costs one needless wake.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::fault::Fault;
use crate::memory::Memory;
use crate::os_services::OsServices;

const ARMED: u64 = 1;
/// A writer may die or be stopped between its change and its ring.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

/// The bell in the word at this offset.
#[derive(Clone, Copy, Debug)]
pub struct Bell(pub u64);

impl Bell {
    /// Call after a sequentially consistent change.
    ///
    /// # Errors
    /// A [`Fault`] of the memory.
    #[inline(always)]
    pub fn ring(self, memory: &(impl Memory + OsServices)) -> Result<(), Fault> {
        let word = memory.load(self.0, SeqCst)?;
        if word & ARMED == 0 {
            return Ok(());
        }
        let found = memory.compare_and_swap(self.0, word, word.wrapping_add(1))?;
        if found == word {
            memory.wake(self.0)?;
        }
        Ok(())
    }

    /// Returns true if `changed`; else sleeps once, for at most `timeout`, and returns false.
    ///
    /// # Errors
    /// That of `changed`, or a [`Fault`] of the memory.
    pub fn wait<E: From<Fault>>(
        self,
        memory: &(impl Memory + OsServices),
        timeout: Duration,
        changed: impl FnOnce() -> Result<bool, E>,
    ) -> Result<bool, E> {
        let word = memory.load(self.0, SeqCst)?;
        // If this fails, someone else armed it, or the count moved on and the sleep ends at once.
        memory.compare_and_swap(self.0, word, word | ARMED)?;
        if changed()? {
            return Ok(true);
        }
        memory.sleep(self.0, word | ARMED, timeout.min(LONGEST_SLEEP))?;
        Ok(false)
    }
}
