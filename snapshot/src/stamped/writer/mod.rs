//! The writer's side: staging and publishing.
//!
//! Staging fills buffers that no cut selects, and changes no interval that a cut could. So a commit
//! that fails or is abandoned leaves nothing to undo. Publishing opens and closes the intervals and
//! then moves `head`; if a kill comes between, the successor puts them back, in `recover`.
//!
//! In steady state each key alternates between two buffers, or three while a cut holds one, and a
//! commit allocates nothing and asks nothing of the host.

mod buffers;
mod patch;
mod recover;

use std::collections::VecDeque;

use shm_registers::{Host, Memory};

use super::arena::Arena;
use super::key::{Keys, STAGED};
use super::layout::{Head, Layout};
use super::table::OPEN;
use crate::Result;
use crate::keyed::{Keyed, Tag, Version};

/// `next_look` when the commit in progress may leave buffers that are of no use.
const AT_ONCE: u64 = 0;
/// Two buffers of this size outgrow a typical last-level cache.
const UNCACHED: u64 = 16 << 20;

/// One worker's handle. See [`Keyed`] for most of what it does.
pub struct Writer<M> {
    memory: M,
    layout: Layout,
    worker: usize,
    line: Head,
    head: u64,
    stamp: u64,
    /// Older commits that cuts hold, or held when we last looked.
    pins: Vec<u64>,
    newest_pin: u64,
    keys: Keys,
    touched: Vec<usize>,
    /// Keys that have extra buffers because of readers, and may not be written again.
    crowded: VecDeque<usize>,
    /// The commit after which to look at the readers even if there was no cut.
    next_look: u64,
    arena: Arena,
}

impl<M: Memory + Host> Writer<M> {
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

    /// Commits one value alone, dropping whatever was staged. In steady state this is the whole
    /// commit in one straight line.
    #[inline(always)]
    pub fn commit_one(&mut self, name: &[u8], tag: Tag, bytes: &[u8]) -> Result<u64> {
        let (commit, len) = (self.head + 1, bytes.len() as u64);
        let key = self.keys.guess(name).filter(|_| self.touched.is_empty() && len < UNCACHED);
        let Some((current, next)) = key.and_then(|key| key.ready_pair(self.newest_pin, tag, len))
        else {
            return self.stage_and_commit(name, tag, bytes);
        };
        (next.from, next.until, current.until) = (commit, OPEN, commit);
        let (at, opened, closed) = (next.contents.at, next.slot, current.slot);
        self.keys.advance();
        opened.set_from(&self.memory, commit)?;
        self.memory.release_fence()?; // [interval] [pin]
        opened.set_until(&self.memory, OPEN)?;
        closed.set_until(&self.memory, commit)?;
        // Last, so that the stores above are on their way meanwhile. No cut looks before the head moves.
        self.memory.write(at, bytes)?;
        self.publish(commit)
    }

    #[inline(never)]
    fn stage_and_commit(&mut self, name: &[u8], tag: Tag, bytes: &[u8]) -> Result<u64> {
        self.abort();
        self.put(name, tag, bytes)?;
        self.commit()
    }

    /// Stages a value of `len` bytes and returns its offset. The bytes there are left over from
    /// other values. They are the caller's alone, to fill before the commit.
    #[inline(always)]
    pub fn reserve(&mut self, name: &[u8], tag: Tag, len: u64) -> Result<u64> {
        let number = self.touch(name);
        let Some((_, next)) = self.keys.all[number].ready_pair(self.newest_pin, tag, len) else {
            return self.reserve_any(number, tag, len);
        };
        (next.from, next.until) = (self.head + 1, STAGED);
        next.slot.set_from(&self.memory, next.from)?;
        Ok(next.contents.at)
    }

    #[inline(never)]
    fn reserve_any(&mut self, number: usize, tag: Tag, len: u64) -> Result<u64> {
        let key = &mut self.keys.all[number];
        if std::mem::take(&mut key.patched) {
            key.buffers.iter_mut().for_each(|buffer| buffer.stale = None);
        }
        let position = self.stage(number, tag, len)?;
        Ok(self.keys.all[number].buffers[position].contents.at)
    }

    #[inline(always)]
    fn touch(&mut self, name: &[u8]) -> usize {
        let number = self.keys.number_or_add(name);
        if !std::mem::replace(&mut self.keys.all[number].touched, true) {
            self.touched.push(number);
        }
        number
    }

    /// Fills part of a staged value of `len` bytes.
    #[inline(always)]
    fn fill(&self, at: u64, bytes: &[u8], len: u64) -> Result<()> {
        Ok(if len < UNCACHED {
            self.memory.write(at, bytes)
        } else {
            self.memory.stream(at, bytes)
        }?)
    }

    /// Moves the head, once the commit's intervals are opened and closed.
    #[inline(always)]
    fn publish(&mut self, commit: u64) -> Result<u64> {
        let stamp = self.line.publish(&self.memory, commit)?;
        self.head = commit;
        if stamp != self.stamp || commit >= self.next_look {
            self.stamp = stamp;
            self.look_after_readers()?;
        }
        Ok(commit)
    }

    #[inline(never)]
    fn unstage(&mut self) {
        for number in self.touched.drain(..) {
            let key = &mut self.keys.all[number];
            key.touched = false;
            key.shed(&mut self.arena, &self.pins, |buffer| buffer.until == STAGED);
            self.keys.remove_if_empty(number);
        }
        // Pages that cannot be given back now are given back by a later trim.
        let _ = self.arena.heap.trim_if_wasteful(&self.memory);
    }
}

impl<M: Memory + Host> Keyed for Writer<M> {
    #[inline(always)]
    fn put(&mut self, name: &[u8], tag: Tag, bytes: &[u8]) -> Result<()> {
        let at = self.reserve(name, tag, bytes.len() as u64)?;
        self.fill(at, bytes, bytes.len() as u64)
    }

    fn patch(&mut self, name: &[u8], offset: u64, bytes: &[u8]) -> Result<()> {
        self.stage_patch(name, offset, bytes).inspect_err(|_| self.abort())
    }

    fn delete(&mut self, name: &[u8]) {
        let number = self.touch(name);
        self.keys.all[number].shed(&mut self.arena, &self.pins, |buffer| buffer.until == STAGED);
        self.next_look = AT_ONCE;
    }

    #[inline(always)]
    fn commit(&mut self) -> Result<u64> {
        let commit = self.head + 1;
        self.memory.release_fence()?; // [interval] [pin]
        for &number in &self.touched {
            let key = &mut self.keys.all[number];
            key.touched = false;
            for buffer in key.buffers.iter_mut().filter(|buffer| buffer.until >= OPEN) {
                buffer.until = if buffer.until == STAGED { OPEN } else { commit };
                buffer.slot.set_until(&self.memory, buffer.until)?;
            }
        }
        self.publish(commit)?;
        self.touched.clear();
        Ok(commit)
    }

    #[inline(always)]
    fn abort(&mut self) {
        if !self.touched.is_empty() {
            self.unstage();
        }
    }

    fn head(&self) -> u64 {
        self.head
    }

    fn find(&self, name: &[u8]) -> Result<Option<Version>> {
        let current = self.keys.number(name).and_then(|number| self.keys.all[number].current());
        current.map(|buffer| buffer.contents.version(&self.memory, buffer.from)).transpose()
    }

    fn read(&self, version: &Version) -> Result<Vec<u8>> {
        version.copy_from(&self.memory)
    }

    fn names(&self) -> Vec<&[u8]> {
        self.keys.all.iter().filter(|key| key.current().is_some()).map(|key| &*key.name).collect()
    }
}
