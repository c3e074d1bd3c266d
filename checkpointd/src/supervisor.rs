//! The main thread during a run: it starts workers, restarts them, and ends the run in good order.

mod ending;
mod hosts;
mod lend;
mod requests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use job::host::control::Saved;
use job::host::{Directory, Identity, JobSegment, Reader, Unsaved};
use nix::sys::signal::Signal;
use tracing::{debug, info, warn};

pub use self::ending::Ending;
pub use self::lend::Loan;
use crate::checkpointer::{Checkpointer, Shared};
use crate::events::Event;
use crate::process::{self, Process};
use crate::rank::{Rank, Site, State, Worker};
use crate::remote::link::Start;
use crate::run::Daemon;
use crate::settings::Restart;
use crate::start::Run;

/// See [`State::Exited`].
pub const SETTLING: Duration = Duration::from_millis(100);
/// A launcher that puts the real worker in the background has not seen it finish.
pub const STILL_ATTACHED: &str =
    "exited with code 0 while its rank was still attached in the background";
const HOUSEKEEPING: Duration = Duration::from_millis(500);
/// While stopping, some of what we wait for sends no event.
pub const STOPPING_POLL: Duration = Duration::from_millis(10);

pub struct Supervisor<'a> {
    daemon: &'a mut Daemon,
    run: u64,
    segment: Arc<JobSegment>,
    checkpointer: Checkpointer,
    /// By rank. Incarnations go on from the last run's, which the first start must not add to.
    started: Vec<bool>,
    ending: Option<Ending>,
    /// When workers that are still there get SIGKILL.
    grace_ends: Option<Instant>,
    /// The checkpointer has been told to take the last checkpoint.
    finishing: bool,
    next_housekeeping: Instant,
    next_chaos: Option<Instant>,
}

impl<'a> Supervisor<'a> {
    /// Runs the workers until the run ends, and returns why it did and its last checkpoint.
    pub fn supervise(daemon: &'a mut Daemon, run: Run) -> (Ending, job::Result<Saved>) {
        let Run { number, segment, saver, progress, latest, went_back, claim: _claim } = run;
        let now = Instant::now();
        for (rank, progress) in daemon.ranks.iter_mut().zip(&progress) {
            rank.enter(if progress.finished { State::Finished } else { State::Due(now) });
        }
        let shared = Shared {
            progress,
            newest: latest.as_ref().map(Into::into),
            error: None,
            insist: false,
        };
        let events = daemon.events.sender.clone();
        let checkpointer = Checkpointer::start(
            saver,
            segment.clone(),
            shared,
            daemon.settings.interval,
            events,
            daemon.uploader.clone(),
        );
        if went_back {
            checkpointer.save(Unsaved::Regardless(None), None);
        }
        let next_chaos = daemon.settings.chaos.map(|interval| now + interval);
        let (ending, grace_ends, finishing, next_housekeeping) = (None, None, false, now);
        Self {
            daemon,
            run: number,
            started: vec![false; segment.workers()],
            segment,
            checkpointer,
            ending,
            grace_ends,
            finishing,
            next_housekeeping,
            next_chaos,
        }
        .serve()
    }

    fn serve(mut self) -> (Ending, job::Result<Saved>) {
        loop {
            let wake_at = match self.ending {
                None => self.keep_running(),
                Some(_) => self.wind_down(),
            };
            match self
                .daemon
                .events
                .receiver
                .recv_timeout(wake_at.saturating_duration_since(Instant::now()))
            {
                Ok(Event::ChildEnded) => self.reap(),
                Ok(Event::StopSignal) => self.on_stop_signal(),
                Ok(Event::CheckpointSignal) => {
                    self.checkpointer.save(Unsaved::Regardless(None), None)
                }
                Ok(Event::Request(request, client)) => self.answer(request, client),
                Ok(Event::Returned(number)) => self.take_back(number),
                Ok(Event::Remote) => self.hear_from_hosts(),
                Ok(Event::SegmentDamaged) => {
                    self.end(Ending::SegmentDamaged);
                    self.ending = Some(Ending::SegmentDamaged);
                }
                Ok(Event::TakenOver) => self.end(Ending::TakenOver),
                Ok(Event::LastCheckpoint(last)) => return (self.ending.expect("asked for"), last),
                Err(_) => {}
            }
        }
    }

