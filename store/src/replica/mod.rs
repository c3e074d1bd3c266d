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

mod note;
mod objects;
mod read_ahead;
mod receipt;
mod remote;
mod session;
mod unchecked;
mod writer;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::sync::Arc;

pub use self::note::Tenure;
use self::objects::Objects;
use self::remote::Remote;
pub use self::unchecked::{Unchecked, note_start_without_replica};
pub use self::writer::{Replica, Standing};
use crate::{Archive, Error, Result};

/// The objects under one prefix. A write is atomic, and shows in every later read and listing.
/// After an error it may have happened, or happen yet. During an outage a request fails with
/// `TimedOut` or `NotConnected`.
pub trait Bucket: Send + Sync {
    /// Where this is, for messages.
    fn url(&self) -> &str;
    /// The names and sizes of the objects directly in `folder`, which is empty or ends with `/`.
    /// The folders in it are listed too, with a `/` after their names.
    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>>;
    /// Fails with `NotFound` if there is no such object. The range is not empty.
    fn get(&self, key: &str, range: Range<u64>) -> io::Result<Vec<u8>>;
    /// Writes an object under a key that nobody else uses.
    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()>;
    /// Fails with `AlreadyExists` if the key is taken, which an attempt of this very call may have done.
    fn create(&self, key: &str, bytes: Vec<u8>) -> io::Result<()>;
    /// Succeeds for objects that are gone already.
    fn remove(&self, keys: &[String]) -> io::Result<()>;
}

/// Reads a replica while its writer goes on. `None` if nothing has been written there.
pub fn archive(bucket: Arc<dyn Bucket>) -> Result<Option<Archive>> {
    let remote = Remote(bucket);
    let view = remote.load()?;
    if view.head.number == 0 {
        return Ok(None);
    }
    if view.has_lost_all_manifests() {
        let reason = "it has held checkpoints, but no manifest is left. If it is a copy, let the \
                      copying finish";
        return Err(Error::Damaged { path: remote.path(""), reason: reason.into() });
    }
    Ok(Some(Archive::on(Objects::following(remote, view).folder())))
}

/// Never 0. The hasher's keys come from the kernel, and differ for each call.
fn random() -> u64 {
    RandomState::new().hash_one(()) | 1
}
