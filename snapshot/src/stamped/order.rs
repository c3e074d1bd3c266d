//! The order of commits and cuts.
//!
//! **Sources.** A scanner announces itself and updaters forward what it would miss (Do Ba 2006). A
//! commit takes its time from a clock that only scanners advance, and anyone may finish that step
//! for a slow or dead writer (Wei et al. 2021).
//!
//! **Linearization.** A cut happens at the fetch-and-add that gave its seat the time `t`. A commit
//! happens at the read of the clock that became its stamp `s`. So a cut holds exactly the commits
//! with `s <= t`. Both reads lie inside their operations, whoever makes them, because a helper first
//! sees the pending seat or the new head.
//!
//! **Why a scan finds that commit.** It reads `head = c` after its time is fixed, so later commits
//! have `s > t`. If `c` is too new as well, consider the first commit with `s > t`. Its stamp differs
//! from the one before, so its writer forwards: it sees the seat, and pins the commit before. Either
//! that pin is there, or the writer has not got that far, and the commit is `c` itself.
//!
//! **Steps.** A commit takes 4, and after a cut at most 6 more for each occupied seat and one for
//! every 64 seats. A cut takes at most 8, and 8 for each worker. Nothing here loops on a condition.
//!
//! **A kill** leaves an unset stamp, which the next scanner or successor settles; an unfinished
//! forward, which the successor repeats; or an occupied seat, which pins one version of each key
//! until someone frees or takes it.
//!
//! **Orderings.** Labels in brackets name the accesses that pair up.
//! - `[order]`: the writer stores `head` and reads the clock; a scanner advances the clock and reads
//!   `head`. All four are `SeqCst`, or each could miss the other. The store also releases the
//!   commit's versions, and the pins of earlier commits.
//! - `[seat]`: the clock releases the pending seat and its bit to a writer that reads a later time.
//! - `[leave]`: a reader's last read of a value comes before the writer reuses its space.
//! - `[pin]`: a pin's time releases its commit. The fence in a later commit releases the pin to a
//!   scanner that has read an older `head` but finds that commit's unset stamp.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use shm_registers::{Memory, OsServices, WORD};

use super::layout::{CLOCK, CLOCK_GUARD, GUARD, Head, Layout, OCCUPIED};
use super::table::LIMIT;
use crate::{Error, Result};

/// Marks a stamp that is not yet set, with its commit, and a pending seat, with its nonce. Both then
/// compare above every time.
const WAITING: u64 = 1 << 63;
const FREE: u64 = 0;

impl Layout {
    /// A worker's latest commit number, outside any cut.
    pub fn latest_commit(&self, memory: &impl Memory, worker: usize) -> Result<u64> {
        self.check_worker(worker)?;
        self.head(worker).load(memory)
    }
}

impl Head {
    pub(super) fn load(self, memory: &impl Memory) -> Result<u64> {
        let commit = memory.load(self.commit(), SeqCst)?; // [order]
        if commit >= LIMIT || memory.load(self.guard(), Relaxed)? != GUARD {
            return Err(Error::Damaged("a worker's commit number is overwritten"));
        }
        Ok(commit)
    }

    /// Makes `commit` the head, and returns its stamp.
    #[inline(always)]
    pub(super) fn publish(self, memory: &impl Memory, commit: u64) -> Result<u64> {
        memory.store(self.stamp(commit), WAITING | commit, Relaxed)?;
        let now = memory.store_then_load(self.commit(), commit, CLOCK)?; // [order] [seat]
        replace(memory, self.stamp(commit), WAITING | commit, now)
    }

    /// Gives `commit` a stamp unless it has one. Returns what the stamp's word now holds.
    #[inline(always)]
    pub(super) fn settle(self, memory: &impl Memory, commit: u64) -> Result<u64> {
        let now = memory.load(CLOCK, SeqCst)?; // [order] [seat]
        replace(memory, self.stamp(commit), WAITING | commit, now)
    }
}

/// Gives a pending seat a time unless it has one. Returns what the seat now holds.
fn fix_time(memory: &impl Memory, seat_at: u64, pending: u64) -> Result<u64> {
    let now = memory.fetch_add(CLOCK, 1)?; // [order] [seat]
    replace(memory, seat_at, pending, now)
}

#[inline(always)]
pub(super) fn replace(memory: &impl Memory, at: u64, expected: u64, new: u64) -> Result<u64> {
    let held = memory.compare_and_swap(at, expected, new)?;
    Ok(if held == expected { new } else { held })
}

