//! What goes into a checkpoint, and what is known about one.

use std::time::SystemTime;

/// The job that a checkpoint belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JobInfo {
    /// Tells this job from every other.
    pub id: u128,
    /// Which start of the job this is. Versions are compared only within a run.
    pub run: u64,
    /// The name of the job's snapshot protocol.
    pub protocol: String,
    /// The workers' commands, as shown to users.
    pub commands: Vec<Vec<String>>,
    /// Whether the job has run to its end.
    pub complete: bool,
}

/// Where a worker stood at a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WorkerInfo {
    /// Its last commit in the checkpoint.
    pub commit: u64,
    /// Which start of the worker this is.
    pub incarnation: u64,
    /// Whether it has run to its end.
    pub finished: bool,
}

/// A checkpoint to be written.
#[derive(Clone, Debug)]
pub struct Draft<'a> {
    /// The job that it belongs to.
    pub job: JobInfo,
    /// A checkpoint with a label is never pruned.
    pub label: Option<String>,
    /// Every worker by rank, with all of its values in any order.
    pub workers: Vec<(WorkerInfo, Vec<DraftValue<'a>>)>,
}

/// A value to be written. The store gives no meaning to `name`, `kind` and `detail`.
#[derive(Clone, Copy, Debug)]
pub struct DraftValue<'a> {
    /// At most 4096 bytes, and unique among the worker's values.
    pub name: &'a [u8],
    /// The value's type.
    pub kind: u8,
    /// More about the type, in at most 1024 bytes.
    pub detail: &'a [u8],
    /// The commit that wrote it. If the store's previous checkpoint has the same run, rank, name and
    /// version, the value counts as unchanged and `bytes` is not read.
    pub version: u64,
    /// The value itself.
    pub bytes: &'a [u8],
}

/// How a [`Store`](crate::Store) writes and prunes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// How many whole checkpoints without a label survive pruning.
    pub keep: usize,
    /// Whether new chunks are compressed with LZ4.
    pub compress: bool,
}

/// All that a checkpoint records apart from its values.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Counts up from 1, whatever the clock does.
    pub id: u64,
    /// When writing began.
    pub time: SystemTime,
    /// A checkpoint with a label is never pruned.
    pub label: Option<String>,
    /// The total size of its values.
    pub bytes: u64,
    /// The total size of the files that it added.
    pub bytes_written: u64,
    /// The job that it belongs to.
    pub job: JobInfo,
    /// Every worker, by rank.
    pub workers: Vec<WorkerInfo>,
}
