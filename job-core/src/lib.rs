//! What the `job` library shares with `checkpointd` and `ctl`: a job's directory, its segment, and
//! the messages between them. It changes with those programs, and is not a public interface.

pub mod control;
mod directory;
mod error;
mod find;
mod fingerprint;
mod identity;
pub mod launcher;
pub mod loan;
mod lock;
pub mod previous;
mod reader;
mod record;
mod segment;
pub mod session;
mod setup;
pub mod source;
mod status;
mod steps;
mod stored;

pub use directory::{Directory, SEGMENT_PREFIX};
pub use error::{Error, ErrorKind, Result};
pub use identity::{AT_VARIABLE, DIR_VARIABLE, Identity, RANK_VARIABLE, REPLICA_VARIABLE, no_rank};
pub use identity::{Parentage, WORKER_VARIABLES, placement_below_daemon};
pub use reader::{Reader, Role};
pub use record::Record;
pub use segment::{JobSegment, Progress};
pub use setup::{DEFAULT_PROTOCOL, MAX_READERS, MAX_WORKERS, Plan, Setup, Sizing, SizingRequest};
pub use status::{CheckpointStatus, JobState, ReplicaStatus, Status, WorkerState, WorkerStatus};
pub use steps::{common_step, stored_step};
