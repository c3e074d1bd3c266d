//! A real segment on which a process pauses in the middle of its operations.
//!
//! At full speed, a few cores give few interleavings and millions of operations to check. So
//! processes mostly crawl, and others overtake them or kill them between two accesses or half-way
//! through a copy. For races in the hardware, they all sprint together at intervals.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use fastrand::Rng;
use shm_registers::{Fault, Memory, OsServices};

use super::log::now;

const SPRINT_NANOS: u64 = 1_000_000;
const NANOS_BETWEEN_SPRINTS: u64 = 50_000_000;

/// A mapped segment or a remote one. Protocols are compiled once for both.
pub(super) trait AnyMemory: Memory + OsServices {}

impl<M: Memory + OsServices> AnyMemory for M {}

#[derive(Clone)]
pub(super) struct Stalling {
    memory: Rc<dyn AnyMemory>,
    pace: Rc<RefCell<Pace>>,
}

struct Pace {
    rng: Rng,
    /// In this operation.
    accesses: u64,
    next_stall: u64,
    longest_gap: u64,
}

impl Stalling {
    /// Runs at full speed until it is told to [`pace`](Self::pace) itself.
    pub(super) fn new(memory: impl AnyMemory + 'static, seed: u64) -> Self {
        let pace = Pace { rng: Rng::with_seed(seed), accesses: 0, next_stall: 0, longest_gap: 0 };
        Self { memory: Rc::new(memory), pace: Rc::new(RefCell::new(pace)) }
    }

    /// Runs an operation with a few stalls. `length` is how many accesses such operations make,
    /// and is kept up to date.
    pub(super) fn pace<T>(&self, length: &mut u64, operation: impl FnOnce() -> T) -> T {
        {
            let pace = &mut *self.pace.borrow_mut();
            let halvings = pace.rng.u32(..).trailing_zeros().min(6);
            pace.longest_gap = ((2 * *length) >> halvings).max(2);
            pace.accesses = 0;
            let sprints = now() % NANOS_BETWEEN_SPRINTS < SPRINT_NANOS;
            pace.next_stall = if sprints { 0 } else { pace.rng.u64(1..=pace.longest_gap) };
        }
        let result = operation();
        *length = self.pace.borrow().accesses;
        result
    }

    fn after_stall(&self) -> &dyn AnyMemory {
        let pace = &mut *self.pace.borrow_mut();
        pace.accesses += 1;
        if pace.accesses == pace.next_stall {
            pace.next_stall += pace.rng.u64(1..=pace.longest_gap.max(pace.accesses / 8));
            std::thread::sleep(Duration::from_micros(1 << pace.rng.u32(..10)));
        }
        &*self.memory
    }
}

impl Memory for Stalling {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn load(&self, at: u64, order: Ordering) -> Result<u64, Fault> {
        self.after_stall().load(at, order)
    }

    fn store(&self, at: u64, value: u64, order: Ordering) -> Result<(), Fault> {
        self.after_stall().store(at, value, order)
    }

    fn compare_and_swap(&self, at: u64, expected: u64, new: u64) -> Result<u64, Fault> {
        self.after_stall().compare_and_swap(at, expected, new)
    }

    fn fetch_add(&self, at: u64, amount: u64) -> Result<u64, Fault> {
        self.after_stall().fetch_add(at, amount)
    }

    fn read(&self, at: u64, into: &mut [u8]) -> Result<(), Fault> {
        let (head, tail) = into.split_at_mut(into.len() / 2);
        self.after_stall().read(at, head)?;
        self.after_stall().read(at + head.len() as u64, tail)
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        let (head, tail) = bytes.split_at(bytes.len() / 2);
        self.after_stall().write(at, head)?;
        self.after_stall().write(at + head.len() as u64, tail)
    }

    /// A remote memory sends the two together, so they must also be tried without a stall between.
    fn store_then_load(&self, at: u64, value: u64, other: u64) -> Result<u64, Fault> {
        if self.coin() {
            return self.after_stall().store_then_load(at, value, other);
        }
        self.store(at, value, Ordering::SeqCst)?;
        self.load(other, Ordering::SeqCst)
    }

    fn release_fence(&self) -> Result<(), Fault> {
        self.memory.release_fence()
    }

    fn coin(&self) -> bool {
        self.pace.borrow_mut().rng.bool()
    }
}

impl OsServices for Stalling {
    fn page_size(&self) -> u64 {
        self.memory.page_size()
    }

    fn commit_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        self.memory.commit_pages(at, len)
    }

    fn release_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        self.memory.release_pages(at, len)
    }

    fn sleep(&self, at: u64, expected: u64, timeout: Duration) -> Result<(), Fault> {
        self.memory.sleep(at, expected, timeout)
    }

    fn wake(&self, at: u64) -> Result<(), Fault> {
        self.memory.wake(at)
    }

    fn is_leased(&self, number: u64) -> Result<bool, Fault> {
        self.memory.is_leased(number)
    }
}
