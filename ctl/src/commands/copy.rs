//! `ctl copy`: one checkpoint as a job's directory of its own, whatever the daemon prunes meanwhile.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use job::ErrorKind;
use job_core::{AT_VARIABLE, Directory};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde_json::json;
use store::{Checkpoint, Summary};

use crate::context::{At, Context};
use crate::{exit, show};

#[derive(Args)]
pub struct Options {
    /// A new directory, or an earlier copy of the same job
    #[arg(value_name = "DEST")]
    destination: PathBuf,
    /// Which checkpoint
    #[arg(long, value_name = "ID|latest", env = AT_VARIABLE, hide_env = true, default_value = "latest")]
    at: At,
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    // Each pack of the checkpoint is held open.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    let checkpoint = choose(context, options.at)?;
    let Summary { id, bytes, .. } = *checkpoint.summary();
    copy(checkpoint, &options.destination)?;
    let destination = options.destination.display().to_string();
    context.print(&json!({ "id": id, "bytes": bytes, "dir": destination }), || {
        let size = show::size(bytes);
        show::printable(&format!("Copied checkpoint {id} ({size}) to {destination}"))
    })
}

fn choose(context: &Context, at: At) -> Result<Checkpoint> {
    match at {
        At::Checkpoint(id) => open(context, id),
        At::Latest => loop {
            let id = context.job()?.latest_checkpoint()?.checkpoint().expect("it is stored");
            match open(context, id) {
                // It is pruned only once a newer one exists.
                Err(cause) if exit::kind(&cause) == Some(ErrorKind::NotFound) => {}
                outcome => return outcome,
            }
        },
        At::Live | At::Line => Err(exit::error(
            ErrorKind::Invalid,
            "only a checkpoint can be copied: take one first with `ctl checkpoint`",
        )),
    }
}

fn open(context: &Context, id: u64) -> Result<Checkpoint> {
    let opened = match context.replica {
        Some(_) => context.archive()?.checkpoint(id),
        None => store::hold(&context.directory()?.store_path()?, id),
    };
    Ok(opened.map_err(job::Error::from)?)
}

fn copy(checkpoint: Checkpoint, path: &Path) -> Result<()> {
    let summary = checkpoint.summary().clone();
    let destination = Directory::create(path)?;
    check_is_only_a_copy(&destination, &summary)?;
    let _lock = destination.lock()?;
    check_is_only_a_copy(&destination, &summary)?;

    // First, so that a copy that is cut short does not pass for a new job.
    let noted = destination.noted_newest();
    if noted.is_none() {
        destination.note_newest(summary.id)?;
    }
    let style = ProgressStyle::with_template("Copying {wide_bar} {bytes} of {total_bytes}")?;
    let bar = ProgressBar::no_length().with_style(style);
    let copied = store::copy(checkpoint, &destination.store_path()?, &|done, total| {
        bar.set_length(total);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    copied.map_err(job::Error::from)?;
    let newest = destination.archive()?.ids().map_err(job::Error::from)?.pop();
    Ok(destination.note_newest(newest.unwrap_or(summary.id))?)
}

fn check_is_only_a_copy(destination: &Directory, ours: &Summary) -> Result<()> {
    let archive = destination.archive()?;
    let newest = archive.newest_summary().map_err(job::Error::from)?;
    let problem = if !matches!(destination.record(), Ok(None)) {
        "a job has run there"
    } else if newest.is_some_and(|newest| newest.job.id != ours.job.id) {
        "it holds another job's checkpoints"
    } else if archive.summary(ours.id).is_ok_and(|namesake| namesake != *ours) {
        "it holds another checkpoint with that id"
    } else {
        return Ok(());
    };
    let path = destination.path();
    let message =
        format!("cannot copy to {}, since {problem}: name a new directory", path.display());
    Err(exit::error(ErrorKind::Invalid, message))
}
