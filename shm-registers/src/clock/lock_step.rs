//! Lock-step across processes: the last one to finish a step moves the clock.
//!
//! It moves straight to the earliest step that anyone waits for, and wakes only those who do. A
//! process outside an operation costs the others nothing. One that is stopped inside an operation
//! stalls them all. One that dies there is dropped once the kernel has taken its lease away.

use std::time::Duration;

use super::site::ClockSite;
use super::table::{ClockTable, DueStep};
use crate::fault::Fault;
use crate::memory::Memory;
use crate::os_services::OsServices;
use crate::step_clock::StepClock;

/// How long the clock stands still before a waiter asks who is dead. It doubles each time.
const FIRST_TIMEOUT: Duration = Duration::from_millis(2);

/// One process's handle on a lock-step clock.
pub struct LockStep<M> {
    table: ClockTable<M>,
    process: usize,
    due_step: DueStep,
}

impl<M: Memory + OsServices> LockStep<M> {
    /// Takes the place of any earlier process of this number. The caller must hold the lease of
    /// that number for as long as it uses the clock, or the others take it for dead.
    ///
    /// # Errors
    /// [`Fault::OutOfRange`] if the clock has no such process, or a [`Fault`] of the memory.
    pub fn join(memory: M, site: ClockSite, process: usize) -> Result<Self, Fault> {
        let mut clock =
            Self { table: ClockTable { memory, site }, process, due_step: DueStep::IDLE };
        clock.leave()?;
        Ok(clock)
    }

    /// Moves the clock if everyone has finished the current step. Returns the time.
    fn advance(&self) -> Result<u64, Fault> {
        let table = &self.table;
        loop {
            let now = table.now()?;
            let mut earliest = None;
            for process in 0..table.site.processes {
                match table.due_step(process)?.due() {
                    Some(due) if due <= now => return Ok(now),
                    Some(due) if earliest.is_none_or(|earliest| due < earliest) => {
                        earliest = Some(due);
                    }
                    _ => {}
                }
            }
            let Some(next) = earliest else { return Ok(now) };
            let found = table.memory.compare_and_swap(table.site.at, now, next)?;
            if found == now {
                table.for_each_due(next, |process, _| table.bell(process)?.ring(&table.memory))?;
                return table.now();
            }
        }
    }

    /// Sleeps until the time is at least `step`, and returns it.
    fn reach(&self, step: u64) -> Result<u64, Fault> {
        let table = &self.table;
        let mut now = self.advance()?;
        let mut timeout = FIRST_TIMEOUT;
        while now < step {
            let bell = table.bell(self.process)?;
            bell.wait(&table.memory, timeout, || Ok::<_, Fault>(table.now()? >= step))?;
            if table.now()? == now {
                self.drop_the_dead(now)?;
                timeout = timeout.saturating_mul(2);
            }
            now = self.advance()?;
        }
        Ok(now)
    }

    /// A successor may have joined by the time of the swap. It waits for a later step than `now`,
    /// so the swap fails, or it is still signing up, and then it signs up again.
    fn drop_the_dead(&self, now: u64) -> Result<(), Fault> {
        self.table.for_each_due(now, |process, due_step| {
            if !self.table.memory.is_leased(process as u64)? {
                self.table.replace(process, due_step, DueStep::IDLE)?;
            }
            Ok(())
        })
    }
}

impl<M: Memory + OsServices> StepClock for LockStep<M> {
    fn enter(&mut self) -> Result<u64, Fault> {
        loop {
            if let Some(next) = self.table.sign_up(self.process)? {
                self.due_step = DueStep::step(next);
                return self.reach(next);
            }
        }
    }

    fn wait_for(&mut self, step: u64) -> Result<(), Fault> {
        let finished = std::mem::replace(&mut self.due_step, DueStep::step(step));
        // Either check fails only if the others went on without us, because our lease is gone.
        let replaced = self.table.replace(self.process, finished, self.due_step)?;
        if !replaced {
            return Err(Fault::CutOff);
        }
        let now = self.reach(step)?;
        if now == step { Ok(()) } else { Err(Fault::CutOff) }
    }

    fn leave(&mut self) -> Result<(), Fault> {
        self.table.clear(self.process)?;
        self.advance().map(drop)
    }
}
