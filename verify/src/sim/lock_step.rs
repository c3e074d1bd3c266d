//! Exact lock-step, in which the caller orders the accesses inside each step.
//!
//! A step of a protocol is one operation on a wide register, which is many accesses to memory.
//! Those of different processes interleave freely, and a process may be killed between any two.

use std::cell::Cell;
use std::rc::Rc;

use shm_registers::Fault;
use shm_registers::clock::StepClock;

use super::{Pid, Sim, SimMemory};

/// One process's handle on the simulated clock. Only that process may use it or its clones.
#[derive(Clone)]
pub struct SimClock {
    memory: SimMemory,
    now: Rc<Cell<u64>>,
    /// The step that the process waits for, or is in.
    due: Rc<Cell<u64>>,
    entered: Rc<Cell<u64>>,
}

impl SimClock {
    pub fn now(&self) -> u64 {
        self.now.get()
    }

    /// The steps since the last `enter`, both ends and the idle ones included. Right after an
    /// operation, this is its cost as the papers count it.
    pub fn steps_taken(&self) -> u64 {
        self.now() + 1 - self.entered.get()
    }

    /// Lets steps pass between two operations.
    pub fn rest(&mut self, steps: u64) -> Result<(), Fault> {
        if steps == 0 { Ok(()) } else { self.wait_for(self.now() + steps) }
    }
}

impl StepClock for SimClock {
    fn enter(&mut self) -> Result<u64, Fault> {
        self.rest(1)?;
        self.entered.set(self.now());
        Ok(self.now())
    }

    fn wait_for(&mut self, step: u64) -> Result<(), Fault> {
        assert!(step > self.now(), "step {step} has begun already");
        self.due.set(step);
        self.memory.pause()
    }

    fn leave(&mut self) -> Result<(), Fault> {
        Ok(())
    }
}

/// A simulator whose processes share a clock.
pub struct LockStepSim {
    sim: Sim,
    now: Rc<Cell<u64>>,
    running: Vec<(Pid, Rc<Cell<u64>>)>,
}

impl LockStepSim {
    pub fn new(sim: Sim) -> Self {
        Self { sim, now: Rc::default(), running: Vec::new() }
    }

    /// Starts a process in the current step.
    pub fn spawn(&mut self, body: impl FnOnce(SimMemory, SimClock) + 'static) -> Pid {
        let (now, due) = (self.now.clone(), Rc::new(Cell::new(self.now.get())));
        let own_due = due.clone();
        let pid = self.sim.spawn(move |memory| {
            body(memory.clone(), SimClock { memory, now, due: own_due, entered: Rc::default() });
        });
        self.running.push((pid, due));
        pid
    }

    /// Those who have yet to finish the current step. If nobody has, the clock first moves to the
    /// next step that anyone waits for. Empty once every process has ended.
    pub fn due(&mut self) -> Vec<Pid> {
        self.running.retain(|&(pid, _)| self.sim.is_running(pid));
        let earliest = self.running.iter().map(|(_, due)| due.get()).min();
        self.now.set(self.now.get().max(earliest.unwrap_or(0)));
        let due = self.running.iter().filter(|(_, due)| due.get() <= self.now.get());
        due.map(|&(pid, _)| pid).collect()
    }

    /// Lets a process make up to `accesses` accesses, but none beyond the current step.
    pub fn run(&mut self, pid: Pid, accesses: u64) {
        if let Some((_, due)) = self.running.iter().find(|&&(running, _)| running == pid) {
            let _ = (0..accesses).all(|_| due.get() <= self.now.get() && self.sim.step(pid));
        }
    }

    /// Runs every process to its end, in the order of their starts within each step.
    pub fn finish(&mut self) {
        while let Some(&pid) = self.due().first() {
            self.run(pid, u64::MAX);
        }
    }

    /// Kills a process before its next access, or while it waits.
    pub fn kill(&mut self, pid: Pid) {
        self.sim.kill(pid);
    }

    pub fn is_running(&self, pid: Pid) -> bool {
        self.sim.is_running(pid)
    }
}
