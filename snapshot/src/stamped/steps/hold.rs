//! Holding the line for a reader.
//!
//! **The hold.** A reader marks its seat as pending, raises the count of holds, reads the line, and
//! swaps that into the seat. A worker lets go of a step below the line only after it has read the
//! line and then the count. If the count is as it was, any hold that it does not know of reads the
//! line later, and so holds no such step. If not, it looks at the seats, and does the same three
//! accesses for a pending one. So nobody waits or tries again.
//!
//! **Why the reader finds the commit.** It is in the worker's pledge, until the worker copies it to
//! its pin for that seat and withdraws the pledge. The reader looks at the pin last. A step has one
//! commit from when it is the line, even across rollbacks, so an old pin of that step is as good.
//!
//! **The origin** is a cut like any other for workers that have no step yet. So the reader takes
//! one, and then copies its time to a second word of the seat, raises the count, and checks that
//! the line is still the origin. A worker keeps its pledge of the origin while those two words agree.
//!
//! **A kill** leaves an occupied seat, as after any cut.
//!
//! **Orderings.** The seat, the count and the line are `SeqCst`. `[moved]`: a pledge's next words
//! release the pin. `[leave]` is as in `order.rs`.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use shm_registers::{Memory, OsServices, WORD};

use super::line::Steps;
use super::words::{JobWord, ORIGIN, Pledge};
use crate::stamped::layout::Layout;
use crate::stamped::order;
use crate::stamped::table::LIMIT;
use crate::{Error, Result};

/// In a seat, with a mark. It compares above every stamp, so `order::forward` passes it by.
const HOLDS: u64 = 4 * LIMIT;
/// In a seat, with a nonce.
const PENDING: u64 = HOLDS | (2 * LIMIT);

fn origin_time_at(layout: &Layout, seat: usize) -> u64 {
    layout.seat(seat) + 2 * WORD
}

/// Gives a pending seat a line unless it has one. Returns what the seat now holds.
fn fix_line(memory: &impl Memory, layout: &Layout, seat: usize, pending: u64) -> Result<u64> {
    memory.fetch_add(layout.job_word(JobWord::Holds), 1)?;
    let line = memory.load(layout.job_word(JobWord::Line), SeqCst)?;
    order::replace(memory, layout.seat(seat), pending, HOLDS | line)
}

/// Occupies a seat, and returns what it holds and each worker's commit at the line.
pub(crate) fn take(
    memory: &(impl Memory + OsServices),
    layout: &Layout,
    seat: usize,
) -> Result<(u64, Vec<u64>)> {
    if Steps::new(memory, layout).line()?.is_none()
        && let Some(origin) = take_origin(memory, layout, seat)?
    {
        return Ok(origin);
    }
    let pending = PENDING | (order::occupy(memory, layout, seat)? % LIMIT);
    memory.store(layout.seat(seat), pending, SeqCst)?; // [leave]
    let held = fix_line(memory, layout, seat, pending)?;
    let mark = held ^ HOLDS;
    let mut commits = Vec::with_capacity(layout.workers());
    for worker in 0..layout.workers() {
        let pledge = layout.head(worker).first_pledge(memory, mark)?;
        let pledged = pledge.filter(|pledge| pledge.mark == mark).map(|pledge| pledge.commit);
        let commit = pinned(memory, layout.pin(worker, seat), held)?.or(pledged);
        commits.push(commit.ok_or(Error::Damaged("a worker has lost the line"))?);
    }
    Ok((held, commits))
}

/// `None` if the line has moved on meanwhile.
fn take_origin(
    memory: &(impl Memory + OsServices),
    layout: &Layout,
    seat: usize,
) -> Result<Option<(u64, Vec<u64>)>> {
    let steps = Steps::new(memory, layout);
    let (time, mut commits) = order::scan(memory, layout, seat)?;
    if !steps.are_used()? {
        return Ok(Some((time, commits)));
    }
    memory.store(origin_time_at(layout, seat), time, SeqCst)?;
    memory.fetch_add(layout.job_word(JobWord::Holds), 1)?;
    if steps.agreed()?.line != ORIGIN {
        return Ok(None);
    }
    for (worker, commit) in commits.iter_mut().enumerate() {
        let first = layout.head(worker).first_pledge(memory, ORIGIN)?;
        if let Some(origin) = first.filter(|first| first.mark == ORIGIN) {
            *commit = origin.commit.min(*commit);
        }
    }
    Ok(Some((time, commits)))
}

fn pinned(memory: &impl Memory, pin: u64, held: u64) -> Result<Option<u64>> {
    if memory.load(pin, Acquire)? != held {
        return Ok(None);
    }
    Ok(Some(memory.load(pin + WORD, Relaxed)?)) // [pin]
}

struct Hold {
    seat: usize,
    /// What the seat says for as long as the hold lasts.
    word: u64,
    mark: u64,
    /// The worker's commit, once it is in the pin.
    commit: Option<u64>,
}

/// What one worker knows of the readers that hold a line.
#[derive(Default)]
pub(crate) struct Holds {
    count: u64,
    known: Vec<Hold>,
}

impl Holds {
    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    /// Learns of every hold on a step below the line that the caller has read.
    #[inline(always)]
    pub(crate) fn refresh(
        &mut self,
        memory: &impl Memory,
        layout: &Layout,
        worker: usize,
    ) -> Result<()> {
        let count = memory.load(layout.job_word(JobWord::Holds), SeqCst)?;
        if count != self.count {
            self.count = count;
            return self.find_all(memory, layout, worker);
        }
        for index in (0..self.known.len()).rev() {
            let Hold { seat, word, .. } = self.known[index];
            let now = memory.load(layout.seat(seat), SeqCst)?; // [leave]
            if now != word {
                self.known.swap_remove(index);
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn find_all(&mut self, memory: &impl Memory, layout: &Layout, worker: usize) -> Result<()> {
        self.known.clear();
        order::for_occupied_seats(memory, layout, |seat| {
            let mut word = memory.load(layout.seat(seat), SeqCst)?; // [leave]
            if word / LIMIT == PENDING / LIMIT {
                word = fix_line(memory, layout, seat, word)?;
            }
            if word / LIMIT == HOLDS / LIMIT {
                let commit = pinned(memory, layout.pin(worker, seat), word)?;
                self.known.push(Hold { seat, word, mark: word ^ HOLDS, commit });
            } else if word != 0 && memory.load(origin_time_at(layout, seat), SeqCst)? == word {
                self.known.push(Hold { seat, word, mark: ORIGIN, commit: None });
            }
            Ok(())
        })
    }

    /// Pins a pledge's commit for each reader that holds it. Returns whether the pledge may then go.
    /// Only straight after `refresh`: a pin may since have been used for a cut.
    #[inline(always)]
    pub(crate) fn take_over(
        &mut self,
        memory: &impl Memory,
        layout: &Layout,
        worker: usize,
        pledge: &Pledge,
    ) -> Result<bool> {
        for hold in self.known.iter_mut().filter(|hold| hold.mark == pledge.mark) {
            if hold.mark == ORIGIN {
                return Ok(false);
            }
            let pin = layout.pin(worker, hold.seat);
            memory.store(pin + WORD, pledge.commit, Relaxed)?;
            memory.store(pin, hold.word, Release)?; // [pin]
            hold.commit = Some(pledge.commit);
        }
        Ok(true)
    }

    /// The commits that are kept in pins.
    #[inline(always)]
    pub(crate) fn commits(&self) -> impl Iterator<Item = u64> {
        self.known.iter().filter_map(|hold| hold.commit)
    }
}
