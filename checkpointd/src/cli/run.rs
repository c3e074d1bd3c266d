//! Flags and `job.toml`, merged and checked into the configuration of `run`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Error, Result, ensure};
use checkpointer::{Origin, ReplicaConfig};
use job_core::{DEFAULT_PROTOCOL, DIR_VARIABLE, MAX_READERS, MAX_WORKERS, Sizing, SizingRequest};

use super::options::{RestartOption, RunOptions};
use super::program::check_program;
use super::units::Span;
use super::workers::{self, CommandLine};
use super::{file, listen};
use crate::daemon::{Launching, Logging, Mode, RunConfig, Supervision};
use crate::supervise::{Policy, Programs, Restart};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);
const DEFAULT_ARRIVAL_TIMEOUT: Duration = Duration::from_secs(60);
const DEFAULT_KEEP: usize = 5;
const DEFAULT_GRACE: Duration = Duration::from_secs(10);
const DEFAULT_MAX_RESTARTS: u32 = 10;
const DEFAULT_REPLICA_WAIT: Duration = Duration::from_secs(30);

pub fn configure(flags: RunOptions) -> Result<RunConfig> {
    let (options, file_folder) = with_file(flags)?;
    check(options, file_folder, false)
}

/// For a daemon that a rank starts. The words are that rank's command, and only for show.
pub fn configure_for_ranks(flags: RunOptions) -> Result<RunConfig> {
    let (options, file_folder) = with_file(flags)?;
    check(options, file_folder, true)
}

/// Checks a `job.toml`, less the settings whose names would be looked up on the network.
pub fn configure_offline(path: &Path) -> Result<()> {
    let flags = RunOptions { config: Some(path.into()), ..RunOptions::default() };
    let (options, file_folder) = with_file(flags)?;
    check(RunOptions { listen: None, metrics: None, replica: None, ..options }, file_folder, false)
        .map(drop)
}

fn check(
    mut options: RunOptions,
    file_folder: Option<PathBuf>,
    is_started_by_ranks: bool,
) -> Result<RunConfig> {
    ensure!(
        options.readers.is_none_or(|readers| (1..=MAX_READERS).contains(&readers)),
        "--readers goes from 1 to {MAX_READERS}"
    );
    let request = SizingRequest {
        protocol: options.protocol.clone().unwrap_or_else(|| DEFAULT_PROTOCOL.into()),
        readers: options.readers,
        max_state: options.max_state.map(|size| size.0),
    };
    let (mode, commands, sizing) = if is_started_by_ranks || options.launcher {
        launching(&mut options, file_folder, request, is_started_by_ranks)?
    } else {
        supervision(&mut options, file_folder, &request)?
    };
    ensure!(
        options.metrics.is_some() || options.metrics_keys.is_empty(),
        "--metrics-key needs --metrics"
    );
    let from_environment = std::env::var_os(DIR_VARIABLE).filter(|dir| !dir.is_empty());
    let dir = options.dir.clone().or(from_environment.map(PathBuf::from));
    Ok(RunConfig {
        dir: dir.unwrap_or_else(|| "checkpoints".into()),
        origin: match options.from {
            _ if options.fresh => Origin::Fresh,
            Some(id) => Origin::Checkpoint(id),
            None => Origin::Latest,
        },
        checkpointer: checkpointer_config(&options, sizing, commands, is_started_by_ranks)?,
        mode,
        metrics: options.metrics.map(|text| text.0.parse()).transpose().map_err(Error::msg)?,
        metrics_keys: options.metrics_keys,
        logging: Logging {
            format: options.log_format.unwrap_or_default(),
            level: options.log_level.unwrap_or_default(),
        },
    })
}

/// Who starts the workers, their commands as people read them, and the segment's dimensions.
type Launch = (Mode, Vec<Vec<String>>, Sizing);

