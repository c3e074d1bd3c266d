//! The memory that explored protocols run on: simulated, and watched.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use shm_registers::clock::StepClock;
use shm_registers::registers::Access;
use shm_registers::{Fault, Memory, OsServices};

use super::adversary::Adversary;
use super::clock::Time;
use super::omission::{Omission, undoing};
use crate::sim::SimMemory;

/// What the adversary can interleave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grain {
    /// Whole operations on registers, as in the papers.
    Registers,
    /// Every access to a word, and each half of a copy.
    Words,
}

/// One operation on a register, or one access that is part of none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceEntry {
    pub process: usize,
    pub access: Access,
    pub at: u64,
}

/// What all the probes of a run share.
pub(super) struct SharedByProbes {
    /// Its accesses happen at once.
    pub(super) memory: SimMemory,
    pub(super) grain: Grain,
    pub(super) omission: Option<Omission>,
    pub(super) adversary: Rc<RefCell<dyn Adversary>>,
    pub(super) trace: RefCell<Vec<TraceEntry>>,
    pub(super) time: Time,
}

/// One life of one process.
#[derive(Clone)]
pub struct Probe(pub(super) Rc<ProbeState>);

pub(super) struct ProbeState {
    pub(super) shared: Rc<SharedByProbes>,
    pub(super) process: usize,
    /// The handle to take turns with. Until there is one, nothing is scheduled or traced.
    pub(super) scheduled: RefCell<Option<SimMemory>>,
    inside_step: Cell<bool>,
    pub(super) steps: Cell<u64>,
    pub(super) first_turn: Cell<Option<u64>>,
    /// The first step of an operation on the clock, whose steps count in place of the accesses.
    pub(super) entered: Cell<Option<u64>>,
    /// By offset, for [`Omission::SharedCounters`].
    own_counters: RefCell<HashMap<u64, u64>>,
}

impl Probe {
    pub(super) fn new(shared: Rc<SharedByProbes>, process: usize) -> Self {
        Self(Rc::new(ProbeState {
            shared,
            process,
            scheduled: RefCell::default(),
            inside_step: Cell::default(),
            steps: Cell::default(),
            first_turn: Cell::default(),
            entered: Cell::default(),
            own_counters: RefCell::default(),
        }))
    }

    pub(super) fn schedule(&self, turns: SimMemory) {
        self.0.scheduled.replace(Some(turns));
    }

    /// The time of the first turn, and the number of steps, since the last call.
    pub(super) fn lap(&self) -> (Option<u64>, u64) {
        (self.0.first_turn.take(), self.0.steps.take())
    }

    pub(super) fn now(&self) -> u64 {
        self.0.shared.memory.now()
    }

    pub(super) fn take_turn(&self) -> Result<(), Fault> {
        if let Some(turns) = &*self.0.scheduled.borrow() {
            turns.pause()?;
        }
        if self.0.first_turn.get().is_none() {
            self.0.first_turn.set(Some(self.now()));
        }
        Ok(())
    }

    fn count(&self, access: Access, at: u64) {
        let ProbeState { shared, process, steps, scheduled, entered, .. } = &*self.0;
        steps.set(steps.get() + u64::from(access != Access::Finish && entered.get().is_none()));
        if scheduled.borrow().is_some() {
            shared.trace.borrow_mut().push(TraceEntry { process: *process, access, at });
        }
    }

    /// Waits until this access is due, and returns the memory to make it on.
    fn access(&self, access: Access, at: u64) -> Result<&SimMemory, Fault> {
        if !self.0.inside_step.get() {
            self.take_turn()?;
            self.count(access, at);
        } else {
            self.may_be_interrupted()?;
        }
        Ok(&self.0.shared.memory)
    }

    fn is_omitted(&self, access: Access) -> bool {
        let Some(Omission::WritesInSlot { slot, period }) = self.0.shared.omission else {
            return false;
        };
        assert_eq!(self.0.shared.grain, Grain::Registers, "only a whole write can be undone");
        let is_scheduled = self.0.scheduled.borrow().is_some();
        is_scheduled && access == Access::Write && self.clock_step() % period == slot
    }

    fn may_be_interrupted(&self) -> Result<(), Fault> {
        if self.0.shared.grain == Grain::Words { self.take_turn() } else { Ok(()) }
    }
}

