//! Moving the line and the goal.
//!
//! **Every worker keeps the line.** A worker keeps its first pledge from the goal on, and its pledge
//! of the wanted step (see `writer/review.rs`). Whoever finds that all have the same one makes it the
//! line, by a compare-and-swap from the line that it read before. Until the line moves, which makes
//! that swap fail, the goal and the wanted step are replaced only if two workers differ there, and
//! then they were not found the same. The line never falls.
//!
//! **No goal is missed.** Once the line has reached the goal, the next is the highest step that a scan
//! of all workers finds. A worker lets go of a step above the line only after it has published a
//! later one and then seen the line short of the goal. So the scan comes later, finds the later
//! step, and chooses no goal that the worker has passed. A worker that sees the goal reached scans
//! too, instead of waiting. So whatever the schedule, the line catches up with where the fastest
//! worker was as soon as the slowest gets there. If they meet between commits, that is every step.
//!
//! **Who looks.** A worker polls the others once it has itself reached the goal. The last to arrive
//! finds all the rest. Otherwise it reads one shared cache line, and nothing of theirs.
//!
//! **Readers** may move the line too, but not the goal, which a rollback lowers. One that stalls
//! across a rollback is harmless. If it had finished its poll, the rollback has moved the line at
//! least as far. If not, it sees that the count of rollbacks has changed.
//!
//! **A kill** leaves a line or a goal that could move, and the next to look moves it.
//!
//! **Orderings.** All are `SeqCst`.
//! - `[goal]`: a worker stores `head` and reads the line; a scan follows the line's swap and reads `head`.
//! - `[leaving]`: a worker marks a pledge as leaving and reads the wanted step and the goal; a poll
//!   follows the swap of those and reads the pledge. So a pledge that it finds unmarked is kept. A
//!   store of `head` in between serves as well as a `SeqCst` mark, since a poll reads `head` first.

use std::sync::atomic::Ordering::{Acquire, SeqCst};

use shm_registers::Memory;

use super::words::{AFTER_MISMATCH, Agreed, JobWord, ORIGIN, RollbackWord, mark_of, step_of};
use crate::Result;
use crate::stamped::layout::Layout;

/// Workers that leave a barrier together all scan. After this many, each asks whether another is done.
const WORKERS_BETWEEN_LOOKS: usize = 32;
const LOOKS_FOR_NEWEST: usize = 16;

/// What all workers' first pledges from some mark on have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Poll {
    Same(u64),
    /// This worker has not got there.
    Behind(usize),
    Different,
    /// Something was changing.
    Undecided,
}

/// How far a step is from being the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Approach {
    /// The line is that step or a later one.
    Reached,
    /// It still can be. Ask again.
    Waiting,
    /// This worker is past the step, and does not keep it.
    LetGo(usize),
}

/// A job's steps, as anyone may see them. A step of `None` is the state before the first.
pub struct Steps<'a, M> {
    pub(crate) memory: &'a M,
    pub(crate) layout: &'a Layout,
}

impl<'a, M: Memory> Steps<'a, M> {
    #[inline(always)]
    pub fn new(memory: &'a M, layout: &'a Layout) -> Self {
        Self { memory, layout }
    }

    /// Whether any worker has ever begun to publish a step.
    pub fn are_used(&self) -> Result<bool> {
        Ok(self.agreed()?.goal != 0)
    }

    /// The newest step that all workers hold.
    pub fn line(&self) -> Result<Option<u64>> {
        let agreed = self.agreed()?;
        if !agreed.needs_goal()
            && let Poll::Same(mark) = self.poll(&agreed, agreed.goal, 0)?
        {
            self.move_line(&agreed, mark)?;
        }
        let agreed = self.agreed()?;
        if agreed.wanted > agreed.line
            && self.poll(&agreed, agreed.wanted, 0)? == Poll::Same(agreed.wanted)
        {
            self.move_line(&agreed, agreed.wanted)?;
        }
        Ok(step_of(self.agreed()?.line))
    }

    /// Asks all workers to keep `step`, so that it becomes the line. It then stays that for as long as
    /// any worker stays on it. One step is asked for at a time, and later ones wait their turn.
    /// Only for a worker, or someone else who knows that no rollback runs meanwhile.
    pub fn approach(&self, step: u64) -> Result<Approach> {
        if self.line()? >= Some(step) {
            return Ok(Approach::Reached);
        }
        let mark = mark_of(Some(step));
        let lacking = self.passed_without(mark)?;
        let agreed = self.agreed()?;
        if agreed.line >= mark {
            return Ok(Approach::Reached);
        }
        if let Some(worker) = lacking {
            return Ok(Approach::LetGo(worker));
        }
        if agreed.wanted <= agreed.line || self.passed_without(agreed.wanted)?.is_some() {
            self.swap(JobWord::Wanted, agreed.wanted, mark)?;
        } else if agreed.wanted > mark && (agreed.goal > mark || agreed.needs_goal()) {
            // Its turn would never come, for whoever waits for the later step waits for us.
            for worker in 0..self.layout.workers() {
                if self.newest(worker)? > Some(step) {
                    return Ok(Approach::LetGo(worker));
                }
            }
        }
        Ok(if self.line()? >= Some(step) { Approach::Reached } else { Approach::Waiting })
    }

