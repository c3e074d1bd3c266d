//! Workers that another launcher starts. Either a rank has started this daemon, which then ends
//! after the ranks, or this daemon runs the launcher.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use checkpointer::{Attempts, Checkpointer, Client, Run, Save, Turn};
use job_core::control::{Arrival, Errand, Reply, Request};
use job_core::{Directory, Identity, JobState, Status};
use nix::sys::signal::Signal;
use tracing::{error, info, warn};

use super::config::Launching;
use super::events::{Event, Events};
use super::logging::Warnings;
use super::workers::{Readiness, Workers};
use crate::exit::Exit;
use crate::supervise::{Ending, LaunchState, Launcher, Output, STOPPING_POLL};

/// How long a daemon without ranks keeps the segment for the next launch, which spares that a restore.
const LINGER: Duration = Duration::from_secs(3);
/// The same while the last ranks' launcher lives, and so may be starting them again.
const LINGER_FOR_LAUNCHER: Duration = Duration::from_secs(60);
/// While the launcher is between two launches.
const RELAUNCH_POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_millis(100);

pub(super) struct Launched {
    config: Launching,
    attempts: Attempts,
    /// With `--launcher`.
    launcher: Option<Launcher>,
    /// In a daemon that a rank has started, whose log nobody watches.
    warnings: Option<Warnings>,
    ending: Option<Ending>,
    /// When ranks that are still there get SIGKILL.
    grace_ends: Instant,
    are_ranks_asked_to_exit: bool,
    /// Since when no rank has been present or waiting.
    idle_since: Instant,
    next_chaos: Option<Instant>,
    progress_at_launch: u128,
    /// Requests that came before the run, or too late for it. The latter get no answer but our end,
    /// after which a rank starts a new daemon.
    parked: Vec<(Request, Client)>,
}

impl Launched {
    pub fn new(
        mut config: Launching,
        directory: &Directory,
        warnings: Option<Warnings>,
        output: Output,
    ) -> Self {
        let launcher = config.launcher.take().map(|programs| {
            let environment = Identity::environment_of_launcher(&directory.path());
            Launcher::new(programs, environment, config.max_restarts, output)
        });
        let now = Instant::now();
        Self {
            attempts: Attempts::new(config.arrival_timeout, launcher.is_some()),
            launcher,
            warnings,
            ending: None,
            grace_ends: now,
            are_ranks_asked_to_exit: false,
            idle_since: now,
            next_chaos: config.chaos.map(|interval| now + interval),
            progress_at_launch: 0,
            parked: Vec::new(),
            config,
        }
    }

    /// Before any rank has arrived. Returns how to exit, if it is time to.
    fn watch_first_launch(&mut self) -> Option<Exit> {
        let Some(launcher) = &mut self.launcher else {
            return (self.idle_since.elapsed() >= LINGER).then_some(Exit::Stopped);
        };
        match launcher.watch() {
            LaunchState::Due => launcher.start_if_due(),
            LaunchState::Failed if !launcher.try_again(false) => {
                self.ending = Some(Ending::GaveUp(0));
                self.last_words("the same command");
                return Some(Exit::Failed);
            }
            LaunchState::Succeeded => {
                launcher.await_output();
                warn!(
                    "the launcher has exited 0, and none of its processes attached: nothing was saved"
                );
                return Some(Exit::Complete);
            }
            _ => {}
        }
        None
    }

    fn keep_running(&mut self, run: &mut Run, events: &Events) -> Instant {
        self.pass_warnings_on();
        let (mut wake_at, turn) = self.attempts.act(run);
        self.take(turn, run, events);
        let now = Instant::now();
        if self.next_chaos.is_some_and(|due| now >= due) {
            if let Some(rank) = fastrand::choice(self.attempts.present_ranks()) {
                self.kill(rank, run);
            }
            let jittered = |interval: Duration| now + interval.mul_f64(0.5 + fastrand::f64());
            self.next_chaos = self.config.chaos.map(jittered);
        }
        wake_at = wake_at.min(self.next_chaos.unwrap_or(wake_at));
        match &self.launcher {
            Some(_) => self.watch_launcher(run),
            None => self.end_if_idle(run),
        }
        let is_between_launches = self.launcher.as_ref().is_some_and(|it| !it.is_running());
        if is_between_launches || self.ending.is_some() { now + RELAUNCH_POLL } else { wake_at }
    }

