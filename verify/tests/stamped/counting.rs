//! A memory that counts accesses, and can break the protocol from outside by hiding or moving some.
//! So the shipped code has no switch for being wrong.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::{self, SeqCst};
use std::time::Duration;

use shm_registers::{Fault, Memory, OsServices};
use verify::sim::SimMemory;

use crate::steps::sabotage::Saboteur;

const CLOCK: u64 = 8;
/// The bit of a pending seat and of an unset stamp.
const WAITING: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    NoHelpForPendingSeat,
    NoHelpForUnsetStamp,
    ClockReadBeforeHead,
    RestartWithoutForward,
    RestartWithoutAbort,
}

#[derive(Default)]
pub struct Gauges {
    pub accesses: Cell<u64>,
    pub bytes_written: Cell<u64>,
    pub page_requests: Cell<u64>,
    pub host_calls: Cell<u64>,
    pub recovering: Cell<bool>,
    early_clock: Cell<Option<u64>>,
}

#[derive(Clone)]
pub struct CountingMemory {
    pub memory: SimMemory,
    pub defect: Option<Defect>,
    pub saboteur: Option<Rc<Saboteur>>,
    /// A writer's pins; `None` for a reader.
    pub pins: Option<Range<u64>>,
    pub gauges: Rc<Gauges>,
}

impl CountingMemory {
    pub fn plain(memory: SimMemory) -> Self {
        Self { memory, defect: None, saboteur: None, pins: None, gauges: Rc::default() }
    }

    /// Runs an operation, and fails the test if it takes more than `bound` accesses.
    #[track_caller]
    pub fn within<T>(&self, bound: u64, operation: impl FnOnce() -> T) -> T {
        let before = self.gauges.accesses.get();
        let result = operation();
        let steps = self.gauges.accesses.get() - before;
        assert!(steps <= bound, "{steps} steps, over the bound of {bound}");
        result
    }

    fn access(&self) -> &SimMemory {
        self.gauges.accesses.update(|count| count + 1);
        &self.memory
    }

    fn host(&self) -> &SimMemory {
        self.gauges.host_calls.update(|count| count + 1);
        &self.memory
    }
}

impl Memory for CountingMemory {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn load(&self, at: u64, order: Ordering) -> Result<u64, Fault> {
        if let Some(early) = self.gauges.early_clock.take() {
            return Ok(early);
        }
        if let Some(saboteur) = &self.saboteur {
            let word = self.access().load(saboteur.redirect(at), order)?;
            return Ok(saboteur.loaded(at, word, self.gauges.recovering.get()));
        }
        let word = self.access().load(at, order)?;
        Ok(match (self.defect, &self.pins) {
            (Some(Defect::NoHelpForPendingSeat), Some(_)) if word >= WAITING => 0,
            (Some(Defect::NoHelpForUnsetStamp), None) if word >= WAITING => word + 2,
            _ => word,
        })
    }

    fn load_many(&self, at: u64, into: &mut [u64]) -> Result<(), Fault> {
        // Backwards, since a batch promises no order and the other one would hide a mistake.
        for (index, word) in into.iter_mut().enumerate().rev() {
            *word = self.access().load(at + 8 * index as u64, Ordering::Acquire)?;
        }
        Ok(())
    }

    fn store(&self, at: u64, value: u64, order: Ordering) -> Result<(), Fault> {
        let recovering = self.gauges.recovering.get();
        if self.saboteur.as_ref().is_some_and(|it| it.drops_store(at, value, recovering)) {
            return Ok(());
        }
        let is_pin = self.pins.as_ref().is_some_and(|pins| pins.contains(&at));
        match self.defect {
            Some(Defect::RestartWithoutForward) if recovering && is_pin => return Ok(()),
            Some(Defect::RestartWithoutAbort) if recovering && !is_pin => return Ok(()),
            Some(Defect::ClockReadBeforeHead) if order == SeqCst => {
                self.gauges.early_clock.set(Some(self.access().load(CLOCK, SeqCst)?));
            }
            _ => {}
        }
        self.access().store(at, value, order)
    }

    fn compare_and_swap(&self, at: u64, expected: u64, new: u64) -> Result<u64, Fault> {
        self.access().compare_and_swap(at, expected, new)
    }

    fn fetch_add(&self, at: u64, amount: u64) -> Result<u64, Fault> {
        self.access().fetch_add(at, amount)
    }

    fn read(&self, at: u64, into: &mut [u8]) -> Result<(), Fault> {
        self.access().read(at, into)
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        self.gauges.bytes_written.update(|count| count + bytes.len() as u64);
        self.access().write(at, bytes)
    }
}

impl OsServices for CountingMemory {
    fn page_size(&self) -> u64 {
        self.memory.page_size()
    }

    fn commit_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        self.gauges.page_requests.update(|count| count + 1);
        self.host().commit_pages(at, len)
    }

    fn release_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        self.host().release_pages(at, len)
    }

    fn sleep(&self, at: u64, expected: u64, timeout: Duration) -> Result<(), Fault> {
        self.host().sleep(at, expected, timeout)
    }

    fn wake(&self, at: u64) -> Result<(), Fault> {
        self.host().wake(at)
    }
}
