//! One rank of an attempt, and the process that another launcher started for it.

use std::time::{Duration, Instant};

use job_core::control::{Arrival, Reply};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::socket::Client;

/// How long a rank may take from its admission to its lease.
const ATTACHING: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Attendance {
    /// No process has been admitted as it.
    #[default]
    Expected,
    /// It was, at this time, and has not been seen with its lease yet.
    Admitted(Instant),
    Writing,
    /// It has said so.
    Left,
    /// It has ended without a word.
    Lost,
}

#[derive(Default)]
pub(crate) struct Member {
    pub attendance: Attendance,
    /// `None` also if it is in a pid namespace that we cannot see.
    pid: Option<u32>,
    /// Its parent, if that is a launcher.
    launcher: Option<u32>,
    client: Option<Client>,
}

impl Member {
    pub fn admitted(arrival: &Arrival, client: Client) -> Self {
        let mut member =
            Self { attendance: Attendance::Admitted(Instant::now()), ..Self::default() };
        member.reconnect(arrival, client);
        member
    }

    /// From a daemon that has died. Whether a rank without a writer left or was lost is not known.
    pub fn inherited(writer: Option<u32>) -> Self {
        let mut member = Self { attendance: Attendance::Left, ..Self::default() };
        if writer.is_some() {
            member.look(writer);
        }
        member
    }

    pub fn reconnect(&mut self, arrival: &Arrival, client: Client) {
        self.pid = client.pid();
        self.launcher = launcher_of(arrival, &client);
        self.client = Some(client);
    }

    /// `writer` is the pid that holds the rank's lease now.
    pub fn look(&mut self, writer: Option<u32>) {
        match (writer, self.attendance) {
            (Some(pid), _) => {
                self.attendance = Attendance::Writing;
                self.pid = Some(pid).filter(|&pid| pid != 0);
            }
            (None, Attendance::Admitted(at)) if at.elapsed() < ATTACHING && self.is_alive() => {}
            (None, _) => self.end(Attendance::Lost),
        }
    }

    /// The connection alone does not tell, since a forked child keeps it open.
    fn is_alive(&self) -> bool {
        self.client().is_some_and(Client::is_open) && self.pid.is_none_or(is_alive)
    }

    pub fn leave(&mut self) {
        // The connection stays, or the rank would take its end for ours.
        self.attendance = Attendance::Left;
        self.pid = None;
    }

    pub fn is_present(&self) -> bool {
        matches!(self.attendance, Attendance::Admitted(_) | Attendance::Writing)
    }

    pub fn is_process_of(&self, arrival: &Arrival, client: &Client) -> bool {
        self.is_present() && self.pid == Some(arrival.pid) && self.pid == client.pid()
    }

    pub fn pid(&self) -> Option<u32> {
        self.pid
    }

    pub fn client(&self) -> Option<&Client> {
        self.client.as_ref().filter(|_| self.is_present())
    }

    /// `None` if it has no launcher that we know of.
    pub fn launcher_lives(&self) -> Option<bool> {
        self.launcher.map(is_alive)
    }

    /// Returns whether there was a process.
    pub fn signal(&self, signal: Signal) -> bool {
        match (self.pid, self.client()) {
            (Some(pid), _) => _ = kill(Pid::from_raw(pid as i32), signal),
            (None, Some(client)) => client.reply(&Reply::Signal(signal as i32)),
            (None, None) => return false,
        }
        true
    }

    fn end(&mut self, attendance: Attendance) {
        self.attendance = attendance;
        self.pid = None;
        self.client = None;
    }
}

pub(crate) fn launcher_of(arrival: &Arrival, client: &Client) -> Option<u32> {
    // Its numbers mean nothing to us if it is in another pid namespace.
    arrival.launcher.filter(|&pid| pid != 0 && client.pid() == Some(arrival.pid))
}

pub(crate) fn is_alive(pid: u32) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"));
    let state = stat.ok().and_then(|stat| stat.rsplit_once(") ")?.1.chars().next());
    state.is_some_and(|state| !"ZX".contains(state))
}
