//! Choosing what a run starts from, or refusing. Nothing is changed here.

use anyhow::{Result, bail, ensure};
use job_core::{Directory, ErrorKind};
use shm_registers::Place;
use tracing::warn;

use super::inventory::Inventory;
use super::replica::Offer;
use crate::config::{Config, Origin};
use crate::survivors::{self, Survivor};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Choice {
    /// The surviving segment and its run, in which ranks are still at work.
    LivingRun,
    /// The surviving segment, as it is.
    Segment,
    /// The newest whole checkpoint, once any surviving segment has been saved as one.
    NewestCheckpoint,
    Checkpoint(u64),
    Nothing,
}

pub(super) fn choose(
    directory: &Directory,
    config: &Config,
    here: &Inventory,
    replica: &Offer,
) -> Result<Choice> {
    if let Some(survivor) = here.segments.latest.as_ref().filter(|it| it.living_rank.is_some()) {
        if config.is_started_by_ranks && here.record.is_some() {
            return Ok(Choice::LivingRun);
        }
        survivor.check_no_rank_lives()?;
    }
    if replica.origin == Origin::Fresh {
        return Ok(Choice::Nothing);
    }
    if let Some(survivor) = &here.segments.latest {
        ensure!(
            here.has_job || !survivor.segment.has_commits(),
            "{} has been emptied, but the last commits of its job are still in {}: `ctl clean` \
             brings them back, and --fresh sets them aside and starts empty",
            directory.path().display(),
            survivor.place().path().display()
        );
    }
    if let (Origin::Latest, Some(survivor)) = (replica.origin, &here.segments.latest) {
        check_workers(survivor.segment.workers(), directory, config)?;
        return Ok(if suits(survivor, config) {
            Choice::Segment
        } else {
            Choice::NewestCheckpoint
        });
    }
    if let Some(newest) = &here.newest {
        check_workers(newest.workers.len(), directory, config)?;
    }
    if let Origin::Checkpoint(id) = replica.origin {
        ensure!(
            here.ids.contains(&id) || replica.ids.contains(&id),
            "there is no checkpoint {id} to resume --from: `ctl list` shows the ones that are kept"
        );
        return Ok(Choice::Checkpoint(id));
    }
    if !here.ids.is_empty() || !replica.ids.is_empty() || replica.is_only_source {
        return Ok(Choice::NewestCheckpoint);
    }
    check_nothing_shows_state(directory, config, here)?;
    Ok(Choice::Nothing)
}

pub(super) fn check_workers(
    before: usize,
    directory: &Directory,
    config: &Config,
) -> job_core::Result<()> {
    let now = config.sizing.workers;
    if before == now || config.resize {
        return Ok(());
    }
    let message = format!(
        "the job in {} has {before} workers, not {now}: resume it with -n {before}, or on {now} \
         with --resize, or start a new one with --fresh",
        directory.path().display()
    );
    Err(job_core::Error::new(ErrorKind::Invalid, message))
}

/// Whether the segment is what this configuration would make.
fn suits(survivor: &Survivor, config: &Config) -> bool {
    let folder = match survivor.place() {
        Place::File(path) => path.parent(),
        Place::Named(_) => None,
    };
    survivor.is_reusable
        && survivor.segment.setup().sizing == config.sizing
        && folder == config.segment_dir.as_deref()
}

/// The last word before a job starts empty without `--fresh`.
fn check_nothing_shows_state(
    directory: &Directory,
    config: &Config,
    here: &Inventory,
) -> Result<()> {
    if let Err(cause) = directory.check_checkpoints_remain() {
        bail!("{cause}. Or start empty with --fresh, which sets the rest aside");
    }
    if let Some(damage) = &here.segments.damage {
        bail!(
            "the job has no checkpoint, and its last commits cannot be used: {damage}. --fresh \
             starts empty"
        );
    }
    if let Some(record) = &here.record {
        warn!("run {} left no checkpoint and no segment, so the job starts empty", record.run);
        return Ok(());
    }
    let path = directory.path();
    let path = path.display();
    for segment in survivors::of_predecessors(directory, config.segment_dir.as_deref()) {
        let segment_path = segment.segment().place().path();
        let segment_path = segment_path.display();
        ensure!(
            segment.setup().directory_identity().is_on_same_device(directory.identity()),
            "{segment_path} holds the last commits of a job in {path}, on a file system that is \
             not mounted there now: mount it, or start a new job with --fresh"
        );
        warn!(
            "{segment_path} holds the last commits of an earlier job in {path}. If that directory \
             was moved, --dir with its new path resumes from them; if it was deleted, `ctl clean` \
             frees them"
        );
    }
    Ok(())
}
