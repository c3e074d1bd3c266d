//! One rank as the supervisor sees it: what it is doing, and when it starts again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use job_core::{WorkerState, WorkerStatus};
use nix::sys::signal::Signal;

use super::loan::Loan;
use super::site::{Site, Start};

const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

/// The processes of one start of a rank. Dropping it kills what is left of them.
pub struct Started {
    pub site: Arc<dyn Site>,
    pub start: Start,
    /// On its host.
    pub pid: Option<u32>,
    pub is_gone: bool,
}

impl Started {
    pub fn signal(&self, signal: Signal) {
        self.site.signal(self.start, signal);
    }

    pub fn ask_to_exit(&self) {
        self.site.ask_to_exit(self.start);
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        self.site.release(self.start);
    }
}

#[derive(Default)]
pub enum Phase {
    /// To be started at this time.
    Due(Instant),
    Running(Started),
    /// `ctl exec` runs it.
    Lent(Loan),
    /// Only `ctl exec` starts it.
    Waiting,
    /// It exited 0, and counts as finished at this time.
    Exited(Instant),
    Finished,
    /// The job is stopping, and the leader of the group has gone before the rest.
    Lingering(Started),
    #[default]
    Stopped,
    Failed,
}

#[derive(Default)]
pub struct Rank {
    pub phase: Phase,
    /// `None` while it waits for the next host that joins.
    pub site: Option<Arc<dyn Site>>,
    pub starts: u64,
    /// Deaths since, and counting, the last one that followed progress.
    pub failures: u32,
    /// See [`checkpointer::Run::progress`].
    pub progress_at_start: u64,
    /// We killed it, so its death is not its failure.
    pub killed_by_us: bool,
    pub last_exit: Option<String>,
}

impl Rank {
    /// Whether it is to start, and has nowhere to.
    pub fn lacks_site(&self) -> bool {
        matches!(self.phase, Phase::Due(_)) && self.site.is_none()
    }

    pub fn started(&self) -> Option<&Started> {
        match &self.phase {
            Phase::Running(started) | Phase::Lingering(started) => Some(started),
            _ => None,
        }
    }

    pub fn is_lent(&self) -> bool {
        matches!(self.phase, Phase::Lent(_))
    }

    /// Adds what the supervisor knows.
    pub fn describe(&self, status: &mut WorkerStatus) {
        status.state = match &self.phase {
            Phase::Running(_) => WorkerState::Running,
            Phase::Lent(_) => WorkerState::Borrowed,
            Phase::Waiting => WorkerState::Waiting,
            Phase::Due(_) if self.lacks_site() => WorkerState::Waiting,
            Phase::Due(_) => WorkerState::Restarting,
            Phase::Finished => WorkerState::Finished,
            Phase::Failed => WorkerState::Failed,
            Phase::Exited(_) | Phase::Lingering(_) | Phase::Stopped => WorkerState::Stopped,
        };
        if let Phase::Running(started) = &self.phase {
            status.pid = started.pid;
        }
        status.host = self.site.as_ref().map(|site| site.remote_name().unwrap_or("local").into());
        status.restarts = self.starts.saturating_sub(1);
        status.failures = self.failures;
        status.last_exit.clone_from(&self.last_exit);
    }
}

/// The pause before a restart: none after a first failure, and then doubling.
pub fn backoff_after(failures: u32) -> Duration {
    match failures.checked_sub(2) {
        Some(doublings) => LONGEST_BACKOFF.min(FIRST_BACKOFF * (1 << doublings.min(16))),
        None => Duration::ZERO,
    }
}
