//! When each rank starts, and what follows when it ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use checkpointer::Run;
use job_core::{ErrorKind, Status};
use nix::sys::signal::Signal;
use tracing::{error, info, warn};

use super::rank::{Phase, Rank, Started, backoff_after};
use super::site::{Report, SETTLING, STILL_ATTACHED, Site, Start};

/// While stopping, some of what we wait for sends no event.
pub const STOPPING_POLL: Duration = Duration::from_millis(10);
const ROLLBACK_POLL: Duration = Duration::from_millis(10);
/// Long enough to mean that nothing is due.
const IDLE: Duration = Duration::from_secs(3600);

/// Who restarts when a worker dies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restart {
    One,
    All,
    /// All in a job that has committed a step, and otherwise one.
    AllOnceStepped,
}

#[derive(Debug)]
pub struct Policy {
    pub restart: Restart,
    pub max_restarts: u32,
    /// From SIGTERM to SIGKILL.
    pub grace: Duration,
    /// A random worker is killed about this often.
    pub chaos: Option<Duration>,
    /// The ranks that only `ctl exec` starts.
    pub manual: Vec<usize>,
}

/// Why a run ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Complete,
    Stopped,
    /// This rank failed too often.
    GaveUp(usize),
    /// New workers could not open the segment, so the job moves to another.
    SegmentUnreachable,
    /// The checkpointer cannot go on.
    Aborted,
}

/// It lasts from one run to the next, when the job moves to a new segment.
pub struct Supervisor {
    pub(super) policy: Policy,
    pub(super) ranks: Vec<Rank>,
    /// The hosts that have joined, each with its room for more workers.
    pub(super) joined: Vec<(Arc<dyn Site>, usize)>,
    pub(super) ending: Option<Ending>,
    /// When workers that are still there get SIGKILL.
    pub(super) grace_ends: Instant,
    /// A worker has failed, and the job goes back to its line before any starts.
    pub(super) must_roll_back: bool,
    next_chaos: Option<Instant>,
}

impl Supervisor {
    /// `sites` says where each rank runs. One without waits for a host to join.
    pub fn new(policy: Policy, sites: Vec<Option<Arc<dyn Site>>>) -> Self {
        Self {
            policy,
            ranks: sites.into_iter().map(|site| Rank { site, ..Rank::default() }).collect(),
            joined: Vec::new(),
            ending: None,
            grace_ends: Instant::now(),
            must_roll_back: false,
            next_chaos: None,
        }
    }

    pub fn begin_run(&mut self, run: &Run) {
        let now = Instant::now();
        for (number, rank) in self.ranks.iter_mut().enumerate() {
            rank.phase =
                if run.ranks.is_finished(number) { Phase::Finished } else { Phase::Due(now) };
        }
        self.ending = None;
        self.must_roll_back = false;
        self.next_chaos = self.policy.chaos.map(|interval| now + interval);
    }

    /// Does what is due, and returns when there is more.
    pub fn act(&mut self, run: &mut Run) -> Instant {
        match self.ending {
            None => self.keep_running(run),
            Some(_) => self.wind_down(run),
        }
    }

    pub fn ending(&self) -> Option<Ending> {
        self.ending
    }

    /// Why a rank was given up on.
    pub fn explain_failure(&self, number: usize) -> String {
        let Rank { failures, last_exit, .. } = &self.ranks[number];
        let how = last_exit.as_deref().unwrap_or("failed");
        let most = self.policy.max_restarts;
        format!(
            "the worker {how}, which is failure {failures} in a row, and --max-restarts is {most}"
        )
    }

    /// Adds what the supervisor knows.
    pub fn describe(&self, status: &mut Status) {
        status.max_restarts = Some(self.policy.max_restarts);
        for (rank, worker) in self.ranks.iter().zip(&mut status.workers) {
            rank.describe(worker);
        }
    }

