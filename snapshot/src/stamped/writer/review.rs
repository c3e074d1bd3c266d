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

use shm_registers::{Memory, OsServices};

use super::pledges::{CALM_STEPS, Pledges};
use super::state::Writer;
use crate::stamped::steps::line::{Poll, Steps};
use crate::stamped::steps::words::{Agreed, Pledge};
use crate::{Error, Result};

impl<M: Memory + OsServices> Writer<M> {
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
