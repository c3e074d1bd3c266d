//! A running `checkpointd`.

use std::fs::File;
use std::process::{Child, Command};

use job_core::{Directory, JobState, Status, WorkerState, control};
use nix::sys::signal::Signal;
use tempfile::NamedTempFile;

use crate::{Outcome, Sandbox, signal, wait_for, wait_until};

/// Dropping it is `kill -9`, which takes the workers along and leaves the segment.
pub struct Daemon<'a> {
    sandbox: &'a Sandbox,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Sandbox {
    /// Starts `checkpointd run FLAGS -- WORKER`. `flags` are split at spaces.
    pub fn spawn(&self, flags: &str, worker: &[&str]) -> Daemon<'_> {
        let mut command = self.command("checkpointd");
        command.arg("run").args(flags.split_whitespace());
        if !worker.is_empty() {
            command.arg("--").args(worker);
        }
        self.spawn_command(&mut command)
    }

    /// Starts a daemon in any other way, with its output going to files.
    pub fn spawn_command(&self, command: &mut Command) -> Daemon<'_> {
        let stdout = NamedTempFile::new_in(self.path("")).unwrap();
        let stderr = NamedTempFile::new_in(self.path("")).unwrap();
        let to = |file: &NamedTempFile| File::options().append(true).open(file).unwrap();
        let child = command.stdout(to(&stdout)).stderr(to(&stderr)).spawn().unwrap();
        Daemon { sandbox: self, child, stdout, stderr }
    }

    /// Starts a job, and waits until its workers run.
    #[track_caller]
    pub fn start(&self, flags: &str, worker: &[&str]) -> Daemon<'_> {
        let mut daemon = self.spawn(flags, worker);
        daemon.wait_until_running();
        daemon
    }

    /// Starts a job whose workers only sleep, so that the test can [`Sandbox::put`] in their place.
    #[track_caller]
    pub fn start_idle(&self, flags: &str) -> Daemon<'_> {
        self.start(flags, &["sleep", "1000"])
    }

    /// Runs a job to its end.
    pub fn run(&self, flags: &str, worker: &[&str]) -> Outcome {
        self.spawn(flags, worker).wait()
    }
}

impl Daemon<'_> {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, which: Signal) {
        assert!(signal(self.pid(), which));
    }

    /// What the workers have printed so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.stdout).unwrap()).into_owned()
    }

    /// The daemon's log so far, with the workers' standard error.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// `None` while no daemon answers in the sandbox's `./checkpoints`.
    pub fn try_status(&self) -> Option<Status> {
        control::status(&Directory::open(&self.sandbox.dir()).ok()?).ok()?
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        wait_for("the daemon answers", || self.try_status())
    }

    #[track_caller]
    pub fn wait_until_running(&mut self) {
        wait_until("the job runs", || {
            assert!(!self.has_ended(), "the daemon ended:\n{}", self.log());
            self.try_status().is_some_and(|status| status.state == JobState::Running)
        });
        self.sandbox.note_jobs();
    }

    #[track_caller]
    pub fn worker_pid(&self, rank: usize) -> u32 {
        wait_for("the worker runs", || self.status().workers[rank].pid)
    }

    /// Sends a worker SIGKILL, and waits until the daemon has started its successor.
    #[track_caller]
    pub fn kill_worker(&self, rank: usize) {
        let pid = self.worker_pid(rank);
        signal(pid, Signal::SIGKILL);
        wait_until("the worker is restarted", || {
            let worker = self.status().workers.swap_remove(rank);
            worker.state == WorkerState::Running && worker.pid != Some(pid)
        });
    }

    /// Waits for a rank's commit number to grow, and returns it.
    #[track_caller]
    pub fn next_commit(&self, rank: usize) -> u64 {
        let commit = || self.status().workers[rank].commit;
        let before = commit();
        wait_for("the worker commits", || Some(commit()).filter(|&now| now > before))
    }

    /// Waits for a checkpoint that is newer than the newest now, and returns its id.
    #[track_caller]
    pub fn next_checkpoint(&self) -> u64 {
        let newest = || self.status().checkpoint.map(|newest| newest.id);
        let before = newest();
        wait_for("there is a new checkpoint", || newest().filter(|&now| Some(now) > before))
    }

    /// Its anonymous memory in KiB, and its open descriptors.
    pub fn resources(&self) -> (u64, usize) {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().count();
        (line.trim_end_matches("kB").trim().parse().unwrap(), descriptors)
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn wait(mut self) -> Outcome {
        let status = wait_for("the daemon ends", || self.child.try_wait().unwrap());
        Outcome { code: status.code(), stdout: self.stdout(), stderr: self.log() }
    }

    /// Ends the job with `ctl stop`.
    #[track_caller]
    pub fn stop(self) -> Outcome {
        self.sandbox.ctl(&["stop"]).ok();
        self.wait().expect(3, &[])
    }

    /// Kills the daemon and removes its segment, as a power cut would.
    pub fn lose_machine(self) {
        let sandbox = self.sandbox;
        drop(self);
        sandbox.segment().remove().unwrap();
    }
}

impl Drop for Daemon<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let last: Vec<_> = log.lines().rev().take(30).collect();
            eprintln!(
                "the daemon's log ends:\n{}",
                last.into_iter().rev().collect::<Vec<_>>().join("\n")
            );
        }
        let _ = self.child.kill().and_then(|()| self.child.wait());
        self.sandbox.note_jobs();
    }
}
