//! The synchronous model as an algorithm sees it: the time, and one read or write in each step.
//!
//! Algorithms see nothing else. So they cannot make two accesses in one step, and each is compiled
//! once for all memories and clocks.

use borsh::{BorshDeserialize, BorshSerialize};
use shm_registers::Fault;
use shm_registers::clock::StepClock;

use super::misprint::Misprint;
use super::plan::Register;
use crate::{Error, Result};

/// A component's value.
pub(super) type Value = Vec<u8>;

/// What a register can hold. One that was never written holds the default.
pub(super) trait RegisterValue: BorshSerialize + BorshDeserialize + Default {}

impl<T: BorshSerialize + BorshDeserialize + Default> RegisterValue for T {}

/// One process's access to the atomic registers of a plan.
pub(super) trait RegisterAccess {
    fn process(&self) -> usize;

    fn read(&self, register: Register, into: &mut Vec<u8>) -> Result<(), Fault>;

    fn write(&self, register: Register, bytes: &[u8]) -> Result<(), Fault>;

    fn has_misprint(&self, misprint: Misprint) -> bool;
}

/// Takes the steps of one operation. Waiting costs nothing until the next access skips ahead.
pub(crate) struct Stepper<'a> {
    clock: &'a mut dyn StepClock,
    registers: &'a dyn RegisterAccess,
    /// The step that the clock is in.
    current: u64,
    /// The step of the next access.
    next: u64,
    bytes: Vec<u8>,
}

/// What a process does between entering and leaving the clock.
pub(super) type ClockedOperation<'a> = &'a mut dyn FnMut(&mut Stepper) -> Result<()>;

impl Stepper<'_> {
    /// The clock is left even if the operation fails.
    pub(super) fn run(
        clock: &mut dyn StepClock,
        registers: &dyn RegisterAccess,
        operation: ClockedOperation,
    ) -> Result<()> {
        let result = clock.enter().map_err(Error::from).and_then(|now| {
            operation(&mut Stepper { clock, registers, current: now, next: now, bytes: Vec::new() })
        });
        let left = clock.leave().map_err(Error::from);
        result.and(left)
    }

    pub(super) fn process(&self) -> usize {
        self.registers.process()
    }

    /// True only in a test of this misprint.
    pub(super) fn has_misprint(&self, misprint: Misprint) -> bool {
        self.registers.has_misprint(misprint)
    }

    /// Returns `ours`. Only a test of this misprint gets what the paper has.
    pub(super) fn corrected<T>(&self, ours: T, misprint: Misprint, printed: T) -> T {
        if self.has_misprint(misprint) { printed } else { ours }
    }

    /// The step in which the next access happens.
    pub(super) fn time(&self) -> u64 {
        self.next
    }

    /// The time modulo `period`.
    pub(super) fn slot(&self, period: usize) -> usize {
        (self.next % period as u64) as usize
    }

    pub(super) fn idle(&mut self, steps: usize) {
        self.next += steps as u64;
    }

    /// Waits until time ≡ `slot` mod `period`.
    pub(super) fn wait_until(&mut self, slot: usize, period: usize) {
        self.idle((slot + period - self.slot(period)) % period);
    }

    pub(super) fn read<T: RegisterValue>(&mut self, register: Register) -> Result<T> {
        self.take_step()?;
        self.registers.read(register, &mut self.bytes)?;
        if self.bytes.is_empty() {
            return Ok(T::default());
        }
        borsh::from_slice(&self.bytes).map_err(|_| Error::Damaged("a register cannot be decoded"))
    }

    /// Reads a register that holds `count` values.
    pub(super) fn read_values(&mut self, register: Register, count: usize) -> Result<Vec<Value>> {
        with_length(self.read(register)?, count)
    }

    pub(super) fn write(
        &mut self,
        register: Register,
        contents: &(impl BorshSerialize + ?Sized),
    ) -> Result<()> {
        self.bytes.clear();
        contents.serialize(&mut self.bytes).map_err(|_| Error::Damaged("a list is too long"))?;
        self.take_step()?;
        Ok(self.registers.write(register, &self.bytes)?)
    }

    fn take_step(&mut self) -> Result<()> {
        if self.next > self.current {
            self.clock.wait_for(self.next)?;
            self.current = self.next;
        }
        self.next += 1;
        Ok(())
    }
}

/// Checks the length of a list from shared memory. One never written is `count` empty values.
pub(super) fn with_length(values: Vec<Value>, count: usize) -> Result<Vec<Value>> {
    match values.len() {
        0 => Ok(vec![Value::new(); count]),
        len if len == count => Ok(values),
        _ => Err(Error::Damaged("a register holds the wrong number of values")),
    }
}