    fn watch_launcher(&mut self, run: &mut Run) {
        let Some(launcher) = &mut self.launcher else { return };
        match launcher.watch() {
            LaunchState::Due => {
                launcher.start_if_due();
                // Shell ranks of the last launch may have come back during the pause.
                self.attempts.close();
            }
            LaunchState::Failed => {
                self.attempts.look_at_members(run);
                self.attempts.close();
                let progress = total_progress(run);
                let has_made_progress = progress != self.progress_at_launch;
                self.progress_at_launch = progress;
                if !launcher.try_again(has_made_progress) {
                    self.end(Ending::GaveUp(0), run);
                }
            }
            LaunchState::Succeeded => {
                // A script may have put the real launcher in the background.
                self.attempts.look_at_members(run);
                if !self.attempts.has_members() && !self.attempts.is_waited_for() {
                    (0..run.ranks.count()).for_each(|rank| run.ranks.mark_finished(rank));
                    self.end(Ending::Complete, run);
                } else {
                    launcher.fail_with(crate::supervise::STILL_ATTACHED);
                }
            }
            LaunchState::Running | LaunchState::Stopped => {}
        }
    }

    fn end_if_idle(&mut self, run: &mut Run) {
        if self.attempts.has_members() || self.attempts.is_waited_for() {
            self.idle_since = Instant::now();
        }
        let idle = self.idle_since.elapsed();
        if idle >= LINGER && (idle >= LINGER_FOR_LAUNCHER || !self.attempts.has_living_launcher()) {
            info!("no rank is left");
            self.end(Ending::Stopped, run);
        }
    }

    fn take(&mut self, turn: Option<Turn>, run: &mut Run, events: &Events) {
        match turn {
            Some(Turn::AllLeft(last)) => events.post(Event::Request(Request::Stop, last)),
            Some(Turn::OtherSettings) => self.end(Ending::Stopped, run),
            Some(Turn::SegmentUnreachable) => {
                let path = run.segment_path();
                warn!("{} is gone or overwritten: moving the job to a new segment", path.display());
                self.end(Ending::SegmentUnreachable, run);
            }
            None => {}
        }
    }

    /// Waits for the ranks and the launcher to go, and then asks for the last checkpoint.
    fn wind_down(&mut self, run: &mut Run) -> Instant {
        let now = Instant::now();
        let is_out_of_time = now >= self.grace_ends;
        self.pass_warnings_on();
        self.attempts.look_at_members(run);
        let mut has_launcher = false;
        // The ranks that wait for the new segment are its own.
        let is_moving = self.ending == Some(Ending::SegmentUnreachable);
        if let Some(launcher) = self.launcher.as_mut().filter(|_| !is_moving) {
            launcher.watch();
            has_launcher = launcher.is_running();
            if is_out_of_time || !(has_launcher || self.attempts.has_members()) {
                launcher.kill();
                has_launcher = false;
            }
        }
        if is_out_of_time {
            self.attempts.signal_all(Signal::SIGKILL);
        } else if !has_launcher && !self.are_ranks_asked_to_exit {
            self.are_ranks_asked_to_exit = true;
            self.attempts.signal_all(Signal::SIGTERM);
            self.attempts.signal_all(Signal::SIGCONT);
        }
        if !has_launcher && !self.attempts.has_members() && !run.is_finishing() {
            run.finish();
        }
        now + STOPPING_POLL
    }

    fn kill(&mut self, rank: usize, run: &Run) -> bool {
        self.attempts.look_at_members(run);
        let had_process = self.attempts.signal(rank, Signal::SIGKILL);
        if let Some(launcher) = &mut self.launcher {
            launcher.killed_by_us |= had_process;
        }
        had_process
    }

    fn pass_warnings_on(&self) {
        if let Some(warnings) = &self.warnings {
            warnings.pass_on(|text| self.attempts.warn(text));
        }
    }
}

impl Workers for Launched {
    /// Only the first rank to arrive can say how many there are.
    fn prepare(&mut self, checkpointer: &mut Checkpointer, events: &Events) -> Result<Readiness> {
        let is_first_call = self.config.looks_for_complete_job;
        self.config.looks_for_complete_job = false;
        if is_first_call && let Some(workers) = checkpointer.size_if_complete()? {
            checkpointer.set_sizing(self.config.sizing.for_workers(workers)?);
            return Ok(Readiness::Ready);
        }
        if let Some(exit) = self.watch_first_launch() {
            return Ok(Readiness::Over(exit));
        }
        let is_between_launches = self.launcher.as_ref().is_some_and(|it| !it.is_running());
        let wait = if is_between_launches { RELAUNCH_POLL } else { IDLE_POLL };
        match events.next_before(Instant::now() + wait) {
            Some(Event::Request(Request::Arrive(arrival), client)) => {
                let workers = arrival.workers;
                self.parked.push((Request::Arrive(arrival), client));
                if let Some(given) = self.config.workers.filter(|&given| given != workers) {
                    bail!(
                        "-n is {given}, and the launcher has started {workers} ranks: leave -n out"
                    );
                }
                checkpointer.set_sizing(self.config.sizing.for_workers(workers)?);
                return Ok(Readiness::Ready);
            }
            Some(Event::Request(Request::Status, client)) => {
                let pid = Some(std::process::id());
                client.reply_status(&Status {
                    state: JobState::Starting,
                    pid,
                    ..Status::default()
                });
            }
            Some(Event::Request(Request::Stop, client)) => {
                client.refuse(
                    "the job is stopped; no rank had attached, so there is no new checkpoint",
                );
                return Ok(Readiness::Over(Exit::Stopped));
            }
            Some(Event::StopSignal) => return Ok(Readiness::Over(Exit::Stopped)),
            Some(Event::Request(request, client)) => self.parked.push((request, client)),
            _ => {}
        }
        Ok(Readiness::NotYet)
    }

