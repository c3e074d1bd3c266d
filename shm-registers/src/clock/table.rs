//! The time, and the step that each process must finish next: what both real clocks keep in memory.
//!
//! Whoever moves the clock reads the time, then the table, and then swaps the time. A newcomer
//! writes its entry and then reads the time. A mover who missed the entry read that time or
//! an older one, so at most one move ignores the newcomer, who starts wherever that move ends.

use std::sync::atomic::Ordering::SeqCst;

use super::site::ClockSite;
use crate::bell::Bell;
use crate::fault::Fault;
use crate::memory::{LINE, Memory, WORD};

/// No clock gets this far, so a later time is damage. Protocols may add to a time without checks.
const END_OF_TIME: u64 = 1 << 62;

/// What the table says about one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DueStep(u64);

impl DueStep {
    pub(super) const IDLE: Self = Self(0);
    /// Holds the clock until the process is dead.
    pub(super) const OVERRAN: Self = Self(1);
    /// Holds the clock while the process reads the time.
    const ENTERING: Self = Self(2);

    pub(super) fn step(step: u64) -> Self {
        Self(Self::ENTERING.0.saturating_add(step))
    }

    /// The step that the clock may not pass.
    pub(super) fn due(self) -> Option<u64> {
        (self != Self::IDLE).then(|| self.0.saturating_sub(Self::ENTERING.0))
    }
}

pub(super) struct ClockTable<M> {
    pub(super) memory: M,
    pub(super) site: ClockSite,
}

impl<M: Memory> ClockTable<M> {
    pub(super) fn now(&self) -> Result<u64, Fault> {
        let now = self.memory.load(self.site.at, SeqCst)?;
        if now < END_OF_TIME { Ok(now) } else { Err(Fault::OutOfRange) }
    }

    pub(super) fn due_step(&self, process: usize) -> Result<DueStep, Fault> {
        self.memory.load(self.entry_at(process)?, SeqCst).map(DueStep)
    }

    pub(super) fn bell(&self, process: usize) -> Result<Bell, Fault> {
        Ok(Bell(self.entry_at(process)? + WORD))
    }

    /// Returns whether the entry was still `old`.
    pub(super) fn replace(
        &self,
        process: usize,
        old: DueStep,
        new: DueStep,
    ) -> Result<bool, Fault> {
        Ok(self.memory.compare_and_swap(self.entry_at(process)?, old.0, new.0)? == old.0)
    }

    pub(super) fn clear(&self, process: usize) -> Result<(), Fault> {
        self.memory.store(self.entry_at(process)?, DueStep::IDLE.0, SeqCst)
    }

    /// Signs an idle process up for the next step, and returns that. `None` if someone else changed
    /// its entry meanwhile.
    pub(super) fn sign_up(&self, process: usize) -> Result<Option<u64>, Fault> {
        self.memory.store(self.entry_at(process)?, DueStep::ENTERING.0, SeqCst)?;
        let next = self.now()? + 1;
        Ok(self.replace(process, DueStep::ENTERING, DueStep::step(next))?.then_some(next))
    }

    /// Calls `visit` for each process that has yet to finish the step `now`.
    pub(super) fn for_each_due(
        &self,
        now: u64,
        mut visit: impl FnMut(usize, DueStep) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        (0..self.site.processes).try_for_each(|process| match self.due_step(process)? {
            due_step if due_step.due().is_some_and(|due| due <= now) => visit(process, due_step),
            _ => Ok(()),
        })
    }

    fn entry_at(&self, process: usize) -> Result<u64, Fault> {
        if process >= self.site.processes {
            return Err(Fault::OutOfRange);
        }
        Ok(self.site.at + (process as u64 + 1) * LINE)
    }
}
