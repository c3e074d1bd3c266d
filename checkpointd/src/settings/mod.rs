//! Flags and `job.toml`, merged and checked into one [`Settings`].

mod file;
mod listen;
mod program;
mod units;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use job::host::{DEFAULT_PROTOCOL, DIR_VARIABLE, MAX_READERS, MAX_WORKERS, Sizing};
use serde::Deserialize;

pub use self::file::decode;
use self::file::{CommandLine, Group};
use self::listen::Provider;
pub use self::program::check_program;
use self::units::Size;
pub use self::units::Span;
use crate::remote::Listening;
use crate::{metrics, replica};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Restart {
    /// Only the worker that died
    #[default]
    One,
    /// Every worker that has not finished, for jobs that run in lock-step
    All,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

/// What the command line or the file says. Both have the same settings under the same names.
#[derive(Args, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Options {
    /// Read settings from a TOML file; flags override it
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    config: Option<PathBuf>,
    /// The job's directory [default: $CHECKPOINTD_DIR, else ./checkpoints]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// How many workers to run [default: 1]
    #[arg(short = 'n', long, value_name = "N")]
    #[serde(alias = "n")]
    workers: Option<usize>,
    /// Time between checkpoints while the state changes; 0 for none [default: 5s]
    #[arg(long, value_name = "TIME")]
    interval: Option<Span>,
    /// How many checkpoints to keep, besides labelled ones [default: 5]
    #[arg(long, value_name = "N")]
    keep: Option<usize>,
    /// Compress checkpoints
    #[arg(long)]
    compress: bool,
    /// Keep a copy of the checkpoints in object storage, and resume from it in an empty directory
    #[arg(long, value_name = "s3://BUCKET/PREFIX")]
    replica: Option<String>,
    /// How long to wait for the last upload when the job ends [default: 30s]
    #[arg(long, value_name = "TIME")]
    #[serde(alias = "replica_wait")]
    replica_wait: Option<Span>,
    /// How long workers get between SIGTERM and SIGKILL when the job is stopped [default: 10s]
    #[arg(long, value_name = "TIME")]
    grace: Option<Span>,
    /// Give up on a worker after this many restarts in a row without a commit [default: 10]
    #[arg(long, value_name = "K")]
    #[serde(alias = "max_restarts")]
    max_restarts: Option<u32>,
    /// Who restarts when a worker dies [default: one]
    #[arg(long, value_name = "WHO")]
    restart: Option<Restart>,
    /// Set the directory's checkpoints aside and start empty
    #[arg(long, conflicts_with = "from")]
    #[serde(skip)]
    fresh: bool,
    /// Resume from this checkpoint instead of the last commits
    #[arg(long, value_name = "ID")]
    #[serde(skip)]
    from: Option<u64>,
    /// Kill a random worker about this often, to test the job's recovery
    #[arg(long, value_name = "TIME")]
    chaos: Option<Span>,
    /// Do not start this rank, but leave it for `ctl exec`
    #[arg(long, value_name = "RANK", value_delimiter = ',')]
    #[serde(skip)]
    manual: Vec<usize>,
    /// Serve Prometheus metrics; on loopback unless HOST is given, and on 9464 unless PORT is
    #[arg(long, value_name = "[HOST:]PORT", num_args = 0..=1, default_missing_value = metrics::DEFAULT_PORT)]
    metrics: Option<metrics::Address>,
    /// Add the numbers that workers commit under this key to the metrics
    #[arg(long = "metrics-key", value_name = "KEY")]
    #[serde(alias = "metrics_keys")]
    metrics_keys: Vec<String>,
    /// The snapshot protocol; `ctl protocols` lists them [default: stamped]
    #[arg(long, value_name = "NAME")]
    protocol: Option<String>,
    /// How many cuts can be held at once [default: two for each worker, and 8]
    #[arg(long, value_name = "N")]
    readers: Option<usize>,
    /// The largest state of one worker [default: this machine's memory; 64KiB under other protocols]
    #[arg(long, value_name = "SIZE")]
    #[serde(alias = "max_state")]
    max_state: Option<Size>,
    /// Keep the segment in a file in this directory instead of /dev/shm
    #[arg(long, value_name = "DIR")]
    #[serde(alias = "segment_dir")]
    segment_dir: Option<PathBuf>,
    /// Let other hosts bring workers with `checkpointd join`
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// With --listen, how many of the workers run here [default: 0]
    #[arg(long, value_name = "L")]
    local: Option<usize>,
    /// With --listen, a file with the secret that joining hosts must have
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "token_file")]
    token_file: Option<PathBuf>,
    /// With --listen, how long a host may be silent before its ranks go to another [default: 10s]
    #[arg(long, value_name = "TIME")]
    #[serde(alias = "host_timeout")]
    host_timeout: Option<Span>,
    /// With --listen, what carries remote commits [default: tcp]
    #[arg(long, value_name = "NAME")]
    provider: Option<Provider>,
    /// How to write logs, which go to standard error [default: text]
    #[arg(long, value_name = "FORMAT")]
    #[serde(alias = "log_format")]
    log_format: Option<LogFormat>,
    /// The least that is logged [default: info]
    #[arg(long, value_name = "LEVEL")]
    #[serde(alias = "log_level")]
    log_level: Option<LogLevel>,
    /// The workers' program and its arguments
    #[arg(value_name = "COMMAND", trailing_var_arg = true)]
    #[serde(skip)]
    words: Vec<OsString>,
    #[arg(skip)]
    command: Option<CommandLine>,
    #[arg(skip)]
    worker: Vec<Group>,
}

