//! What `checkpointd` and `ctl` share with this library. It changes with them, and is not part of
//! the public interface.

pub mod control;
mod directory;
mod fingerprint;
mod identity;
pub mod loan;
mod reader;
mod record;
pub mod remote;
mod restore;
mod save;
mod segment;
mod setup;
mod status;
mod stored;
pub mod survivors;

pub use crate::outside::open_archive;
pub use directory::{Directory, SEGMENT_PREFIX};
pub use identity::{AT_VARIABLE, DIR_VARIABLE, Identity, RANK_VARIABLE, REPLICA_VARIABLE, no_rank};
pub(crate) use reader::Seat;
pub use reader::{Reader, Role};
pub use record::Record;
pub use restore::restore;
pub use save::{Saver, Unsaved};
pub use segment::{JobSegment, Progress};
pub(crate) use setup::Plan;
pub use setup::{DEFAULT_PROTOCOL, MAX_READERS, MAX_WORKERS, Setup, Sizing};
pub use status::{CheckpointStatus, JobState, ReplicaStatus, Status, WorkerState, WorkerStatus};
