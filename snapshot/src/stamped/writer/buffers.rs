//! Off the straight path: choosing, making and giving up buffers as sizes change and cuts come and go.

use shm_registers::{Fault, Memory, OsServices};

use super::state::{AT_ONCE, NO_STAMP, Writer};
use crate::keyed::{self, Tag};
use crate::stamped::arena::Buffer;
use crate::stamped::key::STAGED;
use crate::stamped::order;
use crate::stamped::table::{Contents, OPEN};
use crate::{Error, Result};

/// While readers hold memory that we would give back, we look whether they still do this often.
const CLEANUP_EVERY: u64 = 256;
const CROWDED_PER_CLEANUP: usize = 16;

impl<M: Memory + OsServices> Writer<M> {
    /// Makes one of a key's buffers the staged one, labelled for such a value.
    pub(super) fn stage(&mut self, number: usize, tag: Tag, len: u64) -> Result<usize> {
        let key = &self.keys.all[number];
        let position = match key.spare(&self.pins) {
            Some(position) if key.buffers[position].is_labelled(tag, len) => position,
            spare => self.relabel(number, spare, tag, len).inspect_err(|_| self.unstage())?,
        };
        let key = &mut self.keys.all[number];
        if key.is_crowded() && !key.queued {
            key.queued = true;
            self.crowded.push_back(number);
        }
        let position = key.pair_up(position);
        let buffer = &mut key.buffers[position];
        buffer.from = self.head + 1;
        buffer.until = STAGED;
        buffer.slot.set_from(&self.memory, buffer.from)?;
        Ok(position)
    }

    /// Writes a new size or type to the spare buffer, or to a new one if that does not suit.
    fn relabel(
        &mut self,
        number: usize,
        spare: Option<usize>,
        tag: Tag,
        len: u64,
    ) -> Result<usize> {
        let key = &mut self.keys.all[number];
        keyed::check_lengths(&key.name, tag)?;
        let bytes = len.saturating_add((key.name.len() + tag.detail.len()) as u64);
        if key.current().is_some_and(|current| !current.suits(bytes)) {
            self.next_cleanup = AT_ONCE;
        }
        let position = match spare {
            Some(position) if key.buffers[position].suits(bytes) => position,
            _ => {
                if let Some(unsuitable) = spare {
                    self.arena.discard(key.buffers.swap_remove(unsuitable), &self.pins);
                    self.next_cleanup = AT_ONCE;
                }
                let buffer = self.allocate(bytes)?;
                self.keys.all[number].buffers.push(buffer);
                self.keys.all[number].buffers.len() - 1
            }
        };
        let key = &mut self.keys.all[number];
        let buffer = &mut key.buffers[position];
        let name_len = key.name.len() as u16;
        let detail_len = tag.detail.len() as u16;
        let at = buffer.contents.at;
        let name_hash = key.name_hash;
        buffer.contents = Contents { at, len, name_hash, name_len, detail_len, kind: tag.kind };
        self.memory.write(at + len, &key.name)?;
        self.memory.write(at + len + u64::from(name_len), tag.detail)?;
        self.arena.table.set_contents(&self.memory, buffer.slot, &buffer.contents)?;
        Ok(position)
    }

    /// When memory is short, gives up every spare buffer and idle page and tries once more.
    fn allocate(&mut self, bytes: u64) -> Result<Buffer> {
        self.has_grown = true;
        if self.arena.waits_for_readers() {
            self.forward()?;
            self.next_cleanup = AT_ONCE;
        }
        match self.arena.allocate(&self.memory, bytes) {
            Err(Error::Memory(Fault::Full) | Error::ArenaFull { .. }) => {}
            result => return result,
        }
        self.forward()?;
        for key in &mut self.keys.all {
            key.discard_buffers(&mut self.arena, &self.pins, |buffer| buffer.until < OPEN);
        }
        self.arena.heap.trim(&self.memory)?;
        let result = self.arena.allocate(&self.memory, bytes);
        if result.is_err() {
            // The allocation may have got some of its pages, which other workers could use.
            self.arena.heap.trim(&self.memory)?;
        }
        result
    }

    /// Serves the cuts that the head is too new for, and learns which commits are still held.
    pub(super) fn forward(&mut self) -> Result<()> {
        let head = (self.head, self.stamp);
        order::forward(&self.memory, &self.layout, self.worker, head, &mut self.pins)?;
        self.cut_pins = self.pins.len();
        self.repin();
        Ok(())
    }

    /// Brings the pins of steps up to date, and takes back what no pin needs any more.
    #[inline(always)]
    pub(super) fn repin(&mut self) {
        self.pins.truncate(self.cut_pins);
        self.quiet_stamp = self.stamp;
        self.pledges.quick_below = 0;
        for commit in self.pledges.commits() {
            if commit < self.head {
                self.pins.push(commit);
            } else {
                self.quiet_stamp = NO_STAMP;
            }
        }
        self.newest_pin = self.pins.iter().copied().max().unwrap_or(0);
        if self.arena.waits_for_readers() {
            self.arena.collect(&self.pins);
        }
    }

    /// Leaves each key its value and one buffer to write next, and gives the other pages back.
    #[inline(never)]
    pub(super) fn shrink(&mut self) -> Result<()> {
        self.has_grown = false;
        for key in &mut self.keys.all {
            key.discard_extra_spares(&mut self.arena, &self.pins);
        }
        self.arena.heap.trim_tightly(&self.memory)
    }

    /// Forwards, and then gives up what neither readers nor later commits will use.
    #[inline(never)]
    pub(super) fn forward_and_clean_up(&mut self) -> Result<()> {
        self.forward()?;
        if self.next_cleanup == AT_ONCE {
            for &number in &self.touched {
                self.keys.all[number].discard_useless(&mut self.arena, &self.pins);
                self.keys.remove_if_empty(number);
            }
        }
        for _ in 0..self.crowded.len().min(CROWDED_PER_CLEANUP) {
            let number = self.crowded.pop_front().expect("counted");
            let key = &mut self.keys.all[number];
            key.discard_useless(&mut self.arena, &self.pins);
            key.queued = key.is_crowded();
            if key.queued {
                self.crowded.push_back(number);
            }
        }
        let readers_hold_memory = self.arena.waits_for_readers() || !self.crowded.is_empty();
        self.next_cleanup = if readers_hold_memory { self.head + CLEANUP_EVERY } else { u64::MAX };
        self.arena.heap.trim_if_wasteful(&self.memory)
    }
}
