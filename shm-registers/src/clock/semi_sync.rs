//! A semi-synchronous clock: each step is one round of a [`Barrier`], and lasts at least Δ.
//!
//! The barrier is right only if every process finishes its step within Δ, which Linux does not
//! promise. So whoever is about to open it first marks those who have not. A marked process takes
//! no further step, and the barrier stays shut until a [`Referee`] has killed it and seen it dead.
//! To the protocol it crashed in time. That makes this a clock for tests, not for jobs.

use std::time::Duration;

use super::barrier::Barrier;
use super::site::ClockSite;
use super::table::{ClockTable, DueStep};
use crate::fault::Fault;
use crate::memory::Memory;
use crate::os_services::OsServices;
use crate::step_clock::StepClock;

/// A sleep may end early. Several short ones lose less by that than a single long one.
const READS_IN_A_STEP: u32 = 4;

/// One process's handle on a semi-synchronous clock.
pub struct SemiSync<M> {
    table: ClockTable<M>,
    barrier: Barrier,
    process: usize,
    due_step: DueStep,
}

impl<M: Memory + OsServices> SemiSync<M> {
    /// `delta` bounds a step. The referee must have dismissed any earlier process of this number.
    pub fn join(memory: M, site: ClockSite, process: usize, delta: Duration) -> Self {
        let barrier =
            Barrier { at: site.at, reads: READS_IN_A_STEP.into(), pause: delta / READS_IN_A_STEP };
        Self { table: ClockTable { memory, site }, barrier, process, due_step: DueStep::IDLE }
    }

    fn reach(&self, step: u64) -> Result<(), Fault> {
        loop {
            let now = self.table.now()?;
            if now >= step {
                return Ok(());
            }
            let is_over = self.barrier.watch(&self.table.memory, now)?;
            if is_over {
                continue;
            }
            let someone_overran = self.mark_overruns(now)?;
            if !someone_overran {
                self.barrier.open(&self.table.memory, now)?;
            }
        }
    }

    /// Returns whether anyone had yet to finish the step `now`.
    fn mark_overruns(&self, now: u64) -> Result<bool, Fault> {
        let mut any = false;
        self.table.for_each_due(now, |process, due_step| {
            any = true;
            self.table.replace(process, due_step, DueStep::OVERRAN).map(drop)
        })?;
        Ok(any)
    }

    fn finish_step(&mut self, next: DueStep) -> Result<(), Fault> {
        let replaced = self.table.replace(self.process, self.due_step, next)?;
        if !replaced {
            return Err(self.await_death());
        }
        self.due_step = next;
        Ok(())
    }

    fn await_death(&self) -> Fault {
        loop {
            if let Err(fault) = self.sleep_unwoken() {
                return fault;
            }
        }
    }

    /// Nobody rings a bell under this clock.
    fn sleep_unwoken(&self) -> Result<bool, Fault> {
        self.table.bell(self.process)?.wait(&self.table.memory, Duration::MAX, || Ok(false))
    }
}

impl<M: Memory + OsServices> StepClock for SemiSync<M> {
    fn enter(&mut self) -> Result<u64, Fault> {
        let next = self.table.sign_up(self.process)?.ok_or_else(|| self.await_death())?;
        self.due_step = DueStep::step(next);
        self.reach(next)?;
        Ok(next)
    }

    fn wait_for(&mut self, step: u64) -> Result<(), Fault> {
        self.finish_step(DueStep::step(step))?;
        self.reach(step)
    }

    fn leave(&mut self) -> Result<(), Fault> {
        self.finish_step(DueStep::IDLE)
    }
}

/// The view of a [`SemiSync`] clock for the one who starts and kills its processes.
pub struct Referee<M>(ClockTable<M>);

impl<M: Memory> Referee<M> {
    /// Watches the clock at `site`.
    pub fn new(memory: M, site: ClockSite) -> Self {
        Self(ClockTable { memory, site })
    }

    /// Whether the clock stands still until this process is killed.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the clock has no such process, or a [`Fault`] of the memory.
    pub fn has_overrun(&self, process: usize) -> Result<bool, Fault> {
        Ok(self.0.due_step(process)? == DueStep::OVERRAN)
    }

    /// Lets the clock go on without a process. Call this whenever one has been seen dead, whatever
    /// killed it, and before its successor starts.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the clock has no such process, or a [`Fault`] of the memory.
    pub fn dismiss(&self, process: usize) -> Result<(), Fault> {
        self.0.clear(process)
    }
}
