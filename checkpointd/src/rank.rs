//! One rank's life: what it is doing, and when it starts again.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use job::host::{WorkerState, WorkerStatus};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::events::Client;
use crate::output::Output;
use crate::process::{Process, Transcript};
use crate::remote::{Host, RemoteProcess};
use crate::supervisor::Loan;

const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
/// How long a process that escaped its group may keep us waiting for the end of its output.
const OUTPUT_PATIENCE: Duration = Duration::from_secs(1);

/// One start of a rank. Dropping it kills what is left of that.
pub enum Worker {
    Local(Process),
    Remote(RemoteProcess),
}

impl Worker {
    pub fn signal(&self, signal: Signal) {
        match self {
            Self::Local(process) => process.signal(signal),
            Self::Remote(process) => process.signal(signal),
        }
    }

    pub fn ask_to_exit(&self) {
        // A stopped worker could not act on SIGTERM.
        [Signal::SIGTERM, Signal::SIGCONT].into_iter().for_each(|signal| self.signal(signal));
    }

    fn has_members(&self) -> bool {
        match self {
            Self::Local(process) => process.has_members(),
            Self::Remote(process) => process.has_members,
        }
    }

    fn pid(&self) -> Option<u32> {
        match self {
            Self::Local(process) => Some(process.pid.as_raw() as u32),
            Self::Remote(process) => process.pid,
        }
    }
}

/// Where a rank runs.
#[derive(Default)]
pub enum Site {
    #[default]
    Here,
    /// On the next host that joins.
    Vacant,
    On(Arc<Host>),
}

impl Site {
    pub fn name(&self) -> Option<String> {
        match self {
            Self::Here => Some("local".into()),
            Self::Vacant => None,
            Self::On(host) => Some(host.name.clone()),
        }
    }
}

#[derive(Default)]
pub enum State {
    /// To be started at this time.
    Due(Instant),
    Running(Worker),
    /// `ctl exec` runs it.
    Lent(Loan),
    /// Only `ctl exec` starts it.
    Waiting,
    /// It exited 0, and counts as finished at this time. A scheduler that stops a job signals all
    /// of its processes, and a worker may oblige before our own signal arrives.
    Exited(Instant),
    Finished,
    /// The job is stopping, and the leader of the group has gone before the rest.
    Lingering(Worker),
    #[default]
    Stopped,
    Failed,
}

#[derive(Default)]
pub struct Rank {
    pub state: State,
    pub site: Site,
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
    pub fn on(site: Site) -> Self {
        Self { site, ..Self::default() }
    }

    /// Whether it is to start, and has nowhere to.
    pub fn lacks_host(&self) -> bool {
        matches!((&self.state, &self.site), (State::Due(_), Site::Vacant))
    }

    pub fn is_led_by(&self, pid: Pid) -> bool {
        matches!(&self.state, State::Running(Worker::Local(process)) if process.pid == pid)
    }

    pub fn process(&self) -> Option<&Worker> {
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
        self.is_attached() || self.process().is_some_and(Worker::has_members)
    }

    pub fn is_attached(&mut self) -> bool {
        self.forget_detached();
        !self.attached.is_empty()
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
            State::Running(process) => (WorkerState::Running, process.pid()),
            State::Lent(_) => (WorkerState::Borrowed, None),
            State::Waiting => (WorkerState::Waiting, None),
            State::Due(_) if self.lacks_host() => (WorkerState::Waiting, None),
            State::Due(_) => (WorkerState::Restarting, None),
            State::Finished => (WorkerState::Finished, None),
            State::Failed => (WorkerState::Failed, None),
            State::Exited(_) | State::Lingering(_) | State::Stopped => (WorkerState::Stopped, None),
        };
        let (restarts, failures, last_exit) =
            (self.starts.saturating_sub(1), self.failures, self.last_exit.clone());
        WorkerStatus {
            host: self.site.name(),
            pid,
            state,
            restarts,
            failures,
            last_exit,
            ..WorkerStatus::default()
        }
    }
}

/// Waits until all that the ranks' last workers printed has been passed on.
pub fn await_output<'a>(output: &Output, ranks: impl Iterator<Item = &'a Rank> + Clone) {
    let is_complete = || ranks.clone().all(|rank| rank.transcript.is_complete());
    // Relays that wait for a slow reader of ours get the time that it takes.
    for _ in 0..2 {
        let began = Instant::now();
        output.drain();
        while !is_complete() && began.elapsed() < OUTPUT_PATIENCE / 2 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
