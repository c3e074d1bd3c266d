//! A semi-synchronous clock: each step is one round of a [`Barrier`], and lasts at least Δ.
//!
//! The barrier is right only if every process finishes its step within Δ, which Linux does not
//! promise. So whoever is about to open it first marks those who have not. A marked process takes
//! no further step, and the barrier stays shut until a [`Referee`] has killed it and seen it dead.
//! To the protocol it crashed in time. That makes this a clock for tests, not for jobs.

use std::time::Duration;

use super::roster::{Duty, Roster};
use super::{Barrier, ClockSite, StepClock};
use crate::{Fault, Host, Memory};

/// A sleep may end early. Several short ones lose less by that than a single long one.
const READS_IN_A_STEP: u32 = 4;

/// One process's handle on a semi-synchronous clock.
pub struct SemiSync<M> {
    roster: Roster<M>,
    barrier: Barrier,
    process: usize,
    duty: Duty,
}

impl<M: Memory + Host> SemiSync<M> {
    /// `delta` bounds a step. The referee must have dismissed any earlier process of this number.
    pub fn join(memory: M, site: ClockSite, process: usize, delta: Duration) -> Self {
        let (reads, pause) = (READS_IN_A_STEP.into(), delta / READS_IN_A_STEP);
        let barrier = Barrier { at: site.at, reads, pause };
        Self { roster: Roster { memory, site }, barrier, process, duty: Duty::IDLE }
    }

    fn reach(&self, step: u64) -> Result<(), Fault> {
        loop {
            let now = self.roster.now()?;
            if now >= step {
                return Ok(());
            }
            if !self.barrier.watch(&self.roster.memory, now)? && !self.mark_overruns(now)? {
                self.barrier.open(&self.roster.memory, now)?;
            }
        }
    }

    /// Returns whether anyone had yet to finish the step `now`.
    fn mark_overruns(&self, now: u64) -> Result<bool, Fault> {
        let mut any = false;
        self.roster.for_each_due(now, |process, duty| {
            any = true;
            self.roster.replace(process, duty, Duty::OVERRAN).map(drop)
        })?;
        Ok(any)
    }

    fn finish_step(&mut self, next: Duty) -> Result<(), Fault> {
        if !self.roster.replace(self.process, self.duty, next)? {
            return Err(self.await_death());
        }
        self.duty = next;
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
        self.roster.bell(self.process)?.wait(&self.roster.memory, Duration::MAX, || Ok(false))
    }
}

impl<M: Memory + Host> StepClock for SemiSync<M> {
    fn enter(&mut self) -> Result<u64, Fault> {
        let next = self.roster.sign_up(self.process)?.ok_or_else(|| self.await_death())?;
        self.duty = Duty::step(next);
        self.reach(next)?;
        Ok(next)
    }

    fn wait_for(&mut self, step: u64) -> Result<(), Fault> {
        self.finish_step(Duty::step(step))?;
        self.reach(step)
    }

    fn leave(&mut self) -> Result<(), Fault> {
        self.finish_step(Duty::IDLE)
    }
}

/// The view of a [`SemiSync`] clock for the one who starts and kills its processes.
pub struct Referee<M>(Roster<M>);

impl<M: Memory> Referee<M> {
    pub fn new(memory: M, site: ClockSite) -> Self {
        Self(Roster { memory, site })
    }

    /// Whether the clock stands still until this process is killed.
    pub fn has_overrun(&self, process: usize) -> Result<bool, Fault> {
        Ok(self.0.duty(process)? == Duty::OVERRAN)
    }

    /// Lets the clock go on without a process. Call this whenever one has been seen dead, whatever
    /// killed it, and before its successor starts.
    pub fn dismiss(&self, process: usize) -> Result<(), Fault> {
        self.0.clear(process)
    }
}
