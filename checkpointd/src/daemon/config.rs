//! What `run` and `join` are told: each part's own configuration, side by side.

use std::path::PathBuf;

use checkpointer::Origin;

use super::logging::Logging;
use super::metrics;
use crate::cluster::{Caller, Listening};
use crate::supervise::{Policy, Programs};

#[derive(Debug)]
pub struct RunConfig {
    pub dir: PathBuf,
    pub origin: Origin,
    pub checkpointer: checkpointer::Config,
    pub programs: Programs,
    pub policy: Policy,
    pub listening: Option<Listening>,
    pub metrics: Option<metrics::Address>,
    pub metrics_keys: Vec<String>,
    pub logging: Logging,
}

impl RunConfig {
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