/// Where the job's state comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Latest,
    Fresh,
    Checkpoint(u64),
}

#[derive(Debug)]
pub struct Settings {
    pub dir: PathBuf,
    /// One for each rank.
    pub commands: Vec<Vec<OsString>>,
    /// Where workers run, if not in our own working directory.
    pub working_dir: Option<PathBuf>,
    pub origin: Origin,
    pub sizing: Sizing,
    pub segment_dir: Option<PathBuf>,
    pub interval: Option<Duration>,
    pub store: store::Options,
    pub replica: Option<replica::Target>,
    pub grace: Duration,
    pub max_restarts: u32,
    pub restart: Restart,
    pub chaos: Option<Duration>,
    /// The ranks that only `ctl exec` starts.
    pub manual: Vec<usize>,
    pub metrics: Option<metrics::Address>,
    pub metrics_keys: Vec<String>,
    pub listening: Option<Listening>,
    pub log_format: LogFormat,
    pub log_level: LogLevel,
}

impl Options {
    pub fn resolve(self) -> Result<Settings> {
        let (file, folder) = match &self.config {
            Some(path) => {
                (file::read(path)?, std::path::absolute(path)?.parent().map(PathBuf::from))
            }
            None => (Self::default(), None),
        };
        let beside_file = |path: Option<PathBuf>| Some(folder.as_ref()?.join(path?));
        let workers = self.workers.or(file.workers);
        let listening = self.listening(&file, beside_file(file.token_file.clone()))?;
        let none_local = listening.as_ref().is_some_and(|listening| listening.local == 0);
        let (commands, working_dir) = match self.words.is_empty() {
            true if none_local && file.command.is_none() && file.worker.is_empty() => {
                (vec![Vec::new(); workers.unwrap_or(1).min(MAX_WORKERS + 1)], None)
            }
            true => (commands(workers, file.command, file.worker)?, folder.clone()),
            false => (commands(workers, Some(CommandLine(self.words)), Vec::new())?, None),
        };
        let (keep, readers) = (self.keep.or(file.keep).unwrap_or(5), self.readers.or(file.readers));
        ensure!(
            keep > 0,
            "--keep is 0, and must be at least 1: the job resumes from its newest checkpoint"
        );
        ensure!(
            readers.is_none_or(|n| (1..=MAX_READERS).contains(&n)),
            "--readers goes from 1 to {MAX_READERS}"
        );
        let protocol = self.protocol.or(file.protocol).unwrap_or_else(|| DEFAULT_PROTOCOL.into());
        let max_state = self.max_state.or(file.max_state).map(|size| size.0);
        let from_environment =
            std::env::var_os(DIR_VARIABLE).filter(|dir| !dir.is_empty()).map(PathBuf::from);
        let unless_zero =
            |span: Option<Span>| span.map(|span| span.0).filter(|time| !time.is_zero());
        let settings = Settings {
            dir: self
                .dir
                .or(beside_file(file.dir))
                .or(from_environment)
                .unwrap_or_else(|| "checkpoints".into()),
            origin: if self.fresh {
                Origin::Fresh
            } else {
                self.from.map_or(Origin::Latest, Origin::Checkpoint)
            },
            sizing: Sizing::choose(&protocol, commands.len(), readers, max_state)?,
            segment_dir: self
                .segment_dir
                .or(beside_file(file.segment_dir))
                .map(segment_dir)
                .transpose()?,
            interval: unless_zero(
                self.interval.or(file.interval).or(Some(Span(Duration::from_secs(5)))),
            ),
            store: store::Options { keep, compress: self.compress || file.compress },
            replica: (self.replica.or(file.replica))
                .map(|url| replica::Target::new(&url, self.replica_wait.or(file.replica_wait)))
                .transpose()?,
            grace: self.grace.or(file.grace).map_or(Duration::from_secs(10), |span| span.0),
            max_restarts: self.max_restarts.or(file.max_restarts).unwrap_or(10),
            restart: self.restart.or(file.restart).unwrap_or_default(),
            chaos: unless_zero(self.chaos.or(file.chaos)),
            manual: self.manual,
            metrics: self.metrics.or(file.metrics),
            metrics_keys: [self.metrics_keys, file.metrics_keys].concat(),
            log_format: self.log_format.or(file.log_format).unwrap_or_default(),
            log_level: self.log_level.or(file.log_level).unwrap_or_default(),
            listening,
            commands,
            working_dir,
        };
        let last = settings.commands.len() - 1;
        ensure!(
            settings.manual.iter().all(|&rank| rank <= last),
            "--manual takes ranks from 0 to {last}"
        );
        ensure!(
            settings.metrics.is_some() || settings.metrics_keys.is_empty(),
            "--metrics-key needs --metrics"
        );
        settings.check_listening()?;
        settings.check_programs()?;
        Ok(settings)
    }
}

