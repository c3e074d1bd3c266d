//! Lending a rank to `ctl exec`, and taking it back.

use std::time::Instant;

use checkpointer::{Client, Run};
use job_core::control::Reply;
use tracing::info;

use super::loan::Loan;
use super::rank::Phase;
use super::supervisor::Supervisor;

impl Supervisor {
    /// `on_return` is called from another thread, and should lead to [`Supervisor::take_back`].
    pub fn lend(
        &mut self,
        number: usize,
        client: Client,
        on_return: impl FnOnce() + Send + 'static,
        run: &mut Run,
    ) {
        if let Some(refusal) = self.why_not_lend(number, run) {
            return client.refuse(refusal);
        }
        self.enter(number, Phase::Waiting, run);
        // Whatever the borrower's command does is no failure of the supervised one.
        self.ranks[number].failures = 0;
        self.ranks[number].killed_by_us = true;
        self.kill_all_if_they_restart_together(run);
        if self.must_roll_back && !self.roll_back_at_once(run) {
            self.enter(number, Phase::Due(Instant::now()), run);
            return client.refuse("the job cannot go back to its line: see the daemon's log");
        }
        let incarnation = run.ranks.begin_incarnation(number);
        client.reply(&Reply::Lent { workers: self.ranks.len(), run: run.number, incarnation });
        self.ranks[number].phase = Phase::Lent(Loan::watch(client, on_return));
        info!(rank = number, "lent to ctl exec");
    }

    /// The borrower is waiting, so the others' deaths are waited for by their leases alone.
    fn roll_back_at_once(&mut self, run: &mut Run) -> bool {
        for number in 0..self.ranks.len() {
            match self.ranks[number].phase {
                Phase::Running(_) => self.enter(number, Phase::Due(Instant::now()), run),
                Phase::Exited(_) => self.finish(number, run),
                _ => {}
            }
        }
        self.roll_back(run)
    }

    fn why_not_lend(&mut self, number: usize, run: &mut Run) -> Option<String> {
        let workers = self.ranks.len();
        if number >= workers {
            return Some(job_core::no_rank(number, workers).to_string());
        }
        if self.ranks[number].is_lent() {
            return Some(format!("another `ctl exec` has rank {number}: end that one first"));
        }
        self.check_reachable(run);
        self.ending
            .map(|_| "the job is stopping: try again when `ctl status` shows it running".into())
    }

    pub fn take_back(&mut self, number: usize, run: &mut Run) {
        // The call may be about an earlier loan of this rank.
        let Phase::Lent(loan) = &self.ranks[number].phase else { return };
        let Some((how, has_finished)) = loan.outcome() else { return };
        let how = format!("{how} under ctl exec");
        self.ranks[number].last_exit = Some(how.clone());
        if self.ending.is_some() {
            self.enter(number, Phase::Stopped, run);
        } else if has_finished {
            self.finish(number, run);
        } else if self.policy.manual.contains(&number) {
            self.await_borrower(number, run);
        } else {
            self.restart(number, how, run);
        }
    }

    /// For a rank that only `ctl exec` starts.
    pub(super) fn await_borrower(&mut self, number: usize, run: &mut Run) {
        info!("rank {number} waits for `ctl exec --rank {number} -- COMMAND`");
        self.enter(number, Phase::Waiting, run);
    }
}
