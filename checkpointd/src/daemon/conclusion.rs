//! The daemon's last words on a job, and its exit code.

use anyhow::{Error, Result, anyhow};
use checkpointer::{Origin, Run};
use job_core::ErrorKind;
use job_core::control::Saved;
use tracing::{error, info};

use super::run::Daemon;
use crate::exit::Exit;
use crate::supervise::Ending;

impl Daemon {
    pub(super) fn conclude(&mut self, run: Run, last: job::Result<Saved>) -> Result<Exit> {
        let again = match self.origin {
            Origin::Latest => "the same command",
            Origin::Fresh => "the same command without --fresh",
            Origin::Checkpoint(_) => "the same command without --from",
        };
        let outcome = last.clone().map_err(|cause| explain(&cause, &run, again));
        let reply = run.close(&last);
        for client in &self.stoppers {
            client.reply(&reply);
        }
        self.crew.await_output();

        let ending = self.supervisor.ending();
        if let Some(Ending::GaveUp(rank)) = ending {
            error!(
                rank,
                last_output = self.crew.last_output(rank),
                "giving up: {}; fix the worker, and {again} resumes the job",
                self.supervisor.explain_failure(rank)
            );
        }
        let id = outcome?.id;
        match ending {
            Some(Ending::Complete) => {
                info!("the job is complete; its state is in checkpoint {id}");
                Ok(Exit::Complete)
            }
            Some(Ending::Stopped) => {
                info!("stopped at checkpoint {id}; {again} resumes the job");
                Ok(Exit::Stopped)
            }
            _ => Ok(Exit::Failed),
        }
    }
}

/// Why there is no last checkpoint, and the way on. `again` is how to resume.
fn explain(cause: &job::Error, run: &Run, again: &str) -> Error {
    let segment = run.segment_path();
    let shown = segment.display();
    if run.is_segment_damaged() {
        return anyhow!(
            "{cause}. Something wrote over it; {again} resumes from the newest checkpoint"
        );
    }
    match cause.kind() {
        ErrorKind::NotOwner => anyhow!(
            "{cause}. This daemon's last commits are kept in {shown}, for `ctl clean` to set aside"
        ),
        ErrorKind::NotFound => anyhow!(
            "the last checkpoint failed: {cause}. `ctl clean` with that --dir frees the job's segment"
        ),
        _ if segment.exists() => anyhow!(
            "the last checkpoint failed: {cause}. The last commits are kept in {shown}: fix the \
             cause, and {again} resumes from them"
        ),
        _ => anyhow!(
            "the last checkpoint failed: {cause}. The segment is gone too, so {again} resumes from \
             the checkpoint before"
        ),
    }
}