impl Settings {
    /// Each rank's command as people read it; only one if they are all the same.
    pub fn shown_commands(&self) -> Vec<Vec<String>> {
        let all_same = self.commands.iter().all(|command| *command == self.commands[0]);
        let shown = if all_same { &self.commands[..1] } else { &self.commands };
        shown
            .iter()
            .map(|words| words.iter().map(|word| word.to_string_lossy().into()).collect())
            .collect()
    }

    /// Whether a rank runs on another host. One that `ctl exec` starts never does.
    pub fn is_remote(&self, rank: usize) -> bool {
        let beyond_local = self.listening.as_ref().is_some_and(|listening| rank >= listening.local);
        beyond_local && !self.manual.contains(&rank)
    }

    fn check_programs(&self) -> Result<()> {
        let local = self.commands.iter().enumerate().filter(|(rank, _)| !self.is_remote(*rank));
        let mut programs: Vec<_> = local.filter_map(|(_, words)| words.first()).collect();
        programs.dedup();
        programs
            .into_iter()
            .try_for_each(|program| check_program(program, self.working_dir.clone()))
    }
}

fn commands(
    workers: Option<usize>,
    common: Option<CommandLine>,
    mut groups: Vec<Group>,
) -> Result<Vec<Vec<OsString>>> {
    if groups.is_empty() {
        groups.push(Group { command: None, count: workers });
    }
    let total =
        groups.iter().fold(0usize, |sum, group| sum.saturating_add(group.count.unwrap_or(1)));
    ensure!(
        (1..=MAX_WORKERS).contains(&total),
        "a job has 1 to {MAX_WORKERS} workers (-n), not {total}"
    );
    if let Some(workers) = workers.filter(|&workers| workers != total) {
        bail!(
            "{workers} workers are asked for, but the [[worker]] tables add up to {total}: change one of them"
        );
    }
    let mut commands = Vec::new();
    for Group { command, count } in groups {
        let command = command.or(common.clone()).filter(|command| !command.0.is_empty()).context(
            "no command to run: put it after --, as in `checkpointd run -n 4 -- ./worker`, or set \
             `command` in a --config file",
        )?;
        ensure!(
            !command.is_empty_script(),
            "the command is empty, so it would only mark the job as complete: name the workers' program"
        );
        commands.extend(std::iter::repeat_n(command.0, count.unwrap_or(1)));
    }
    Ok(commands)
}

fn segment_dir(path: PathBuf) -> Result<PathBuf> {
    let found = path
        .canonicalize()
        .with_context(|| format!("cannot use --segment-dir {}", path.display()))?;
    ensure!(found.is_dir(), "--segment-dir {} is not a directory", path.display());
    ensure!(found.to_str().is_some(), "--segment-dir {} needs a path in UTF-8", path.display());
    Ok(found)
}
