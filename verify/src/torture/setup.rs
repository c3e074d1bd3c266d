//! What is tortured, and where it lies in the segment.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use shm_registers::clock::Referee;
use shm_registers::registers::Space;
use shm_registers::{Mapped, Segment};
use snapshot::catalogue::{Model, Progress, Role, Steps};
use snapshot::synchronous::Clock;
use snapshot::{Protocol, Shape, Snapshot};

use super::error::{Error, Result};
use super::log::Logs;
use super::settings::Settings;
use super::stalling::Stalling;
use crate::explore::Subject;
use crate::naive::{self, NaiveCollect};
use crate::value;

/// More would measure the scheduler, and views of more would fill the logs at once.
const MOST_PROCESSES: usize = 256;
const MOST_COMPONENTS: usize = 1024;
/// Nearly every step would overrun a shorter Δ, and a longer one would look like a hang.
const DELTAS: RangeInclusive<Duration> = Duration::from_micros(100)..=Duration::from_millis(100);
/// Roughly what a step of the lock-step clock takes while its processes stall.
const STALLED_LOCK_STEP: Duration = Duration::from_micros(500);
/// Every access is a round trip, and libfabric takes a good part of a second to start.
const FAULT_GAP_OVER_FABRIC: Duration = Duration::from_millis(250);

pub(super) struct Setup {
    /// `None` for `naive-collect`.
    protocol: Option<Protocol>,
    pub(super) shape: Shape,
    pub(super) logs: Logs,
    object_at: u64,
    pub(super) size: u64,
    /// The longest time between two kills or stops.
    pub(super) longest_fault_gap: Duration,
}

impl Settings {
    /// Refuses what [`run`](super::run) would, short of running out of memory.
    pub fn check(&self) -> Result<()> {
        Setup::new(self).map(drop)
    }
}

impl Setup {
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
        let mut protocol: Option<Protocol> = match settings.protocol.as_str() {
            naive::NAME => None,
            name => Some(name.parse()?),
        };
        if let Some(delta) = settings.delta {
            if !DELTAS.contains(&delta) {
                let (least, most) = DELTAS.into_inner();
                return Err(Error::Refused(format!(
                    "the bound on a step is from {least:?} to {most:?}, not {delta:?}"
                )));
            }
            let unclocked = || Error::Refused(format!("{} runs on no clock", naive::NAME));
            protocol = Some(protocol.ok_or_else(unclocked)?.on_clock(Clock::SemiSync { delta })?);
        }
        let mut longest_fault_gap = Duration::from_millis(8);
        if let Some(clocked) = protocol.as_ref().filter(|it| it.facts().model == Model::Synchronous)
        {
            // Steps of a clock are slow, and a process should still live for a few operations.
            let Steps { update, scan } = clocked.bounds(shape)?;
            let steps = (8 * (update + scan) as u32).div_ceil(shape.processes as u32);
            longest_fault_gap =
                longest_fault_gap.max(steps * settings.delta.unwrap_or(STALLED_LOCK_STEP));
        }
        if settings.fabric {
            protocol.as_ref().map(Protocol::check_remote).transpose()?;
            shm_registers::fabric::load()?;
            longest_fault_gap = FAULT_GAP_OVER_FABRIC;
        }
        let footprint = match &protocol {
            Some(protocol) => protocol.footprint(shape)?,
            None => NaiveCollect.footprint(shape)?,
        };
        let mut space = Space::default();
        let logs = Logs::new(&mut space, shape);
        let object_at = space.reserve(0, 0);
        Ok(Self {
            protocol,
            shape,
            logs,
            object_at,
            size: object_at + footprint,
            longest_fault_gap,
        })
    }

    pub(super) fn object_in(&self, whole: &Mapped) -> Result<Mapped> {
        Ok(whole.window(self.object_at, self.size - self.object_at)?)
    }

    pub(super) fn referee(&self, segment: &Segment) -> Result<Referee<Mapped>> {
        Ok(Clock::referee(self.object_in(&segment.memory())?, self.shape.processes))
    }

    pub(super) fn init(&self, segment: &Segment) -> Result<()> {
        if let Some(protocol) = &self.protocol {
            protocol.init(&Stalling::new(self.object_in(&segment.memory())?, 0), self.shape)?;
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
    pub(super) fn components_of(&self, process: usize) -> Range<usize> {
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
