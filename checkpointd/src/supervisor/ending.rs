//! Ending a run: the workers go, and then the last checkpoint is taken.

use std::time::{Duration, Instant};

use job::host::Unsaved;
use nix::sys::signal::Signal;
use tracing::info;

use super::{STOPPING_POLL, Supervisor};
use crate::rank::{Rank, State, Worker};

/// Why a run ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Complete,
    Stopped,
    /// This rank failed too often.
    GaveUp(usize),
    /// New workers could not open the segment, so the job moves to another.
    SegmentUnreachable,
    SegmentDamaged,
    /// Another daemon has replaced the run record.
    TakenOver,
}

impl Supervisor<'_> {
    pub(super) fn on_stop_signal(&mut self) {
        if matches!(self.ending, Some(Ending::Stopped | Ending::GaveUp(_))) {
            self.grace_ends = self.grace_ends.map(|_| Instant::now());
        }
        for rank in
            self.daemon.ranks.iter_mut().filter(|rank| matches!(rank.state, State::Exited(_)))
        {
            rank.enter(State::Stopped);
        }
        self.end(Ending::Stopped);
    }

    pub(super) fn end(&mut self, ending: Ending) {
        self.checkpointer.shared().insist =
            ending == Ending::SegmentUnreachable && self.ending.is_none();
        if self.ending.is_some() {
            // A move to a new segment is the one ending after which the job would go on.
            self.ending = self
                .ending
                .filter(|&earlier| earlier != Ending::SegmentUnreachable)
                .or(Some(ending));
            return;
        }
        self.ending = Some(ending);
        let graceful = matches!(ending, Ending::Stopped | Ending::GaveUp(_));
        let grace = if graceful { self.daemon.settings.grace } else { Duration::ZERO };
        self.grace_ends = Some(Instant::now() + grace);
        for number in 0..self.daemon.ranks.len() {
            match &self.daemon.ranks[number].state {
                State::Exited(_) => self.finish(number),
                State::Due(_) | State::Waiting => self.daemon.ranks[number].enter(State::Stopped),
                State::Lent(loan) => loan.recall(),
                State::Running(process) if graceful => process.ask_to_exit(),
                _ => {}
            }
        }
        if graceful {
            info!("stopping: workers have {} to exit", humantime::format_duration(grace));
            // At once, since whoever stops us may not wait for the grace period.
            self.checkpointer.save(Unsaved::OnlyIfAny, None);
        }
    }

    /// Waits for the workers to go, and then asks for the last checkpoint.
    pub(super) fn wind_down(&mut self) -> Instant {
        let now = Instant::now();
        let out_of_time =
            self.grace_ends.take_if(|ends| now >= *ends).is_some() || self.grace_ends.is_none();
        for rank in &mut self.daemon.ranks {
            // A remote worker's host may never answer, so it is fenced instead.
            if let (State::Running(Worker::Local(process)), true) = (&rank.state, out_of_time) {
                process.signal(Signal::SIGKILL);
            } else if matches!(rank.state, State::Lingering(_)) && !rank.has_processes()
                || (rank.process().is_some() || rank.is_lent()) && out_of_time
            {
                rank.enter(State::Stopped);
            }
        }
        let is_gone = |rank: &Rank| rank.process().is_none() && !rank.is_lent();
        if !self.finishing && self.daemon.ranks.iter().all(is_gone) && !self.has_remote_writers() {
            self.finishing = true;
            self.daemon.ranks.iter_mut().for_each(Rank::kill_attached);
            self.checkpointer.finish();
        }
        now + STOPPING_POLL
    }
}
