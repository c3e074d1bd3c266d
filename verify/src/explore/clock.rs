//! The simulated step clock: exact lock-step. The adversary decides when each operation starts,
//! and orders the accesses inside each step.

use std::cell::Cell;

use crate::sim::SimMemory;

/// The clock of one run. Processes that never enter it are always due.
pub(super) struct Time {
    pub(super) step: Cell<u64>,
    /// When this step began, in the times of the history.
    pub(super) began: Cell<u64>,
    /// The step that each process is in, or waits for.
    pub(super) awaited: Vec<Cell<u64>>,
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
