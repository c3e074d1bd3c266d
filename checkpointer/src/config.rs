//! What a checkpointer is told.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use job_core::{Directory, Sizing};
use store::replica::{Bucket, Replica};

#[derive(Clone, Debug)]
pub struct Config {
    pub sizing: Sizing,
    /// Whether the job may have had another number of workers.
    pub resize: bool,
    /// `None` for `/dev/shm`.
    pub segment_dir: Option<PathBuf>,
    pub store: store::Options,
    /// Between checkpoints, while the state changes.
    pub interval: Option<Duration>,
    /// Each rank's command as people read it; only one if they are all the same.
    pub commands: Vec<Vec<String>>,
    pub replica: Option<ReplicaConfig>,
    /// The ranks have started the daemon. They outlive it, and they decide whether there is more to
    /// do, so the job is never complete.
    pub is_started_by_ranks: bool,
}

/// Where the job's state comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Latest,
    Fresh,
    Checkpoint(u64),
}

#[derive(Clone)]
pub struct ReplicaConfig {
    pub bucket: Arc<dyn Bucket>,
    /// How long the last upload may take.
    pub wait: Duration,
}

impl ReplicaConfig {
    pub(crate) fn url(&self) -> &str {
        self.bucket.url()
    }

    pub(crate) fn open(&self, directory: &Directory, config: &Config) -> Replica {
        let command = show_commands(&config.commands);
        Replica::new(self.bucket.clone(), directory.receipt_path(), config.store, command)
    }
}

impl fmt::Debug for ReplicaConfig {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.url())
    }
}

/// For use between backquotes.
pub(crate) fn show_commands(commands: &[Vec<String>]) -> String {
    let quoted = |words: &Vec<String>| {
        shlex::try_join(words.iter().map(String::as_str)).unwrap_or_else(|_| words.join(" "))
    };
    let mut lines: Vec<_> = commands.iter().map(quoted).collect();
    lines.dedup();
    lines.join("`, `")
}
