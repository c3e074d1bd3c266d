//! The rounds of a run: kill and stop children, then check what they logged.

use std::io::{self, Write};
use std::process::Command;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::children::Children;
use super::error::Result;
use super::settings::Settings;
use crate::check::{Violation, check};
use crate::history::{Call, Operation};

const LONGEST_ROUND: Duration = Duration::from_secs(1);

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

/// Runs the torture. `launcher` makes a command whose process calls [`child`](super::child()). If
/// there is a `history`, it gets one line of JSON for each operation.
pub fn run(
    settings: &Settings,
    launcher: &dyn Fn() -> Command,
    mut history: Option<&mut dyn Write>,
) -> Result<Report> {
    let mut children = Children::new(settings, launcher)?;
    let mut rng = Rng::with_seed(settings.seed);
    let mut report = Report::default();
    let began = Instant::now();
    let mut carried = Vec::new();
    let is_done = |report: &Report| {
        began.elapsed() >= settings.duration
            && report.kills_inside_operations >= settings.least_kills
    };
    // On a busy machine, libfabric may take a whole ordinary round to start.
    let longest_round = LONGEST_ROUND * if settings.fabric { 30 } else { 1 };
    loop {
        children.start_round(&mut rng)?;
        let round = Instant::now();
        while !is_done(&report) && round.elapsed() < longest_round && !children.is_round_over()? {
            children.await_next_fault(&mut rng)?;
            kill_or_stop(&mut children, settings, &mut rng, &mut report)?;
        }
        let operations = children.end_round()?;
        report.operations += operations.len() as u64;
        report.overruns = children.overruns;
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

fn kill_or_stop(
    children: &mut Children,
    settings: &Settings,
    rng: &mut Rng,
    report: &mut Report,
) -> Result<()> {
    let victim = rng.usize(..settings.processes);
    // Mostly spare a process that is still starting, or a busy machine would get nothing done.
    // Over the fabric a start is so slow that all must be spared, or few would ever overlap.
    let (is_ready, odds) = match settings.fabric {
        true => (children.have_all_begun()?, 128),
        false => (children.has_begun(victim)?, 8),
    };
    if !is_ready && rng.u8(..odds) > 0 {
        return Ok(());
    }
    if settings.stops && rng.u8(..4) == 0 {
        children.stop_for_a_while(victim, rng)?;
        report.stops += 1;
    } else if let Some(inside_operation) = children.kill_and_restart(victim, rng)? {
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
