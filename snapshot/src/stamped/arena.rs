//! A writer's supply of buffers: it makes them, and takes them back once no cut needs them.

use std::collections::BTreeMap;
use std::ops::Range;

use shm_registers::{Memory, OsServices};

use super::heap::{Heap, block_size};
use super::stale::Stale;
use super::table::{Contents, Row, Slot, Table};
use crate::keyed::Tag;
use crate::{Error, Result};

/// The writer's own record of a slot and its block.
pub(super) struct Buffer {
    pub(super) from: u64,
    pub(super) until: u64,
    pub(super) slot: Slot,
    pub(super) contents: Contents,
    /// 0 if a later version owns the block.
    pub(super) capacity: u64,
    /// Where it differs from the key's newest bytes. `None` means anywhere.
    pub(super) stale: Option<Box<Stale>>,
}

impl Buffer {
    pub(super) fn recovered(row: &Row, contents: Contents) -> Self {
        let Row { from, until, slot, .. } = *row;
        let capacity = block_size(contents.block_bytes());
        Self { from, until, slot, contents, capacity, stale: None }
    }

    /// A pin that selects this version.
    #[inline(always)]
    pub(super) fn pinned_by(&self, pins: &[u64]) -> Option<u64> {
        pins.iter().copied().find(|&pin| self.from <= pin && pin < self.until)
    }

    /// Whether its slot and block say all there is to say about such a value.
    #[inline(always)]
    pub(super) fn is_labelled(&self, tag: Tag, len: u64) -> bool {
        let held = &self.contents;
        held.len == len && held.kind == tag.kind && held.detail_len == 0 && tag.detail.is_empty()
    }

    /// Whether it is large enough for `bytes`, and would not waste most of itself.
    pub(super) fn suits(&self, bytes: u64) -> bool {
        bytes <= self.capacity && self.capacity <= 2 * block_size(bytes)
    }

    pub(super) fn block(&self) -> Range<u64> {
        self.contents.at..self.contents.at + self.capacity
    }
}

pub(super) struct Arena {
    pub(super) table: Table,
    pub(super) heap: Heap,
    top: u64,
    slot_count: u64,
    free_slots: Vec<Slot>,
    /// Buffers that their key has no use for, each filed under one pin that still needs it.
    held: BTreeMap<u64, Vec<Buffer>>,
}

impl Arena {
    /// Everything is free but `blocks`, and the slots that are not in `free_slots`.
    pub(super) fn new(
        memory: &(impl Memory + OsServices),
        table: Table,
        blocks: Vec<Range<u64>>,
        free_slots: Vec<Slot>,
    ) -> Result<Self> {
        let top = table.top(memory)?;
        let slot_count = table.count(memory)?;
        let heap = Heap::new(table.heap.clone(), top, memory.page_size(), blocks)?;
        Ok(Self { table, heap, top, slot_count, free_slots, held: BTreeMap::new() })
    }

    /// A buffer with room for `bytes`, which holds nothing yet.
    pub(super) fn allocate(
        &mut self,
        memory: &(impl Memory + OsServices),
        bytes: u64,
    ) -> Result<Buffer> {
        let fits = bytes <= self.table.heap.end - self.table.heap.start;
        let block = fits.then(|| self.heap.take(block_size(bytes))).flatten();
        let block = block.ok_or_else(|| self.exhausted())?;
        let slot = self.back(memory, &block).and_then(|()| self.take_slot(memory));
        let slot = slot.inspect_err(|_| self.heap.free(block.clone()))?;
        let contents = Contents { at: block.start, ..Contents::default() };
        Ok(Buffer {
            from: 0,
            until: 0,
            slot,
            contents,
            capacity: block.end - block.start,
            stale: None,
        })
    }

    fn back(&mut self, memory: &(impl Memory + OsServices), block: &Range<u64>) -> Result<()> {
        if block.end > self.top {
            self.table.set_top(memory, block.end)?;
            self.top = block.end;
        }
        self.heap.back(memory, block, self.table.heap.end)
    }

    pub(super) fn take_slot(&mut self, memory: &(impl Memory + OsServices)) -> Result<Slot> {
        if let Some(slot) = self.free_slots.pop() {
            return Ok(slot);
        }
        if self.slot_count == self.table.capacity() {
            return Err(self.exhausted());
        }
        let start = self.table.end(self.slot_count);
        let end = self.table.end(self.slot_count + 1);
        if (start - 1) / memory.page_size() != (end - 1) / memory.page_size() {
            memory.commit_pages(start, end - start)?;
        }
        let slot = self.table.append(memory, self.slot_count)?;
        self.slot_count += 1;
        Ok(slot)
    }

    fn exhausted(&self) -> Error {
        Error::ArenaFull { bytes: self.table.heap.end - self.table.heap.start }
    }

    /// Takes back a buffer that is not the value, now or when the last pin on it goes.
    pub(super) fn discard(&mut self, buffer: Buffer, pins: &[u64]) {
        match buffer.pinned_by(pins) {
            Some(pin) => self.held.entry(pin).or_default().push(buffer),
            None => {
                if buffer.capacity > 0 {
                    self.heap.free(buffer.block());
                }
                self.free_slots.push(buffer.slot);
            }
        }
    }

    #[inline(always)]
    pub(super) fn waits_for_readers(&self) -> bool {
        !self.held.is_empty()
    }

    /// Takes back what only departed readers needed.
    pub(super) fn collect(&mut self, pins: &[u64]) {
        while let Some(&gone) = self.held.keys().find(|pin| !pins.contains(pin)) {
            for buffer in self.held.remove(&gone).into_iter().flatten() {
                self.discard(buffer, pins);
            }
        }
    }
}
