//! The one-sided operations that every back end offers.

use std::sync::atomic::Ordering;

use crate::fault::Fault;

/// Bytes in a word, the unit of atomic access.
pub const WORD: u64 = 8;
/// Bytes in a cache line. Words that different processes write belong on different lines.
pub const LINE: u64 = 64;

/// What an operation does to a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Also load-linked and validate.
    Read,
    /// A plain write.
    Write,
    /// Compare-and-swap, store-conditional or fetch-and-add.
    Modify,
    /// The end of a write that is not atomic. It is no step of its own.
    Finish,
}

/// Memory reached by one-sided operations at byte offsets. It starts out zeroed.
///
/// Words are aligned and atomic, with Rust's orderings. Byte ranges are not atomic: a read that
/// races with a write is safe, but may return any mix of old and new bytes.
///
/// A back end may batch `write`s and `Relaxed` stores. They have arrived before the same handle's
/// next fence, `Release` or `SeqCst` operation, and the handle itself always reads them back.
///
/// Besides the errors that it names, every operation on remote memory may give [`Fault::CutOff`].
pub trait Memory {
    /// Bytes that can be addressed.
    fn size(&self) -> u64;

    /// Reads a word.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the word is misaligned or outside the memory.
    fn load(&self, at: u64, order: Ordering) -> Result<u64, Fault>;

    /// Writes a word.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the word is misaligned or outside the memory.
    fn store(&self, at: u64, value: u64, order: Ordering) -> Result<(), Fault>;

    /// Returns what the word held before. Sequentially consistent, also when it fails.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the word is misaligned or outside the memory.
    fn compare_and_swap(&self, at: u64, expected: u64, new: u64) -> Result<u64, Fault>;

    /// Adds with wrap-around and returns what the word held before. Sequentially consistent.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the word is misaligned or outside the memory.
    fn fetch_add(&self, at: u64, amount: u64) -> Result<u64, Fault>;

    /// Copies bytes out of the memory.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the range is not inside the memory.
    fn read(&self, at: u64, into: &mut [u8]) -> Result<(), Fault>;

    /// Copies bytes into the memory.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the range is not inside the memory.
    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Fault>;

    /// A `write` to a buffer that is too large to stay in the caches.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the range is not inside the memory.
    fn stream(&self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        self.write(at, bytes)
    }

    /// Orders every earlier access before every later store: one `Release` for a batch of them.
    ///
    /// # Errors
    /// None on local memory.
    #[inline(always)]
    fn release_fence(&self) -> Result<(), Fault> {
        std::sync::atomic::fence(Ordering::Release);
        Ok(())
    }

    /// A `SeqCst` store, and then a `SeqCst` load of the word at `other`: one remote round trip.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if either word is misaligned or outside the memory.
    #[inline(always)]
    fn store_then_load(&self, at: u64, value: u64, other: u64) -> Result<u64, Fault> {
        self.store(at, value, Ordering::SeqCst)?;
        self.load(other, Ordering::SeqCst)
    }

    /// `Acquire` loads of consecutive words as one batch, in no promised order.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if a word is misaligned or outside the memory.
    fn load_many(&self, at: u64, into: &mut [u64]) -> Result<(), Fault> {
        for (word, at) in into.iter_mut().zip((at..).step_by(WORD as usize)) {
            *word = self.load(at, Ordering::Acquire)?;
        }
        Ok(())
    }

    /// Copies bytes between two ranges that do not overlap.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if either range is not inside the memory.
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
    ///
    /// # Errors
    /// Those of the accesses.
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
