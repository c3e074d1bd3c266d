//! Going back to the line, while no worker runs.
//!
//! **It is a commit forward.** For each value of the line that has since been replaced or deleted,
//! it opens a new slot that points at the old block. It closes the values that came later. No bytes
//! are copied, `head` rises as ever, and cuts that are held keep what they select. A value that
//! comes back has the new commit as its `from`, so nobody takes it for the one that it replaces.
//!
//! **A kill** before `head` moves is undone like that of any commit. The step is one of the values,
//! so after it a successor can tell which pledges are undone. The line is fixed before any worker is
//! touched, and pledges only go from then on. So a second attempt finds the same line, and nothing
//! to do for the workers that are there. No worker may start until an attempt has finished.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::{Relaxed, Release};

use shm_registers::{Memory, OsServices};

use super::state::Writer;
use crate::stamped::steps::line::Steps;
use crate::stamped::steps::words::{JobWord, ORIGIN, RollbackWord, mark_of, step_of};
use crate::stamped::table::{Contents, OPEN, Slot};
use crate::{Error, Result};

impl<M: Memory + OsServices + Clone> Steps<'_, M> {
    /// Moves the line to the newest step that all workers have, and returns it. The caller has the
    /// right to write as every worker.
    pub fn fix_line(&self) -> Result<Option<u64>> {
        let marks = |worker| -> Result<BTreeSet<u64>> {
            let pledges = self.layout.head(worker).pledges(self.memory)?;
            Ok(pledges.iter().map(|pledge| pledge.mark).collect())
        };
        let mut common = marks(0)?;
        for worker in 1..self.layout.workers() {
            common = &common & &marks(worker)?;
        }
        let line = common.last().copied().unwrap_or(ORIGIN);
        if line < self.agreed()?.line {
            return Err(Error::Damaged("a worker has lost the line"));
        }
        // A reader can only be moving it to one of the same steps, and will now fail to.
        self.set(JobWord::Line, line)?;
        Ok(step_of(line))
    }

    /// Takes every worker back to the line, and returns that. The caller has the right to write as
    /// every worker, and no [`Writer`] from before is used again.
    pub fn roll_back(&self) -> Result<Option<u64>> {
        if !self.are_used()? {
            return Ok(None);
        }
        let line = mark_of(self.fix_line()?);
        for worker in 0..self.layout.workers() {
            let furthest_at = self.layout.rollback_word(worker, RollbackWord::FurthestMark);
            self.memory.store(furthest_at, mark_of(self.furthest(worker)?), Release)?;
            Writer::join(self.memory.clone(), *self.layout, worker)?.roll_back(line)?;
        }
        self.set(JobWord::Goal, line + 1)?;
        self.set(JobWord::Wanted, ORIGIN)?;
        self.memory.fetch_add(self.layout.job_word(JobWord::Rollbacks), 1)?;
        Ok(step_of(line))
    }
}

impl<M: Memory + OsServices> Writer<M> {
    /// This leaves the private records behind. The next writer rebuilds them.
    fn roll_back(mut self, line: u64) -> Result<()> {
        // A worker without pledges has committed no step, so it is at the origin.
        let Some(&pledge) = self.pledges.kept.iter().find(|pledge| pledge.mark == line) else {
            return Ok(());
        };
        self.withdraw_below(line)?;
        self.commit_state_of(pledge.commit)?;
        self.withdraw_undone(line)?;
        let head_at = self.layout.rollback_word(self.worker, RollbackWord::Head);
        Ok(self.memory.store(head_at, self.head, Relaxed)?)
    }

    /// Commits the values of an earlier commit, unless they are the values already.
    fn commit_state_of(&mut self, earlier: u64) -> Result<()> {
        let mut revived = self.values_at(earlier)?;
        let mut ended = self.values_at(self.head)?;
        ended.retain(|block, _| revived.remove(block).is_none());
        if revived.is_empty() && ended.is_empty() {
            return Ok(());
        }
        let commit = self.head + 1;
        let mut opened = Vec::new();
        for (_, contents) in revived.values() {
            let slot = self.arena.take_slot(&self.memory)?;
            self.arena.table.set_contents(&self.memory, slot, contents)?;
            slot.set_from(&self.memory, commit)?;
            opened.push(slot);
        }
        self.memory.release_fence()?; // [interval] [pin]
        for slot in opened {
            slot.set_until(&self.memory, OPEN)?;
        }
        for (slot, _) in ended.values() {
            slot.set_until(&self.memory, commit)?;
        }
        self.stamp = self.head_words.publish(&self.memory, commit)?;
        self.head = commit;
        self.forward()
    }

    /// The values of a commit that is kept, by where their blocks are.
    fn values_at(&self, commit: u64) -> Result<BTreeMap<u64, (Slot, Contents)>> {
        let table = &self.arena.table;
        let mut values = BTreeMap::new();
        table.rows(
            &self.memory,
            |until, _| commit < until,
            |row| {
                if row.covers(commit) {
                    let contents = table.contents(&row)?;
                    values.insert(contents.at, (row.slot, contents));
                }
                Ok(())
            },
        )?;
        Ok(values)
    }
}
