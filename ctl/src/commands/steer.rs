//! Commands that ask the daemon to act.

use anyhow::Result;
use clap::Args;
use job_core::Directory;
use job_core::control::{self, Request, Saved};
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
    (1..=256).contains(&text.len()).then(|| text.into()).ok_or("a label has 1 to 256 bytes")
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
    let saved =
        control::checkpoint(&reach(context)?, &Request::Checkpoint { label: options.label })?;
    let Saved { id, bytes, bytes_written } = saved;
    context.print(&saved, || {
        format!(
            "Checkpoint {id} is durable: {} of state, {} written",
            show::size(bytes),
            show::size(bytes_written)
        )
    })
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
