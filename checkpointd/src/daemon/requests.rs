//! Answering the control socket, as far as the checkpointer does not.

use checkpointer::{Client, LastUpload, Run};
use job_core::control::{Reply, Request};
use job_core::{JobState, Status};

use super::events::Event;
use super::run::Daemon;
use crate::supervise::Ending;

impl Daemon {
    pub(super) fn answer(&mut self, request: Request, client: Client, run: &mut Run) {
        let Some((request, client)) = run.answer(request, client) else { return };
        match request {
            Request::Status => {
                let mut status = run.status();
                self.supervisor.describe(&mut status);
                status.listen = self.hub.as_ref().map(|hub| hub.address.to_string());
                client.reply_status(&status);
            }
            Request::Stop => {
                self.stoppers.push(client);
                self.supervisor.end(Ending::Stopped, run);
            }
            Request::CheckSegment => {
                self.supervisor.check_reachable(run);
            }
            Request::Borrow { rank } => {
                let post = self.events.poster(Event::Returned);
                self.supervisor.lend(rank, client, move || post(rank), run);
            }
            Request::Kill { rank } => match self.supervisor.kill(rank) {
                true => client.reply(&Reply::Done),
                false => {
                    client.refuse(format!(
                        "rank {rank} is not running: `ctl status` shows the ranks"
                    ));
                }
            },
            _ => client.refuse("this is the daemon's host"),
        }
    }

    pub(super) fn answer_after_the_end(
        &self,
        request: &Request,
        client: &Client,
        upload: &LastUpload,
    ) {
        if *request != Request::Status {
            return client.refuse("the job has ended");
        }
        let status = Status { state: JobState::Stopping, ..self.bare_status.clone() };
        client.reply_status(&upload.describe(status));
    }
}