    /// Does what is due, and returns when there is more.
    fn keep_running(&mut self) -> Instant {
        let now = Instant::now();
        if now >= self.next_housekeeping {
            self.next_housekeeping = now + HOUSEKEEPING;
            let _ = Reader::free_dead_seats(&self.segment);
        }
        if self.next_chaos.is_some_and(|due| now >= due) {
            self.kill_at_random(now);
        }
        let mut wake_at =
            self.next_chaos.map_or(self.next_housekeeping, |due| due.min(self.next_housekeeping));
        self.place_ranks();
        let ranks = &self.daemon.ranks;
        let all_may_start = self.daemon.settings.restart == Restart::One
            || ranks.iter().all(|rank| {
                rank.process().is_none()
                    && !rank.lacks_host()
                    && !matches!(rank.state, State::Due(due) if due > now)
            });
        let is_fencing = self.daemon.settings.restart == Restart::All
            && all_may_start
            && self.has_remote_writers();
        for number in 0..self.started.len() {
            match self.daemon.ranks[number].state {
                State::Due(due) | State::Exited(due) if due > now => wake_at = wake_at.min(due),
                State::Due(_) if self.daemon.ranks[number].lacks_host() => {}
                State::Due(_) if is_fencing => wake_at = now + STOPPING_POLL,
                State::Due(_) if all_may_start && self.ending.is_none() => {
                    self.start(number);
                    wake_at = now;
                    // After a start that failed, `--restart all` must not start the ranks behind it.
                    if matches!(self.daemon.ranks[number].state, State::Due(_)) {
                        break;
                    }
                }
                State::Exited(_) => self.finish(number),
                _ => {}
            }
        }
        if self.daemon.ranks.iter().all(|rank| matches!(rank.state, State::Finished)) {
            self.end(Ending::Complete);
        }
        if self.ending.is_some() { now } else { wake_at }
    }

    fn start(&mut self, number: usize) {
        if self.daemon.settings.manual.contains(&number) {
            return self.await_borrower(number);
        }
        if self.started[number] && !self.check_reachable() {
            return;
        }
        let incarnation = self.next_incarnation(number);
        let Daemon { settings, directory, output, ranks, .. } = &mut *self.daemon;
        let identity = Identity {
            directory: directory.path(),
            rank: number,
            run: Some(self.run),
            incarnation: Some(incarnation),
        };
        let (environment, rank) = (identity.environment(ranks.len()), &mut ranks[number]);
        rank.commit_at_start = self.segment.latest_commit(number).unwrap_or(0);
        (rank.starts, rank.killed_by_us) = (rank.starts + 1, false);
        if let Site::On(host) = &rank.site {
            let process = host.start(Start { rank: number, run: self.run, incarnation });
            return rank.state = State::Running(Worker::Remote(process));
        }
        match Process::spawn(
            &settings.commands[number],
            settings.working_dir.as_deref(),
            environment,
            (output, number),
        ) {
            Ok((process, transcript)) => {
                debug!(rank = number, pid = process.pid.as_raw(), incarnation, "worker started");
                (rank.state, rank.transcript) =
                    (State::Running(Worker::Local(process)), transcript);
            }
            Err(cause) => {
                let program = settings.commands[number][0].clone();
                self.restart(number, format!("could not start {program:?}: {cause}"));
            }
        }
    }

    fn next_incarnation(&mut self, number: usize) -> u64 {
        let again = std::mem::replace(&mut self.started[number], true);
        self.update_progress(number, |progress| {
            progress.incarnation = progress.incarnation.wrapping_add(again.into());
            progress.finished = false;
        })
    }

    fn update_progress(&self, number: usize, change: impl FnOnce(&mut job::host::Progress)) -> u64 {
        let progress = &mut self.checkpointer.shared().progress[number];
        change(progress);
        self.segment.set_progress(number, *progress).expect("the rank is in the header");
        progress.incarnation
    }

