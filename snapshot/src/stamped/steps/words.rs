//! The shared words of steps. They are zero in a job without steps, where nobody writes them.
//!
//! ```text
//! the rest of seat 0's line     line, goal, wanted, count of holds, count of rollbacks
//! the rest of a worker's head   six pledges: their marks, then their commits
//! the rest of an arena's start  furthest mark, and head after the last rollback
//! ```
//!
//! A *mark* is a step plus one. Mark 0, the *origin*, is the state before a worker's first step.
//!
//! A pledge is written before its commit is published, and counts once `head` has reached it. If a
//! kill comes between, the successor withdraws it before it commits. So whoever reads `head` first
//! takes no such pledge for a real one, and misses none that is older and still kept.
//!
//! `[pledge]`: a mark releases its commit word. `head` releases the values, as ever.

use std::sync::atomic::Ordering::{self, Acquire, Release, SeqCst};

use shm_registers::{Memory, WORD};

use crate::stamped::layout::{Head, Layout};
use crate::stamped::table::LIMIT;
use crate::{Error, Result};

/// The highest step.
pub(crate) const MAX_STEP: u64 = 1_000_000_000_000_000_000;
pub(crate) const ORIGIN: u64 = 0;
/// The origin while a reader holds it, the line, the goal, the wanted step, the newest, and the next.
pub(crate) const PLEDGES: usize = 6;

const PLEDGED: u64 = 2 * LIMIT;
/// In a pledge: its worker is about to withdraw it, unless a last look shows that it is needed.
const LEAVING: u64 = LIMIT;
/// In the goal: the one before was given up, because workers had different steps there.
pub(super) const AFTER_MISMATCH: u64 = LIMIT;

pub(crate) fn step_of(mark: u64) -> Option<u64> {
    mark.checked_sub(1)
}

pub(crate) fn mark_of(step: Option<u64>) -> u64 {
    step.map_or(ORIGIN, |step| step.saturating_add(1))
}

/// The job's own words, by their place in seat 0's line.
#[derive(Clone, Copy)]
pub(crate) enum JobWord {
    Line = 3,
    Goal,
    Wanted,
    Holds,
    Rollbacks,
}

/// A worker's words that only a rollback writes, by their place in its arena.
#[derive(Clone, Copy)]
pub(crate) enum RollbackWord {
    FurthestMark = 2,
    Head,
}

impl Layout {
    #[inline(always)]
    pub(crate) fn job_word(&self, word: JobWord) -> u64 {
        self.seat(0) + word as u64 * WORD
    }

    pub(crate) fn rollback_word(&self, worker: usize, word: RollbackWord) -> u64 {
        self.arena(worker).start + word as u64 * WORD
    }
}

/// One look at what the job has agreed on.
#[derive(Clone, Copy, Default)]
pub(crate) struct Agreed {
    pub(crate) line: u64,
    /// The next line is each worker's first step from this mark on. 0 before any step.
    pub(crate) goal: u64,
    pub(crate) after_mismatch: bool,
    /// A step that somebody waits for, if it is above the line.
    pub(crate) wanted: u64,
    pub(crate) rollbacks: u64,
}

impl Agreed {
    /// The line is read last, because a step stops being the goal or wanted after it has become that.
    #[inline(always)]
    pub(crate) fn load(memory: &impl Memory, layout: &Layout) -> Result<Self> {
        let rollbacks = memory.load(layout.job_word(JobWord::Rollbacks), SeqCst)?;
        let goal = memory.load(layout.job_word(JobWord::Goal), SeqCst)?;
        let wanted = memory.load(layout.job_word(JobWord::Wanted), SeqCst)?; // [leaving]
        let line = memory.load(layout.job_word(JobWord::Line), SeqCst)?;
        let after_mismatch = goal & AFTER_MISMATCH != 0;
        let goal = goal & !AFTER_MISMATCH;
        if line | goal | wanted >= LIMIT {
            return Err(Error::Damaged("the line is overwritten"));
        }
        Ok(Self { line, goal, after_mismatch, wanted, rollbacks })
    }

    /// Whether another look would show the same line, goal and wanted step.
    #[inline(always)]
    pub(crate) fn stands(&self, memory: &impl Memory, layout: &Layout) -> Result<bool> {
        let goal = memory.load(layout.job_word(JobWord::Goal), SeqCst)?;
        let wanted = memory.load(layout.job_word(JobWord::Wanted), SeqCst)?; // [leaving]
        let line = memory.load(layout.job_word(JobWord::Line), SeqCst)?;
        Ok(goal == self.goal_word() && wanted == self.wanted && line == self.line)
    }