    /// A worker that is past a step and has no pledge of it.
    fn passed_without(&self, mark: u64) -> Result<Option<usize>> {
        for worker in 0..self.layout.workers() {
            let first = self.layout.head(worker).first_pledge(self.memory, mark)?;
            if first.is_some_and(|first| first.mark != mark) {
                return Ok(Some(worker));
            }
        }
        Ok(None)
    }

    /// Whether workers are known to have committed different steps since the line.
    pub fn differ(&self) -> Result<bool> {
        let agreed = self.agreed()?;
        if agreed.needs_goal() {
            return Ok(false);
        }
        Ok(match self.poll(&agreed, agreed.goal, 0)? {
            Poll::Different => true,
            Poll::Same(_) => false,
            Poll::Behind(_) | Poll::Undecided => agreed.after_mismatch,
        })
    }

    /// A worker's newest step, outside any cut. While it commits, this may be an earlier one.
    pub fn newest(&self, worker: usize) -> Result<Option<u64>> {
        self.layout.check_worker(worker)?;
        let head = self.layout.head(worker);
        // The newest pledge changes places, so one look that overlaps a commit may miss it.
        let mut newest = self.agreed()?.line;
        for _ in 0..LOOKS_FOR_NEWEST {
            let before = head.load(self.memory)?;
            let pledges = head.pledges(self.memory)?;
            newest = newest.max(pledges.last().map_or(ORIGIN, |pledge| pledge.mark));
            if head.load(self.memory)? == before {
                break;
            }
        }
        Ok(step_of(newest))
    }

    /// The highest step that a worker has committed in this segment, even if that was rolled back.
    pub fn furthest(&self, worker: usize) -> Result<Option<u64>> {
        let newest = self.newest(worker)?;
        let at = self.layout.rollback_word(worker, RollbackWord::FurthestMark);
        Ok(newest.max(step_of(self.memory.load(at, Acquire)?)))
    }

    /// Whether the state of a worker that is not running is that of `step`, with no commit on top.
    pub fn rests_on(&self, worker: usize, step: Option<u64>) -> Result<bool> {
        self.layout.check_worker(worker)?;
        let head = self.layout.latest_commit(self.memory, worker)?;
        let Some(newest) = self.layout.head(worker).pledges(self.memory)?.pop() else {
            return Ok(step.is_none());
        };
        let rolled_back_at = self.layout.rollback_word(worker, RollbackWord::Head);
        let is_bare = newest.commit == head || self.memory.load(rolled_back_at, Acquire)? == head;
        Ok(newest.mark == mark_of(step) && is_bare)
    }

    #[inline(always)]
    pub(crate) fn agreed(&self) -> Result<Agreed> {
        Agreed::load(self.memory, self.layout)
    }

    /// Sets the first goal: whichever step comes first.
    pub(crate) fn begin(&self) -> Result<()> {
        self.swap(JobWord::Goal, 0, ORIGIN + 1)
    }

    /// Compares all workers' first pledges from `least` on, beginning with worker `start`.
    pub(crate) fn poll(&self, agreed: &Agreed, least: u64, start: usize) -> Result<Poll> {
        let mut found = Poll::Undecided;
        for (count, worker) in (1..).zip((start..self.layout.workers()).chain(0..start)) {
            let Some(first) = self.layout.head(worker).first_pledge(self.memory, least)? else {
                return Ok(Poll::Behind(worker));
            };
            if first.leaving || (count % WORKERS_BETWEEN_LOOKS == 0 && !self.stands(agreed)?) {
                return Ok(Poll::Undecided);
            }
            let same = Poll::Same(first.mark);
            found = if count == 1 || found == same { same } else { Poll::Different };
        }
        Ok(if self.stands(agreed)? { found } else { Poll::Undecided })
    }

    #[inline(always)]
    pub(crate) fn move_line(&self, agreed: &Agreed, mark: u64) -> Result<()> {
        self.swap(JobWord::Line, agreed.line, mark) // [goal]
    }

    /// Replaces a goal that the line has reached, or at which workers differ. Only for a worker.
    pub(crate) fn move_goal(&self, agreed: &Agreed) -> Result<()> {
        let mut goal = agreed.line.max(agreed.goal) + 1;
        for worker in 0..self.layout.workers() {
            goal = goal.max(self.layout.head(worker).highest_mark(self.memory)?);
            if (worker + 1) % WORKERS_BETWEEN_LOOKS == 0 && !self.stands(agreed)? {
                return Ok(());
            }
        }
        if !agreed.needs_goal() {
            goal |= AFTER_MISMATCH;
        }
        self.swap(JobWord::Goal, agreed.goal_word(), goal)
    }

    #[inline(always)]
    pub(crate) fn stands(&self, agreed: &Agreed) -> Result<bool> {
        let now = self.agreed()?;
        Ok(now.line == agreed.line && now.goal == agreed.goal && now.rollbacks == agreed.rollbacks)
    }

    /// If this fails, someone else has changed the word as well.
    #[inline(always)]
    fn swap(&self, word: JobWord, from: u64, to: u64) -> Result<()> {
        self.memory.compare_and_swap(self.layout.job_word(word), from, to)?;
        Ok(())
    }

    pub(crate) fn set(&self, word: JobWord, to: u64) -> Result<()> {
        Ok(self.memory.store(self.layout.job_word(word), to, SeqCst)?)
    }
}
