//! One daemon to a directory, and one rank at a time that starts it.

use std::io;

use shm_registers::{Lease, Leases};

use crate::directory::{LOCK, RECEIPT, UNCHECKED, has_daemon, private_file};
use crate::{Directory, Error, Result, control};

/// The bytes of the lock file.
const DAEMON: u64 = 0;
const STARTER: u64 = 1;

impl Directory {
    /// Makes this process the directory's only daemon, until the lease is dropped.
    pub fn lock(&self) -> Result<Lease> {
        let taken = self.with_locks(|locks| {
            loop {
                if let Some(lease) = locks.try_take(DAEMON)? {
                    return Ok(Ok(lease));
                }
                if let Some(pid) = locks.holder(DAEMON)? {
                    return Ok(Err(pid));
                }
            }
        })?;
        let lease = taken.map_err(|pid| has_daemon(&self.path(), pid))?;
        // The daemon's lock may be on a file that has been removed since.
        match control::listening_daemon(self) {
            Some(pid) => Err(has_daemon(&self.path(), pid)),
            None => Ok(lease),
        }
    }

    /// The pid of whoever has the lock: 0 if it is in a namespace that we cannot see.
    pub fn lock_holder(&self) -> Option<u32> {
        Leases::open(&self.anchor().join(LOCK)).ok()?.holder(DAEMON).ok()?
    }

    /// `None` if there is a daemon, or another rank is starting one.
    pub fn turn_to_start_daemon(&self) -> Result<Option<Lease>> {
        self.with_locks(|locks| {
            let turn = locks.try_take(STARTER)?;
            Ok(if locks.holder(DAEMON)?.is_none() { turn } else { None })
        })
    }

    fn with_locks<T>(&self, work: impl FnOnce(Leases) -> io::Result<T>) -> Result<T> {
        [LOCK, RECEIPT, UNCHECKED].into_iter().try_for_each(|name| self.check_trusted(name))?;
        let path = self.anchor().join(LOCK);
        let open = || match private_file().open(&path).map(drop) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => Leases::open(&path),
        };
        open().and_then(work).map_err(|cause| Error::io("lock", &self.path().join(LOCK))(cause))
    }
}
