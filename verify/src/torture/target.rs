//! What is tortured, and where it lies in the segment.

use shm_registers::registers::Space;
use shm_registers::{Mapped, Segment};
use snapshot::catalogue::{Progress, Role};
use snapshot::{Protocol, Shape, Snapshot};

use super::log::Logs;
use super::stalling::Stalling;
use super::{Error, Result, Settings};
use crate::explore::Subject;
use crate::naive::{self, NaiveCollect};
use crate::value;

/// More would measure the scheduler, and views of more would fill the logs at once.
const MOST_PROCESSES: usize = 256;
const MOST_COMPONENTS: usize = 1024;

pub(super) struct Target {
    /// `None` for `naive-collect`.
    protocol: Option<Protocol>,
    pub(super) shape: Shape,
    pub(super) logs: Logs,
    object_at: u64,
    pub(super) size: u64,
}

impl Target {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        let shape = settings.shape();
        if shape.processes > MOST_PROCESSES
            || shape.components > MOST_COMPONENTS
            || shape.value_bytes < value::SHORTEST
        {
            return Err(Error::Refused(format!(
                "torture takes at most {MOST_PROCESSES} processes and {MOST_COMPONENTS} \
                 components of at least {} bytes, not {shape}",
                value::SHORTEST
            )));
        }
        let protocol: Option<Protocol> = match settings.protocol.as_str() {
            naive::NAME => None,
            name => Some(name.parse()?),
        };
        let footprint = match &protocol {
            Some(protocol) => protocol.footprint(shape)?,
            None => NaiveCollect.footprint(shape)?,
        };
        let mut space = Space::default();
        let logs = Logs::new(&mut space, shape);
        let object_at = space.reserve(0, 0);
        Ok(Self { protocol, shape, logs, object_at, size: object_at + footprint })
    }

    pub(super) fn object_in(&self, segment: &Segment) -> Result<Mapped> {
        Ok(segment.memory().window(self.object_at, self.size - self.object_at)?)
    }

    pub(super) fn init(&self, segment: &Segment) -> Result<()> {
        if let Some(protocol) = &self.protocol {
            protocol.init(&Stalling::new(self.object_in(segment)?, 0), self.shape)?;
        }
        Ok(())
    }

    pub(super) fn join(&self, memory: Stalling, process: usize) -> Result<Box<dyn Snapshot>> {
        Ok(match &self.protocol {
            Some(protocol) => protocol.join(memory, self.shape, process)?,
            None => NaiveCollect::join_on(memory, self.shape, process)?,
        })
    }

    /// The components that a process may update.
    pub(super) fn components_of(&self, process: usize) -> std::ops::Range<usize> {
        match &self.protocol {
            Some(protocol) if protocol.facts().writers == Role::Single => {
                process..self.shape.components.min(process + 1)
            }
            _ => 0..self.shape.components,
        }
    }

    pub(super) fn may_scan(&self, process: usize) -> bool {
        process == self.shape.processes - 1
            || self.protocol.as_ref().is_none_or(|it| it.facts().scanners == Role::Multi)
    }

    /// Whether the protocol's roles leave a process anything to do.
    pub(super) fn has_work(&self, process: usize) -> bool {
        self.may_scan(process) || !self.components_of(process).is_empty()
    }

    pub(super) fn is_blocking(&self) -> bool {
        self.protocol.as_ref().is_some_and(|it| it.facts().progress == Progress::Blocking)
    }
}