impl Memory for Probe {
    fn size(&self) -> u64 {
        self.0.shared.memory.size()
    }

    fn load(&self, at: u64, order: Ordering) -> Result<u64, Fault> {
        self.access(Access::Read, at)?.load(at, order)
    }

    fn store(&self, at: u64, value: u64, order: Ordering) -> Result<(), Fault> {
        self.access(Access::Write, at)?.store(at, value, order)
    }

    fn compare_and_swap(&self, at: u64, expected: u64, new: u64) -> Result<u64, Fault> {
        self.access(Access::Modify, at)?.compare_and_swap(at, expected, new)
    }

    fn fetch_add(&self, at: u64, amount: u64) -> Result<u64, Fault> {
        if self.0.shared.omission == Some(Omission::SharedCounters) && !self.0.inside_step.get() {
            let mut counters = self.0.own_counters.borrow_mut();
            let counter = counters.entry(at).or_default();
            let before = *counter;
            *counter += amount;
            return Ok(before);
        }
        self.access(Access::Modify, at)?.fetch_add(at, amount)
    }

    fn read(&self, at: u64, into: &mut [u8]) -> Result<(), Fault> {
        let memory = self.access(Access::Read, at)?;
        let (head, tail) = into.split_at_mut(into.len() / 2);
        memory.read(at, head)?;
        self.may_be_interrupted()?;
        memory.read(at + head.len() as u64, tail)
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        let memory = self.access(Access::Write, at)?;
        let (head, tail) = bytes.split_at(bytes.len() / 2);
        memory.write(at, head)?;
        self.may_be_interrupted()?;
        memory.write(at + head.len() as u64, tail)
    }

    fn as_one_step<T>(
        &self,
        access: Access,
        at: u64,
        accesses: impl FnOnce() -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        if self.0.inside_step.get() {
            return accesses();
        }
        if self.0.shared.grain == Grain::Registers {
            self.take_turn()?;
        }
        self.count(access, at);
        self.0.inside_step.set(true);
        let result = if self.is_omitted(access) {
            undoing(&self.0.shared.memory, accesses)
        } else {
            accesses()
        };
        self.0.inside_step.set(false);
        result
    }

    fn coin(&self) -> bool {
        self.0.shared.adversary.borrow_mut().coin()
    }

    fn without_fix(&self, name: &str) -> bool {
        matches!(self.0.shared.omission, Some(Omission::CorrectionOf(misprint)) if misprint.name() == name)
    }
}

impl OsServices for Probe {
    fn page_size(&self) -> u64 {
        self.0.shared.memory.page_size()
    }

    fn commit_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        self.take_turn()?;
        self.0.shared.memory.commit_pages(at, len)
    }

    fn release_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        self.take_turn()?;
        self.0.shared.memory.release_pages(at, len)
    }

    fn sleep(&self, _: u64, _: u64, _: Duration) -> Result<(), Fault> {
        self.take_turn()
    }

    fn wake(&self, _: u64) -> Result<(), Fault> {
        self.take_turn()
    }

    fn own_clock(&self) -> Option<Box<dyn StepClock>> {
        Some(Box::new(self.clone()))
    }
}

impl Probe {
    /// The step that the simulated clock is in.
    pub fn clock_step(&self) -> u64 {
        self.0.shared.time.step.get()
    }

    /// Outside the schedule nobody else runs, so there is nothing to wait for.
    fn await_step(&self, step: u64) -> Result<(), Fault> {
        if self.0.scheduled.borrow().is_none() {
            return Ok(());
        }
        assert!(step > self.clock_step(), "step {step} has begun already");
        self.0.shared.time.awaited[self.0.process].set(step);
        self.take_turn()
    }
}

impl StepClock for Probe {
    /// An operation starts with its first step, so that all in one step overlap.
    fn enter(&mut self) -> Result<u64, Fault> {
        let life = &self.0;
        let mut first = self.clock_step() + 1;
        if life.scheduled.borrow().is_some() {
            first += life.shared.adversary.borrow_mut().delay(life.process, first);
        }
        self.await_step(first)?;
        if life.scheduled.borrow().is_some() {
            life.first_turn.set(Some(life.shared.time.began.get()));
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
