//! A plan put into memory: a step clock, and after it the wide registers.

use shm_registers::clock::{ClockSite, LockStep, SemiSync};
use shm_registers::registers::{Port, Space, Wide};
use shm_registers::{Fault, Memory, OsServices};

use super::misprint::Misprint;
use super::plan::{Class, Plan, Register};
use super::stepper::{ClockedOperation, RegisterAccess, Stepper};
use crate::algorithm::Clock;
use crate::{Error, Result};

/// Larger registers get no buffers of their own, which makes them a third of the size.
const LARGEST_WITH_SPARES: usize = 4096;

pub(super) struct Machine {
    clock: Clock,
    site: ClockSite,
    classes: Vec<Wide>,
}

impl Machine {
    /// Must come first in `space`, where the referee looks for the clock.
    pub(super) fn lay_out(space: &mut Space, plan: Plan, processes: usize, clock: Clock) -> Self {
        let site = ClockSite { at: space.reserve(1, ClockSite::bytes(processes)), processes };
        let lay_out = |Class { size, count }| {
            let registers = if size <= LARGEST_WITH_SPARES { Wide::new } else { Wide::compact };
            registers(space, count, size, processes)
        };
        Self { clock, site, classes: plan.classes.into_iter().map(lay_out).collect() }
    }

    /// Without its lease, a process would be taken for dead in the middle of a step.
    pub(super) fn check_lease(&self, me: &Port<impl OsServices>) -> Result<()> {
        let process = me.process;
        if self.clock == Clock::LockStep && !me.memory.is_leased(process as u64)? {
            return Err(Error::Refused(format!(
                "a synchronous object learns of deaths from leases: take lease {process} of the \
                 segment before joining as process {process}"
            )));
        }
        Ok(())
    }

    pub(super) fn run<M>(&self, me: &Port<M>, operation: ClockedOperation) -> Result<()>
    where
        M: Memory + OsServices + Clone,
    {
        let registers = ProcessRegisters { classes: &self.classes, me };
        let memory = me.memory.clone();
        match (me.memory.own_clock(), self.clock) {
            (Some(mut own), _) => Stepper::run(&mut *own, &registers, operation),
            (None, Clock::LockStep) => {
                let mut clock = LockStep::join(memory, self.site, me.process)?;
                Stepper::run(&mut clock, &registers, operation)
            }
            (None, Clock::SemiSync { delta }) => {
                let mut clock = SemiSync::join(memory, self.site, me.process, delta);
                Stepper::run(&mut clock, &registers, operation)
            }
        }
    }
}

struct ProcessRegisters<'a, M> {
    classes: &'a [Wide],
    me: &'a Port<M>,
}

impl<M: Memory> RegisterAccess for ProcessRegisters<'_, M> {
    fn process(&self) -> usize {
        self.me.process
    }

    fn read(&self, register: Register, into: &mut Vec<u8>) -> Result<(), Fault> {
        self.classes[register.class].read(self.me, register.index, into).map(drop)
    }

    fn write(&self, register: Register, bytes: &[u8]) -> Result<(), Fault> {
        self.classes[register.class].write(self.me, register.index, bytes)
    }

    fn has_misprint(&self, misprint: Misprint) -> bool {
        self.me.memory.without_fix(misprint.name())
    }
}