    fn begin_run(&mut self, run: &mut Run) {
        self.attempts.begin_run(run);
        self.ending = None;
        self.idle_since = Instant::now();
        self.progress_at_launch = total_progress(run);
    }

    fn act(&mut self, run: &mut Run, events: &Events) -> Instant {
        if self.ending.is_some() {
            return self.wind_down(run);
        }
        for (request, client) in self.parked.drain(..) {
            events.post(Event::Request(request, client));
        }
        self.keep_running(run, events)
    }

    fn handle(&mut self, event: Event, run: &mut Run) {
        if matches!(event, Event::StopSignal) {
            // A second signal ends the grace period.
            if self.ending == Some(Ending::Stopped) {
                self.grace_ends = Instant::now();
            }
            self.end(Ending::Stopped, run);
        }
    }

    fn answer(&mut self, request: Request, client: Client, run: &mut Run, events: &Events) {
        match request {
            Request::Arrive(arrival) if arrival.errand == Errand::Join && self.ending.is_some() => {
                self.parked.push((Request::Arrive(arrival), client));
            }
            Request::Arrive(arrival) => {
                let turn = self.attempts.arrive(arrival, client, run);
                self.take(turn, run, events);
            }
            Request::Kill { rank } => match self.kill(rank, run) {
                true => client.reply(&Reply::Done),
                false => client.refuse_kill(rank),
            },
            Request::Borrow { .. } => client.refuse(
                "another launcher starts this job's ranks, so none can be lent: run the debugger \
                 under that launcher",
            ),
            // The next attempt sees to it.
            Request::CheckSegment => {}
            _ => client.refuse("this is the daemon's host"),
        }
    }

    fn end(&mut self, ending: Ending, run: &mut Run) {
        run.retry_last_checkpoint(ending == Ending::SegmentUnreachable && self.ending.is_none());
        // A move to a new segment is the one ending after which the job would go on.
        if self.ending.is_some_and(|earlier| earlier != Ending::SegmentUnreachable) {
            return;
        }
        self.pass_warnings_on();
        self.ending = Some(ending);
        let has_processes = self.attempts.has_members() || self.launcher.is_some();
        let is_graceful = ending == Ending::Stopped && has_processes;
        let grace = if is_graceful { self.config.grace } else { Duration::ZERO };
        self.grace_ends = Instant::now() + grace;
        if is_graceful {
            info!("stopping: ranks have {} to exit", humantime::format_duration(grace));
            // At once, since whoever stops us may not wait for the grace period.
            run.save(Save::IfChanged);
            self.launcher.iter().for_each(Launcher::ask_to_exit);
        }
    }

    fn ending(&self) -> Option<Ending> {
        self.ending
    }

    fn describe(&self, status: &mut Status) {
        self.attempts.describe(status);
        if let Some(launcher) = &self.launcher {
            status.max_restarts = Some(launcher.max_restarts);
            for worker in &mut status.workers {
                worker.failures = launcher.failures;
                worker.last_exit =
                    launcher.last_exit.as_ref().map(|how| format!("the launcher {how}"));
            }
        }
    }

    fn last_words(&self, again: &str) {
        let Some(launcher) = &self.launcher else { return };
        launcher.await_output();
        if matches!(self.ending, Some(Ending::GaveUp(_))) {
            error!(
                last_output = launcher.last_output(),
                "giving up: the launcher {}, which is failure {} in a row, and --max-restarts is {}; \
                 fix the job, and {again} resumes it",
                launcher.last_exit.as_deref().unwrap_or("failed"),
                launcher.failures,
                launcher.max_restarts
            );
        }
    }

    fn dismiss(&mut self, exit: &Result<Exit>) {
        if let Err(cause) = exit {
            let reason = cli_help::describe_error(cause);
            self.attempts.refuse_waiting(&reason);
            for (request, client) in self.parked.drain(..) {
                match request {
                    // A refusal would end a rank whose commits are still safe in the segment.
                    Request::Arrive(Arrival { errand: Errand::Return { .. }, .. }) => {
                        client.reply(&Reply::TryLater(reason.clone()));
                    }
                    _ => client.refuse(&reason),
                }
            }
        }
        if let Some(launcher) = &mut self.launcher {
            launcher.kill();
        }
    }
}

/// Changes whenever any rank gets further than it has been.
fn total_progress(run: &Run) -> u128 {
    (0..run.ranks.count()).map(|rank| u128::from(run.progress(rank))).sum()
}
