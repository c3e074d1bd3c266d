//! The settings of `run`, as flags and as keys of `job.toml`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use serde::Deserialize;

use super::units::{Endpoint, Size, Span};
use super::workers::{CommandLine, Group};
use crate::daemon::{DEFAULT_METRICS_PORT, LogFormat, LogLevel};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RestartOption {
    /// Only the worker that died
    One,
    /// Every worker that has not finished; from the line, if the job has steps
    All,
}

#[derive(Clone, Copy, Debug, ValueEnum, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ProviderOption {
    /// Any network
    Tcp,
    /// InfiniBand or RoCE; this has not been run on such hardware
    Verbs,
    #[value(hide = true)]
    TcpAsVerbs,
}

/// What the command line or the file says. Both have the same settings under the same names.
#[derive(Args, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct RunOptions {
    /// Read settings from a TOML file; flags override it
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    pub config: Option<PathBuf>,
    /// The job's directory [default: $CHECKPOINTD_DIR, else ./checkpoints]
    #[arg(long)]
    pub dir: Option<PathBuf>,
    /// How many workers to run [default: 1]
    #[arg(short = 'n', long, value_name = "N")]
    #[serde(alias = "n")]
    pub workers: Option<usize>,
    /// COMMAND is a launcher such as mpirun, srun or torchrun, which starts all ranks
    #[arg(long, conflicts_with_all = ["manual", "listen"])]
    pub launcher: bool,
    /// Under a launcher, how long the first rank waits for the last [default: 60s]
    #[arg(long, value_name = "TIME")]
    #[serde(alias = "arrival_timeout")]
    pub arrival_timeout: Option<Span>,
    /// Time between checkpoints while the state changes; 0 for none [default: 5s]
    #[arg(long, value_name = "TIME")]
    pub interval: Option<Span>,
    /// How many checkpoints to keep, besides labelled ones [default: 5]
    #[arg(long, value_name = "N")]
    pub keep: Option<usize>,
    /// Compress checkpoints
    #[arg(long)]
    pub compress: bool,
    /// Keep a copy of the checkpoints in object storage, and resume from it in an empty directory
    #[arg(long, value_name = "s3://BUCKET/PREFIX")]
    pub replica: Option<String>,
    /// How long to wait for the last upload when the job ends [default: 30s]
    #[arg(long, value_name = "TIME")]
    #[serde(alias = "replica_wait")]
    pub replica_wait: Option<Span>,
    /// How long workers get between SIGTERM and SIGKILL when the job is stopped [default: 10s]
    #[arg(long, value_name = "TIME")]
    pub grace: Option<Span>,
    /// Give up on a worker after this many restarts in a row without a commit [default: 10]
    #[arg(long, value_name = "K")]
    #[serde(alias = "max_restarts")]
    pub max_restarts: Option<u32>,
    /// Who restarts when a worker dies [default: one; all, once the job has committed a step]
    #[arg(long, value_name = "WHO")]
    pub restart: Option<RestartOption>,
    /// Set the directory's checkpoints aside and start empty
    #[arg(long, conflicts_with = "from")]
    #[serde(skip)]
    pub fresh: bool,
    /// Resume from this checkpoint instead of the last commits
    #[arg(long, value_name = "ID")]
    #[serde(skip)]
    pub from: Option<u64>,
    /// Resume even if the job had another number of workers
    #[arg(long)]
    pub resize: bool,
    /// Kill a random worker about this often, to test the job's recovery
    #[arg(long, value_name = "TIME")]
    pub chaos: Option<Span>,
    /// Do not start this rank, but leave it for `ctl exec`
    #[arg(long, value_name = "RANK", value_delimiter = ',')]
    #[serde(skip)]
    pub manual: Vec<usize>,
    /// Serve Prometheus metrics; on loopback unless HOST is given, and on 9464 unless PORT is
    #[arg(long, value_name = "[HOST:]PORT", num_args = 0..=1, default_missing_value = DEFAULT_METRICS_PORT)]
    pub metrics: Option<Endpoint>,
    /// Add the numbers that workers commit under this key to the metrics
    #[arg(long = "metrics-key", value_name = "KEY")]
    #[serde(alias = "metrics_keys")]
    pub metrics_keys: Vec<String>,
    /// The snapshot protocol; `ctl protocols` lists them [default: stamped]
    #[arg(long, value_name = "NAME")]
    pub protocol: Option<String>,
    /// How many cuts can be held at once [default: two for each worker, and 8]
    #[arg(long, value_name = "N")]
    pub readers: Option<usize>,
    /// The largest state of one worker [default: half of this machine's memory; 64KiB under other protocols]
    #[arg(long, value_name = "SIZE")]
    #[serde(alias = "max_state")]
    pub max_state: Option<Size>,
    /// Keep the segment in a file in this directory instead of /dev/shm
    #[arg(long, value_name = "DIR")]
    #[serde(alias = "segment_dir")]
    pub segment_dir: Option<PathBuf>,
    /// Let other hosts bring workers with `checkpointd join`
    #[arg(long, value_name = "HOST:PORT")]
    pub listen: Option<String>,
    /// With --listen, how many of the workers run here [default: 0]
    #[arg(long, value_name = "L")]
    pub local: Option<usize>,
    /// With --listen, a file with the secret that joining hosts must have
    #[arg(long, value_name = "FILE")]
    #[serde(alias = "token_file")]
    pub token_file: Option<PathBuf>,
    /// With --listen, how long a host may be silent before its ranks go to another [default: 10s]
    #[arg(long, value_name = "TIME")]
    #[serde(alias = "host_timeout")]
    pub host_timeout: Option<Span>,
    /// With --listen, what carries remote commits [default: tcp]
    #[arg(long, value_name = "NAME")]
    pub provider: Option<ProviderOption>,
    /// How to write logs, which go to standard error [default: text]
    #[arg(long, value_name = "FORMAT")]
    #[serde(alias = "log_format")]
    pub log_format: Option<LogFormat>,
    /// The least that is logged [default: info]
    #[arg(long, value_name = "LEVEL")]
    #[serde(alias = "log_level")]
    pub log_level: Option<LogLevel>,
    /// The workers' program and its arguments
    #[arg(value_name = "COMMAND", trailing_var_arg = true)]
    #[serde(skip)]
    pub words: Vec<OsString>,
    #[arg(skip)]
    pub command: Option<CommandLine>,
    #[arg(skip)]
    pub worker: Vec<Group>,
}
