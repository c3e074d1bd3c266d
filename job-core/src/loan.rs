//! Borrowing a rank from the daemon, for `ctl exec`.
//!
//! The loan lasts as long as the connection that asked for it. After [`Reply::Lent`] the daemon may
//! send a [`Recall`], and the borrower sends a [`Return`]. The daemon hangs up when it has the rank.

use std::os::unix::net::UnixStream;

use serde::{Deserialize, Serialize};

use crate::control::{self, Reply, Request};
use crate::{Directory, Identity};
use crate::{Error, ErrorKind, Result};

/// The job is stopping, and the command has the grace period to exit.
#[derive(Serialize, Deserialize)]
pub struct Recall;

/// How the borrower's command ended.
#[derive(Serialize, Deserialize)]
pub struct Return {
    /// As from `waitpid`.
    pub status: i32,
    pub finished: bool,
}

pub struct Borrowed {
    pub identity: Identity,
    pub workers: usize,
    pub connection: UnixStream,
}

/// Has the daemon kill the rank's processes and start a new incarnation that it does not run.
pub fn borrow(directory: &Directory, rank: usize) -> Result<Borrowed> {
    let no_daemon = || control::no_daemon(directory);
    let connection = control::tell(directory, &Request::Borrow { rank })?.ok_or_else(no_daemon)?;
    match control::receive(&connection) {
        Ok(Reply::Lent { workers, run, incarnation }) => {
            let run = Some(run);
            let incarnation = Some(incarnation);
            let identity = Identity { directory: directory.path(), rank, run, incarnation };
            Ok(Borrowed { identity, workers, connection })
        }
        Ok(Reply::Failed(cause)) => Err(Error::new(ErrorKind::Invalid, cause)),
        _ => Err(no_daemon()),
    }
}
