//! One rank's life: what it is doing, and when it starts again.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use job::host::{WorkerState, WorkerStatus};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::events::Client;
use crate::process::{Process, Transcript};
use crate::supervisor::Loan;

const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

#[derive(Default)]
pub enum State {
    /// To be started at this time.
    Due(Instant),
    Running(Process),
    /// `ctl exec` runs it.
    Lent(Loan),
    /// Only `ctl exec` starts it.
    Waiting,
    /// It exited 0, and counts as finished at this time. A scheduler that stops a job signals all
    /// of its processes, and a worker may oblige before our own signal arrives.
    Exited(Instant),
    Finished,
    /// The job is stopping, and the leader of the group has gone before the rest.
    Lingering(Process),
    #[default]
    Stopped,
    Failed,
}

#[derive(Default)]
pub struct Rank {
    pub state: State,
    pub starts: u64,
    /// Deaths since, and counting, the last one that followed a commit.
    pub failures: u32,
    pub commit_at_start: u64,
    /// We killed it, so its death is not its failure.
    pub killed_by_us: bool,
    pub last_exit: Option<String>,
    pub transcript: Transcript,
    /// Attached processes, which the kernel kills when their connection here is dropped.
    attached: Vec<Client>,
}

impl Rank {
    pub fn process(&self) -> Option<&Process> {
        match &self.state {
            State::Running(process) | State::Lingering(process) => Some(process),
            _ => None,
        }
    }

    pub fn is_lent(&self) -> bool {
        matches!(self.state, State::Lent(_))
    }

    /// Changes state, killing whatever is left of the last incarnation.
    pub fn enter(&mut self, state: State) {
        self.state = state;
        self.kill_attached();
    }

    pub fn kill_attached(&mut self) {
        self.attached.clear();
    }

    pub fn hold(&mut self, client: Client) {
        self.forget_detached();
        self.attached.push(client);
    }

    /// Whether any process of this rank is left, in its group or outside.
    pub fn has_processes(&mut self) -> bool {
        self.forget_detached();
        !self.attached.is_empty() || self.process().is_some_and(Process::has_members)
    }

    fn forget_detached(&mut self) {
        self.attached.retain(|client| {
            poll(&mut [PollFd::new(client.0.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO)
                != Ok(1)
        });
    }

    /// None after a first failure, and then doubling.
    pub fn backoff(&self) -> Duration {
        let doublings = self.failures.checked_sub(2);
        doublings.map_or(Duration::ZERO, |doublings| {
            LONGEST_BACKOFF.min(FIRST_BACKOFF * (1 << doublings.min(16)))
        })
    }

    pub fn status(&self) -> WorkerStatus {
        let (state, pid) = match &self.state {
            State::Running(process) => (WorkerState::Running, Some(process.pid.as_raw() as u32)),
            State::Lent(_) => (WorkerState::Borrowed, None),
            State::Waiting => (WorkerState::Waiting, None),
            State::Due(_) => (WorkerState::Restarting, None),
            State::Finished => (WorkerState::Finished, None),
            State::Failed => (WorkerState::Failed, None),
            State::Exited(_) | State::Lingering(_) | State::Stopped => (WorkerState::Stopped, None),
        };
        let (restarts, failures, last_exit) =
            (self.starts.saturating_sub(1), self.failures, self.last_exit.clone());
        WorkerStatus { pid, state, restarts, failures, last_exit, ..WorkerStatus::default() }
    }
}