    pub fn on_report(&mut self, start: Start, report: Report, run: &mut Run) {
        let Some(rank) = self.ranks.get_mut(start.rank) else { return };
        let is_running = matches!(rank.phase, Phase::Running(_));
        let (Phase::Running(started) | Phase::Lingering(started)) = &mut rank.phase else { return };
        // The report may be about a start that we have let go of.
        if started.start != start {
            return;
        }
        match report {
            Report::Started { pid } => started.pid = Some(pid),
            Report::Gone => started.is_gone = true,
            Report::Ended { how, success } if is_running => {
                let how = match started.site.remote_name() {
                    Some(host) => format!("{how} on {host}"),
                    None => how,
                };
                self.on_exit(start.rank, how, success, run);
            }
            Report::Ended { .. } => {}
        }
    }

    /// SIGKILL, which does not count as the rank's failure. Returns whether it had a process.
    pub fn kill(&mut self, number: usize) -> bool {
        let Some(rank) = self.ranks.get_mut(number) else { return false };
        let Phase::Running(started) = &rank.phase else { return false };
        started.signal(Signal::SIGKILL);
        rank.killed_by_us = true;
        true
    }

    /// Moves the job to a new segment if new workers would not find this one.
    pub fn check_reachable(&mut self, run: &mut Run) -> bool {
        let is_reachable = run.is_reachable();
        if !is_reachable && self.ending.is_none() {
            let path = run.segment_path();
            warn!("{} is gone or overwritten: moving the job to a new segment", path.display());
            self.end(Ending::SegmentUnreachable, run);
        }
        is_reachable
    }

    fn keep_running(&mut self, run: &mut Run) -> Instant {
        let now = Instant::now();
        if self.next_chaos.is_some_and(|due| now >= due) {
            self.kill_at_random(now);
        }
        let mut wake_at = self.next_chaos.unwrap_or(now + IDLE);
        self.place_ranks();
        let restarts_all = self.policy.restart == Restart::All || self.must_roll_back;
        let may_start = !restarts_all || self.ranks.iter().all(|rank| is_ready_for_all(rank, now));
        let is_fencing = restarts_all && may_start && self.has_remote_writers();
        let is_settling = self.ranks.iter().any(|rank| matches!(rank.phase, Phase::Exited(_)));
        if self.must_roll_back && may_start && !is_settling {
            return if self.roll_back(run) { now } else { now + ROLLBACK_POLL };
        }
        for number in 0..self.ranks.len() {
            match self.ranks[number].phase {
                Phase::Due(due) | Phase::Exited(due) if due > now => {
                    wake_at = wake_at.min(due);
                }
                Phase::Due(_) if self.ranks[number].lacks_site() => {}
                Phase::Due(_) if self.must_roll_back => {}
                Phase::Due(_) if is_fencing => wake_at = wake_at.min(now + STOPPING_POLL),
                Phase::Due(_) if may_start && self.ending.is_none() => {
                    self.start(number, run);
                    wake_at = now;
                    // After a start that failed, `--restart all` must not start the ranks behind it.
                    if matches!(self.ranks[number].phase, Phase::Due(_)) {
                        break;
                    }
                }
                Phase::Exited(_) => {
                    self.finish(number, run);
                    wake_at = now;
                }
                _ => {}
            }
        }
        if self.ranks.iter().all(|rank| matches!(rank.phase, Phase::Finished)) {
            self.end(Ending::Complete, run);
        }
        if self.ending.is_some() { now } else { wake_at }
    }

    fn start(&mut self, number: usize, run: &mut Run) {
        if self.policy.manual.contains(&number) {
            return self.await_borrower(number, run);
        }
        if run.ranks.has_started(number) && !self.check_reachable(run) {
            return;
        }
        let start = Start {
            rank: number,
            workers: self.ranks.len(),
            run: run.number,
            incarnation: run.ranks.begin_incarnation(number),
        };
        let rank = &mut self.ranks[number];
        let site = rank.site.clone().expect("a rank without a site is not started");
        rank.progress_at_start = run.progress(number);
        rank.starts += 1;
        rank.killed_by_us = false;
        let report = site.start(start);
        rank.phase = Phase::Running(Started { site, start, pid: None, is_gone: false });
        if let Some(report) = report {
            self.on_report(start, report, run);
        }
    }

