//! Keyed state: each worker has named values, and changes any number of them in one commit.

pub mod adapter;
#[doc(hidden)]
pub mod reserved;
pub mod shared;

use shm_registers::Memory;

use crate::{Error, Result};

/// The longest name of a value, in bytes.
pub const MAX_NAME: usize = 4096;
/// The longest [`Tag::detail`], in bytes.
pub const MAX_DETAIL: usize = 1024;

/// The type of a value. It is kept with the value, and means nothing at this layer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag<'a> {
    pub kind: u8,
    pub detail: &'a [u8],
}

/// One value as one commit wrote it: everything but its bytes, and where to find those.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    pub name: Vec<u8>,
    pub kind: u8,
    pub detail: Vec<u8>,
    /// The commit that wrote it.
    pub commit: u64,
    pub at: u64,
    pub len: u64,
}

impl Version {
    pub(crate) fn copy_from(&self, memory: &impl Memory) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.len as usize];
        memory.read(self.at, &mut bytes)?;
        Ok(bytes)
    }
}

/// One worker's handle on its own keys.
///
/// Changes are staged, and nobody sees them until `commit`. A refused change drops them all.
pub trait Keyed {
    fn put(&mut self, name: &[u8], tag: Tag, bytes: &[u8]) -> Result<()>;

    /// Overwrites part of a value that exists.
    fn patch(&mut self, name: &[u8], offset: u64, bytes: &[u8]) -> Result<()>;

    /// Needs no shared memory, so it works when that is full. A missing key is no error.
    fn delete(&mut self, name: &[u8]);

    /// Publishes all staged changes at one instant, and returns the commit's number.
    fn commit(&mut self) -> Result<u64>;

    /// Drops all staged changes.
    fn abort(&mut self);

    /// The number of the last commit; 0 before the first.
    fn head(&self) -> u64;

    /// The committed version of a key. It stays in place until the next change.
    fn find(&self, name: &[u8]) -> Result<Option<Version>>;

    /// Copies the bytes of a version that `find` returned.
    fn read(&self, version: &Version) -> Result<Vec<u8>>;

    /// The committed keys, in no order.
    fn names(&self) -> Vec<&[u8]>;
}

pub(crate) fn check_lengths(name: &[u8], tag: Tag) -> Result<()> {
    if name.len() > MAX_NAME || tag.detail.len() > MAX_DETAIL {
        return Err(Error::Refused(format!(
            "a name takes at most {MAX_NAME} bytes, and a type at most {MAX_DETAIL}"
        )));
    }
    Ok(())
}

/// Checks a patch against the length of its value, if there is one.
pub(crate) fn check_patch(name: &[u8], len: Option<u64>, offset: u64, bytes: &[u8]) -> Result<()> {
    let name = || String::from_utf8_lossy(name);
    match (len, offset.checked_add(bytes.len() as u64)) {
        (Some(len), Some(end)) if end <= len => Ok(()),
        (Some(len), _) => Err(Error::Refused(format!(
            "a patch of {} bytes at offset {offset} ends outside {:?}, which has {len} bytes: \
             write the whole value to change its size",
            bytes.len(),
            name()
        ))),
        (None, _) => Err(Error::Refused(format!(
            "there is no key {:?} to patch: write the whole value first",
            name()
        ))),
    }
}
