//! The writer's side: staging, publishing and recovery.
//!
//! Staging fills buffers that no cut selects, and changes no interval that a cut could. So a commit
//! that fails or is abandoned leaves nothing to undo. Publishing opens and closes the intervals and
//! then moves `head`; if a kill comes between, the successor puts them back.
//!
//! In steady state each key alternates between two buffers, or three while a cut holds one, and a
//! commit allocates nothing and asks nothing of the host.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;

use shm_registers::{Fault, Host, Memory};

use super::arena::{Arena, Buffer};
use super::key::{Keys, STAGED};
use super::layout::{Head, Layout};
use super::order::{self, LIMIT};
use super::stale::Stale;
use super::table::{Contents, OPEN};
use crate::keyed::{self, Keyed, Tag, Version};
use crate::{Error, Result};

/// While readers hold memory that we would give back, we look whether they still do this often.
const LOOK_EVERY: u64 = 256;
/// `next_look` when the commit in progress may leave buffers that are of no use.
const AT_ONCE: u64 = 0;
const CROWDED_PER_LOOK: usize = 16;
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
    /// Takes over a worker's keys, finishing or undoing what a killed predecessor left. The time
    /// follows the number of keys, not the size of their values.
    pub fn join(memory: M, layout: Layout, worker: usize) -> Result<Self> {
        layout.check_worker(worker)?;
        let (line, table) = (layout.head(worker), layout.table(worker));
        let head = line.load(&memory)?;
        let stamp = line.settle(&memory, head)?;
        let mut pins = Vec::with_capacity(layout.seats());
        order::forward(&memory, &layout, worker, (head, stamp), &mut pins)?;

        let (mut needed, mut free_slots) = (Vec::new(), Vec::new());
        memory.release_fence()?; // [interval]
        table.rows(
            &memory,
            |_, _| true,
            |mut row| {
                if row.until > head && row.from > head {
                    row.slot.erase(&memory)?;
                } else if row.until != OPEN && row.covers(head) {
                    row.until = OPEN;
                    row.slot.set_until(&memory, OPEN)?;
                }
                if row.covers(head) || pins.iter().any(|&pin| row.covers(pin)) {
                    needed.push(Buffer::recovered(&row, table.contents(&row)?));
                } else {
                    free_slots.push(row.slot);
                }
                Ok(())
            },
        )?;

        let blocks = needed.iter().map(Buffer::block).collect();
        let (mut arena, mut keys) =
            (Arena::new(&memory, table, blocks, free_slots)?, Keys::default());
        for buffer in needed {
            if buffer.until != OPEN {
                arena.discard(buffer, &pins);
                continue;
            }
            let number = keys.number_or_add(&buffer.contents.version(&memory, buffer.from)?.name);
            if !keys.all[number].buffers.is_empty() {
                return Err(Error::Damaged("a key has two values"));
            }
            keys.all[number].buffers.push(buffer);
        }
        Ok(Self {
            memory,
            layout,
            worker,
            line,
            head,
            stamp,
            newest_pin: pins.iter().copied().max().unwrap_or(0),
            pins,
            keys,
            touched: Vec::new(),
            crowded: VecDeque::new(),
            next_look: AT_ONCE,
            arena,
        })
    }

    /// Joins a worker that has never committed, so that its first commit gets the number `first`.
    /// For restoring a checkpoint, before anyone reads.
    pub fn join_at(memory: M, layout: Layout, worker: usize, first: u64) -> Result<Self> {
        if layout.latest_commit(&memory, worker)? != 0 || !(1..LIMIT).contains(&first) {
            return Err(Error::Refused(format!("worker {worker} cannot start at commit {first}")));
        }
        memory.store(layout.head(worker).commit(), first - 1, SeqCst)?;
        Self::join(memory, layout, worker)
    }

    pub fn memory(&self) -> &M {
        &self.memory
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

    /// Makes one of a key's buffers the staged one, labelled for such a value.
    fn stage(&mut self, number: usize, tag: Tag, len: u64) -> Result<usize> {
        let key = &self.keys.all[number];
        let position = match key.spare(&self.pins) {
            Some(position) if key.buffers[position].is_labelled(tag, len) => position,
            spare => self.relabel(number, spare, tag, len).inspect_err(|_| self.unstage())?,
        };
        let key = &mut self.keys.all[number];
        if key.is_crowded() && !std::mem::replace(&mut key.queued, true) {
            self.crowded.push_back(number);
        }
        let position = key.pair_up(position);
        let buffer = &mut key.buffers[position];
        (buffer.from, buffer.until) = (self.head + 1, STAGED);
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
            self.next_look = AT_ONCE;
        }
        let position = match spare {
            Some(position) if key.buffers[position].suits(bytes) => position,
            _ => {
                if let Some(unsuitable) = spare {
                    self.arena.discard(key.buffers.swap_remove(unsuitable), &self.pins);
                    self.next_look = AT_ONCE;
                }
                let buffer = self.allocate(bytes)?;
                self.keys.all[number].buffers.push(buffer);
                self.keys.all[number].buffers.len() - 1
            }
        };
        let key = &mut self.keys.all[number];
        let buffer = &mut key.buffers[position];
        let (name_len, detail_len) = (key.name.len() as u16, tag.detail.len() as u16);
        let (at, name_hash) = (buffer.contents.at, key.name_hash);
        buffer.contents = Contents { at, len, name_hash, name_len, detail_len, kind: tag.kind };
        self.memory.write(at + len, &key.name)?;
        self.memory.write(at + len + u64::from(name_len), tag.detail)?;
        self.arena.table.set_contents(&self.memory, buffer.slot, &buffer.contents)?;
        Ok(position)
    }

    /// When memory is short, gives up every spare buffer and idle page and tries once more.
    fn allocate(&mut self, bytes: u64) -> Result<Buffer> {
        if self.arena.waits_for_readers() {
            self.forward()?;
            self.next_look = AT_ONCE;
        }
        match self.arena.allocate(&self.memory, bytes) {
            Err(Error::Memory(Fault::Full) | Error::ArenaFull { .. }) => {}
            result => return result,
        }
        self.forward()?;
        for key in &mut self.keys.all {
            key.shed(&mut self.arena, &self.pins, |buffer| buffer.until < OPEN);
        }
        self.arena.heap.trim(&self.memory)?;
        let result = self.arena.allocate(&self.memory, bytes);
        if result.is_err() {
            // The attempt may have got some of its pages, which other workers could use.
            self.arena.heap.trim(&self.memory)?;
        }
        result
    }

    /// Stages a buffer that holds the same bytes as the key's committed value.
    fn stage_copy(&mut self, number: usize, value: &Version) -> Result<usize> {
        let position =
            self.stage(number, Tag { kind: value.kind, detail: &value.detail }, value.len)?;
        let key = &mut self.keys.all[number];
        key.patched = true;
        let buffer = &mut key.buffers[position];
        let at = buffer.contents.at;
        match &mut buffer.stale {
            Some(stale) => {
                while let Some(run) = stale.pop() {
                    self.memory.copy(value.at + run.start, at + run.start, run.end - run.start)?;
                }
            }
            None => self.memory.copy(value.at, at, value.len)?,
        }
        for buffer in key.buffers.iter_mut().filter(|buffer| buffer.until >= OPEN) {
            buffer.stale.get_or_insert_with(|| Stale::none(value.len));
        }
        Ok(position)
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

    /// Serves the cuts that the head is too new for, and learns which commits are still held.
    fn forward(&mut self) -> Result<()> {
        let head = (self.head, self.stamp);
        order::forward(&self.memory, &self.layout, self.worker, head, &mut self.pins)?;
        self.newest_pin = self.pins.iter().copied().max().unwrap_or(0);
        self.arena.collect(&self.pins);
        Ok(())
    }

    /// Forwards, and then gives up what neither readers nor later commits will use.
    #[inline(never)]
    fn look_after_readers(&mut self) -> Result<()> {
        self.forward()?;
        if self.next_look == AT_ONCE {
            for &number in &self.touched {
                self.keys.all[number].shed_useless(&mut self.arena, &self.pins);
                self.keys.remove_if_empty(number);
            }
        }
        for _ in 0..self.crowded.len().min(CROWDED_PER_LOOK) {
            let number = self.crowded.pop_front().expect("counted");
            let key = &mut self.keys.all[number];
            key.shed_useless(&mut self.arena, &self.pins);
            key.queued = key.is_crowded();
            self.crowded.extend(key.queued.then_some(number));
        }
        let readers_hold_memory = self.arena.waits_for_readers() || !self.crowded.is_empty();
        self.next_look = if readers_hold_memory { self.head + LOOK_EVERY } else { u64::MAX };
        self.arena.heap.trim_if_wasteful(&self.memory)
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

    /// Costs the bytes changed, plus those that the reused buffer missed while it was not the value.
    fn patch(&mut self, name: &[u8], offset: u64, bytes: &[u8]) -> Result<()> {
        let key = self.keys.number(name).map(|number| &self.keys.all[number]);
        let base = key.and_then(|key| {
            key.position(if key.touched { STAGED } else { OPEN }).map(|at| (at, &key.buffers[at]))
        });
        let len = base.map(|(_, buffer)| buffer.contents.len);
        if let Err(refusal) = keyed::check_patch(name, len, offset, bytes) {
            self.abort();
            return Err(refusal);
        }
        let (mut position, base) = base.expect("checked above");
        let committed =
            (base.until == OPEN).then(|| base.contents.version(&self.memory, base.from));
        let number = self.touch(name);
        if let Some(committed) = committed {
            position = committed
                .and_then(|value| self.stage_copy(number, &value))
                .inspect_err(|_| self.abort())?;
        }
        let buffers = &mut self.keys.all[number].buffers;
        let others = buffers.iter_mut().filter(|buffer| buffer.until != STAGED);
        for stale in others.filter_map(|buffer| buffer.stale.as_mut()) {
            stale.mark(&(offset..offset + bytes.len() as u64));
        }
        let Contents { at, len, .. } = buffers[position].contents;
        self.fill(at + offset, bytes, len)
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
