//! A copy of a job's checkpoints in object storage. It changes with `checkpointd` and `ctl`, and is
//! not part of the public interface. `docs/replica.md` has the layout.
//!
//! A replica is a folder of checkpoints with its own [`Store`](crate::Store), and so with its own
//! packs, pruning and compaction. Each file is an object under a name that is never used again.
//! Which objects count is said by the *head* with the highest number. Three rules let any number of
//! writers, paused or cut off at any step, leave each other's checkpoints whole:
//!
//! 1. A writer that has read head n commits by creating head n + 1, if that is absent, and then
//!    finding no higher one. The highest head is never removed, so the heads form one chain.
//! 2. Head n + 1 lists only objects that head n lists, or that were uploaded for n + 1.
//! 3. Only after committing head n does a writer remove objects: those uploaded for n or earlier
//!    that n does not list. By rule 2, no later head can list them.

mod bucket;
mod disk;
mod heads;
mod line_file;
mod loaded;
mod object;
mod offline;
mod random;
mod read_ahead;
mod reader;
mod receipt;
mod view;
mod writer;

pub use self::bucket::Bucket;
pub use self::line_file::WritePermit;
pub use self::offline::{OfflineStart, note_start_without_replica};
pub use self::reader::archive;
pub use self::writer::{Inspection, Replica};
