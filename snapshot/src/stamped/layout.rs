//! Where everything is.
//!
//! ```text
//! control, which anyone writes    guard, clock, bitmap of occupied seats
//!                                 a cache line for each seat:  state, last nonce
//!                                 two for each worker:         head, stamp[2], guard
//! an arena for each worker,       slot count, heap top
//! which only it writes            a pin for each seat:         time, commit
//!                                 table of versions            up to a quarter of the arena
//!                                 heap                         the rest
//! ```
//!
//! `steps/words.rs` uses what these leave of their cache lines.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use shm_registers::{LINE, Memory, OsServices, WORD};

use super::table::Table;
use crate::{Error, Result};

pub(super) const CLOCK_GUARD: u64 = 0;
pub(super) const CLOCK: u64 = WORD;
pub(super) const OCCUPIED: u64 = 2 * WORD;
/// Sits beside words that may hold any number, so that a scribble over them shows.
pub(super) const GUARD: u64 = u64::from_le_bytes(*b"stamped1");

/// Two cache lines, because processors fetch them in pairs.
const HEAD_BYTES: u64 = 2 * LINE;
const PIN_BYTES: u64 = 2 * WORD;
const MAX_PARTIES: usize = 1 << 16;
const MAX_ARENA: u64 = 1 << 44;

/// The dimensions of a `stamped` segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    workers: usize,
    seats: usize,
    seats_at: u64,
    heads_at: u64,
    arenas_at: u64,
    arena_bytes: u64,
}

impl Layout {
    /// `seats` is how many cuts can be held at once. `arena_bytes` is the address space of one
    /// worker, of which only what it uses takes memory. Arenas start on multiples of `page`.
    pub fn new(workers: usize, seats: usize, arena_bytes: u64, page: u64) -> Result<Self> {
        let counts_fit = [workers, seats].iter().all(|count| (1..=MAX_PARTIES).contains(count));
        let page_fits = page.is_power_of_two() && (LINE..=MAX_ARENA).contains(&page);
        if !counts_fit
            || !page_fits
            || !(Self::least_arena(seats)..=MAX_ARENA).contains(&arena_bytes)
        {
            return Err(Error::Refused(format!(
                "stamped cannot lay out {workers} workers and {seats} seats in arenas of \
                 {arena_bytes} bytes: counts go from 1 to {MAX_PARTIES}, and these arenas from {} \
                 to {MAX_ARENA} bytes",
                Self::least_arena(seats.min(MAX_PARTIES))
            )));
        }
        let seats_at = (OCCUPIED + seats.div_ceil(64) as u64 * WORD).next_multiple_of(HEAD_BYTES);
        let heads_at = (seats_at + seats as u64 * LINE).next_multiple_of(HEAD_BYTES);
        let arenas_at = (heads_at + workers as u64 * HEAD_BYTES).next_multiple_of(page);
        let arena_bytes = arena_bytes.next_multiple_of(page);
        Ok(Self { workers, seats, seats_at, heads_at, arenas_at, arena_bytes })
    }

    /// The smallest arena: its table has room for one key with a version held by every seat.
    pub(super) fn least_arena(seats: usize) -> u64 {
        4 * (Self::preamble(seats) + Table::bytes_for(seats as u64 + 2)).next_multiple_of(LINE)
    }

    fn preamble(seats: usize) -> u64 {
        (LINE + seats as u64 * PIN_BYTES).next_multiple_of(LINE)
    }

    /// Prepares zeroed memory, committing the pages that it needs at first.
    pub fn init(&self, memory: &(impl Memory + OsServices)) -> Result<()> {
        memory.commit_pages(0, self.heads_at + self.workers as u64 * HEAD_BYTES)?;
        memory.store(CLOCK_GUARD, GUARD, Relaxed)?;
        for worker in 0..self.workers {
            // The pages between, which hold only pins, wait for `back_pins`.
            memory.commit_pages(self.arena(worker).start, LINE + PIN_BYTES)?;
            memory.commit_pages(self.table(worker).end(0) - LINE, LINE)?;
            memory.store(self.head(worker).guard(), GUARD, Relaxed)?;
            memory.store(self.head(worker).commit(), 0, SeqCst)?;
            self.table(worker).init(memory)?;
        }
        Ok(memory.store(CLOCK, 1, SeqCst)?)
    }

    /// Commits the pages of a seat's pins, before its first use. All pins together take
    /// workers × seats × 16 bytes, and most seats are never used.
    pub(super) fn back_pins(&self, memory: &impl OsServices, seat: usize) -> Result<()> {
        let page = |at: u64| at / memory.page_size();
        for worker in 0..self.workers {
            let pin = self.pin(worker, seat);
            let backed_by_init = [self.pin(worker, 0), self.table(worker).end(0) - LINE];
            if !backed_by_init.map(page).contains(&page(pin)) {
                memory.commit_pages(pin, PIN_BYTES)?;
            }
        }
        Ok(())
    }

    /// The address space that it all takes.
    pub fn size(&self) -> u64 {
        self.arenas_at + self.workers as u64 * self.arena_bytes
    }

    pub fn workers(&self) -> usize {
        self.workers
    }

    pub fn seats(&self) -> usize {
        self.seats
    }

    /// The bytes that only this worker writes.
    pub fn arena(&self, worker: usize) -> Range<u64> {
        let start = self.arenas_at + worker as u64 * self.arena_bytes;
        start..start + self.arena_bytes
    }

    /// All that a worker's [`Writer`](super::Writer) touches: the clock and the seats, its own
    /// head, and its arena.
    pub fn used_by_writer(&self, worker: usize) -> [Range<u64>; 3] {
        let head = self.head(worker).commit();
        [CLOCK..self.heads_at, head..head + HEAD_BYTES, self.arena(worker)]
    }

    #[inline]
    pub(super) fn check_worker(&self, worker: usize) -> Result<()> {
        check_index("worker", worker, self.workers)
    }

    #[inline]
    pub(super) fn check_seat(&self, seat: usize) -> Result<()> {
        check_index("seat", seat, self.seats)
    }

    pub(super) fn seat(&self, seat: usize) -> u64 {
        self.seats_at + seat as u64 * LINE
    }

    pub(super) fn head(&self, worker: usize) -> Head {
        Head(self.heads_at + worker as u64 * HEAD_BYTES)
    }

    pub(super) fn pin(&self, worker: usize, seat: usize) -> u64 {
        self.arena(worker).start + LINE + seat as u64 * PIN_BYTES
    }

    #[inline]
    pub(super) fn table(&self, worker: usize) -> Table {
        let arena = self.arena(worker);
        let heap = arena.start + self.arena_bytes / 4 / LINE * LINE;
        Table::new(arena.start, arena.start + Self::preamble(self.seats), heap..arena.end)
    }
}

#[inline]
fn check_index(what: &str, index: usize, count: usize) -> Result<()> {
    if index >= count {
        return Err(Error::Refused(format!(
            "there is no {what} {index}: they go from 0 to {}",
            count - 1
        )));
    }
    Ok(())
}

/// The cache line that holds one worker's commit number and stamps.
#[derive(Clone, Copy)]
pub(super) struct Head(u64);

impl Head {
    #[inline(always)]
    pub(super) fn commit(self) -> u64 {
        self.0
    }

    #[inline(always)]
    pub(super) fn stamp(self, commit: u64) -> u64 {
        self.0 + WORD + commit % 2 * WORD
    }

    pub(super) fn guard(self) -> u64 {
        self.0 + 3 * WORD
    }
}
