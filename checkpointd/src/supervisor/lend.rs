//! Lending a rank to `ctl exec`, and taking it back.

use std::net::Shutdown;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::mpsc::Sender;
use std::sync::{Arc, OnceLock};

use job::host::control::{self, Reply};
use job::host::loan::{Recall, Return};
use tracing::info;

use super::Supervisor;
use crate::events::{Client, Event};
use crate::process;
use crate::rank::State;
use crate::settings::Restart;

/// Dropping it hangs up on the borrower, which then kills its command.
pub struct Loan(Arc<Borrower>);

struct Borrower {
    client: Client,
    /// Holds `None` if the borrower went without a word.
    returned: OnceLock<Option<Return>>,
}

impl Loan {
    fn watch(client: Client, rank: usize, events: Sender<Event>) -> Self {
        let loan = Self(Arc::new(Borrower { client, returned: OnceLock::new() }));
        let borrower = loan.0.clone();
        std::thread::spawn(move || {
            let stream = &borrower.client.0;
            let word = stream.set_read_timeout(None).and_then(|()| control::receive(stream));
            borrower.returned.get_or_init(|| word.ok());
            let _ = events.send(Event::Returned(rank));
        });
        loan
    }

    pub fn recall(&self) {
        let _ = control::send(&self.0.client.0, &Recall);
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let _ = self.0.client.0.shutdown(Shutdown::Both);
    }
}

impl Supervisor<'_> {
    pub(super) fn lend(&mut self, number: usize, client: Client) {
        if let Some(refusal) = self.why_not_lend(number) {
            return client.reply(&Reply::Failed(refusal));
        }
        let incarnation = self.next_incarnation(number);
        let (workers, rank) = (self.daemon.ranks.len(), &mut self.daemon.ranks[number]);
        rank.enter(State::Waiting);
        // Whatever the borrower's command does is no failure of the supervised one.
        (rank.failures, rank.killed_by_us) = (0, true);
        if self.daemon.settings.restart == Restart::All {
            (0..workers).for_each(|other| _ = self.kill(other));
        }
        client.reply(&Reply::Lent { workers, run: self.run, incarnation });
        let loan = Loan::watch(client, number, self.daemon.events.sender.clone());
        self.daemon.ranks[number].state = State::Lent(loan);
        info!(rank = number, "lent to ctl exec");
    }

    fn why_not_lend(&mut self, number: usize) -> Option<String> {
        let workers = self.daemon.ranks.len();
        if number >= workers {
            Some(job::host::no_rank(number, workers).to_string())
        } else if self.daemon.ranks[number].is_lent() {
            Some(format!("another `ctl exec` has rank {number}: end that one first"))
        } else if !self.check_reachable() || self.ending.is_some() {
            Some("the job is stopping: try again when `ctl status` shows it running".into())
        } else {
            None
        }
    }

    pub(super) fn take_back(&mut self, number: usize) {
        // The event may be about an earlier loan of this rank.
        let State::Lent(Loan(borrower)) = &self.daemon.ranks[number].state else { return };
        let (how, finished) = match borrower.returned.get() {
            Some(Some(word)) => {
                (process::describe(ExitStatus::from_raw(word.status)), word.finished)
            }
            Some(None) => ("ended".into(), false),
            None => return,
        };
        let (how, rank) = (format!("{how} under ctl exec"), &mut self.daemon.ranks[number]);
        rank.last_exit = Some(how.clone());
        if self.ending.is_some() {
            rank.enter(State::Stopped);
        } else if finished {
            self.finish(number);
        } else if self.daemon.settings.manual.contains(&number) {
            self.await_borrower(number);
        } else {
            self.restart(number, how);
        }
    }

    /// For a rank that only `ctl exec` starts.
    pub(super) fn await_borrower(&mut self, number: usize) {
        info!("rank {number} waits for `ctl exec --rank {number} -- COMMAND`");
        self.daemon.ranks[number].enter(State::Waiting);
    }
}