/// Pins `commit - 1` for each cut that is too early for `commit` and has no pin yet, and lists in
/// `pins` the commits that cuts hold. Repeating it changes nothing but that list.
pub(super) fn forward(
    memory: &impl Memory,
    layout: &Layout,
    worker: usize,
    (commit, stamp): (u64, u64),
    pins: &mut Vec<u64>,
) -> Result<()> {
    pins.clear();
    for_occupied_seats(memory, layout, |seat| {
        let mut time = memory.load(layout.seat(seat), Acquire)?; // [leave]
        if time >= WAITING {
            time = fix_time(memory, layout.seat(seat), time)?;
        }
        if time == FREE || time >= stamp {
            return Ok(());
        }
        let pin = layout.pin(worker, seat);
        if memory.load(pin, Relaxed)? == time {
            pins.push(memory.load(pin + WORD, Relaxed)?);
        } else {
            let previous = commit.saturating_sub(1);
            memory.store(pin + WORD, previous, Relaxed)?;
            memory.store(pin, time, Release)?; // [pin]
            pins.push(previous);
        }
        Ok(())
    })
}

#[inline(always)]
pub(super) fn for_occupied_seats(
    memory: &impl Memory,
    layout: &Layout,
    mut visit: impl FnMut(usize) -> Result<()>,
) -> Result<()> {
    for first in (0..layout.seats()).step_by(64) {
        let mut occupied = memory.load(bit_of(first).0, Acquire)?; // [seat] [leave]
        occupied &= u64::MAX >> 64usize.saturating_sub(layout.seats() - first);
        while occupied != 0 {
            visit(first + occupied.trailing_zeros() as usize)?;
            occupied &= occupied - 1;
        }
    }
    Ok(())
}

/// Marks a seat as occupied, and returns a fresh nonce. That keeps a slow helper of an earlier
/// reader from giving this one a stale answer.
#[inline(always)]
pub(super) fn occupy(
    memory: &(impl Memory + OsServices),
    layout: &Layout,
    seat: usize,
) -> Result<u64> {
    let nonce_at = layout.seat(seat) + WORD;
    let nonce = memory.load(nonce_at, Relaxed)?.wrapping_add(1);
    if nonce == 1 {
        layout.back_pins(memory, seat)?;
    }
    set_occupied(memory, seat, true)?;
    memory.store(nonce_at, nonce, Relaxed)?;
    Ok(nonce)
}

/// Occupies a seat, whatever a dead reader left in it, and returns the cut's time and each
/// worker's commit in it.
#[inline(always)]
pub(super) fn scan(
    memory: &(impl Memory + OsServices),
    layout: &Layout,
    seat: usize,
) -> Result<(u64, Vec<u64>)> {
    let seat_at = layout.seat(seat);
    let nonce = occupy(memory, layout, seat)?;
    memory.store(seat_at, WAITING | nonce, Release)?; // [leave]
    let time = fix_time(memory, seat_at, WAITING | nonce)?;
    if !(1..LIMIT).contains(&time) || memory.load(CLOCK_GUARD, Relaxed)? != GUARD {
        return Err(Error::Damaged("the clock is overwritten"));
    }

    let commit_of = |worker| {
        let head = layout.head(worker);
        let commit = head.load(memory)?;
        let mut stamp = memory.load(head.stamp(commit), Acquire)?;
        if stamp == WAITING | commit {
            stamp = head.settle(memory, commit)?;
        }
        let pin = layout.pin(worker, seat);
        if stamp <= time {
            Ok(commit)
        } else if !(commit..LIMIT).contains(&(stamp ^ WAITING))
            && stamp > memory.load(CLOCK, SeqCst)?
        {
            Err(Error::Damaged("a stamp is overwritten"))
        } else if memory.load(pin, Acquire)? == time {
            Ok(memory.load(pin + WORD, Relaxed)?) // [pin]
        } else {
            commit.checked_sub(1).ok_or(Error::Damaged("a stamp is overwritten"))
        }
    };
    let mut commits = Vec::with_capacity(layout.workers());
    for worker in 0..layout.workers() {
        commits.push(commit_of(worker)?);
    }
    Ok((time, commits))
}

pub(super) fn leave(memory: &impl Memory, layout: &Layout, seat: usize) -> Result<()> {
    memory.store(layout.seat(seat), FREE, Release)?; // [leave]
    set_occupied(memory, seat, false)
}

pub(super) fn is_occupied(memory: &impl Memory, seat: usize) -> Result<bool> {
    let (at, bit) = bit_of(seat);
    Ok(memory.load(at, Relaxed)? & bit != 0)
}

/// Only a seat's owner changes its bit, so an addition does it, in one step and without a retry.
fn set_occupied(memory: &impl Memory, seat: usize, occupied: bool) -> Result<()> {
    if is_occupied(memory, seat)? != occupied {
        let (at, bit) = bit_of(seat);
        memory.fetch_add(at, if occupied { bit } else { bit.wrapping_neg() })?; // [seat] [leave]
    }
    Ok(())
}

fn bit_of(seat: usize) -> (u64, u64) {
    (OCCUPIED + (seat / 64) as u64 * WORD, 1 << (seat % 64))
}
