//! A writer's own record of the steps that it keeps. `review.rs` decides which those are.

use shm_registers::Memory;

use crate::stamped::layout::Layout;
use crate::stamped::steps::hold::Holds;
use crate::stamped::steps::words::{Agreed, ORIGIN, PLEDGES, Pledge};
use crate::{Error, Result};

/// Spare versions go after this many steps in which none was needed. Any sooner, and workers that
/// drift now and then would keep asking for fresh pages.
pub(super) const CALM_STEPS: u32 = 16;

#[derive(Default)]
pub(super) struct Pledges {
    /// Oldest first. Empty until the first step.
    pub(super) kept: Vec<Pledge>,
    pub(super) holds: Holds,
    /// The head at the last review.
    pub(super) reviewed_at: Option<u64>,
    /// While `agreed` stands, a step below this mark needs no review, and replaces the one before.
    pub(super) quick_below: u64,
    pub(super) agreed: Agreed,
    /// The number of the reserved key.
    pub(super) step_key: Option<usize>,
    /// The goal that we have reached and found others short of, and the worker that was.
    pub(super) polled_goal: u64,
    pub(super) straggler: usize,
    /// Reviews to go, with only the newest step kept, until spare versions are given back.
    pub(super) calm_steps_left: u32,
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
    pub(super) fn first_from(&self, least: u64) -> Option<u64> {
        self.kept.iter().map(|pledge| pledge.mark).find(|&mark| mark >= least)
    }

    /// For a step above the line, other than the newest.
    #[inline(always)]
    pub(super) fn is_needed(&self, mark: u64, agreed: &Agreed) -> bool {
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
    pub(super) fn first_mark_of_note(&self, agreed: &Agreed, head: u64) -> u64 {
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
