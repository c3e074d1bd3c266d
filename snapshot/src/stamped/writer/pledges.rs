//! Committing a step, and deciding which earlier ones to keep.
//!
//! **The rule.** Every step is pledged with its commit. Before it stages anything more, a worker
//! helps the line along, and then withdraws every pledge but these: the line, the first from the
//! goal on, the wanted step, and its newest. See `steps/line.rs` for why that is enough.
//!
//! A pledge below the line goes at once, after readers that hold it have been served. One above the
//! line is first marked as leaving, and goes only if a second look agrees with the first.
//!
//! **Memory.** If workers meet between commits, the line is the newest step by then, so a key needs
//! that version and the staged one. If they drift, it needs the line and the goal as well. A reader
//! adds one version, as does a step that is wanted, or a commit without a step after the newest.
//!
//! **Accesses.** A review starts again only if the line, the goal or the wanted step has moved
//! to another of this worker's few pledges, and none of them goes back to one that it has left. Usually
//! a step costs 15 accesses more than a commit of its key would. The worker that moves the line also
//! makes 15 for each worker.
//!
//! **A kill** leaves a pledge without its commit, which the successor withdraws, or one that is
//! marked as leaving, which it renews. Values are reused only after their pledge has gone.

use shm_registers::{Host, Memory};

use super::state::Writer;
use crate::keyed::{Keyed, Tag, reserved};
use crate::stamped::layout::{Head, Layout};
use crate::stamped::steps::hold::Holds;
use crate::stamped::steps::line::{Poll, Steps};
use crate::stamped::steps::words::{Agreed, MAX_STEP, ORIGIN, PLEDGES, Pledge, mark_of, step_of};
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
    fn newest_mark(&self) -> u64 {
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
    fn add(&mut self, memory: &impl Memory, words: Head, mark: u64, commit: u64) -> Result<()> {
        let taken = self.kept.iter().fold(0u32, |taken, pledge| taken | 1 << pledge.place);
        let place = taken.trailing_ones() as usize;
        if place >= PLEDGES {
            return Err(Error::Damaged("a worker has more pledges than it needs"));
        }
        let pledge = Pledge { mark, commit, place, leaving: false };
        words.pledge(memory, &pledge)?;
        self.kept.push(pledge);
        Ok(())
    }
}

impl<M: Memory + Host> Writer<M> {
    /// As [`Keyed::commit`], as the step `step`. It must be above this worker's last.
    ///
    /// It reads other workers' heads, and so needs more than [`Layout::used_by_writer`].
    #[doc(hidden)]
    #[inline]
    pub fn commit_step(&mut self, step: u64) -> Result<u64> {
        self.pledge(step).inspect_err(|_| self.abort())?;
        self.commit()
    }

    #[inline(always)]
    fn pledge(&mut self, step: u64) -> Result<()> {
        if step > MAX_STEP || step < self.pledges.newest_mark() {
            return Err(self.refuse_step(step));
        }
        self.review_pledges()?;
        self.put(reserved::STEP, Tag::default(), &step.to_le_bytes())?;
        if self.pledges.kept.is_empty() {
            Steps::new(&self.memory, &self.layout).begin()?;
            self.pledges.add(&self.memory, self.head_words, ORIGIN, self.head)?;
            self.pins.push(self.head);
        }
        let commit = self.head + 1;
        self.pledges.add(&self.memory, self.head_words, mark_of(Some(step)), commit)?;
        self.pins.push(commit);
        self.newest_pin = commit;
        Ok(())
    }

    #[cold]
    fn refuse_step(&self, step: u64) -> Error {
        Error::Refused(match step_of(self.pledges.newest_mark()) {
            Some(newest) if step <= newest => format!(
                "step {step} does not rise: this worker is at step {newest}, so go on from there. \
                 Nothing was committed"
            ),
            _ => format!("step {step} is over the limit of {MAX_STEP}. Nothing was committed"),
        })
    }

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
        loop {
            let agreed = self.help_line()?;
            self.withdraw_below(agreed.line)?;
            if self.withdraw_above(&agreed)? {
                break;
            }
        }
        if self.cut_pins > 0 {
            self.forward()?;
        } else {
            self.repin();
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
            self.head_words.announce_leaving(&self.memory, &pledge)?;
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
        } else if self.pins.len() > 1 {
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
        kept.swap(next - 1, next);
    }
    kept.pop();
}
