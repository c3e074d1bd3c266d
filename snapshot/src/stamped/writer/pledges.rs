//! Deciding which steps to keep.
//!
//! **The rule.** Every step is pledged with its commit. Before it stages anything more, a worker
//! *reviews* its pledges: it helps the line along, and then withdraws all but the line, the first
//! from the goal on, the wanted step, and its newest. See `steps/line.rs` for why that is enough.
//!
//! A pledge below the line goes at once, after readers that hold it have been served. One above the
//! line is first marked as leaving, and goes only if a second look agrees with the first.
//!
//! **Memory.** If workers meet between commits, the line is the newest step by then, so a key needs
//! that version and the staged one. If they drift, it needs the line and the goal as well. A reader
//! adds one version, as does a step that is wanted, or a commit without a step after the newest.
//!
//! **Accesses.** A review starts again only if the line, the goal or the wanted step has moved to
//! another of this worker's few pledges, and none of them goes back to one that it has left. Most
//! reviews take 6 accesses. The one that moves the line also takes 15 for each worker.
//!
//! **A kill** leaves a pledge without its commit, which the successor withdraws, or one that is
//! marked as leaving, which it renews. Values are reused only after their pledge has gone.

use std::sync::atomic::Ordering::SeqCst;

use shm_registers::{Host, Memory};

use super::state::Writer;
use crate::stamped::layout::Layout;
use crate::stamped::steps::hold::Holds;
use crate::stamped::steps::line::{Poll, Steps};
use crate::stamped::steps::words::{Agreed, ORIGIN, PLEDGES, Pledge};
use crate::{Error, Result};

/// Spare versions go after this many steps in which none was needed. Any sooner, and workers that
/// drift now and then would keep asking for fresh pages.
const CALM_STEPS: u32 = 16;

/// A writer's own record of its steps.
#[derive(Default)]
pub(super) struct Pledges {
    /// Oldest first. Empty until the first step.
    pub(super) kept: Vec<Pledge>,
    holds: Holds,
    /// The head at the last review.
    pub(super) reviewed_at: Option<u64>,
    /// While `agreed` stands, a step below this mark needs no review, and replaces the one before.
    pub(super) quick_below: u64,
    pub(super) agreed: Agreed,
    /// The number of the reserved key.
    pub(super) step_key: Option<usize>,
    /// The goal that we have reached and found others short of, and the worker that was.
    polled_goal: u64,
    straggler: usize,
    /// Reviews to go, with only the newest step kept, until spare versions are given back.
    calm_steps_left: u32,
}

impl Pledges {
    /// Reads a predecessor's, given its last commit.
    pub(super) fn recover(
        memory: &impl Memory,
        layout: &Layout,
        worker: usize,
        head: u64,
    ) -> Result<Self> {
        let words = layout.head(worker);
        let mut pledges = Self { calm_steps_left: CALM_STEPS, ..Self::default() };
        for pledge in words.all_pledges(memory)? {
            if pledge.commit > head {
                words.withdraw(memory, &pledge)?;
                continue;
            }
            if pledge.leaving {
                words.renew(memory, &pledge)?;
            }
            pledges.kept.push(pledge);
        }
        if !pledges.kept.is_empty() {
            pledges.holds.refresh(memory, layout, worker)?;
        }
        Ok(pledges)
    }

    /// The commits whose values must stay.
    #[inline(always)]
    pub(super) fn commits(&self) -> impl Iterator<Item = u64> {
        self.kept.iter().map(|pledge| pledge.commit).chain(self.holds.commits())
    }

    #[inline(always)]
    pub(super) fn newest_mark(&self) -> u64 {
        self.kept.last().map_or(ORIGIN, |pledge| pledge.mark)
    }

    #[inline(always)]
    fn first_from(&self, least: u64) -> Option<u64> {
        self.kept.iter().map(|pledge| pledge.mark).find(|&mark| mark >= least)
    }

    /// For a step above the line, other than the newest.
    #[inline(always)]
    fn is_needed(&self, mark: u64, agreed: &Agreed) -> bool {
        mark == agreed.wanted || self.first_from(agreed.goal) == Some(mark)
    }

    #[inline(always)]
    pub(super) fn free_place(&self) -> Result<usize> {
        let taken = self.kept.iter().fold(0u32, |taken, pledge| taken | 1 << pledge.place);
        let place = taken.trailing_ones() as usize;
        if place >= PLEDGES {
            return Err(Error::Damaged("a worker has more pledges than it needs"));
        }
        Ok(place)
    }

    /// The lowest mark to come that has a part to play in `agreed`. 0 if the newest has one, or if
    /// commits without a step or readers call for reviews.
    fn first_mark_of_note(&self, agreed: &Agreed, head: u64) -> u64 {
        let Some(newest) = self.kept.last() else { return 0 };
        if newest.mark == agreed.line || newest.commit != head || !self.holds.is_empty() {
            return 0;
        }
        let goal = match self.first_from(agreed.goal) {
            None => agreed.goal,
            Some(mark) if mark < newest.mark && self.polled_goal == agreed.goal => u64::MAX,
            Some(_) => return 0,
        };
        if agreed.wanted >= newest.mark { goal.min(agreed.wanted) } else { goal }
    }
}

