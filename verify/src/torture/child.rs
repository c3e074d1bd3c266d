//! What the driver's children do.

use std::io::{self, Read};
use std::os::fd::AsFd;

use fastrand::Rng;
use serde::{Deserialize, Serialize};
use shm_registers::{Lifeline, Place, Segment};
use snapshot::Snapshot;

use super::error::{Error, Result};
use super::fabric;
use super::log::Log;
use super::settings::Settings;
use super::setup::Setup;
use super::stalling::Stalling;
use crate::value;

/// Holds a child's [`Instructions`], as JSON. Its standard input is a pipe that the driver
/// keeps open.
pub(super) const INSTRUCTIONS: &str = "CHECKPOINTD_TORTURE_ORDERS";

#[derive(Serialize, Deserialize)]
pub(super) struct Instructions {
    pub(super) settings: Settings,
    pub(super) driver: u32,
    pub(super) segment: String,
    pub(super) task: Task,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Task {
    /// Update and scan until the round is over.
    Work { process: usize, seed: u64 },
    /// Scan once, as the last process.
    CloseRound,
    /// Remove the segment when the driver has gone, however it went.
    CleanUp,
}

/// The whole life of a process that [`run`](super::run) has launched.
pub fn child() -> Result<()> {
    let instructions =
        std::env::var(INSTRUCTIONS).ok().and_then(|json| serde_json::from_str(&json).ok());
    let Instructions { settings, driver, segment, task } = instructions
        .ok_or(Error::Refused("only the torture driver starts such a process".into()))?;
    let place = Place::Named(segment);
    let (process, seed) = match task {
        Task::Work { process, seed } => (process, seed),
        Task::CloseRound => (settings.processes - 1, 0),
        Task::CleanUp => {
            io::stdin().read_to_end(&mut Vec::new())?;
            return Ok(place.remove()?);
        }
    };
    let _lifeline = Lifeline::tie(io::stdin().as_fd().try_clone_to_owned()?)?;
    if std::os::unix::process::parent_id() != driver {
        return Ok(());
    }

    let setup = Setup::new(&settings)?;
    let segment = Segment::open(&place)?;
    let taken = || Error::Broken(format!("process {process} is running twice"));
    let _lease = segment.leases().try_take(process as u64)?.ok_or_else(taken)?;
    let whole = segment.memory();
    let memory = match settings.fabric {
        true => Stalling::new(fabric::connect()?, !seed),
        false => Stalling::new(setup.object_in(&whole)?, !seed),
    };
    // Stalls in recovery let kills land there too.
    let object = memory.pace(&mut 16, || setup.join(memory.clone(), process))?;
    let log = setup.logs.of(&whole, process);
    let view = vec![Vec::new(); settings.components];
    log.note_recovery()?;
    let longest = settings.value_bytes;
    let mut workload =
        Workload { object, memory, log, longest, view, update_length: 8, scan_length: 8 };
    if let Task::CloseRound = task {
        return workload.scan();
    }

    let mut rng = Rng::with_seed(seed);
    let components = setup.components_of(process);
    while !setup.logs.is_round_over(&whole)? {
        if workload.log.is_full()? {
            setup.logs.set_round_over(&whole, true)?;
        } else if setup.may_scan(process) && (components.is_empty() || rng.bool()) {
            workload.scan()?;
        } else {
            workload.update(rng.usize(components.clone()))?;
        }
    }
    Ok(())
}

struct Workload<'a> {
    object: Box<dyn Snapshot>,
    memory: Stalling,
    log: Log<'a>,
    longest: usize,
    view: Vec<Vec<u8>>,
    update_length: u64,
    scan_length: u64,
}

impl Workload<'_> {
    fn update(&mut self, component: usize) -> Result<()> {
        let number = self.log.fresh_value()?;
        let bytes = value::encode(number, self.longest);
        Ok(self.memory.pace(&mut self.update_length, || {
            self.log.time(Some((component, number)), || self.object.update(component, &bytes))
        })?)
    }

    fn scan(&mut self) -> Result<()> {
        self.memory.pace(&mut self.scan_length, || {
            self.log.time(None, || self.object.scan(&mut self.view))
        })?;
        Ok(self.log.add_view(self.view.iter().map(|bytes| value::decode(bytes, self.longest)))?)
    }
}
