//! Runs a protocol on real processes, kills and stops them at random, and checks the history.
//!
//! Children log their operations in the segment, so that a kill loses none. After a second, or when
//! a log is full, the *round* ends: all children exit, one more scans, and the round's history is
//! checked. The next round goes on with the same object, so a long run needs no more memory than a
//! short one.

mod child;
mod crew;
mod fabric;
mod log;
mod stalling;
mod target;

use std::io::{self, Write};
use std::process::Command;
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde::{Deserialize, Serialize};
use shm_registers::{Fault, SegmentError};
use snapshot::Shape;

pub use child::child;
use crew::Crew;

use crate::check::{Violation, check};
use crate::history::{Call, Operation};

const LONGEST_ROUND: Duration = Duration::from_secs(1);

/// What to run, and for how long.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    /// A name from the catalogue, or [`naive::NAME`](crate::naive::NAME).
    pub protocol: String,
    pub processes: usize,
    pub components: usize,
    pub value_bytes: usize,
    pub duration: Duration,
    /// Go on beyond `duration` until this many kills have landed inside operations.
    pub least_kills: u64,
    /// Also stop processes. Unless the protocol is blocking, all others must then go on.
    pub stops: bool,
    /// Puts a synchronous protocol on the semi-synchronous clock, with this bound on a step. A
    /// process that overruns it is killed.
    pub delta: Option<Duration>,
    /// Processes reach the object through libfabric, on loopback, instead of mapping it.
    pub fabric: bool,
    /// Fixes what each process does and who is struck. The kernel still decides the timing.
    pub seed: u64,
}

impl Settings {
    /// Refuses what [`run`] would, short of running out of memory.
    pub fn check(&self) -> Result<()> {
        target::Target::new(self).map(drop)
    }

    fn shape(&self) -> Shape {
        let Self { processes, components, value_bytes, .. } = *self;
        Shape { processes, components, value_bytes }
    }
}

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Report {
    pub operations: u64,
    pub kills: u64,
    pub kills_inside_operations: u64,
    pub stops: u64,
    /// Further kills, of processes that overran a semi-synchronous step.
    pub overruns: u64,
    /// The first one ends the run.
    pub violation: Option<Violation>,
}

/// Why a run came to no verdict.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings make no sense, or are past a limit.
    #[error("{0}")]
    Refused(String),
    /// A process failed, or made no progress.
    #[error("{0}")]
    Broken(String),
    #[error(transparent)]
    Segment(#[from] SegmentError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<snapshot::Error> for Error {
    fn from(error: snapshot::Error) -> Self {
        match error {
            snapshot::Error::Refused(why) => Self::Refused(why),
            other => Self::Broken(other.to_string()),
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Broken(fault.to_string())
    }
}

type Result<T> = std::result::Result<T, Error>;

/// Runs the torture. `launcher` makes a command whose process calls [`child`]. If there is a
/// `history`, it gets one line of JSON for each operation.
pub fn run(
    settings: &Settings,
    launcher: &dyn Fn() -> Command,
    mut history: Option<&mut dyn Write>,
) -> Result<Report> {
    let mut crew = Crew::new(settings, launcher)?;
    let (mut rng, mut report) = (Rng::with_seed(settings.seed), Report::default());
    let (began, mut carried) = (Instant::now(), Vec::new());
    let is_done = |report: &Report| {
        began.elapsed() >= settings.duration
            && report.kills_inside_operations >= settings.least_kills
    };
    // On a busy machine, libfabric may take a whole ordinary round to start.
    let longest_round = LONGEST_ROUND * if settings.fabric { 30 } else { 1 };
    loop {
        crew.start_round(&mut rng)?;
        let round = Instant::now();
        while !is_done(&report) && round.elapsed() < longest_round && !crew.is_round_over()? {
            crew.await_next_strike(&mut rng)?;
            strike(&mut crew, settings, &mut rng, &mut report)?;
        }
        let operations = crew.end_round()?;
        report.operations += operations.len() as u64;
        report.overruns = crew.overruns;
        if let Some(file) = &mut history {
            for operation in &operations {
                serde_json::to_writer(&mut **file, operation).map_err(io::Error::from)?;
                writeln!(file)?;
            }
        }
        carried.extend(operations);
        report.violation = check(&carried).err();
        if report.violation.is_some() || is_done(&report) {
            return Ok(report);
        }
        keep_final_state(&mut carried);
    }
}

fn strike(crew: &mut Crew, settings: &Settings, rng: &mut Rng, report: &mut Report) -> Result<()> {
    let victim = rng.usize(..settings.processes);
    // Mostly spare a process that is still starting, or a busy machine would get nothing done.
    // Over the fabric a start is so slow that all must be spared, or few would ever overlap.
    let (is_ready, odds) = match settings.fabric {
        true => (crew.have_all_begun()?, 128),
        false => (crew.has_begun(victim)?, 8),
    };
    if !is_ready && rng.u8(..odds) > 0 {
        return Ok(());
    }
    if settings.stops && rng.u8(..4) == 0 {
        crew.stop_for_a_while(victim, rng)?;
        report.stops += 1;
    } else if let Some(inside_operation) = crew.kill_and_restart(victim, rng)? {
        report.kills += 1;
        report.kills_inside_operations += u64::from(inside_operation);
    }
    Ok(())
}

/// Keeps what the next round starts from: the closing scan, and the updates that it saw.
fn keep_final_state(history: &mut Vec<Operation>) {
    let Some(closing) = history.pop() else { return };
    if let Call::Scan { view } = &closing.call {
        history.retain(|op| matches!(op.call, Call::Update { value, .. } if view.contains(&value)));
    }
    history.push(closing);
}