    fn finish(&mut self, number: usize) {
        info!(rank = number, "worker finished");
        self.daemon.ranks[number].enter(State::Finished);
        self.update_progress(number, |progress| progress.finished = true);
    }

    fn reap(&mut self) {
        while let Some((pid, status)) = process::reap() {
            if let Some(number) = self.daemon.ranks.iter().position(|rank| rank.is_led_by(pid)) {
                self.on_exit(number, process::describe(status), status.success());
            }
        }
    }

    fn on_exit(&mut self, number: usize, how: String, success: bool) {
        let is_held = || {
            self.segment
                .segment()
                .leases()
                .holder(number as u64)
                .is_ok_and(|pid| pid.is_some_and(|pid| pid != std::process::id()))
        };
        let (how, success) = match success && is_held() {
            true => (STILL_ATTACHED.into(), false),
            false => (how, success),
        };
        let rank = &mut self.daemon.ranks[number];
        rank.last_exit = Some(how.clone());
        match (self.ending, std::mem::take(&mut rank.state)) {
            (Some(_), State::Running(process)) => rank.state = State::Lingering(process),
            _ if success => rank.enter(State::Exited(Instant::now() + SETTLING)),
            _ => self.restart(number, how),
        }
    }

    fn restart(&mut self, number: usize, how: String) {
        let (settings, rank) = (&self.daemon.settings, &mut self.daemon.ranks[number]);
        if self.segment.latest_commit(number).is_ok_and(|commit| commit != rank.commit_at_start) {
            rank.failures = 0;
        }
        rank.failures += u32::from(!rank.killed_by_us);
        rank.last_exit = Some(how.clone());
        let (failures, most) = (rank.failures, settings.max_restarts);
        if failures > most {
            rank.enter(State::Failed);
            return self.end(Ending::GaveUp(number));
        }
        let backoff = rank.backoff();
        rank.enter(State::Due(Instant::now() + backoff));
        match backoff.is_zero() {
            true => warn!(rank = number, "worker {how}; restarting"),
            false => warn!(
                rank = number,
                "worker {how} without a commit; restart {failures} of {most} in {backoff:?}"
            ),
        }
        if settings.restart == Restart::All {
            (0..self.daemon.ranks.len()).for_each(|other| _ = self.kill(other));
        }
    }

    /// Returns whether the rank had a process.
    fn kill(&mut self, number: usize) -> bool {
        let Some(Rank { state: State::Running(process), killed_by_us, .. }) =
            self.daemon.ranks.get_mut(number)
        else {
            return false;
        };
        process.signal(Signal::SIGKILL);
        *killed_by_us = true;
        true
    }

    fn kill_at_random(&mut self, now: Instant) {
        let running = (0..self.daemon.ranks.len())
            .filter(|&number| self.daemon.ranks[number].process().is_some());
        if let Some(number) = fastrand::choice(running.collect::<Vec<_>>()) {
            self.kill(number);
        }
        self.next_chaos = self
            .daemon
            .settings
            .chaos
            .map(|interval| now + interval.mul_f64(0.5 + fastrand::f64()));
    }

    /// Workers that are attached do not mind if the segment's name goes, but new ones need it.
    fn check_reachable(&mut self) -> bool {
        let reachable = is_reachable(&self.daemon.directory, self.run);
        if !reachable && self.ending.is_none() {
            warn!(
                "{} is gone or overwritten: moving the job to a new segment",
                self.segment.segment().place().path().display()
            );
            self.end(Ending::SegmentUnreachable);
        }
        reachable
    }
}

fn is_reachable(directory: &Directory, run: u64) -> bool {
    // A released worker needs the record.
    let find = |record| JobSegment::find_recorded(directory, record);
    match directory.record().and_then(|record| record.map_or(Ok(None), find)) {
        Ok(found) => found.is_some_and(|segment| segment.run().is_ok_and(|found| found == run)),
        // Being out of descriptors, say, tells nothing about the segment.
        Err(error) => error.kind() == job::ErrorKind::Io,
    }
}
