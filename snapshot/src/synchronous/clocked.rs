//! What makes a synchronous algorithm an entry of the catalogue.

use shm_registers::registers::{Port, Space, Words};
use shm_registers::{Memory, OsServices};

use super::machine::Machine;
use super::plan::Plan;
use super::stepper::{Stepper, Value};
use crate::algorithm::{Algorithm, Facts, FromRegisters, Model, Params, Progress, Steps};
use crate::{Error, Result, Shape};

/// What all of them have in common. They are wait-free in steps, but the clock is not.
pub(super) const LOCK_STEP: Facts = Facts {
    model: Model::Synchronous,
    progress: Progress::Blocking,
    limits: "A process that is stopped inside an operation stalls all others; a dead one does not.",
    ..Facts::WAIT_FREE
};

pub(super) fn bounds(update: usize, scan: usize) -> Steps {
    Steps { update: update as u64, scan: scan as u64 }
}

/// A hybrid's c: into how many parts it divides its `count` of `what`. By default, the square root.
pub(super) fn parts(params: &Params, count: usize, what: &str) -> Result<usize> {
    match params.parameter.unwrap_or(count.isqrt()) {
        parts if (1..=count).contains(&parts) => Ok(parts),
        _ => Err(Error::Refused(format!(
            "{} divides {count} {what} into c parts: choose c from 1 to {count}",
            params.name
        ))),
    }
}

/// A synchronous snapshot algorithm, as one process runs it.
pub(crate) trait Synchronous: Sized {
    const FACTS: Facts;

    fn plan(plan: &mut Plan, shape: Shape, params: &Params) -> Result<Self>;

    fn bounds(&self) -> Steps;

    fn update(&mut self, steps: &mut Stepper, component: usize, value: &[u8]) -> Result<()>;

    fn scan(&mut self, steps: &mut Stepper) -> Result<Vec<Value>>;

    /// Runs before a process's first operation. `interrupted` is the component that its
    /// predecessor was updating when it died.
    fn recover(&mut self, _steps: &mut Stepper, _interrupted: Option<usize>) -> Result<()> {
        Ok(())
    }
}

/// A synchronous algorithm with its registers and its clock.
pub(crate) struct Clocked<A> {
    algorithm: A,
    machine: Machine,
    /// For each process, the component that it is updating plus one, or 0. No other process reads
    /// it, so it is a local variable that survives a kill, and costs no step.
    updating: Words,
    components: usize,
}

impl<A: Synchronous> FromRegisters for Clocked<A> {
    const FACTS: Facts = A::FACTS;

    fn lay_out(space: &mut Space, shape: Shape, params: &Params) -> Result<Self> {
        if u32::try_from(shape.value_bytes).is_err() {
            return Err(Error::Refused(format!(
                "{} cannot fit {shape} in memory: its values are shorter than 4 GiB",
                params.name
            )));
        }
        let mut plan = Plan::default();
        Ok(Self {
            algorithm: A::plan(&mut plan, shape, params)?,
            machine: Machine::lay_out(space, plan, shape.processes, params.clock),
            updating: Words::new(space, shape.processes),
            components: shape.components,
        })
    }
}

impl<M: Memory + OsServices + Clone, A: Synchronous> Algorithm<M> for Clocked<A> {
    fn bounds(&self) -> Steps {
        self.algorithm.bounds()
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        self.machine.check_lease(me)?;
        self.machine.run(me, &mut |steps| {
            let interrupted = (self.updating.read(me, me.process)? as usize).checked_sub(1);
            if interrupted.is_some_and(|component| component >= self.components) {
                return Err(Error::Damaged("an interrupted update names no component"));
            }

            self.algorithm.recover(steps, interrupted)?;
            Ok(self.updating.write(me, me.process, 0)?)
        })
    }

    fn update(&mut self, me: &Port<M>, component: usize, value: &[u8]) -> Result<()> {
        self.machine.run(me, &mut |steps| {
            self.updating.write(me, me.process, component as u64 + 1)?;
            self.algorithm.update(steps, component, value)?;
            Ok(self.updating.write(me, me.process, 0)?)
        })
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        self.machine.run(me, &mut |steps| {
            view.swap_with_slice(&mut self.algorithm.scan(steps)?);
            Ok(())
        })
    }
}
