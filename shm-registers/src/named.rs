//! Named POSIX segments: the only use of the `shared_memory` crate.

use std::fs::File;
use std::io;

use nix::fcntl::OFlag;
use nix::sys::mman::shm_open;
use nix::sys::stat::Mode;
use shared_memory::{Shmem, ShmemConf, ShmemError};

/// Where Linux keeps named segments.
pub(crate) const MOUNT: &str = "/dev/shm";

/// A mapping of a whole named segment. The name outlives it.
pub(crate) struct Named(Shmem);

impl Named {
    pub(crate) fn create(name: &str, size: usize) -> io::Result<Self> {
        Self::disowned(ShmemConf::new().os_id(format!("/{name}")).size(size).create())
    }

    pub(crate) fn open(name: &str) -> io::Result<Self> {
        Self::disowned(ShmemConf::new().os_id(format!("/{name}")).open())
    }

    /// The crate hides its descriptor, which committing pages needs.
    pub(crate) fn descriptor(name: &str) -> io::Result<File> {
        Ok(shm_open(format!("/{name}").as_str(), OFlag::O_RDWR, Mode::empty())?.into())
    }

    pub(crate) fn bounds(&self) -> (*mut u8, usize) {
        (self.0.as_ptr(), self.0.len())
    }

    fn disowned(mapping: Result<Shmem, ShmemError>) -> io::Result<Self> {
        let mut mapping = mapping.map_err(|error| match error {
            ShmemError::MappingIdExists => io::ErrorKind::AlreadyExists.into(),
            ShmemError::MapCreateFailed(errno)
            | ShmemError::MapOpenFailed(errno)
            | ShmemError::UnknownOsError(errno) => io::Error::from_raw_os_error(errno as i32),
            other => io::Error::other(other.to_string()),
        })?;
        // An owner would remove the name when it is dropped.
        mapping.set_owner(false);
        Ok(Self(mapping))
    }
}