    #[inline(always)]
    pub(super) fn goal_word(&self) -> u64 {
        if self.after_mismatch { self.goal | AFTER_MISMATCH } else { self.goal }
    }

    /// Whether the line has reached the goal, so that a new one must be chosen.
    #[inline(always)]
    pub(crate) fn needs_goal(&self) -> bool {
        self.line >= self.goal
    }
}

/// A step that a worker keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pledge {
    pub(crate) mark: u64,
    pub(crate) commit: u64,
    pub(crate) place: usize,
    pub(crate) leaving: bool,
}

impl Head {
    #[inline(always)]
    fn mark_at(self, place: usize) -> u64 {
        self.guard() + (1 + place as u64) * WORD
    }

    #[inline(always)]
    fn commit_at(self, place: usize) -> u64 {
        self.mark_at(PLEDGES + place)
    }

    #[inline(always)]
    pub(crate) fn pledge(self, memory: &impl Memory, pledge: &Pledge) -> Result<()> {
        memory.store(self.commit_at(pledge.place), pledge.commit, Release)?; // [moved]
        self.renew(memory, pledge)
    }

    /// Publishes a pledge's mark, as not leaving.
    #[inline(always)]
    pub(crate) fn renew(self, memory: &impl Memory, pledge: &Pledge) -> Result<()> {
        Ok(memory.store(self.mark_at(pledge.place), PLEDGED | pledge.mark, Release)?) // [pledge]
    }

    #[inline(always)]
    pub(crate) fn announce_leaving(
        self,
        memory: &impl Memory,
        pledge: &Pledge,
        order: Ordering,
    ) -> Result<()> {
        let word = PLEDGED | LEAVING | pledge.mark;
        Ok(memory.store(self.mark_at(pledge.place), word, order)?) // [leaving]
    }

    #[inline(always)]
    pub(crate) fn withdraw(self, memory: &impl Memory, pledge: &Pledge) -> Result<()> {
        Ok(memory.store(self.mark_at(pledge.place), 0, Release)?) // [moved]
    }

    /// Visits the marks that are pledged, each with its place and whether it is leaving.
    #[inline(always)]
    fn marks(self, memory: &impl Memory, mut visit: impl FnMut(u64, usize, bool)) -> Result<()> {
        for place in 0..PLEDGES {
            let word = memory.load(self.mark_at(place), SeqCst)?; // [pledge] [leaving]
            if word / PLEDGED == 1 {
                visit(word % LIMIT, place, word & LEAVING != 0);
            } else if word != 0 {
                return Err(Error::Damaged("a pledge is overwritten"));
            }
        }
        Ok(())
    }

    /// Every pledge in order, also one whose commit is not published.
    pub(crate) fn all_pledges(self, memory: &impl Memory) -> Result<Vec<Pledge>> {
        let mut pledges = Vec::new();
        self.marks(memory, |mark, place, leaving| {
            pledges.push(Pledge { mark, commit: 0, place, leaving });
        })?;
        for pledge in &mut pledges {
            pledge.commit = memory.load(self.commit_at(pledge.place), Acquire)?; // [moved]
        }
        pledges.sort_unstable_by_key(|pledge| pledge.mark);
        Ok(pledges)
    }

    /// The pledges that count, in order.
    pub(crate) fn pledges(self, memory: &impl Memory) -> Result<Vec<Pledge>> {
        let head = self.load(memory)?;
        let mut pledges = self.all_pledges(memory)?;
        pledges.retain(|pledge| pledge.commit <= head);
        Ok(pledges)
    }

    /// The first pledge from `least` on, if it counts.
    #[inline(always)]
    pub(crate) fn first_pledge(self, memory: &impl Memory, least: u64) -> Result<Option<Pledge>> {
        let head = memory.load(self.commit(), SeqCst)?;
        let mut first = Pledge { mark: LIMIT, commit: 0, place: 0, leaving: false };
        self.marks(memory, |mark, place, leaving| {
            if (least..first.mark).contains(&mark) {
                first = Pledge { mark, commit: 0, place, leaving };
            }
        })?;
        if first.mark == LIMIT {
            return Ok(None);
        }
        first.commit = memory.load(self.commit_at(first.place), Acquire)?; // [moved]
        Ok((first.commit <= head).then_some(first))
    }

    /// The highest mark, of a commit that is published or about to be.
    #[inline(always)]
    pub(super) fn highest_mark(self, memory: &impl Memory) -> Result<u64> {
        memory.load(self.commit(), SeqCst)?; // [goal]
        let mut highest = ORIGIN;
        self.marks(memory, |mark, _, _| highest = highest.max(mark))?;
        Ok(highest)
    }
}
