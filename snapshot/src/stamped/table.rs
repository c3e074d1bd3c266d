//! A worker's table of versions: the only record of its keys in shared memory.
//!
//! A slot says that a block of the heap held a value during the commits `from..until`. The block
//! holds the value's bytes and then its name and type, so there is no directory to keep in step. The
//! state at commit `c` is the slots whose interval contains `c`. A delete only ends an interval,
//! and so needs no memory.
//!
//! After a rollback, slots with different intervals may point at one block.
//!
//! A slot that some cut selects keeps everything but `until`, which stays above that cut's commit.
//! Any other slot may be reused under a reader's eyes, always with `from` above the reader's commit.
//! `[interval]`: the writer stores `from` before `until`, and readers load them the other way
//! round, so nobody pairs a new `until` with an old `from`.

use std::hash::Hasher;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use shm_registers::{LINE, Memory, WORD};

use crate::keyed::Version;
use crate::{Error, Result};

/// No commit number or time gets this far, so anything larger is a mark or damage.
pub(super) const LIMIT: u64 = 1 << 60;
/// `until` while the version is the value. Not a pattern that stray writes are likely to make.
pub(super) const OPEN: u64 = 0x7e4f_5045_4e4f_5045;
/// `until` of a slot that no cut selects. Never 0, so that a zeroed slot shows as damage.
const UNUSED: u64 = 1;
/// The high bits of the slot count and the heap top, for the same reason.
const SEAL: u64 = 0x5ea1 << 48;

const SLOT_WORDS: usize = 5;
const SLOT_BYTES: u64 = SLOT_WORDS as u64 * WORD;

/// The hash by which a reader skips other keys' slots.
#[inline]
pub(super) fn hash_name(name: &[u8]) -> u32 {
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(name);
    (hasher.finish() ^ (hasher.finish() >> 32)) as u32
}

/// What a block holds, and where it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Contents {
    pub(super) at: u64,
    pub(super) len: u64,
    pub(super) name_hash: u32,
    pub(super) name_len: u16,
    pub(super) detail_len: u16,
    pub(super) kind: u8,
}

impl Contents {
    pub(super) fn block_bytes(&self) -> u64 {
        self.len + u64::from(self.name_len) + u64::from(self.detail_len)
    }

