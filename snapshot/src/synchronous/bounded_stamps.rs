//! The bounded time-stamp object by itself, for any program to use.

use shm_registers::registers::{Port, Space};
use shm_registers::{Memory, OsServices};

use super::machine::Machine;
use super::plan::Plan;
use super::stamps::{Stamp, Stamps};
use super::stepper::Stepper;
use crate::algorithm::Clock;
use crate::{Error, Result, Shape};

/// Keeps every stamp within 32 bits.
const MOST_IN_USE: usize = 1 << 30;

/// One process's handle on the r-time-stamp object of Brodsky and Fich, on the lock-step clock.
///
/// While at most r stamps are in use, the n processes need only r + 2n − 1 different ones, however
/// long they run. Processes that acquire in the same step get the same stamp.
pub struct BoundedStamps<M> {
    stamps: Stamps,
    machine: Machine,
    me: Port<M>,
}

impl<M: Memory + OsServices + Clone> BoundedStamps<M> {
    /// The bytes of zeroed, committed memory that the object takes.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] if a count is 0 or too large.
    pub fn footprint(processes: usize, most_in_use: usize) -> Result<u64> {
        Ok(lay_out(processes, most_in_use)?.2)
    }

    /// Takes over a process's slot, with the stamps that its last holder had in use. The caller
    /// must hold the lease of the same number.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] if a count is out of range, the memory is too small, or there is no such
    /// process or lease. Otherwise as for [`BoundedStamps::history`].
    pub fn join(memory: M, processes: usize, most_in_use: usize, process: usize) -> Result<Self> {
        let (stamps, machine, needed) = lay_out(processes, most_in_use)?;
        if process >= processes || memory.size() < needed {
            return Err(Error::Refused(format!(
                "these time stamps need {needed} bytes, and a process number below {processes}"
            )));
        }
        let mut object = Self { stamps, machine, me: Port { memory, process } };
        object.machine.check_lease(&object.me)?;
        object.run(Stamps::recover)?;
        Ok(object)
    }

    /// A stamp that is newer than all in use. It is in use until this process releases it.
    ///
    /// With more than r in use this may be refused. After a release, 2n calls are enough to succeed.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] if no stamp is free. Otherwise as for [`BoundedStamps::history`].
    pub fn acquire(&mut self) -> Result<Stamp> {
        self.run(Stamps::acquire)
    }

    /// Those that this process is not using are ignored.
    ///
    /// # Errors
    ///
    /// [`Error::Memory`] if an access fails.
    pub fn release(&mut self, done: &[Stamp]) -> Result<()> {
        self.run(|stamps, steps| stamps.release(steps, |stamp| done.contains(&stamp)))
    }

    /// Every stamp in use and maybe some others, oldest first.
    ///
    /// # Errors
    ///
    /// [`Error::Memory`] if an access fails, and [`Error::Damaged`] if memory has been overwritten.
    pub fn history(&mut self) -> Result<Vec<Stamp>> {
        self.run(|stamps, steps| stamps.history(steps))
    }

    /// The stamps that this process is using, in no order of age.
    pub fn in_use(&self) -> impl Iterator<Item = Stamp> {
        self.stamps.in_use.iter().copied()
    }

    fn run<T: Default>(
        &mut self,
        operation: impl Fn(&mut Stamps, &mut Stepper) -> Result<T>,
    ) -> Result<T> {
        let mut result = T::default();
        self.machine.run(&self.me, &mut |steps| {
            result = operation(&mut self.stamps, steps)?;
            Ok(())
        })?;
        Ok(result)
    }
}

fn lay_out(processes: usize, most_in_use: usize) -> Result<(Stamps, Machine, u64)> {
    let refusal = || {
        Error::Refused(format!(
            "time stamps are for 1 to {} processes that use 1 to {MOST_IN_USE} of them, not \
             {processes} that use {most_in_use}",
            Shape::MOST_PROCESSES
        ))
    };
    if !(1..=Shape::MOST_PROCESSES).contains(&processes)
        || !(1..=MOST_IN_USE).contains(&most_in_use)
    {
        return Err(refusal());
    }
    let mut plan = Plan::default();
    let mut space = Space::default();
    let stamps = Stamps::new(&mut plan, processes, most_in_use);
    let machine = Machine::lay_out(&mut space, plan, processes, Clock::LockStep);
    Ok((stamps, machine, space.size().ok_or_else(refusal)?))
}
