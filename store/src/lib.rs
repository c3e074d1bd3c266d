//! The checkpoint format, retention and restore.
//!
//! A folder holds one *manifest* per checkpoint, which lists every key, and *packs*, which hold the
//! values in chunks named by their hashes. No file changes once it has its name. One [`Store`]
//! writes a folder while any number of [`Archive`]s read it, from any process, without locks.
//! `docs/storage.md` has the byte layouts and the crash analysis.
//!
//! ```
//! use store::{Archive, Draft, DraftValue, JobInfo, Options, Store, WorkerInfo};
//!
//! # let folder = tempfile::tempdir()?;
//! # let folder = folder.path();
//! let job = JobInfo { id: 7, run: 1, protocol: "stamped".into(), commands: vec![], complete: false };
//! let worker = WorkerInfo { commit: 1, incarnation: 1, finished: false };
//! let step = DraftValue { name: b"step", kind: 0, detail: b"", version: 1, bytes: b"42" };
//!
//! let mut store = Store::open(folder, Options { keep: 5, compress: false })?;
//! let id = store.write(&Draft { job, label: None, workers: vec![(worker, vec![step])] })?.id;
//! store.prune()?;
//!
//! let checkpoint = Archive::open(folder)?.checkpoint(id)?;
//! assert_eq!(checkpoint.read(&checkpoint.entries(0)[0])?, b"42");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod archive;
mod catalog;
mod copy;
mod disk;
mod error;
mod folder;
mod format;
mod parallel;
#[doc(hidden)]
pub mod replica;
#[cfg(test)]
mod tests;
mod types;
mod verify;
mod writer;

pub use archive::{Archive, Checkpoint};
pub use copy::{copy, hold};
pub use disk::Fence;
pub use error::{Error, Result};
pub use folder::newest_pack;
pub use format::manifest::Entry;
pub use types::{Draft, DraftValue, JobInfo, Options, Summary, WorkerInfo};
pub use verify::Report;
pub use writer::{Store, check_formats};