    #[inline]
    fn encode(&self, heap_at: u64) -> [u64; 3] {
        let place = ((self.at - heap_at) / LINE) | u64::from(self.name_len) << 48;
        let size = self.len | u64::from(self.detail_len) << 44 | u64::from(self.kind) << 56;
        let hash = u64::from(self.name_hash);
        let mix =
            |sum: u64, word: u64| (sum.rotate_left(31) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        [place, size, hash | [place, size, hash].into_iter().fold(SEAL, mix) >> 32 << 32]
    }

    #[inline(always)]
    fn decode([place, size, check]: [u64; 3], heap: &Range<u64>) -> Result<Self> {
        let contents = Self {
            at: heap.start + (place & ((1 << 48) - 1)) * LINE,
            len: size & ((1 << 44) - 1),
            name_hash: check as u32,
            name_len: (place >> 48) as u16,
            detail_len: (size >> 44) as u16 & 0xfff,
            kind: (size >> 56) as u8,
        };
        let [.., expected] = contents.encode(heap.start);
        if check != expected || contents.at + contents.block_bytes() > heap.end {
            return Err(Error::Damaged("the record of a value is overwritten"));
        }
        Ok(contents)
    }

    #[inline(always)]
    pub(super) fn is_named(&self, memory: &impl Memory, name: &[u8]) -> Result<bool> {
        if name.len() != usize::from(self.name_len) {
            return Ok(false);
        }
        let mut stored = [0; 32];
        for (piece, at) in
            name.chunks(stored.len()).zip((self.at + self.len..).step_by(stored.len()))
        {
            memory.read(at, &mut stored[..piece.len()])?;
            // Byte by byte: a wider load would have to wait for the stores that it spans.
            if piece.iter().zip(&stored).any(|(wanted, stored)| wanted != stored) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Reads the name and type from the block.
    pub(super) fn version(&self, memory: &impl Memory, commit: u64) -> Result<Version> {
        let mut name = vec![0; (self.block_bytes() - self.len) as usize];
        memory.read(self.at + self.len, &mut name)?;
        let detail = name.split_off(self.name_len.into());
        if hash_name(&name) != self.name_hash {
            return Err(Error::Damaged("the name of a key is overwritten"));
        }
        Ok(Version { name, kind: self.kind, detail, commit, at: self.at, len: self.len })
    }
}

/// A slot, by its offset. Its words are `until`, `from` and the three of [`Contents`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot(u64);

impl Slot {
    #[inline(always)]
    pub(super) fn set_from(self, memory: &impl Memory, commit: u64) -> Result<()> {
        Ok(memory.store(self.0 + WORD, commit, Relaxed)?)
    }

    /// Only after a release fence that follows `set_from`. `[interval]`
    #[inline(always)]
    pub(super) fn set_until(self, memory: &impl Memory, commit: u64) -> Result<()> {
        Ok(memory.store(self.0, commit, Relaxed)?)
    }

    pub(super) fn erase(self, memory: &impl Memory) -> Result<()> {
        self.set_until(memory, UNUSED)
    }
}

/// A slot as it was read.
#[derive(Clone, Copy)]
pub(super) struct Row {
    pub(super) slot: Slot,
    pub(super) from: u64,
    pub(super) until: u64,
    contents: [u64; 3],
}

impl Row {
    #[inline]
    pub(super) fn covers(&self, commit: u64) -> bool {
        (1..=commit).contains(&self.from) && commit < self.until
    }
}

/// Where one worker's table and heap are.
#[derive(Clone)]
pub(super) struct Table {
    count_at: u64,
    slots_at: u64,
    pub(super) heap: Range<u64>,
}

impl Table {
    pub(super) fn new(count_at: u64, slots_at: u64, heap: Range<u64>) -> Self {
        Self { count_at, slots_at, heap }
    }

    pub(super) fn bytes_for(slots: u64) -> u64 {
        slots * SLOT_BYTES
    }

    pub(super) fn init(&self, memory: &impl Memory) -> Result<()> {
        memory.store(self.count_at, SEAL, Relaxed)?;
        self.set_top(memory, self.heap.start)
    }

    pub(super) fn capacity(&self) -> u64 {
        (self.heap.start - self.slots_at) / SLOT_BYTES
    }

    /// The offset at which a table of `count` slots ends.
    pub(super) fn end(&self, count: u64) -> u64 {
        self.slots_at + count * SLOT_BYTES
    }

    pub(super) fn count(&self, memory: &impl Memory) -> Result<u64> {
        unseal(memory.load(self.count_at, Acquire)?, self.capacity())
    }

    /// Adds a slot to a table of `count`. Its pages must be committed.
    pub(super) fn append(&self, memory: &impl Memory, count: u64) -> Result<Slot> {
        let slot = Slot(self.end(count));
        slot.erase(memory)?;
        memory.store(self.count_at, SEAL | (count + 1), Release)?;
        Ok(slot)
    }

    /// No page of the heap beyond this offset was ever committed.
    pub(super) fn top(&self, memory: &impl Memory) -> Result<u64> {
        let word = memory.load(self.count_at + WORD, Relaxed)?;
        Ok(self.heap.start + unseal(word, self.heap.end - self.heap.start)?)
    }

    pub(super) fn set_top(&self, memory: &impl Memory, top: u64) -> Result<()> {
        Ok(memory.store(self.count_at + WORD, SEAL | (top - self.heap.start), Relaxed)?)
    }

    pub(super) fn set_contents(
        &self,
        memory: &impl Memory,
        slot: Slot,
        contents: &Contents,
    ) -> Result<()> {
        for (index, word) in (2..).zip(contents.encode(self.heap.start)) {
            memory.store(slot.0 + index * WORD, word, Relaxed)?;
        }
        Ok(())
    }

    /// Only for a row that covers a commit which is held, since others may be changing.
    #[inline(always)]
    pub(super) fn contents(&self, row: &Row) -> Result<Contents> {
        Contents::decode(row.contents, &self.heap)
    }

    /// Visits the slots for which `wanted(until, name_hash)` holds.
    #[inline(always)]
    pub(super) fn rows(
        &self,
        memory: &impl Memory,
        wanted: impl Fn(u64, u32) -> bool,
        visit: impl FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        // Clearing room for a long batch would take longer than reading a short table.
        match self.count(memory)? {
            count @ ..=8 => self.rows_in_batches::<8>(memory, count, wanted, visit),
            count => self.many_rows(memory, count, wanted, visit),
        }
    }

    #[inline(never)]
    fn many_rows(
        &self,
        memory: &impl Memory,
        count: u64,
        wanted: impl Fn(u64, u32) -> bool,
        visit: impl FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        self.rows_in_batches::<128>(memory, count, wanted, visit)
    }

    #[inline(always)]
    fn rows_in_batches<const BATCH: usize>(
        &self,
        memory: &impl Memory,
        count: u64,
        wanted: impl Fn(u64, u32) -> bool,
        mut visit: impl FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        const DAMAGED: Error = Error::Damaged("a table of versions is overwritten");
        let mut early = [[0; SLOT_WORDS]; BATCH];
        let mut late = [[0; SLOT_WORDS]; BATCH];
        for first in (0..count).step_by(BATCH) {
            let batch = ..(count - first).min(BATCH as u64) as usize;
            memory.load_many(self.end(first), early[batch].as_flattened_mut())?;
            let mut read_again = false;
            for (index, &[until, .., check]) in early[batch].iter().enumerate() {
                if until != OPEN && !(UNUSED..LIMIT).contains(&until) {
                    return Err(DAMAGED);
                }
                if !wanted(until, check as u32) {
                    continue;
                }
                // A batch has no order, so `from` comes from a second one. [interval]
                if !read_again {
                    read_again = true;
                    memory.load_many(self.end(first), late[batch].as_flattened_mut())?;
                }
                let [_, from, contents @ ..] = late[index];
                if from >= LIMIT {
                    return Err(DAMAGED);
                }
                visit(Row { slot: Slot(self.end(first + index as u64)), from, until, contents })?;
            }
        }
        Ok(())
    }
}

#[inline]
fn unseal(word: u64, most: u64) -> Result<u64> {
    Some(word ^ SEAL)
        .filter(|&number| number <= most)
        .ok_or(Error::Damaged("an arena's header is overwritten"))
}
