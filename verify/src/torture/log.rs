//! Each process's record of its operations, in the segment. It is whole after a kill at any point:
//! an entry counts only once it is complete, and a view only once it is marked as written.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use nix::time::{ClockId, clock_gettime};
use shm_registers::registers::Space;
use shm_registers::{Fault, LINE, Mapped, Memory, WORD};
use snapshot::Shape;

use crate::history::{Call, Operation};

/// For all logs together. It fits the small shared-memory mounts of containers.
const BYTES: u64 = 16 << 20;
const FEWEST_ENTRIES: u64 = 64;

// A log's header.
const ENTRIES: u64 = 0;
const UPDATES_EVER: u64 = WORD;

// An entry. Times that are not known are 0.
const COMPONENT: u64 = 0;
/// An update's value. For a scan, whether the view is written.
const VALUE: u64 = WORD;
const START: u64 = 2 * WORD;
const END: u64 = 3 * WORD;
const RECOVERED: u64 = 4 * WORD;
const VIEW: u64 = 5 * WORD;

/// In place of a component.
const SCAN: u64 = u64::MAX;

/// Monotonic nanoseconds. No access to memory moves across this.
pub(super) fn now() -> u64 {
    fence(SeqCst);
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    fence(SeqCst);
    std::time::Duration::from(time).as_nanos() as u64
}

/// Where the logs are.
#[derive(Clone, Copy)]
pub(super) struct Logs {
    shape: Shape,
    round_over_at: u64,
    logs_at: u64,
    log_bytes: u64,
    entry_bytes: u64,
    capacity: u64,
}

impl Logs {
    pub(super) fn new(space: &mut Space, shape: Shape) -> Self {
        let entry_bytes = VIEW + shape.components as u64 * WORD;
        let capacity = (BYTES / shape.processes as u64 / entry_bytes).max(FEWEST_ENTRIES);
        let log_bytes = LINE + (capacity * entry_bytes).next_multiple_of(LINE);
        let round_over_at = space.reserve(1, WORD);
        let logs_at = space.reserve(shape.processes, log_bytes);
        Self { shape, round_over_at, logs_at, log_bytes, entry_bytes, capacity }
    }

    pub(super) fn of(self, memory: &Mapped, process: usize) -> Log<'_> {
        Log { memory, logs: self, process, at: self.logs_at + process as u64 * self.log_bytes }
    }

    pub(super) fn is_round_over(&self, memory: &Mapped) -> Result<bool, Fault> {
        Ok(memory.load(self.round_over_at, Relaxed)? != 0)
    }

    pub(super) fn set_round_over(&self, memory: &Mapped, over: bool) -> Result<(), Fault> {
        memory.store(self.round_over_at, over.into(), Relaxed)
    }
}

pub(super) struct Log<'a> {
    memory: &'a Mapped,
    logs: Logs,
    process: usize,
    at: u64,
}

impl Log<'_> {
    pub(super) fn entries(&self) -> Result<u64, Fault> {
        self.memory.load(self.at + ENTRIES, Acquire)
    }

    pub(super) fn is_full(&self) -> Result<bool, Fault> {
        Ok(self.entries()? >= self.logs.capacity)
    }

    /// A value that no process has had, in any life or round.
    pub(super) fn fresh_value(&self) -> Result<u64, Fault> {
        let earlier = self.memory.fetch_add(self.at + UPDATES_EVER, 1)?;
        Ok(earlier * self.logs.shape.processes as u64 + self.process as u64 + 1)
    }

    /// Runs an update of a component with a value, or else a scan, between two readings of the clock.
    pub(super) fn time(
        &self,
        update: Option<(usize, u64)>,
        operation: impl FnOnce() -> snapshot::Result<()>,
    ) -> snapshot::Result<()> {
        let (component, value) = update.map_or((SCAN, 0), |(at, value)| (at as u64, value));
        let entries = self.entries()?;
        let entry = self.entry(entries);
        let fields = [(COMPONENT, component), (VALUE, value), (END, 0), (RECOVERED, 0)];
        for (field, word) in fields.into_iter().chain([(START, now())]) {
            self.memory.store(entry + field, word, Relaxed)?;
        }
        self.memory.store(self.at + ENTRIES, entries + 1, Release)?;
        operation()?;
        Ok(self.memory.store(entry + END, now(), Release)?)
    }

    /// Completes the last entry, which is a scan's.
    pub(super) fn add_view(&self, view: impl Iterator<Item = u64>) -> Result<(), Fault> {
        let entry = self.entry(self.entries()? - 1);
        for (index, value) in (0..).zip(view) {
            self.memory.store(entry + VIEW + index * WORD, value, Relaxed)?;
        }
        self.memory.store(entry + VALUE, 1, Release)
    }

    /// The last entry, if its operation never returned and nobody has recovered from that yet.
    fn interrupted(&self) -> Result<Option<u64>, Fault> {
        let Some(last) = self.entries()?.checked_sub(1) else { return Ok(None) };
        let field = |field| self.memory.load(self.entry(last) + field, Acquire);
        Ok((field(END)? == 0 && field(RECOVERED)? == 0).then(|| self.entry(last)))
    }

    pub(super) fn is_inside_operation(&self) -> Result<bool, Fault> {
        Ok(self.interrupted()?.is_some())
    }

    pub(super) fn note_recovery(&self) -> Result<(), Fault> {
        match self.interrupted()? {
            Some(at) => self.memory.store(at + RECOVERED, now(), Release),
            None => Ok(()),
        }
    }

    /// Empties the log of a process that has exited.
    pub(super) fn drain_into(&self, history: &mut Vec<Operation>) -> Result<(), Fault> {
        for index in 0..self.entries()? {
            let mut words = vec![0; (self.logs.entry_bytes / WORD) as usize];
            self.memory.load_many(self.entry(index), &mut words)?;
            let view = words.split_off((VIEW / WORD) as usize);
            let field = |field: u64| words[(field / WORD) as usize];
            let time = |at| Some(field(at)).filter(|&time| time != 0);
            let (call, end) = match (field(COMPONENT), field(VALUE)) {
                (SCAN, 0) => (Call::Scan { view: Vec::new() }, None),
                (SCAN, _) => (Call::Scan { view }, time(END)),
                (at, value) => (Call::Update { component: at as usize, value }, time(END)),
            };
            let process = self.process;
            let start = field(START);
            let recovered = time(RECOVERED);
            history.push(Operation { process, call, start, end, recovered });
        }
        self.memory.store(self.at + ENTRIES, 0, Release)
    }

    fn entry(&self, index: u64) -> u64 {
        self.at + LINE + index * self.logs.entry_bytes
    }
}
