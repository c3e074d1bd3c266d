//! What a writer remembers between calls, and the small changes that every kind of staging makes.

use std::collections::VecDeque;

use shm_registers::{Memory, OsServices};

use super::pledges::Pledges;
use crate::Result;
use crate::stamped::arena::Arena;
use crate::stamped::key::{Keys, STAGED};
use crate::stamped::layout::{Head, Layout};

/// `next_cleanup` when the commit in progress may leave buffers that are of no use.
pub(super) const AT_ONCE: u64 = 0;
pub(super) const NO_STAMP: u64 = u64::MAX;
/// Two buffers of this size outgrow a typical last-level cache.
pub(super) const UNCACHED: u64 = 16 << 20;

/// One worker's handle. See [`Keyed`](crate::keyed::Keyed) for most of what it does.
pub struct Writer<M> {
    pub(super) memory: M,
    pub(super) layout: Layout,
    pub(super) worker: usize,
    pub(super) head_words: Head,
    pub(super) head: u64,
    pub(super) stamp: u64,
    /// A commit that gets this stamp need not look at its pins. `NO_STAMP` while the head is a step,
    /// which must become a pin once it is no longer the head.
    pub(super) quiet_stamp: u64,
    /// Older commits to keep: first those that cuts held when we last looked, then those of steps.
    pub(super) pins: Vec<u64>,
    pub(super) cut_pins: usize,
    pub(super) newest_pin: u64,
    pub(super) keys: Keys,
    pub(super) touched: Vec<usize>,
    /// Keys that have extra buffers because of readers, and may not be written again.
    pub(super) crowded: VecDeque<usize>,
    /// The commit after which to look at the readers even if there was no cut.
    pub(super) next_cleanup: u64,
    pub(super) arena: Arena,
    /// Whether a buffer has been made since the last `shrink`.
    pub(super) has_grown: bool,
    pub(super) pledges: Pledges,
}

impl<M: Memory + OsServices> Writer<M> {
    pub fn memory(&self) -> &M {
        &self.memory
    }

    /// The kind of a key's staged value, and where in the memory its bytes are.
    #[doc(hidden)]
    #[inline]
    pub fn staged(&self, name: &[u8]) -> Option<(u8, std::ops::Range<u64>)> {
        let key = &self.keys.all[self.keys.number(name)?];
        let contents = &key.buffers[key.position(STAGED)?].contents;
        Some((contents.kind, contents.at..contents.at + contents.len))
    }

    #[inline(always)]
    pub(super) fn touch(&mut self, name: &[u8]) -> usize {
        let number = self.keys.number_or_add(name);
        let key = &mut self.keys.all[number];
        if !key.touched {
            key.touched = true;
            self.touched.push(number);
        }
        number
    }

    /// Fills part of a staged value of `len` bytes.
    #[inline(always)]
    pub(super) fn fill(&self, at: u64, bytes: &[u8], len: u64) -> Result<()> {
        Ok(if len < UNCACHED {
            self.memory.write(at, bytes)
        } else {
            self.memory.stream(at, bytes)
        }?)
    }

    #[inline(never)]
    pub(super) fn unstage(&mut self) {
        self.pledges.reviewed_at = None;
        for number in self.touched.drain(..) {
            let key = &mut self.keys.all[number];
            key.touched = false;
            key.discard_buffers(&mut self.arena, &self.pins, |buffer| buffer.until == STAGED);
            self.keys.remove_if_empty(number);
        }
        // Pages that cannot be given back now are given back by a later trim.
        let _ = self.arena.heap.trim_if_wasteful(&self.memory);
    }
}
