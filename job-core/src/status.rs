//! The job at a glance. This is the JSON of `ctl status`, so fields are only ever added.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub state: JobState,
    /// The daemon's.
    pub pid: Option<u32>,
    pub run: u64,
    pub protocol: String,
    /// The line: the newest step that all ranks hold.
    pub step: Option<u64>,
    pub segment: Option<String>,
    /// The memory that the segment takes.
    pub segment_bytes: Option<u64>,
    pub checkpoint: Option<CheckpointStatus>,
    /// Why checkpoints fail, or what else needs attention.
    pub error: Option<String>,
    pub replica: Option<ReplicaStatus>,
    pub max_restarts: Option<u32>,
    /// Where other hosts join, with `--listen`.
    pub listen: Option<String>,
    pub workers: Vec<WorkerStatus>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    /// The daemon is restoring a checkpoint.
    Starting,
    Running,
    /// The workers have their grace period, or the last checkpoint is being written.
    Stopping,
    /// There is a daemon, but it does not answer.
    Unresponsive,
    /// The daemon died. Its segment holds the last commits.
    Interrupted,
    /// It can be resumed from a checkpoint.
    #[default]
    Stopped,
    Complete,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CheckpointStatus {
    pub id: u64,
    /// RFC 3339.
    pub time: String,
    pub bytes: u64,
    pub bytes_written: u64,
    pub label: Option<String>,
    pub step: Option<u64>,
}

impl CheckpointStatus {
    /// The step is not in the summary, and is left out if the checkpoint's keys cannot be read.
    pub fn with_step(summary: &store::Summary, archive: &store::Archive) -> Self {
        let checkpoint = archive.checkpoint(summary.id).ok();
        let step = checkpoint.and_then(|checkpoint| crate::stored_step(&checkpoint).ok()?);
        Self { step, ..summary.into() }
    }
}

impl From<&store::Summary> for CheckpointStatus {
    fn from(summary: &store::Summary) -> Self {
        let store::Summary { id, bytes, bytes_written, .. } = *summary;
        let time = jiff::Timestamp::try_from(summary.time).unwrap_or_default();
        let label = summary.label.clone();
        Self { id, time: format!("{time:.3}"), bytes, bytes_written, label, step: None }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReplicaStatus {
    pub url: String,
    /// The newest that it is known to hold.
    pub checkpoint: Option<u64>,
    /// For how long the directory has had a newer one; 0 if it has none.
    pub lag_seconds: f64,
    /// Why the last attempt to upload failed.
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WorkerStatus {
    pub rank: usize,
    /// `local`, or a joined host's name and address. The pid is that host's.
    pub host: Option<String>,
    pub pid: Option<u32>,
    pub state: WorkerState,
    /// Since the daemon started.
    pub restarts: u64,
    pub incarnation: u64,
    pub commit: u64,
    /// Its newest.
    pub step: Option<u64>,
    /// Failures in a row without a commit, which `--max-restarts` limits.
    pub failures: u32,
    pub last_exit: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WorkerState {
    Running,
    Restarting,
    /// It exited 0 of its own accord.
    Finished,
    /// It failed too often.
    Failed,
    /// `ctl exec` runs it.
    Borrowed,
    /// It is left for `ctl exec`, or for a host that has yet to join.
    Waiting,
    #[default]
    Stopped,
}
