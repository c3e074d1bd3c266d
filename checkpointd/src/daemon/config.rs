//! What `run` and `join` are told: each part's own configuration, side by side.

use std::path::PathBuf;
use std::time::Duration;

use checkpointer::Origin;
use job_core::SizingRequest;

use super::logging::Logging;
use super::metrics;
use crate::cluster::{Caller, Listening};
use crate::supervise::{Policy, Programs};

#[derive(Debug)]
pub struct RunConfig {
    pub dir: PathBuf,
    pub origin: Origin,
    pub checkpointer: checkpointer::Config,
    pub mode: Mode,
    pub metrics: Option<metrics::Address>,
    pub metrics_keys: Vec<String>,
    pub logging: Logging,
}

/// Who starts the workers.
#[derive(Debug)]
pub enum Mode {
    Supervised(Supervision),
    Launched(Launching),
}

#[derive(Debug)]
pub struct Supervision {
    pub programs: Programs,
    pub policy: Policy,
    pub listening: Option<Listening>,
}

#[derive(Debug)]
pub struct Launching {
    /// `None` in a daemon that a rank has started.
    pub launcher: Option<Programs>,
    /// How many ranks there must be, if that was given.
    pub workers: Option<usize>,
    pub sizing: SizingRequest,
    /// Whether a complete job is left as it is, without a launch.
    pub looks_for_complete_job: bool,
    pub arrival_timeout: Duration,
    pub grace: Duration,
    pub max_restarts: u32,
    pub chaos: Option<Duration>,
}

impl Supervision {
    /// Whether a rank runs on another host. One that `ctl exec` starts never does.
    pub fn is_remote(&self, rank: usize) -> bool {
        let is_beyond_local = self.listening.as_ref().is_some_and(|it| rank >= it.local);
        is_beyond_local && !self.policy.manual.contains(&rank)
    }
}

pub struct JoinConfig {
    pub caller: Caller,
    pub programs: Programs,
    pub logging: Logging,
}
