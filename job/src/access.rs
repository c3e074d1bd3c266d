//! What a process needs from its job, whether the segment is on this host or on another.

use std::sync::Arc;
use std::time::Duration;

use job_core::{JobSegment, Reader};

use crate::remote::{RemoteRank, RemoteReader};
use crate::{Cut, Error, ErrorKind, Result};

/// How a worker reaches its job's segment.
#[derive(Clone)]
pub(crate) enum Access {
    Local(Arc<JobSegment>),
    Remote(Arc<RemoteRank>),
}

impl Access {
    pub(crate) fn workers(&self) -> usize {
        match self {
            Self::Local(segment) => segment.workers(),
            Self::Remote(remote) => remote.workers(),
        }
    }

    /// Whether workers may scan through their own handles.
    pub(crate) fn workers_scan(&self) -> bool {
        match self {
            Self::Local(segment) => segment.plan.workers_scan(),
            Self::Remote(remote) => remote.plan.workers_scan(),
        }
    }

    #[inline(always)]
    pub(crate) fn announce(&self, rank: usize, commit: u64) -> Result<()> {
        match self {
            Self::Local(segment) => segment.announce(rank, commit),
            Self::Remote(remote) => remote.announce(commit),
        }
    }

    pub(crate) fn wait_for_change(
        &self,
        since: impl Iterator<Item = u64> + Clone,
        own_rank: usize,
        timeout: Option<Duration>,
    ) -> Result<bool> {
        match self {
            Self::Local(segment) => segment.wait_for_change(since, own_rank, timeout),
            Self::Remote(remote) => {
                remote.wait_for_change(&since.take(remote.workers()).collect::<Vec<_>>(), timeout)
            }
        }
    }

    pub(crate) fn ticket(&self) -> Result<u64> {
        match self {
            Self::Local(segment) => segment.ticket(),
            Self::Remote(remote) => remote.ticket(),
        }
    }

    pub(crate) fn timestamp(&self) -> Result<u64> {
        match self {
            Self::Local(segment) => segment.timestamp(),
            Self::Remote(remote) => remote.timestamp(),
        }
    }

    /// False in a forked child.
    pub(crate) fn is_ours(&self) -> bool {
        match self {
            Self::Local(segment) => segment.segment().leases().is_usable(),
            Self::Remote(remote) => remote.is_ours(),
        }
    }

    #[cold]
    pub(crate) fn explain(&self, error: snapshot::Error) -> Error {
        match self {
            Self::Local(segment) => segment.explain(error),
            Self::Remote(remote) => remote.explain(error),
        }
    }
}

/// Where live cuts come from.
pub(crate) enum Cuts {
    Local(Reader),
    Remote(RemoteReader),
}

impl Cuts {
    pub(crate) fn take(&mut self) -> Result<Cut> {
        match self {
            Self::Local(reader) => reader.cut().map(Cut::new),
            Self::Remote(reader) => reader.cut(None),
        }
    }

    pub(crate) fn take_at_line(&mut self) -> Result<Cut> {
        let cut = match self {
            Self::Local(reader) => return reader.cut_at_line().map(Cut::new),
            Self::Remote(reader) => reader.cut(None)?,
        };
        if cut.workers().iter().any(|state| state.step().is_some()) {
            let message = "the line cannot be read on a joined host: read it on the daemon's";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(cut)
    }

    /// False once there may be another segment to find. A remote reader follows it by itself.
    pub(crate) fn is_current(&self) -> bool {
        match self {
            Self::Local(reader) => reader.is_current(),
            Self::Remote(_) => true,
        }
    }
}
