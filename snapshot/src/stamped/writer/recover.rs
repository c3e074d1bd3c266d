//! Taking over from a predecessor, who may have been killed at any step, also of this.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;

use shm_registers::{Memory, OsServices};

use super::pledges::Pledges;
use super::state::{AT_ONCE, Writer};
use crate::keyed::{Keyed, reserved};
use crate::stamped::arena::{Arena, Buffer};
use crate::stamped::key::Keys;
use crate::stamped::layout::Layout;
use crate::stamped::order;
use crate::stamped::steps::words::mark_of;
use crate::stamped::table::{LIMIT, OPEN};
use crate::{Error, Result};

impl<M: Memory + OsServices> Writer<M> {
    /// Takes over a worker's keys, finishing or undoing what a killed predecessor left. The time
    /// follows the number of keys, not the size of their values.
    pub fn join(memory: M, layout: Layout, worker: usize) -> Result<Self> {
        layout.check_worker(worker)?;
        let head_words = layout.head(worker);
        let table = layout.table(worker);
        let head = head_words.load(&memory)?;
        let stamp = head_words.settle(&memory, head)?;
        let mut pins = Vec::with_capacity(layout.seats());
        order::forward(&memory, &layout, worker, (head, stamp), &mut pins)?;
        let cut_pins = pins.len();
        let pledges = Pledges::recover(&memory, &layout, worker, head)?;
        pins.extend(pledges.commits());

        let mut needed = Vec::new();
        let mut free_slots = Vec::new();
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

        share_blocks(&mut needed);
        let blocks = needed.iter().map(Buffer::block).filter(|block| !block.is_empty()).collect();
        let mut arena = Arena::new(&memory, table, blocks, free_slots)?;
        let mut keys = Keys::default();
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
        let mut writer = Self {
            memory,
            layout,
            worker,
            head_words,
            head,
            stamp,
            quiet_stamp: stamp,
            newest_pin: pins.iter().copied().max().unwrap_or(0),
            pins,
            cut_pins,
            keys,
            touched: Vec::new(),
            crowded: VecDeque::new(),
            next_cleanup: AT_ONCE,
            arena,
            has_grown: true,
            pledges,
        };
        if !writer.pledges.kept.is_empty() {
            writer.withdraw_undone(mark_of(writer.committed_step()?))?;
        }
        Ok(writer)
    }

    fn committed_step(&self) -> Result<Option<u64>> {
        let Some(version) = self.find(reserved::STEP)? else { return Ok(None) };
        reserved::decode_step(&self.read(&version)?).map(Some)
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
}

/// Gives each block that a rollback has put into several versions to the last of them, which then
/// counts as the value since the first. So it is kept for as long as any of them is.
fn share_blocks(buffers: &mut [Buffer]) {
    let mut order: Vec<_> = (0..buffers.len()).collect();
    order.sort_unstable_by_key(|&index| (buffers[index].contents.at, buffers[index].from));
    for pair in order.windows(2) {
        let [earlier, later] = buffers.get_disjoint_mut([pair[0], pair[1]]).expect("two indices");
        if earlier.contents == later.contents && earlier.until <= later.from {
            later.from = earlier.from;
            earlier.capacity = 0;
        }
    }
}
