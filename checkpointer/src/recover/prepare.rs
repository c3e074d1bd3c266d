//! Clearing away what a run does not start from. Whatever holds commits is saved first.

use std::sync::Arc;

use anyhow::{Context, Result};
use job_core::{Directory, JobSegment};
use tracing::{error, info, warn};

use super::choose::Choice;
use super::inventory::Inventory;
use crate::survivors::{Survivor, Survivors, Unusable};

/// Returns the surviving segment if that is the choice.
pub(super) fn clear_the_way(
    directory: &Arc<Directory>,
    mut here: Inventory,
    choice: Choice,
) -> Result<Option<Survivor>> {
    let latest = here.segments.latest.take();
    discard(directory, here.segments)?;
    if let Some(survivor) = latest {
        if directory.has_lost_checkpoints()? {
            error!("the job's checkpoints are gone, and only its segment is left");
        }
        if let Some(aside) = directory.set_orphaned_packs_aside()? {
            warn!("the packs of the lost checkpoints are set aside in {}", aside.display());
        }
        if matches!(choice, Choice::Segment | Choice::LivingRun) {
            return Ok(Some(survivor));
        }
        let token = here.record.map_or(0, |record| record.token);
        let saved = survivor.save_and_remove(directory, token);
        let id = saved.context("cannot save the last run's commits")?;
        info!(id, "saved the last run's commits");
    }
    if choice == Choice::Nothing {
        let has_checkpoints = !directory.archive()?.ids()?.is_empty();
        if has_checkpoints || directory.has_lost_checkpoints()? {
            info!("the old run is set aside in {}", directory.set_aside()?.display());
        }
    }
    Ok(None)
}

/// Removes the segments that the job does not go on from, and first saves any commits in them.
fn discard(directory: &Directory, survivors: Survivors) -> Result<()> {
    if let Some(cause) = survivors.damage {
        error!(
            "the last commits cannot be used, so the job goes back to its newest checkpoint: {cause}"
        );
    }
    for Unusable { place, reason } in survivors.unusable {
        if let Some(reason) = reason {
            warn!("discarding {}: {reason}", place.path().display());
        }
        let _ = place.remove();
    }
    for survivor in survivors.superseded {
        let path = survivor.place().path();
        let aside = survivor.set_aside(directory);
        let aside =
            aside.with_context(|| format!("cannot save the commits in {}", path.display()))?;
        if let Some(aside) = aside {
            warn!(
                "discarding {}: it is not from this directory's latest run. Its commits are saved in {}",
                path.display(),
                aside.display()
            );
        }
    }
    if let Some(segment) = survivors.of_original.filter(JobSegment::has_commits) {
        let original = segment.setup().directory();
        warn!(
            "this is a copy of {0}, and starts from its checkpoints. The original's last commits are \
             in {1}: to use them, run `ctl clean --dir {0}` and copy it again",
            original.display(),
            segment.segment().place().path().display()
        );
    }
    Ok(())
}
