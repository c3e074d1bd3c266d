//! The driver's hold on its children and their segment. Neither outlives it.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use shm_registers::clock::Referee;
use shm_registers::{Mapped, OsServices, Place, Segment};

use super::child::{INSTRUCTIONS, Instructions, Task};
use super::error::{Error, Result};
use super::fabric::Server;
use super::log::Log;
use super::settings::{Settings, TIMEOUT};
use super::setup::Setup;
use crate::history::Operation;

/// Between two looks at the children.
const POLL_INTERVAL: Duration = Duration::from_micros(200);

pub(super) struct Children<'a> {
    setup: Setup,
    memory: Mapped,
    processes: Vec<Option<ChildProcess>>,
    launcher: Launcher<'a>,
    /// Of the semi-synchronous clock, if that is in use.
    referee: Option<Referee<Mapped>>,
    pub(super) overruns: u64,
    /// Last, so that it is dropped after the processes.
    _segment_remover: SegmentRemover,
}

struct Launcher<'a> {
    settings: &'a Settings,
    command: &'a dyn Fn() -> Command,
    segment: String,
}

struct ChildProcess {
    child: Child,
    task: Task,
    /// The length of its log when it started.
    inherited: u64,
    _server: Option<Server>,
}

struct SegmentRemover(Child);

impl<'a> Children<'a> {
    pub(super) fn new(settings: &'a Settings, command: &'a dyn Fn() -> Command) -> Result<Self> {
        let setup = Setup::new(settings)?;
        let segment = format!("snapshot-torture-{}-{:x}", std::process::id(), fastrand::u64(..));
        let launcher = Launcher { settings, command, segment };
        // In a group of its own, it survives the Ctrl-C that ends everyone else.
        let _segment_remover =
            SegmentRemover(launcher.command(Task::CleanUp).process_group(0).spawn()?);
        let segment = Segment::create(&Place::Named(launcher.segment.clone()), setup.size)?;
        let memory = segment.memory();
        if memory.commit_pages(0, setup.size).is_err() {
            return Err(Error::Refused(format!(
                "{} with {} needs {} bytes, and shared memory has no room: choose a smaller shape",
                settings.protocol, setup.shape, setup.size
            )));
        }
        setup.init(&segment)?;
        let processes = (0..settings.processes).map(|_| None).collect();
        let referee = settings.delta.map(|_| setup.referee(&segment)).transpose()?;
        Ok(Self { setup, memory, processes, launcher, referee, overruns: 0, _segment_remover })
    }

    pub(super) fn start_round(&mut self, rng: &mut Rng) -> Result<()> {
        self.setup.logs.set_round_over(&self.memory, false)?;
        for process in 0..self.processes.len() {
            if self.setup.has_work(process) {
                self.start(process, Task::Work { process, seed: rng.u64(..) })?;
            }
        }
        Ok(())
    }

    pub(super) fn is_round_over(&self) -> Result<bool> {
        Ok(self.setup.logs.is_round_over(&self.memory)?)
    }

    /// Lets everyone finish. Returns the round's operations by start, so the closing scan is last.
    pub(super) fn end_round(&mut self) -> Result<Vec<Operation>> {
        self.setup.logs.set_round_over(&self.memory, true)?;
        let mut history = Vec::new();
        let last = self.processes.len() - 1;
        for process in 0..=last {
            self.collect(process, &mut history)?;
        }
        self.start(last, Task::CloseRound)?;
        self.collect(last, &mut history)?;
        history.sort_by_key(|operation| operation.start);
        Ok(history)
    }

    /// Whether a process has started an operation in this life.
    pub(super) fn has_begun(&self, process: usize) -> Result<bool> {
        let entries = self.log(process).entries()?;
        Ok(self.processes[process].as_ref().is_some_and(|child| entries > child.inherited))
    }

    pub(super) fn have_all_begun(&self) -> Result<bool> {
        let mut working = (0..self.processes.len()).filter(|&process| self.setup.has_work(process));
        working.try_fold(true, |all, process| Ok(all && self.has_begun(process)?))
    }

    /// Returns whether the kill landed inside an operation, or `None` if there was nobody to kill.
    pub(super) fn kill_and_restart(
        &mut self,
        process: usize,
        rng: &mut Rng,
    ) -> Result<Option<bool>> {
        let Some(ChildProcess { child, .. }) = &mut self.processes[process] else {
            return Ok(None);
        };
        child.kill()?;
        let status = child.wait()?;
        if status.signal() != Some(Signal::SIGKILL as i32) {
            return expect_success(process, status).map(|()| None);
        }
        let inside = self.has_begun(process)? && self.log(process).is_inside_operation()?;
        self.start(process, Task::Work { process, seed: rng.u64(..) })?;
        Ok(Some(inside))
    }

