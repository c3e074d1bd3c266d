//! `ctl torture`.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context as _, Result};
use bytesize::ByteSize;
use clap::{Args, ValueEnum};
use job::ErrorKind;
use serde_json::json;
use verify::torture::{self, Report, Settings};

use crate::context::Context;
use crate::exit;

/// The hidden command that the tortured processes run.
pub const CHILD: &str = "torture-child";

const DEFAULT_DELTA: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum ClockKind {
    /// A step ends when all have finished it. Jobs use this one
    LockStep,
    /// A step ends after --delta, and a process that overruns it is killed
    SemiSync,
}

#[derive(Args)]
pub struct Options {
    /// A name from `ctl protocols`, or naive-collect to watch the check fail
    #[arg(long, value_name = "NAME", default_value = "stamped")]
    protocol: String,
    /// How long to run
    #[arg(long, default_value = "5", value_parser = cli_help::parse_time)]
    seconds: Duration,
    /// Go on until this many kills have landed inside operations
    #[arg(long, value_name = "N", default_value_t = 0)]
    min_kills: u64,
    /// How many processes [default: one more than components]
    #[arg(long, value_name = "N")]
    processes: Option<usize>,
    /// How many components [default: one fewer than processes, or 3]
    #[arg(long, value_name = "N")]
    components: Option<usize>,
    /// The longest value, from 8 bytes up
    #[arg(long, value_name = "SIZE", default_value = "256")]
    value_size: ByteSize,
    /// Also stop processes, and check that the others go on if the protocol promises that
    #[arg(long)]
    sigstop: bool,
    /// Reach the object through libfabric on loopback, as remote workers do
    #[arg(long)]
    fabric: bool,
    /// A synchronous protocol's clock
    #[arg(long, default_value = "lock-step")]
    clock: ClockKind,
    /// The bound on a step of the semi-sync clock [default: 2ms]
    #[arg(long, value_name = "TIME", value_parser = cli_help::parse_time)]
    delta: Option<Duration>,
    /// Fixes the operations and the victims, though not the timing [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Write every operation to this file, one JSON object a line
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
}

impl Options {
    fn settings(&self) -> Settings {
        let fewer = self.processes.map(|processes| processes.saturating_sub(1).max(1));
        let components = self.components.or(fewer).unwrap_or(3);
        Settings {
            protocol: self.protocol.clone(),
            processes: self.processes.unwrap_or(components.saturating_add(1)),
            components,
            value_bytes: self.value_size.as_u64() as usize,
            duration: self.seconds,
            least_kills: self.min_kills,
            stops: self.sigstop,
            fabric: self.fabric,
            delta: (self.clock == ClockKind::SemiSync).then(|| self.delta.unwrap_or(DEFAULT_DELTA)),
            seed: self.seed.unwrap_or_else(|| fastrand::u32(..).into()),
        }
    }
}

pub fn run(context: &Context, options: Options) -> Result<()> {
    let settings = options.settings();
    if options.delta.is_some() && settings.delta.is_none() {
        return Err(exit::error(ErrorKind::Invalid, "--delta needs --clock semi-sync"));
    }
    // Before the history file is emptied.
    settings.check().map_err(classify)?;
    let create = |path| File::create(path).with_context(|| format!("cannot write {path:?}"));
    let mut history = options.history.as_ref().map(create).transpose()?.map(BufWriter::new);
    let launcher = || {
        // Unlike our path, this still works when the binary is replaced during a long run.
        let mut command = Command::new("/proc/self/exe");
        command.arg(CHILD);
        command
    };
    let file = history.as_mut().map(|file| file as &mut dyn Write);
    let report = torture::run(&settings, &launcher, file).map_err(classify)?;
    if let Some(history) = &mut history {
        history.flush().context("cannot write the history")?;
    }

    let Report { operations, kills, kills_inside_operations, stops, overruns, violation, .. } =
        report;
    let Settings { protocol, processes, components, value_bytes, seed, delta, fabric, .. } =
        settings;
    let data = json!({
        "protocol": protocol,
        "processes": processes,
        "components": components,
        "value_bytes": value_bytes,
        "seed": seed,
        "fabric": fabric,
        "operations": operations,
        "kills": kills,
        "kills_inside_operations": kills_inside_operations,
        "stops": stops,
        "overruns": overruns,
        "linearizable": violation.is_none(),
        "violation": violation.as_ref().map(|violation| violation.operations()),
    });
    let printed = context.print(&data, || {
        let verdict = if violation.is_none() { "linearizable" } else { "NOT linearizable" };
        let late = delta
            .map(|delta| format!(", {overruns} killed for overrunning {delta:?}"))
            .unwrap_or_default();
        format!(
            "{protocol}: {processes} processes, {components} components of up to {value_bytes} \
             bytes, seed {seed}\n{operations} operations, {kills} kills \
             ({kills_inside_operations} inside operations), {stops} stops{late}: {verdict}"
        )
    });
    violation
        .map_or(printed, |violation| Err(exit::error(ErrorKind::Damaged, violation.to_string())))
}

pub fn child() -> Result<()> {
    torture::child().map_err(classify)
}

fn classify(error: torture::Error) -> anyhow::Error {
    match error {
        torture::Error::Refused(why) => exit::error(ErrorKind::Invalid, why),
        torture::Error::Broken(why) => exit::error(ErrorKind::Damaged, why),
        other => other.into(),
    }
}
