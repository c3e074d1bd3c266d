//! Commands that ask the daemon to act.

use anyhow::Result;
use clap::Args;
use job_core::control::{self, Request, Saved};
use job_core::{Directory, JobSegment, Parentage, launcher};
use serde_json::json;

use crate::context::Context;
use crate::show;

#[derive(Args)]
pub struct CheckpointOptions {
    /// Name the checkpoint; a labelled one is never pruned
    #[arg(long, value_name = "TEXT", value_parser = label)]
    label: Option<String>,
}

#[derive(Args)]
pub struct KillOptions {
    rank: usize,
}

fn label(text: &str) -> Result<String, &'static str> {
    control::check_label(text).map(|()| text.into())
}

/// A request waits for as long as the daemon takes, but not in silence if that does not answer.
fn reach(context: &Context) -> Result<Directory> {
    let directory = context.directory()?;
    match control::status(&directory) {
        Err(silence) if silence.kind() == job::ErrorKind::NoDaemon => {
            eprintln!("warning: {silence}; waiting until it goes on")
        }
        _ => {}
    }
    Ok(directory)
}

pub fn checkpoint(context: &Context, options: CheckpointOptions) -> Result<()> {
    let directory = reach(context)?;
    let request = match (options.label, await_own_step(&directory)?) {
        (Some(label), Some(step)) => Request::CheckpointOfStep { label, step },
        (label, _) => Request::Checkpoint { label },
    };
    let saved = control::checkpoint(&directory, &request)?;
    let Saved { id, bytes, bytes_written } = saved;
    context.print(&saved, || {
        format!(
            "Checkpoint {id} is durable: {} of state, {} written",
            show::size(bytes),
            show::size(bytes_written)
        )
    })
}

/// Inside a worker of this job, the checkpoint must have that worker's step.
fn await_own_step(directory: &Directory) -> Result<Option<u64>> {
    // The script of `run --launcher` is no rank itself.
    let is_launched = matches!(Parentage::of_this_process(), Ok(Parentage::Launched { .. }));
    if is_launched && launcher::all_placements().is_empty() {
        return Ok(None);
    }
    let Ok(identity) = job::internal::own_identity() else { return Ok(None) };
    let is_this_job =
        Directory::open(&identity.directory).is_ok_and(|own| own.path() == directory.path());
    if !is_this_job || directory.is_stand_in() {
        return Ok(None);
    }
    // Without its segment, the daemon can still save what it has.
    let Ok(Some(segment)) = JobSegment::find(directory) else { return Ok(None) };
    if segment.check_is_current(&identity).is_err() || segment.daemon().is_none() {
        return Ok(None);
    }
    Ok(segment.await_line(identity.rank)?)
}

pub fn stop(context: &Context) -> Result<()> {
    let saved = control::checkpoint(&reach(context)?, &Request::Stop)?;
    context.print(&saved, || {
        format!("Stopped at checkpoint {}; `checkpointd run` resumes the job", saved.id)
    })
}

pub fn kill(context: &Context, &KillOptions { rank }: &KillOptions) -> Result<()> {
    control::kill(&reach(context)?, rank)?;
    context.print(&json!({ "rank": rank }), || {
        format!("Killed rank {rank}; it restarts from its last commit")
    })
}
