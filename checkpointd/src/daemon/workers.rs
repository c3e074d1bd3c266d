//! What the main loop needs from whoever has the job's workers in hand.

use std::time::Instant;

use anyhow::Result;
use checkpointer::{Checkpointer, Client, Run};
use job_core::Status;
use job_core::control::Request;

use super::events::{Event, Events};
use crate::exit::Exit;
use crate::supervise::Ending;

pub(super) trait Workers {
    /// Called until the job can be resumed, and returns whether it can. Meanwhile it has the events
    /// to itself. An [`Exit`] ends the daemon without a run.
    fn prepare(&mut self, _: &mut Checkpointer, _: &Events) -> Result<Readiness> {
        Ok(Readiness::Ready)
    }

    fn begin_run(&mut self, run: &mut Run);

    /// Does what is due, and returns when there is more. Once the run is ending and the workers have
    /// gone, it calls [`Run::finish`].
    fn act(&mut self, run: &mut Run, events: &Events) -> Instant;

    /// For events other than requests and the checkpointer's.
    fn handle(&mut self, event: Event, run: &mut Run);

    /// For requests that neither the checkpointer nor the main loop has answered.
    fn answer(&mut self, request: Request, client: Client, run: &mut Run, events: &Events);

    fn end(&mut self, ending: Ending, run: &mut Run);

    fn ending(&self) -> Option<Ending>;

    fn describe(&self, status: &mut Status);

    /// Passes on the workers' last output, and says why they were given up on if they were. `again`
    /// is how to resume.
    fn last_words(&self, again: &str);

    /// The job has ended like this.
    fn dismiss(&mut self, exit: &Result<Exit>);
}

pub(super) enum Readiness {
    NotYet,
    Ready,
    Over(Exit),
}
