//! Ending a run: the workers go, and then the last checkpoint is taken.

use std::time::{Duration, Instant};

use checkpointer::{Run, Save};
use nix::sys::signal::Signal;
use tracing::info;

use super::rank::Phase;
use super::supervisor::{Ending, STOPPING_POLL, Supervisor};

impl Supervisor {
    /// A second signal ends the grace period.
    pub fn on_stop_signal(&mut self, run: &mut Run) {
        if matches!(self.ending, Some(Ending::Stopped | Ending::GaveUp(_))) {
            self.grace_ends = Instant::now();
        }
        for number in 0..self.ranks.len() {
            if matches!(self.ranks[number].phase, Phase::Exited(_)) {
                self.enter(number, Phase::Stopped, run);
            }
        }
        self.end(Ending::Stopped, run);
    }

    pub fn end(&mut self, ending: Ending, run: &mut Run) {
        run.retry_last_checkpoint(ending == Ending::SegmentUnreachable && self.ending.is_none());
        if let Some(earlier) = self.ending {
            // A move to a new segment is the one ending after which the job would go on.
            if earlier == Ending::SegmentUnreachable {
                self.ending = Some(ending);
            }
            return;
        }
        self.ending = Some(ending);
        let is_graceful = matches!(ending, Ending::Stopped | Ending::GaveUp(_));
        let grace = if is_graceful { self.policy.grace } else { Duration::ZERO };
        self.grace_ends = Instant::now() + grace;
        for number in 0..self.ranks.len() {
            match &self.ranks[number].phase {
                Phase::Exited(_) => self.finish(number, run),
                Phase::Due(_) | Phase::Waiting => self.enter(number, Phase::Stopped, run),
                Phase::Lent(loan) => loan.recall(),
                Phase::Running(started) if is_graceful => started.ask_to_exit(),
                _ => {}
            }
        }
        if is_graceful {
            info!("stopping: workers have {} to exit", humantime::format_duration(grace));
            // At once, since whoever stops us may not wait for the grace period.
            run.save(Save::IfChanged);
        }
    }

    /// Waits for the workers to go, and then asks for the last checkpoint.
    pub(super) fn wind_down(&mut self, run: &mut Run) -> Instant {
        let now = Instant::now();
        let is_out_of_time = now >= self.grace_ends;
        for number in 0..self.ranks.len() {
            let is_over = match &self.ranks[number].phase {
                // A remote worker's host may never answer, so it is fenced instead.
                Phase::Running(started)
                    if is_out_of_time && started.site.remote_name().is_none() =>
                {
                    started.signal(Signal::SIGKILL);
                    false
                }
                Phase::Lingering(started) if started.is_gone && !run.ranks.is_attached(number) => {
                    true
                }
                Phase::Running(_) | Phase::Lingering(_) | Phase::Lent(_) => is_out_of_time,
                _ => false,
            };
            if is_over {
                self.enter(number, Phase::Stopped, run);
            }
        }
        let all_are_gone =
            self.ranks.iter().all(|rank| rank.started().is_none() && !rank.is_lent());
        if all_are_gone && !self.has_remote_writers() && !run.is_finishing() {
            run.finish();
        }
        now + STOPPING_POLL
    }
}
