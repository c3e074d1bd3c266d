//! What the supervisor says to a place that runs workers, and what it hears back.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

/// A worker that exits 0 has finished only this much later. A scheduler that stops a job signals all
/// of its processes, and a worker may oblige before our own signal arrives.
pub const SETTLING: Duration = Duration::from_millis(100);
/// A script that puts the real worker in the background has not seen it finish.
pub const STILL_ATTACHED: &str =
    "exited with code 0 while its rank was still attached in the background";

/// One start of one rank.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Start {
    pub rank: usize,
    pub workers: usize,
    pub run: u64,
    pub incarnation: u64,
}

/// What has become of a [`Start`].
#[derive(Serialize, Deserialize)]
pub enum Report {
    Started {
        pid: u32,
    },
    /// The leader of its group has ended, or never started.
    Ended {
        how: String,
        success: bool,
    },
    /// So has every other process of it.
    Gone,
}

pub trait Site {
    /// `None` for this host.
    fn remote_name(&self) -> Option<&str>;

    /// Returns the first report, if that takes no waiting.
    fn start(&self, start: Start) -> Option<Report>;

    fn signal(&self, start: Start, signal: Signal);

    fn ask_to_exit(&self, start: Start) {
        self.signal(start, Signal::SIGTERM);
        // A stopped worker could not act on it.
        self.signal(start, Signal::SIGCONT);
    }

    /// Kills whatever is left of it. No further report is needed.
    fn release(&self, start: Start);

    /// Whether a process there can still write although it was released. A fence takes a moment.
    fn has_remote_writers(&self) -> bool {
        false
    }
}
