//! Lock-step across processes: the last one to finish a step moves the clock.
//!
//! It moves straight to the earliest step that anyone waits for, and wakes only those who do. A
//! process outside an operation costs the others nothing. One that is stopped inside an operation
//! stalls them all. One that dies there is dropped once the kernel has taken its lease away.

use std::time::Duration;

use super::roster::{Duty, Roster};
use super::{ClockSite, StepClock};
use crate::{Fault, Host, Memory};

/// How long the clock stands still before a waiter asks who is dead. It doubles each time.
const FIRST_PATIENCE: Duration = Duration::from_millis(2);

/// One process's handle on a lock-step clock.
pub struct LockStep<M> {
    roster: Roster<M>,
    process: usize,
    duty: Duty,
}

impl<M: Memory + Host> LockStep<M> {
    /// Takes the place of any earlier process of this number. The caller must hold the lease of
    /// that number for as long as it uses the clock, or the others take it for dead.
    pub fn join(memory: M, site: ClockSite, process: usize) -> Result<Self, Fault> {
        let mut clock = Self { roster: Roster { memory, site }, process, duty: Duty::IDLE };
        clock.leave()?;
        Ok(clock)
    }

    /// Moves the clock if everyone has finished the current step. Returns the time.
    fn advance(&self) -> Result<u64, Fault> {
        let roster = &self.roster;
        loop {
            let now = roster.now()?;
            let mut earliest = None;
            for process in 0..roster.site.processes {
                match roster.duty(process)?.due() {
                    Some(due) if due <= now => return Ok(now),
                    Some(due) if earliest.is_none_or(|earliest| due < earliest) => {
                        earliest = Some(due);
                    }
                    _ => {}
                }
            }
            let Some(next) = earliest else { return Ok(now) };
            if roster.memory.compare_and_swap(roster.site.at, now, next)? == now {
                roster
                    .for_each_due(next, |process, _| roster.bell(process)?.ring(&roster.memory))?;
                return roster.now();
            }
        }
    }

    /// Sleeps until the time is at least `step`, and returns it.
    fn reach(&self, step: u64) -> Result<u64, Fault> {
        let roster = &self.roster;
        let (mut now, mut patience) = (self.advance()?, FIRST_PATIENCE);
        while now < step {
            let bell = roster.bell(self.process)?;
            bell.wait(&roster.memory, patience, || Ok::<_, Fault>(roster.now()? >= step))?;
            if roster.now()? == now {
                self.drop_the_dead(now)?;
                patience = patience.saturating_mul(2);
            }
            now = self.advance()?;
        }
        Ok(now)
    }

    /// A successor may have joined by the time of the swap. It waits for a later step than `now`,
    /// so the swap fails, or it is still signing up, and then it signs up again.
    fn drop_the_dead(&self, now: u64) -> Result<(), Fault> {
        self.roster.for_each_due(now, |process, duty| {
            if !self.roster.memory.is_leased(process as u64)? {
                self.roster.replace(process, duty, Duty::IDLE)?;
            }
            Ok(())
        })
    }
}

impl<M: Memory + Host> StepClock for LockStep<M> {
    fn enter(&mut self) -> Result<u64, Fault> {
        loop {
            if let Some(next) = self.roster.sign_up(self.process)? {
                self.duty = Duty::step(next);
                return self.reach(next);
            }
        }
    }

    fn wait_for(&mut self, step: u64) -> Result<(), Fault> {
        let finished = std::mem::replace(&mut self.duty, Duty::step(step));
        // Either fails only if the others went on without us, as they do once our lease is gone.
        let in_step =
            self.roster.replace(self.process, finished, self.duty)? && self.reach(step)? == step;
        if in_step { Ok(()) } else { Err(Fault::CutOff) }
    }

    fn leave(&mut self) -> Result<(), Fault> {
        self.roster.clear(self.process)?;
        self.advance().map(drop)
    }
}
