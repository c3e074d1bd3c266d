//! The workers' processes on this host. A crew decides nothing: it obeys, and reports.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use job_core::{Directory, Identity};
use nix::sys::signal::Signal;
use tracing::debug;

use super::output::Output;
use super::process::{self, Process, Transcript};
use super::site::{Report, Site, Start};

/// What the workers run.
#[derive(Debug)]
pub struct Programs {
    /// By rank. Ranks beyond these run the last.
    pub commands: Vec<Vec<OsString>>,
    /// Where, if not in our own working directory.
    pub working_dir: Option<PathBuf>,
}

pub struct Crew {
    programs: Programs,
    directory: Arc<Directory>,
    output: Output,
    /// The latest start of each rank that has run here.
    members: Mutex<BTreeMap<usize, Member>>,
}

struct Member {
    start: Start,
    /// `None` once it is gone or released.
    process: Option<Process>,
    has_leader: bool,
    transcript: Transcript,
}

impl Crew {
    pub fn new(programs: Programs, directory: Arc<Directory>, output: Output) -> Self {
        Self { programs, directory, output, members: Mutex::default() }
    }

    /// What has happened since the last call. Call it after a SIGCHLD, and often while
    /// [`Crew::has_lingering_processes`], since their end sends no signal.
    pub fn reports(&self) -> Vec<(Start, Report)> {
        let mut members = self.members();
        let mut reports = Vec::new();
        while let Some((pid, status)) = process::reap() {
            let is_led_by_it = |member: &&mut Member| {
                member.has_leader && member.process.as_ref().is_some_and(|it| it.pid == pid)
            };
            if let Some(member) = members.values_mut().find(is_led_by_it) {
                member.has_leader = false;
                let how = process::describe(status);
                reports.push((member.start, Report::Ended { how, success: status.success() }));
            }
        }
        for member in members.values_mut().filter(|member| !member.has_leader) {
            if member.process.as_ref().is_some_and(|process| !process.has_members()) {
                member.process = None;
                reports.push((member.start, Report::Gone));
            }
        }
        reports
    }

    /// Whether some group has lost its leader, and not yet the rest.
    pub fn has_lingering_processes(&self) -> bool {
        self.members().values().any(|member| !member.has_leader && member.process.is_some())
    }

    /// The starts that still have a process.
    pub fn running(&self) -> Vec<Start> {
        let members = self.members();
        members.values().filter(|it| it.process.is_some()).map(|it| it.start).collect()
    }

    pub fn last_output(&self, rank: usize) -> String {
        self.members().get(&rank).map(|member| member.transcript.tail.text()).unwrap_or_default()
    }

    /// Waits until all that each rank's last worker printed has been passed on.
    pub fn await_output(&self) {
        let is_complete = || self.members().values().all(|it| it.transcript.is_complete());
        process::await_output(&self.output, is_complete);
    }

    fn members(&self) -> MutexGuard<'_, BTreeMap<usize, Member>> {
        self.members.lock().unwrap()
    }

    fn with_member(&self, start: Start, act: impl FnOnce(&mut Member)) {
        if let Some(member) = self.members().get_mut(&start.rank).filter(|it| it.start == start) {
            act(member);
        }
    }
}

impl Site for Crew {
    fn remote_name(&self) -> Option<&str> {
        None
    }

    fn start(&self, start: Start) -> Option<Report> {
        let Start { rank, workers, run, incarnation } = start;
        let Programs { commands, working_dir } = &self.programs;
        let words = &commands[rank.min(commands.len() - 1)];
        let identity = Identity {
            directory: self.directory.path(),
            rank,
            run: Some(run),
            incarnation: Some(incarnation),
        };
        let environment = identity.environment(workers);
        let prefix = format!("[{rank}] ");
        match Process::spawn(words, working_dir.as_deref(), environment, (&self.output, &prefix)) {
            Ok((process, transcript)) => {
                let pid = process.pid.as_raw() as u32;
                debug!(rank, pid, incarnation, "worker started");
                let member = Member { start, process: Some(process), has_leader: true, transcript };
                self.members().insert(rank, member);
                Some(Report::Started { pid })
            }
            Err(cause) => {
                let how = format!("could not start {:?}: {cause}", words[0]);
                Some(Report::Ended { how, success: false })
            }
        }
    }

    fn signal(&self, start: Start, signal: Signal) {
        self.with_member(start, |member| {
            if let Some(process) = &member.process {
                process.signal(signal);
            }
        });
    }

    fn release(&self, start: Start) {
        self.with_member(start, |member| member.process = None);
    }
}