fn supervision(
    options: &mut RunOptions,
    file_folder: Option<PathBuf>,
    request: &SizingRequest,
) -> Result<Launch> {
    let listening = listen::configure(options)?;
    let has_no_local_worker = listening.as_ref().is_some_and(|listening| listening.local == 0);
    let programs = programs(options, file_folder, has_no_local_worker)?;
    let sizing = request.for_workers(programs.commands.len())?;
    let shown = workers::shown(&programs.commands);
    let supervision = Supervision { policy: policy(options, sizing.workers)?, programs, listening };
    if let Some(listening) = &supervision.listening {
        listen::check(listening, &sizing)?;
    }
    check_programs(&supervision)?;
    Ok((Mode::Supervised(supervision), shown, sizing))
}

fn launching(
    options: &mut RunOptions,
    file_folder: Option<PathBuf>,
    request: SizingRequest,
    is_started_by_ranks: bool,
) -> Result<Launch> {
    ensure!(
        options.listen.is_none() && options.worker.is_empty(),
        "a launcher starts all ranks, on one host: leave out --listen and [[worker]] tables"
    );
    ensure!(
        options.restart != Some(RestartOption::One),
        "a launcher restarts all ranks together: leave out --restart"
    );
    let workers = options.workers.take();
    // The first rank to arrive has the last word on their number.
    let sizing = request.for_workers(workers.unwrap_or(1))?;
    let mut shown = workers::shown(std::slice::from_ref(&options.words));
    let mut launcher = None;
    if !is_started_by_ranks {
        let programs = programs(options, file_folder, false)?;
        check_program(&programs.commands[0][0], programs.working_dir.clone())?;
        shown = workers::shown(&programs.commands);
        launcher = Some(programs);
    }
    let policy = policy(options, sizing.workers)?;
    let launching = Launching {
        workers: workers.filter(|_| launcher.is_some()),
        looks_for_complete_job: launcher.is_some() && !options.fresh && options.from.is_none(),
        launcher,
        sizing: request,
        arrival_timeout: options.arrival_timeout.map_or(DEFAULT_ARRIVAL_TIMEOUT, |span| span.0),
        grace: policy.grace,
        max_restarts: policy.max_restarts,
        chaos: policy.chaos,
    };
    Ok((Mode::Launched(launching), shown, sizing))
}

/// The flags, with the file's settings where they say nothing, and the file's folder.
fn with_file(flags: RunOptions) -> Result<(RunOptions, Option<PathBuf>)> {
    let Some(path) = &flags.config else { return Ok((flags, None)) };
    let file = file::read(path)?;
    let folder = std::path::absolute(path)?.parent().map(PathBuf::from).unwrap_or_default();
    let beside_file = |path: Option<PathBuf>| path.map(|path| folder.join(path));
    let merged = RunOptions {
        dir: flags.dir.or(beside_file(file.dir)),
        segment_dir: flags.segment_dir.or(beside_file(file.segment_dir)),
        token_file: flags.token_file.or(beside_file(file.token_file)),
        workers: flags.workers.or(file.workers),
        launcher: flags.launcher || file.launcher,
        arrival_timeout: flags.arrival_timeout.or(file.arrival_timeout),
        interval: flags.interval.or(file.interval),
        keep: flags.keep.or(file.keep),
        resize: flags.resize || file.resize,
        compress: flags.compress || file.compress,
        replica: flags.replica.or(file.replica),
        replica_wait: flags.replica_wait.or(file.replica_wait),
        grace: flags.grace.or(file.grace),
        max_restarts: flags.max_restarts.or(file.max_restarts),
        restart: flags.restart.or(file.restart),
        chaos: flags.chaos.or(file.chaos),
        metrics: flags.metrics.or(file.metrics),
        metrics_keys: [flags.metrics_keys, file.metrics_keys].concat(),
        protocol: flags.protocol.or(file.protocol),
        readers: flags.readers.or(file.readers),
        max_state: flags.max_state.or(file.max_state),
        listen: flags.listen.or(file.listen),
        local: flags.local.or(file.local),
        host_timeout: flags.host_timeout.or(file.host_timeout),
        provider: flags.provider.or(file.provider),
        log_format: flags.log_format.or(file.log_format),
        log_level: flags.log_level.or(file.log_level),
        command: file.command,
        worker: file.worker,
        ..flags
    };
    Ok((merged, Some(folder)))
}

