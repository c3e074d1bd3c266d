//! The daemon's last words on a job, and its exit code.

use anyhow::{Error, Result, anyhow};
use checkpointer::{Client, Origin, Run};
use job_core::ErrorKind;
use job_core::control::Saved;
use tracing::info;

use super::workers::Workers;
use crate::exit::Exit;
use crate::supervise::Ending;

/// `stoppers` are the clients that wait for the last checkpoint.
pub(super) fn conclude(
    run: Run,
    last: job::Result<Saved>,
    origin: Origin,
    workers: &dyn Workers,
    stoppers: &[Client],
) -> Result<Exit> {
    let again = match origin {
        Origin::Latest => "the same command",
        Origin::Fresh => "the same command without --fresh",
        Origin::Checkpoint(_) => "the same command without --from",
    };
    let outcome = last.clone().map_err(|cause| explain(&cause, &run, again));
    let reply = run.close(&last);
    for client in stoppers {
        client.reply(&reply);
    }
    workers.last_words(again);

    let id = outcome?.id;
    match workers.ending() {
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
