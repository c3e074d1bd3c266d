//! What is measured.

mod commit;
mod disk;
mod read;
mod remote;
mod restart;
mod scale;
mod steps;

use anyhow::Result;
use clap::ValueEnum;

use crate::report::Report;
use crate::rig::Rig;

#[derive(Clone, Copy, ValueEnum)]
pub enum Work {
    /// Commits of 64 B to 64 MiB
    Commit,
    /// The same while another process scans flat out
    Scanned,
    /// Commits while a reader or another writer is stopped
    Stopped,
    /// Taking a cut, and reading it into a buffer
    Read,
    /// Patching 1% of 1 GiB
    Patch,
    /// Writing and restoring a checkpoint of 1 GiB
    Disk,
    /// From a worker's death to its successor
    Restart,
    /// The segment's memory under constant rewriting
    Memory,
    /// Commits with a step against those without, and the memory that steps take
    Steps,
    /// Ten times the workers, the keys and the bytes
    Scale,
    /// Workers on another host, through libfabric on loopback
    Remote,
}

impl Work {
    pub fn run(self, rig: &Rig, report: &mut Report) -> Result<()> {
        match self {
            Self::Commit => commit::alone(rig, report),
            Self::Scanned => commit::scanned(rig, report),
            Self::Stopped => commit::beside_stopped(rig, report),
            Self::Read => read::cuts(rig, report),
            Self::Patch => disk::patch(rig, report),
            Self::Disk => disk::save_and_restore(rig, report),
            Self::Restart => restart::successor(rig, report),
            Self::Memory => scale::memory(rig, report),
            Self::Steps => steps::commits(rig, report).and_then(|()| steps::memory(rig, report)),
            Self::Remote => remote::over_loopback(rig, report),
            Self::Scale => scale::tenfold(rig, report),
        }
    }
}
