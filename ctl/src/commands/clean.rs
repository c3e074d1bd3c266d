//! `ctl clean`: frees the memory that dead jobs' segments hold, and loses no commit that could
//! still be resumed.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::Args;
use job::ErrorKind;
use job::host::{Directory, JobSegment, SEGMENT_PREFIX, Saver};
use serde::Serialize;
use serde_json::json;
use shm_registers::{Place, Segment};

use crate::context::Context;
use crate::show;

#[derive(Args)]
pub struct Options {
    /// Also this user's other dead jobs. One whose directory was moved or deleted cannot be saved:
    /// clean a moved job first, with its new --dir
    #[arg(long)]
    all: bool,
    /// Also look for segments in this directory
    #[arg(long, value_name = "DIR")]
    segment_dir: Option<PathBuf>,
    /// Only say what would be removed
    #[arg(long)]
    dry_run: bool,
}

#[derive(Serialize)]
struct Removed {
    segment: String,
    bytes: u64,
    /// The checkpoint that now holds its commits.
    checkpoint: Option<u64>,
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let own = Directory::open(&context.dir).ok().map(Arc::new);
    let named = resolve(&context.dir);
    let recorded = own.as_ref().and_then(|own| own.record().ok()??.segment_dir);
    let mut folders = vec![None, options.segment_dir.as_deref(), recorded.as_deref()];
    folders.sort();
    folders.dedup();
    let (mut removed, mut failures) = (Vec::new(), Vec::new());
    for place in folders.into_iter().flat_map(|folder| Place::list(folder, SEGMENT_PREFIX)) {
        match clean(&place, (own.as_ref(), &named), options) {
            Ok(outcome) => removed.extend(outcome),
            Err(cause) => failures.push(format!("{} is kept: {cause}", place.path().display())),
        }
    }
    context.print(&json!({ "removed": removed, "dry_run": options.dry_run }), || {
        let verb = if options.dry_run { "Would remove" } else { "Removed" };
        let line = |Removed { segment, bytes, checkpoint }: &Removed| {
            let saved = checkpoint.map(|id| format!("; its commits are in checkpoint {id}"));
            show::printable(&format!(
                "{verb} {segment} ({}){}",
                show::size(*bytes),
                saved.unwrap_or_default()
            ))
        };
        if removed.is_empty() {
            if options.all {
                "Nothing to remove"
            } else {
                "Nothing to remove for this job; --all looks at the others"
            }
            .into()
        } else {
            removed.iter().map(line).collect::<Vec<_>>().join("\n")
        }
    })?;
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}

fn clean(
    place: &Place,
    (own, named): (Option<&Arc<Directory>>, &Path),
    options: &Options,
) -> Result<Option<Removed>> {
    let name = place.path().file_name().unwrap_or_default().to_string_lossy().into_owned();
    let made = |directory: &Arc<Directory>| name.starts_with(&directory.segment_prefix());
    let directory = match own.filter(|own| made(own)) {
        Some(own) => Some(own.clone()),
        None => {
            // Not ours to judge: another user's, another release's, or one that is being made.
            let Some(segment) = JobSegment::open(place).ok().filter(JobSegment::is_this_users)
            else {
                return Ok(None);
            };
            let was_at = segment.setup().directory();
            match Directory::open(&was_at).map(Arc::new) {
                _ if !options.all && was_at != named => return Ok(None),
                Ok(other) => Some(other).filter(made),
                Err(cause) if cause.kind() == ErrorKind::NotFound => None,
                _ => return Ok(None),
            }
        }
    };
    // A daemon holds both of these, even when its directory has been moved or deleted.
    let _lock = match directory.as_ref().map(|directory| directory.lock()).transpose() {
        Err(cause) if cause.kind() == ErrorKind::NotOwner => return Ok(None),
        lock => lock?,
    };
    if directory.is_some() && !options.dry_run {
        // Without its lease file the segment would pass for gone, and not be saved.
        place.restore_leases();
    }
    let claim = match Segment::open(place).map_err(job::Error::from) {
        Ok(segment) => Some(JobSegment::claim(&segment)?),
        Err(cause) if matches!(cause.kind(), ErrorKind::Damaged | ErrorKind::NotFound) => None,
        Err(cause) => return Err(cause.into()),
    };
    if matches!(claim, Some(None)) {
        return Ok(None);
    }
    let bytes = place.path().metadata().map_or(0, |file| file.blocks() * 512);
    let mut removed =
        Removed { segment: place.path().display().to_string(), bytes, checkpoint: None };
    if !options.dry_run {
        removed.checkpoint = match directory.map(|directory| save(directory, place)) {
            Some(Err(cause)) if cause.kind() != ErrorKind::Damaged => return Err(cause.into()),
            saved => saved.and_then(Result::ok).flatten(),
        };
        place.remove()?;
    }
    Ok(Some(removed))
}

/// The path as a daemon would have recorded it, though the directory itself may be gone.
fn resolve(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_default();
    let through_parent =
        || Some(absolute.parent()?.canonicalize().ok()?.join(absolute.file_name()?));
    absolute.canonicalize().ok().or_else(through_parent).unwrap_or_default()
}

/// Saves the segment, if it is the one that the directory would resume from.
fn save(directory: Arc<Directory>, place: &Place) -> job::Result<Option<u64>> {
    let current = JobSegment::find(&directory)?
        .filter(|segment| segment.segment().place().path() == place.path());
    let Some((segment, record)) = current.zip(directory.record()?) else { return Ok(None) };
    if record.run < Saver::stored_run(&directory)? {
        return Ok(None);
    }
    Ok(Some(Saver::rescue(directory, Arc::new(segment), &record)?.id))
}