    /// Stops a process. Unless the protocol is blocking, all others must then finish an operation.
    pub(super) fn stop_for_a_while(&mut self, victim: usize, rng: &mut Rng) -> Result<()> {
        self.signal(victim, Signal::SIGSTOP)?;
        self.sleep(Duration::from_micros(rng.u64(..4000)))?;
        for other in (0..self.processes.len()).filter(|&other| other != victim) {
            if !self.setup.is_blocking() {
                let entries = self.log(other).entries()?;
                self.wait_for(other, |log| Ok(log.entries()? > entries))?;
            }
        }
        self.signal(victim, Signal::SIGCONT)
    }

    pub(super) fn await_next_fault(&mut self, rng: &mut Rng) -> Result<()> {
        self.sleep(self.setup.longest_fault_gap.mul_f64(rng.f64()))
    }

    /// Meanwhile, replaces the processes that overrun a semi-synchronous step.
    fn sleep(&mut self, duration: Duration) -> Result<()> {
        let end = Instant::now() + duration;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            std::thread::sleep(if self.referee.is_some() { left.min(POLL_INTERVAL) } else { left });
            for process in 0..self.processes.len() {
                if let (Some(referee), Some(ChildProcess { task, .. })) =
                    (&self.referee, &self.processes[process])
                    && referee.has_overrun(process)?
                {
                    self.start(process, *task)?;
                    self.overruns += 1;
                }
            }
        }
        Ok(())
    }

    fn log(&self, process: usize) -> Log<'_> {
        self.setup.logs.of(&self.memory, process)
    }

    /// Any predecessor is killed, seen dead and fenced before the clock may go on without it.
    fn start(&mut self, process: usize, task: Task) -> Result<()> {
        self.processes[process] = None;
        if let Some(referee) = &self.referee {
            referee.dismiss(process)?;
        }
        let inherited = self.log(process).entries()?;
        let mut command = self.launcher.command(task);
        let serve = || Server::start(self.setup.object_in(&self.memory)?, &mut command);
        let _server = self.launcher.settings.fabric.then(serve).transpose()?;
        self.processes[process] =
            Some(ChildProcess { child: command.spawn()?, task, inherited, _server });
        Ok(())
    }

    fn collect(&mut self, process: usize, history: &mut Vec<Operation>) -> Result<()> {
        self.wait_for(process, |_| Ok(false))?;
        Ok(self.log(process).drain_into(history)?)
    }

    /// Waits until a process's log meets a condition, or the process has exited.
    fn wait_for(&mut self, process: usize, condition: impl Fn(Log) -> Result<bool>) -> Result<()> {
        let began = Instant::now();
        while self.running(process)?.is_some() && !condition(self.log(process))? {
            if began.elapsed() > TIMEOUT {
                let why = format!("process {process} finished no operation in {TIMEOUT:?}");
                return Err(Error::Broken(why));
            }
            self.sleep(POLL_INTERVAL)?;
        }
        Ok(())
    }

    /// A process's pid, which stays its own until the next call.
    fn running(&mut self, process: usize) -> Result<Option<Pid>> {
        let Some(ChildProcess { child, .. }) = &mut self.processes[process] else {
            return Ok(None);
        };
        match child.try_wait()? {
            Some(status) => expect_success(process, status).map(|()| None),
            None => Ok(Some(Pid::from_raw(child.id() as i32))),
        }
    }

    fn signal(&mut self, process: usize, signal: Signal) -> Result<()> {
        if let Some(pid) = self.running(process)? {
            kill(pid, signal).map_err(std::io::Error::from)?;
        }
        Ok(())
    }
}

fn expect_success(process: usize, status: ExitStatus) -> Result<()> {
    if status.success() {
        return Ok(());
    }
    Err(Error::Broken(format!("process {process} failed, with {status}")))
}

impl Launcher<'_> {
    fn command(&self, task: Task) -> Command {
        let settings = self.settings.clone();
        let segment = self.segment.clone();
        let instructions = Instructions { settings, driver: std::process::id(), segment, task };
        let mut command = (self.command)();
        command.env(INSTRUCTIONS, serde_json::to_string(&instructions).expect("plain data"));
        command.stdin(Stdio::piped()).stdout(Stdio::null());
        command
    }
}

impl Drop for ChildProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for SegmentRemover {
    fn drop(&mut self) {
        // Waiting closes its input, which is its cue.
        let _ = self.0.wait();
    }
}
