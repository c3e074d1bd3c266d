//! The reader's side.

use std::sync::atomic::Ordering::SeqCst;

use shm_registers::{Memory, OsServices};

use super::layout::Layout;
use super::order;
use super::steps::hold;
use super::table::{Contents, hash_name};
use crate::keyed::Version;
use crate::{Error, Result};

/// All workers' keys at one instant. Their bytes stay in place, unchanged, until this is dropped.
pub struct Cut<M: Memory> {
    memory: M,
    layout: Layout,
    seat: usize,
    /// What the seat says while this is held.
    time: u64,
    commits: Vec<u64>,
}

impl<M: Memory> Cut<M> {
    /// Takes a cut in a seat that the caller owns, in time that follows the number of workers alone.
    #[inline(always)]
    pub fn take(memory: M, layout: Layout, seat: usize) -> Result<Self>
    where
        M: OsServices,
    {
        layout.check_seat(seat)?;
        let mut cut = Self { memory, layout, seat, time: 0, commits: Vec::new() };
        (cut.time, cut.commits) = order::scan(&cut.memory, &layout, seat)?;
        Ok(cut)
    }

    /// As [`Cut::take`], but of the line: the newest step that all workers hold. Until there is one,
    /// it has each worker as it was before its first step.
    #[doc(hidden)]
    pub fn take_line(memory: M, layout: Layout, seat: usize) -> Result<Self>
    where
        M: OsServices,
    {
        layout.check_seat(seat)?;
        let mut cut = Self { memory, layout, seat, time: 0, commits: Vec::new() };
        (cut.time, cut.commits) = hold::take(&cut.memory, &layout, seat)?;
        Ok(cut)
    }

    /// Whether a reader, dead or alive, is in a seat.
    pub fn is_seated(memory: &M, layout: &Layout, seat: usize) -> Result<bool> {
        layout.check_seat(seat)?;
        order::is_occupied(memory, seat)
    }

    /// Lets go of what a dead reader held. The caller must own the seat.
    pub fn free_seat(memory: &M, layout: &Layout, seat: usize) -> Result<()> {
        layout.check_seat(seat)?;
        order::leave(memory, layout, seat)
    }

    /// Fails if a stray write has cleared the seat, so that writers may have reused what was read.
    pub fn check_seat(&self) -> Result<()> {
        let time = self.memory.load(self.layout.seat(self.seat), SeqCst)?;
        if time != self.time || !order::is_occupied(&self.memory, self.seat)? {
            return Err(Error::Damaged("a reader's seat is overwritten"));
        }
        Ok(())
    }

    /// Each worker's last commit in the cut.
    pub fn commits(&self) -> &[u64] {
        &self.commits
    }

    pub fn memory(&self) -> &M {
        &self.memory
    }

    /// All of a worker's values, in no order.
    pub fn versions(&self, worker: usize) -> Result<Vec<Version>> {
        let mut versions = Vec::new();
        self.select(worker, None, |contents, commit| {
            versions.push(contents.version(&self.memory, commit)?);
            Ok(())
        })?;
        Ok(versions)
    }

    /// One value. This passes over the worker's whole table: for many, use [`Cut::versions`].
    #[inline(always)]
    pub fn locate(&self, worker: usize, name: &[u8]) -> Result<Option<Location>> {
        let mut found = None;
        self.select(
            worker,
            Some(hash_name(name)),
            #[inline(always)]
            |contents, _| {
                if contents.is_named(&self.memory, name)? {
                    let Contents { at, len, kind, .. } = contents;
                    let detail_at = at + len + name.len() as u64;
                    let detail_len = contents.detail_len.into();
                    found = Some(Location { at, len, kind, detail_at, detail_len });
                }
                Ok(())
            },
        )?;
        Ok(found)
    }

    /// Copies the bytes of one of this cut's versions.
    pub fn read(&self, version: &Version) -> Result<Vec<u8>> {
        version.copy_from(&self.memory)
    }

    #[inline(always)]
    fn select(
        &self,
        worker: usize,
        name_hash: Option<u32>,
        mut visit: impl FnMut(Contents, u64) -> Result<()>,
    ) -> Result<()> {
        self.layout.check_worker(worker)?;
        let table = self.layout.table(worker);
        let commit = self.commits[worker];
        let wanted = |until, hash| commit < until && name_hash.is_none_or(|wanted| wanted == hash);
        table.rows(
            &self.memory,
            wanted,
            #[inline(always)]
            |row| {
                if row.covers(commit) { visit(table.contents(&row)?, row.from) } else { Ok(()) }
            },
        )
    }
}

/// Where a value's bytes, and the detail of its type, lie in memory.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Location {
    pub at: u64,
    pub len: u64,
    pub kind: u8,
    pub detail_at: u64,
    pub detail_len: u64,
}

impl<M: Memory> Drop for Cut<M> {
    fn drop(&mut self) {
        // If this fails we are as good as dead, and the seat is freed like any dead reader's.
        let _ = order::leave(&self.memory, &self.layout, self.seat);
    }
}
