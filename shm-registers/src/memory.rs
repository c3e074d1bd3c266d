//! The two interfaces that every back end offers.

use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::clock::StepClock;
use crate::registers::Access;

/// Bytes in a word, the unit of atomic access.
pub const WORD: u64 = 8;
/// Bytes in a cache line. Words that different processes write belong on different lines.
pub const LINE: u64 = 64;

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

/// Memory reached by one-sided operations at byte offsets. It starts out zeroed.
///
/// Words are aligned and atomic, with Rust's orderings. Byte ranges are not atomic: a read that
/// races with a write is safe, but may return any mix of old and new bytes.
///
/// A back end may batch `write`s and `Relaxed` stores. They have arrived before the same handle's
/// next fence, `Release` or `SeqCst` operation, and the handle itself always reads them back.
pub trait Memory {
    /// Bytes that can be addressed.
    fn size(&self) -> u64;

    fn load(&self, at: u64, order: Ordering) -> Result<u64, Fault>;

    fn store(&self, at: u64, value: u64, order: Ordering) -> Result<(), Fault>;

    /// Returns what the word held before. Sequentially consistent, also when it fails.
    fn compare_and_swap(&self, at: u64, expected: u64, new: u64) -> Result<u64, Fault>;

    /// Adds with wrap-around and returns what the word held before. Sequentially consistent.
    fn fetch_add(&self, at: u64, amount: u64) -> Result<u64, Fault>;

    fn read(&self, at: u64, into: &mut [u8]) -> Result<(), Fault>;

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Fault>;

    /// A `write` to a buffer that is too large to stay in the caches.
    fn stream(&self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        self.write(at, bytes)
    }

    /// Orders every earlier access before every later store: one `Release` for a batch of them.
    #[inline(always)]
    fn release_fence(&self) -> Result<(), Fault> {
        std::sync::atomic::fence(Ordering::Release);
        Ok(())
    }

    /// A `SeqCst` store, and then a `SeqCst` load of the word at `other`: one remote round trip.
    #[inline(always)]
    fn store_then_load(&self, at: u64, value: u64, other: u64) -> Result<u64, Fault> {
        self.store(at, value, Ordering::SeqCst)?;
        self.load(other, Ordering::SeqCst)
    }

    /// `Acquire` loads of consecutive words as one batch, in no promised order.
    fn load_many(&self, at: u64, into: &mut [u64]) -> Result<(), Fault> {
        for (word, at) in into.iter_mut().zip((at..).step_by(WORD as usize)) {
            *word = self.load(at, Ordering::Acquire)?;
        }
        Ok(())
    }

    /// Copies bytes between two ranges that do not overlap.
    fn copy(&self, from: u64, to: u64, len: u64) -> Result<(), Fault> {
        const PIECE: u64 = 1 << 20;
        let mut buffer = vec![0; len.min(PIECE) as usize];
        for done in (0..len).step_by(PIECE as usize) {
            let piece = &mut buffer[..(len - done).min(PIECE) as usize];
            self.read(from + done, piece)?;
            self.write(to + done, piece)?;
        }
        Ok(())
    }

    /// Runs accesses that together are one operation on the register at `at`. The papers count
    /// such operations as steps, and a simulator may schedule them as one.
    #[inline(always)]
    fn as_one_step<T>(
        &self,
        _access: Access,
        _at: u64,
        accesses: impl FnOnce() -> Result<T, Fault>,
    ) -> Result<T, Fault>
    where
        Self: Sized,
    {
        accesses()
    }

    /// Decides where a specification allows two outcomes. A simulator tries both.
    fn coin(&self) -> bool {
        false
    }

    /// Whether to run an algorithm as printed, without the named fix. Only a simulator says yes,
    /// to show that the fix is needed. For every other memory the branch is compiled away.
    #[doc(hidden)]
    #[inline(always)]
    fn without_fix(&self, _name: &str) -> bool {
        false
    }
}

/// What is not one-sided: requests to the machine that holds the memory, off the fast path.
pub trait Host {
    /// The unit in which pages are committed and released, a power of two.
    fn page_size(&self) -> u64;

    /// Backs every page that the range touches, so that using it cannot fail later.
    fn commit_pages(&self, at: u64, len: u64) -> Result<(), Fault>;

    /// Gives back every page that lies wholly inside the range, and with it its contents.
    fn release_pages(&self, at: u64, len: u64) -> Result<(), Fault>;

    /// Sleeps if the low 32 bits of the word equal those of `expected`. May return early.
    fn sleep(&self, at: u64, expected: u64, timeout: Duration) -> Result<(), Fault>;

    /// Wakes everyone who sleeps on the word.
    fn wake(&self, at: u64) -> Result<(), Fault>;

    /// Whether a live process holds this lease of the segment. A host that cannot tell says yes,
    /// so that nobody is ever taken for dead by mistake.
    fn is_leased(&self, _number: u64) -> Result<bool, Fault> {
        Ok(true)
    }

    /// A simulator's step clock. Elsewhere synchronous protocols keep one in memory.
    fn own_clock(&self) -> Option<Box<dyn StepClock>> {
        None
    }
}
