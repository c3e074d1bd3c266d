//! Answering the control socket.

use job::host::control::{Reply, Request};
use job::host::{JobState, Status, Unsaved, WorkerStatus};

use super::{Ending, Supervisor};
use crate::events::Client;
use crate::rank::Rank;

impl Supervisor<'_> {
    pub(super) fn answer(&mut self, request: Request, client: Client) {
        match request {
            Request::Status => client.reply_status(&self.status()),
            Request::Hold { rank, run, incarnation } => {
                let current = self
                    .checkpointer
                    .shared()
                    .progress
                    .get(rank)
                    .map(|progress| progress.incarnation);
                if run == self.run && current == Some(incarnation) && !self.finishing {
                    self.daemon.ranks[rank].hold(client);
                }
            }
            Request::Stop => {
                self.daemon.stoppers.push(client);
                self.end(Ending::Stopped);
            }
            Request::MakeDurable | Request::Checkpoint { .. } if self.finishing => {
                self.daemon.deferred.push((request, client))
            }
            Request::MakeDurable => self.checkpointer.save(Unsaved::OnlyIfAny, Some(client)),
            Request::Checkpoint { label } => {
                self.checkpointer.save(Unsaved::Regardless(label), Some(client))
            }
            Request::Distrust => self.checkpointer.distrust(),
            Request::DistrustReplica => {
                self.daemon.uploader.iter().for_each(|uploader| uploader.distrust())
            }
            Request::CheckSegment => {
                self.check_reachable();
            }
            Request::Borrow { rank } => self.lend(rank, client),
            Request::Session(_) => client.reply(&Reply::Failed("this is the daemon's host".into())),
            Request::Kill { rank } => client.reply(&match self.kill(rank) {
                true => Reply::Done,
                false => Reply::Failed(format!(
                    "rank {rank} is not running: `ctl status` shows the ranks"
                )),
            }),
        }
    }

    fn status(&self) -> Status {
        let shared = self.checkpointer.shared();
        let worker = |(number, rank): (usize, &Rank)| WorkerStatus {
            rank: number,
            incarnation: shared.progress[number].incarnation,
            commit: self.segment.latest_commit(number).unwrap_or(0),
            ..rank.status()
        };
        Status {
            state: if self.ending.is_some() { JobState::Stopping } else { JobState::Running },
            run: self.run,
            segment: Some(self.segment.segment().place().path().display().to_string()),
            segment_bytes: self.segment.resident_bytes(),
            checkpoint: shared.newest.clone(),
            error: shared.error.clone(),
            listen: self.daemon.hub.as_ref().map(|hub| hub.address.to_string()),
            replica: self.daemon.uploader.as_ref().map(|uploader| uploader.status()),
            workers: self.daemon.ranks.iter().enumerate().map(worker).collect(),
            ..self.daemon.settings.status()
        }
    }
}
