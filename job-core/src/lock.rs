//! One daemon to a directory.

use std::io;

use shm_registers::{Lease, Leases};

use crate::directory::{LOCK, RECEIPT, UNCHECKED, has_daemon, private_file};
use crate::{Directory, Error, Result, control};

impl Directory {
    /// Makes this process the directory's only daemon, until the lease is dropped.
    pub fn lock(&self) -> Result<Lease> {
        [LOCK, RECEIPT, UNCHECKED].into_iter().try_for_each(|name| self.check_trusted(name))?;
        let path = self.anchor().join(LOCK);
        let shown = self.path();
        let take = || {
            match private_file().open(&path) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                created => drop(created),
            }
            let leases = Leases::open(&path)?;
            loop {
                if let Some(lease) = leases.try_take(0)? {
                    return Ok(Ok(lease));
                } else if let Some(pid) = leases.holder(0)? {
                    return Ok(Err(pid));
                }
            }
        };
        let taken = take().map_err(Error::io("lock", &shown.join(LOCK)))?;
        let lease = taken.map_err(|pid| has_daemon(&shown, pid))?;
        // The daemon's lock may be on a file that has been removed since.
        match control::listening_daemon(self) {
            Some(pid) => Err(has_daemon(&shown, pid)),
            None => Ok(lease),
        }
    }
}