    /// Changes a rank's phase, killing whatever is left of its last incarnation.
    pub(super) fn enter(&mut self, number: usize, phase: Phase, run: &mut Run) {
        self.ranks[number].phase = phase;
        run.ranks.kill_attached(number);
    }

    pub(super) fn finish(&mut self, number: usize, run: &mut Run) {
        info!(rank = number, "worker finished");
        self.enter(number, Phase::Finished, run);
        run.ranks.mark_finished(number);
    }

    fn on_exit(&mut self, number: usize, mut how: String, mut success: bool, run: &mut Run) {
        if success && run.ranks.has_local_writer(number) {
            how = STILL_ATTACHED.into();
            success = false;
        }
        let rank = &mut self.ranks[number];
        rank.last_exit = Some(how.clone());
        match std::mem::take(&mut rank.phase) {
            Phase::Running(started) if self.ending.is_some() => {
                rank.phase = Phase::Lingering(started)
            }
            _ if success => self.enter(number, Phase::Exited(Instant::now() + SETTLING), run),
            _ => self.restart(number, how, run),
        }
    }

    pub(super) fn restart(&mut self, number: usize, how: String, run: &mut Run) {
        let rank = &mut self.ranks[number];
        if run.progress(number) != rank.progress_at_start {
            rank.failures = 0;
        }
        if !rank.killed_by_us {
            rank.failures += 1;
        }
        rank.last_exit = Some(how.clone());
        let failures = rank.failures;
        let backoff = backoff_after(failures);
        let most = self.policy.max_restarts;
        if failures > most {
            self.enter(number, Phase::Failed, run);
            return self.end(Ending::GaveUp(number), run);
        }
        self.enter(number, Phase::Due(Instant::now() + backoff), run);
        if backoff.is_zero() {
            warn!(rank = number, "worker {how}; restarting");
        } else {
            warn!(
                rank = number,
                "worker {how} without a commit; restart {failures} of {most} in {backoff:?}"
            );
        }
        self.kill_all_if_they_restart_together(run);
    }

    pub(super) fn kill_all_if_they_restart_together(&mut self, run: &mut Run) {
        if self.policy.restart != Restart::One && run.has_steps().unwrap_or(false) {
            self.must_roll_back = true;
        }
        if self.policy.restart != Restart::All && !self.must_roll_back {
            return;
        }
        for number in 0..self.ranks.len() {
            self.kill(number);
            // It cannot stay on its step while the others go back.
            if self.must_roll_back && self.ranks[number].is_lent() {
                self.enter(number, Phase::Due(Instant::now()), run);
            }
        }
    }

    /// Takes the job back to its line, once no rank has a process. Returns whether that is done.
    pub(super) fn roll_back(&mut self, run: &mut Run) -> bool {
        if !self.check_reachable(run) {
            return false;
        }
        match run.restart_all() {
            Ok(()) => {}
            Err(cause) if cause.kind() == ErrorKind::NotOwner => {
                warn!("waiting to go back to the line: {cause}");
                return false;
            }
            Err(cause) => {
                error!("cannot go back to the line: {cause}");
                self.end(Ending::Aborted, run);
                return false;
            }
        }
        self.must_roll_back = false;
        for (number, rank) in self.ranks.iter_mut().enumerate() {
            // It had exited 0 above the line.
            if matches!(rank.phase, Phase::Finished) && !run.ranks.is_finished(number) {
                rank.phase = Phase::Due(Instant::now());
            }
        }
        true
    }

    fn kill_at_random(&mut self, now: Instant) {
        let running =
            (0..self.ranks.len()).filter(|&number| self.ranks[number].started().is_some());
        if let Some(number) = fastrand::choice(running.collect::<Vec<_>>()) {
            self.kill(number);
        }
        let jittered = |interval: Duration| now + interval.mul_f64(0.5 + fastrand::f64());
        self.next_chaos = self.policy.chaos.map(jittered);
    }
}

/// Whether a rank does not hold up a start of all ranks together.
fn is_ready_for_all(rank: &Rank, now: Instant) -> bool {
    let is_backing_off = matches!(rank.phase, Phase::Due(due) if due > now);
    rank.started().is_none() && !rank.lacks_site() && !is_backing_off
}
