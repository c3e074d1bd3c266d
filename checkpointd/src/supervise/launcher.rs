//! `run --launcher`: one command that starts all ranks, and is run again after each failure.

use std::ffi::OsString;
use std::time::Instant;

use nix::sys::signal::Signal;
use tracing::{debug, warn};

use super::crew::Programs;
use super::output::Output;
use super::process::{self, Process, Transcript};
use super::rank::backoff_after;
use super::site::SETTLING;

enum Phase {
    Due(Instant),
    Running,
    /// It has exited 0, which counts at this time.
    Succeeded(Instant),
    /// It has ended like this.
    Failed(String),
    Stopped,
}

/// What has become of the latest launch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LaunchState {
    Due,
    Running,
    Succeeded,
    /// [`Launcher::try_again`] is due.
    Failed,
    Stopped,
}

pub struct Launcher {
    programs: Programs,
    environment: Vec<(&'static str, OsString)>,
    output: Output,
    phase: Phase,
    /// Its group, in which ranks may outlast it. Dropping this kills them.
    group: Option<Process>,
    transcript: Transcript,
    pub max_restarts: u32,
    /// In a row, without progress.
    pub failures: u32,
    pub last_exit: Option<String>,
    /// We killed one of its ranks, so its end is not its failure.
    pub killed_by_us: bool,
}

impl Launcher {
    /// `environment` tells the ranks where the job is.
    pub fn new(
        programs: Programs,
        mut environment: Vec<(&'static str, OsString)>,
        max_restarts: u32,
        output: Output,
    ) -> Self {
        // Otherwise srun lets the other ranks wait for a dead one for ever.
        if std::env::var_os("SLURM_KILL_BAD_EXIT").is_none() {
            environment.push(("SLURM_KILL_BAD_EXIT", "1".into()));
        }
        Self {
            programs,
            environment,
            output,
            phase: Phase::Due(Instant::now()),
            group: None,
            transcript: Transcript::default(),
            max_restarts,
            failures: 0,
            last_exit: None,
            killed_by_us: false,
        }
    }

    /// Reaps what has ended, and says where the launch is.
    pub fn watch(&mut self) -> LaunchState {
        while let Some((pid, status)) = process::reap() {
            if self.is_running() && self.group.as_ref().is_some_and(|group| group.pid == pid) {
                let how = process::describe(status);
                self.last_exit = Some(how.clone());
                self.phase = match status.success() {
                    true => Phase::Succeeded(Instant::now() + SETTLING),
                    false => Phase::Failed(how),
                };
            }
        }
        match self.phase {
            Phase::Due(_) => LaunchState::Due,
            Phase::Succeeded(at) if Instant::now() >= at => LaunchState::Succeeded,
            Phase::Running | Phase::Succeeded(_) => LaunchState::Running,
            Phase::Failed(_) => LaunchState::Failed,
            Phase::Stopped => LaunchState::Stopped,
        }
    }

    /// Launches, once the pause is over. Nothing is left of the last launch by then.
    pub fn start_if_due(&mut self) {
        let is_due = matches!(self.phase, Phase::Due(at) if Instant::now() >= at);
        if !is_due {
            return;
        }
        self.kill();
        let words = &self.programs.commands[0];
        let folder = self.programs.working_dir.as_deref();
        self.killed_by_us = false;
        self.phase =
            match Process::spawn(words, folder, self.environment.clone(), (&self.output, "")) {
                Ok((process, transcript)) => {
                    debug!(pid = process.pid.as_raw(), "launcher started");
                    self.transcript = transcript;
                    self.group = Some(process);
                    Phase::Running
                }
                Err(cause) => Phase::Failed(format!("could not start {:?}: {cause}", words[0])),
            };
    }

    /// Whether only a signal brings news of it.
    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running)
    }

    /// Takes an exit with code 0 for a failure.
    pub fn fail_with(&mut self, how: &str) {
        self.phase = Phase::Failed(how.into());
    }

    /// After a failure. Returns false if it has failed too often.
    pub fn try_again(&mut self, has_made_progress: bool) -> bool {
        let Phase::Failed(how) = std::mem::replace(&mut self.phase, Phase::Stopped) else {
            return true;
        };
        if has_made_progress {
            self.failures = 0;
        }
        if !self.killed_by_us {
            self.failures += 1;
        }
        self.last_exit = Some(how.clone());
        let failures = self.failures;
        let most = self.max_restarts;
        if failures > most {
            return false;
        }
        let backoff = backoff_after(failures);
        if backoff.is_zero() {
            warn!("the launcher {how}; running it again");
        } else {
            warn!(
                "the launcher {how} without progress; restart {failures} of {most} in {backoff:?}"
            );
        }
        self.phase = Phase::Due(Instant::now() + backoff);
        true
    }

    /// A launcher passes it on to its ranks.
    pub fn ask_to_exit(&self) {
        if let Some(process) = self.group.as_ref().filter(|_| self.is_running()) {
            process.signal(Signal::SIGTERM);
            process.signal(Signal::SIGCONT);
        }
    }

    /// Kills it and all that it has started.
    pub fn kill(&mut self) {
        self.phase = Phase::Stopped;
        self.group = None;
        process::end_descendants();
    }

    pub fn last_output(&self) -> String {
        self.transcript.tail.text()
    }

    pub fn await_output(&self) {
        process::await_output(&self.output, || self.transcript.is_complete());
    }
}
