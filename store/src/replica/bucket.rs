//! What a replica needs from object storage.

use std::io;
use std::ops::Range;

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