fn programs(
    options: &mut RunOptions,
    file_folder: Option<PathBuf>,
    has_no_local_worker: bool,
) -> Result<Programs> {
    if !options.words.is_empty() {
        let command = CommandLine(std::mem::take(&mut options.words));
        let commands = workers::commands(options.workers, Some(command), Vec::new())?;
        return Ok(Programs { commands, working_dir: None });
    }
    if has_no_local_worker && options.command.is_none() && options.worker.is_empty() {
        let count = options.workers.unwrap_or(1).min(MAX_WORKERS + 1);
        return Ok(Programs { commands: vec![Vec::new(); count], working_dir: None });
    }
    let groups = std::mem::take(&mut options.worker);
    let commands = workers::commands(options.workers, options.command.take(), groups)?;
    Ok(Programs { commands, working_dir: file_folder })
}

fn checkpointer_config(
    options: &RunOptions,
    sizing: Sizing,
    commands: Vec<Vec<String>>,
    is_started_by_ranks: bool,
) -> Result<checkpointer::Config> {
    let keep = options.keep.unwrap_or(DEFAULT_KEEP);
    ensure!(
        keep > 0,
        "--keep is 0, and must be at least 1: the job resumes from its newest checkpoint"
    );
    let replica = |url: &str| {
        let bucket = bucket::connect(url).context("cannot use --replica")?;
        let wait = options.replica_wait.map_or(DEFAULT_REPLICA_WAIT, |span| span.0);
        anyhow::Ok(ReplicaConfig { bucket, wait })
    };
    Ok(checkpointer::Config {
        sizing,
        resize: options.resize,
        segment_dir: options.segment_dir.as_deref().map(segment_dir).transpose()?,
        store: store::Options { keep, compress: options.compress },
        interval: unless_zero(options.interval.unwrap_or(Span(DEFAULT_INTERVAL))),
        commands,
        is_started_by_ranks,
        replica: options.replica.as_deref().map(replica).transpose()?,
    })
}

fn policy(options: &RunOptions, workers: usize) -> Result<Policy> {
    ensure!(
        options.manual.iter().all(|&rank| rank < workers),
        "--manual takes ranks from 0 to {}",
        workers - 1
    );
    Ok(Policy {
        restart: match options.restart {
            None => Restart::AllOnceStepped,
            Some(RestartOption::One) => Restart::One,
            Some(RestartOption::All) => Restart::All,
        },
        max_restarts: options.max_restarts.unwrap_or(DEFAULT_MAX_RESTARTS),
        grace: options.grace.map_or(DEFAULT_GRACE, |span| span.0),
        chaos: options.chaos.and_then(unless_zero),
        manual: options.manual.clone(),
    })
}

fn check_programs(config: &Supervision) -> Result<()> {
    let commands = config.programs.commands.iter().enumerate();
    let local = commands.filter(|(rank, _)| !config.is_remote(*rank));
    let mut programs: Vec<_> = local.filter_map(|(_, words)| words.first()).collect();
    programs.dedup();
    for program in programs {
        check_program(program, config.programs.working_dir.clone())?;
    }
    Ok(())
}

fn unless_zero(Span(time): Span) -> Option<Duration> {
    (!time.is_zero()).then_some(time)
}

fn segment_dir(path: &Path) -> Result<PathBuf> {
    let found = path
        .canonicalize()
        .with_context(|| format!("cannot use --segment-dir {}", path.display()))?;
    ensure!(found.is_dir(), "--segment-dir {} is not a directory", path.display());
    ensure!(found.to_str().is_some(), "--segment-dir {} needs a path in UTF-8", path.display());
    Ok(found)
}
