//! Takes a fix away from outside, so that the algorithms need no switch for being wrong.

use shm_registers::Memory;
use snapshot::synchronous::Misprint;

use crate::sim::SimMemory;

/// What a run does without, to show that it is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Omission {
    /// What this process writes while it recovers is undone. It keeps what it has read.
    RecoveryWritesOf(usize),
    /// This process recovers from zeroed memory, so it learns nothing about its predecessor.
    RecoveryOf(usize),
    /// The same for every process.
    Recovery,
    /// Each life of a process counts by itself, from 0, where it would use a fetch-and-add.
    SharedCounters,
    /// Writes to wide registers are undone when the clock is at `slot` modulo `period`.
    WritesInSlot { slot: u64, period: u64 },
    /// A correction to a synchronous algorithm. These few are switches in its code.
    CorrectionOf(Misprint),
}

/// Runs `accesses`, during which no other process may move, and then puts every byte back.
pub(super) fn undoing<T>(memory: &SimMemory, accesses: impl FnOnce() -> T) -> T {
    let mut saved = vec![0; memory.size() as usize];
    memory.read(0, &mut saved).expect("all pages are committed");
    let result = accesses();
    memory.write(0, &saved).expect("all pages are committed");
    result
}

pub(super) fn zero(memory: &SimMemory) {
    memory.write(0, &vec![0; memory.size() as usize]).expect("all pages are committed");
}
