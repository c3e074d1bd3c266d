//! `naive-collect`: a register for each component, and a scan that reads them one after another.
//!
//! It is not a snapshot: a scan can see a later update without an earlier one. It is here so that
//! anyone can watch the check fail. With one component it is simply a wide register.

use shm_registers::Memory;
use shm_registers::registers::{Port, Space, Wide};
use snapshot::{Error, Result, Shape, Snapshot};

use crate::explore::{Probe, Subject};

/// The name by which torture knows it.
pub const NAME: &str = "naive-collect";

/// What to explore or torture. It has no place in the catalogue.
#[derive(Clone, Copy, Debug)]
pub struct NaiveCollect;

impl NaiveCollect {
    fn lay_out(shape: Shape) -> Result<(Wide, u64)> {
        shape.check()?;
        let mut space = Space::default();
        let registers = Wide::new(&mut space, shape.components, shape.value_bytes, shape.processes);
        let too_large = || Error::Refused(format!("{NAME} cannot fit {shape} in memory"));
        Ok((registers, space.size().ok_or_else(too_large)?))
    }

    pub(crate) fn join_on<M: Memory + 'static>(
        memory: M,
        shape: Shape,
        process: usize,
    ) -> Result<Box<dyn Snapshot>> {
        Ok(Box::new(NaiveHandle {
            registers: Self::lay_out(shape)?.0,
            me: Port { memory, process },
        }))
    }
}

impl Subject for NaiveCollect {
    fn footprint(&self, shape: Shape) -> Result<u64> {
        Ok(Self::lay_out(shape)?.1)
    }

    fn join(&self, memory: Probe, shape: Shape, process: usize) -> Result<Box<dyn Snapshot>> {
        Self::join_on(memory, shape, process)
    }
}

struct NaiveHandle<M> {
    registers: Wide,
    me: Port<M>,
}

impl<M: Memory> Snapshot for NaiveHandle<M> {
    fn update(&mut self, component: usize, value: &[u8]) -> Result<()> {
        Ok(self.registers.write(&self.me, component, value)?)
    }

    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()> {
        for (component, value) in view.iter_mut().enumerate() {
            self.registers.read(&self.me, component, value)?;
        }
        Ok(())
    }
}