impl<M: Memory + Host> Writer<M> {
    /// Lets go of the steps that are no longer needed, once in each commit.
    #[inline(always)]
    pub(super) fn review_pledges(&mut self) -> Result<()> {
        if self.pledges.kept.is_empty() || self.pledges.reviewed_at == Some(self.head) {
            return Ok(());
        }
        self.review()
    }

    #[inline(never)]
    fn review(&mut self) -> Result<()> {
        self.pledges.reviewed_at = Some(self.head);
        let agreed = loop {
            let agreed = self.help_line()?;
            self.withdraw_below(agreed.line)?;
            if self.withdraw_above(&agreed)? {
                break agreed;
            }
        };
        if self.cut_pins > 0 {
            self.forward()?;
        } else {
            self.repin();
            self.pledges.quick_below = self.pledges.first_mark_of_note(&agreed, self.head);
            self.pledges.agreed = agreed;
        }
        self.shrink_if_calm()
    }

    /// Moves the line and the goal as far as is ours to do. The goal is then above the line.
    #[inline(always)]
    fn help_line(&mut self) -> Result<Agreed> {
        let steps = Steps::new(&self.memory, &self.layout);
        let pledges = &mut self.pledges;
        loop {
            let agreed = steps.agreed()?;
            if agreed.line > pledges.newest_mark() {
                return Err(Error::Damaged("the line is overwritten"));
            }
            if agreed.needs_goal() {
                steps.move_goal(&agreed)?;
                continue;
            }
            let Some(at_goal) = pledges.first_from(agreed.goal) else { return Ok(agreed) };
            if at_goal != pledges.newest_mark() && pledges.polled_goal == agreed.goal {
                return Ok(agreed);
            }
            match steps.poll(&agreed, agreed.goal, pledges.straggler)? {
                Poll::Same(mark) => steps.move_line(&agreed, mark)?,
                Poll::Different => steps.move_goal(&agreed)?,
                Poll::Behind(straggler) => {
                    pledges.polled_goal = agreed.goal;
                    pledges.straggler = straggler;
                    return Ok(agreed);
                }
                Poll::Undecided if steps.stands(&agreed)? => return Ok(agreed),
                Poll::Undecided => {}
            }
        }
    }

    #[inline(always)]
    pub(super) fn withdraw_below(&mut self, line: u64) -> Result<()> {
        let Pledges { kept, holds, .. } = &mut self.pledges;
        holds.refresh(&self.memory, &self.layout, self.worker)?;
        let mut index = 0;
        while let Some(pledge) = kept.get(index).filter(|pledge| pledge.mark < line) {
            if holds.take_over(&self.memory, &self.layout, self.worker, pledge)? {
                self.head_words.withdraw(&self.memory, pledge)?;
                remove(kept, index);
            } else {
                index += 1;
            }
        }
        Ok(())
    }

    /// Returns false if a second look has shown that `agreed` is out of date.
    #[inline(always)]
    fn withdraw_above(&mut self, agreed: &Agreed) -> Result<bool> {
        for index in (0..self.pledges.kept.len() - 1).rev() {
            let pledge = self.pledges.kept[index];
            if pledge.mark <= agreed.line || self.pledges.is_needed(pledge.mark, agreed) {
                continue;
            }
            self.head_words.announce_leaving(&self.memory, &pledge, SeqCst)?;
            let now = Agreed::load(&self.memory, &self.layout)?;
            if now.line != agreed.line || self.pledges.is_needed(pledge.mark, &now) {
                self.head_words.renew(&self.memory, &pledge)?;
                return Ok(false);
            }
            self.head_words.withdraw(&self.memory, &pledge)?;
            remove(&mut self.pledges.kept, index);
        }
        Ok(true)
    }

    /// Withdraws the pledges of steps that a rollback has undone.
    pub(super) fn withdraw_undone(&mut self, newest_mark: u64) -> Result<()> {
        while let Some(undone) = self.pledges.kept.pop_if(|pledge| pledge.mark > newest_mark) {
            self.head_words.withdraw(&self.memory, &undone)?;
        }
        Ok(())
    }

    /// Goes back to two versions of each key: straight after a checkpoint, otherwise after a while.
    #[inline(always)]
    fn shrink_if_calm(&mut self) -> Result<()> {
        let calm_steps_left = &mut self.pledges.calm_steps_left;
        if !self.pledges.holds.is_empty() {
            *calm_steps_left = 0;
        } else if self.pledges.kept.len() > 1 || self.cut_pins > 0 {
            *calm_steps_left = CALM_STEPS;
        } else if *calm_steps_left > 0 {
            *calm_steps_left -= 1;
        } else if self.has_grown {
            *calm_steps_left = CALM_STEPS;
            return self.shrink();
        }
        Ok(())
    }
}

/// For so few, `Vec::remove` would spend its time on calling `memmove`.
#[inline(always)]
fn remove(kept: &mut Vec<Pledge>, index: usize) {
    for next in index + 1..kept.len() {
        kept[next - 1] = kept[next];
    }
    kept.pop();
}
