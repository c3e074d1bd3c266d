//! The simulated step clock: exact lock-step. The adversary decides when each operation starts,
//! and orders the accesses inside each step.

use std::cell::Cell;

use shm_registers::Fault;
use shm_registers::clock::StepClock;

use super::Probe;
use crate::sim::SimMemory;

/// The clock of one run. Processes that never enter it are always due.
pub(super) struct Time {
    step: Cell<u64>,
    /// When this step began, in the times of the history.
    began: Cell<u64>,
    /// The step that each process is in, or waits for.
    awaited: Vec<Cell<u64>>,
}

impl Time {
    pub(super) fn new(processes: usize) -> Self {
        Self { step: Cell::new(0), began: Cell::new(0), awaited: vec![Cell::new(0); processes] }
    }

    /// Lists those of `live` who have yet to finish this step. If all have, the clock first moves
    /// to the next step that any of them waits for.
    pub(super) fn list_due(&self, live: &[usize], memory: &SimMemory, due: &mut Vec<usize>) {
        let awaited = |process: &usize| self.awaited[*process].get();
        if let Some(next) = live.iter().map(awaited).min().filter(|&next| next > self.step.get()) {
            self.step.set(next);
            self.began.set(memory.now());
        }
        due.clear();
        due.extend(live.iter().filter(|process| awaited(process) <= self.step.get()));
    }

    /// A killed process waits for nothing.
    pub(super) fn dismiss(&self, process: usize) {
        self.awaited[process].set(0);
    }
}

impl Probe {
    /// The step that the simulated clock is in.
    pub fn step(&self) -> u64 {
        self.0.watch.time.step.get()
    }

    /// Outside the schedule nobody else runs, so there is nothing to wait for.
    fn await_step(&self, step: u64) -> Result<(), Fault> {
        if self.0.scheduled.borrow().is_none() {
            return Ok(());
        }
        assert!(step > self.step(), "step {step} has begun already");
        self.0.watch.time.awaited[self.0.process].set(step);
        self.take_turn()
    }
}

impl StepClock for Probe {
    /// An operation starts with its first step, so that all in one step overlap.
    fn enter(&mut self) -> Result<u64, Fault> {
        let (life, mut first) = (&self.0, self.step() + 1);
        if life.scheduled.borrow().is_some() {
            first += life.watch.adversary.borrow_mut().delay(life.process, first);
        }
        self.await_step(first)?;
        if life.scheduled.borrow().is_some() {
            life.first_turn.set(Some(life.watch.time.began.get()));
        }
        life.entered.set(Some(first));
        life.steps.set(1);
        Ok(first)
    }

    fn wait_for(&mut self, step: u64) -> Result<(), Fault> {
        self.0.steps.set(step + 1 - self.0.entered.get().expect("an operation has entered"));
        self.await_step(step)
    }

    fn leave(&mut self) -> Result<(), Fault> {
        self.0.entered.set(None);
        Ok(())
    }
}
