//! The straight path: staging a whole value, and publishing a commit.

use shm_registers::{Memory, OsServices};

use super::state::{AT_ONCE, UNCACHED, Writer};
use crate::Result;
use crate::keyed::{Keyed, Tag, Version};
use crate::stamped::arena::Buffer;
use crate::stamped::key::STAGED;
use crate::stamped::table::OPEN;

impl<M: Memory + OsServices> Writer<M> {
    /// Commits one value alone, dropping whatever was staged. In steady state this is the whole
    /// commit without a detour.
    #[inline(always)]
    pub fn commit_one(&mut self, name: &[u8], tag: Tag, bytes: &[u8]) -> Result<u64> {
        let commit = self.head + 1;
        let len = bytes.len() as u64;
        let key = self.keys.guess(name).filter(|_| self.touched.is_empty() && len < UNCACHED);
        let is_free = |next: &Buffer| next.from > self.newest_pin;
        let Some((current, next)) = key.and_then(|key| key.ready_pair(is_free, tag, len)) else {
            return self.stage_and_commit(name, tag, bytes);
        };
        let at = switch_to(next, current, &self.memory, commit)?;
        self.keys.advance();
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
        let is_free = |next: &Buffer| next.from > self.newest_pin;
        match self.keys.all[number].ready_pair(is_free, tag, len) {
            Some((_, next)) => stage_in(next, &self.memory, self.head + 1),
            None => self.reserve_among_pins(number, tag, len),
        }
    }

    /// A worker that commits steps comes here when the buffer to write next is that of an older one.
    #[inline(never)]
    fn reserve_among_pins(&mut self, number: usize, tag: Tag, len: u64) -> Result<u64> {
        self.review_pledges()?;
        let is_free = |next: &Buffer| next.pinned_by(&self.pins).is_none();
        match self.keys.all[number].ready_pair(is_free, tag, len) {
            Some((_, next)) => stage_in(next, &self.memory, self.head + 1),
            None => self.reserve_any(number, tag, len),
        }
    }

    #[inline(never)]
    fn reserve_any(&mut self, number: usize, tag: Tag, len: u64) -> Result<u64> {
        let key = &mut self.keys.all[number];
        if key.patched {
            key.patched = false;
            for buffer in &mut key.buffers {
                buffer.stale = None;
            }
        }
        let position = self.stage(number, tag, len)?;
        Ok(self.keys.all[number].buffers[position].contents.at)
    }

    /// Moves the head, once the commit's intervals are opened and closed.
    #[inline(always)]
    fn publish(&mut self, commit: u64) -> Result<u64> {
        let stamp = self.head_words.publish(&self.memory, commit)?;
        self.head = commit;
        if stamp != self.quiet_stamp || commit >= self.next_cleanup {
            self.stamp = stamp;
            self.forward_and_clean_up()?;
        }
        Ok(commit)
    }
}

/// Makes `next` the value instead of `current`, in a commit that is published without fail. Returns
/// the offset to fill.
#[inline(always)]
pub(super) fn switch_to(
    next: &mut Buffer,
    current: &mut Buffer,
    memory: &impl Memory,
    commit: u64,
) -> Result<u64> {
    next.from = commit;
    next.until = OPEN;
    current.until = commit;
    let at = next.contents.at;
    let opened = next.slot;
    let closed = current.slot;
    opened.set_from(memory, commit)?;
    memory.release_fence()?; // [interval] [pin]
    opened.set_until(memory, OPEN)?;
    closed.set_until(memory, commit)?;
    Ok(at)
}

/// Stages a buffer that is labelled already, and returns its offset.
#[inline(always)]
fn stage_in(buffer: &mut Buffer, memory: &impl Memory, commit: u64) -> Result<u64> {
    buffer.from = commit;
    buffer.until = STAGED;
    buffer.slot.set_from(memory, commit)?;
    Ok(buffer.contents.at)
}

impl<M: Memory + OsServices> Keyed for Writer<M> {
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
        self.keys.all[number]
            .discard_buffers(&mut self.arena, &self.pins, |buffer| buffer.until == STAGED);
        self.next_cleanup = AT_ONCE;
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
