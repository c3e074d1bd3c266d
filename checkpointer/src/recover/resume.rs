//! A resume, from top to bottom.
//!
//! A kill at any point leaves a directory that the same command can start from. A new segment is
//! matched by no record until it is filled, and an old one is removed only once it is saved.

use std::sync::Arc;

use anyhow::{Result, ensure};
use job_core::{Directory, JobSegment, Progress, Record};
use shm_registers::Lease;
use tracing::{info, warn};

use super::choose::{Choice, choose};
use super::inventory::Inventory;
use super::prepare::clear_the_way;
use super::replica::{self, Offer};
use super::stored::{Filled, NewSegment, random};
use crate::config::{Config, Origin, show_commands};
use crate::saver::Saver;
use crate::survivors::Survivor;

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub origin: Origin,
    pub consults_replica: bool,
}

/// A segment that is ready for a run.
pub(crate) struct Recovered {
    pub run: u64,
    pub segment: Arc<JobSegment>,
    pub claim: Lease,
    pub saver: Saver,
    pub progress: Vec<Progress>,
    pub has_run_before: bool,
    /// The state is not that of the checkpoint with the highest id, and should become so at once.
    pub is_unsaved: bool,
    /// The run is that of a daemon that has died, and its ranks are still at work.
    pub is_taken_up: bool,
}

/// Returns `None` if the job is complete. The caller holds the directory's lock.
pub(crate) fn recover(
    directory: &Arc<Directory>,
    config: &Config,
    request: Request,
) -> Result<Option<Recovered>> {
    // List what survives.
    let here = Inventory::list(directory, config)?;
    let replica = match &config.replica {
        Some(target) if request.consults_replica => {
            replica::consult(target, directory, config, &here, request.origin)?
        }
        _ => Offer::of_nothing(request.origin),
    };

    // Choose.
    let choice = choose(directory, config, &here, &replica)?;
    let mut record = Record {
        run: here.last_run.max(replica.last_run) + 1,
        token: random()? | 1,
        segment_name: format!("{}none", directory.segment_prefix()),
        segment_dir: config.segment_dir.clone(),
        commands: config.commands.clone(),
        ranks_outlive_daemon: config.is_started_by_ranks,
    };

    // Restore.
    if here.segments.latest.is_some() || choice != Choice::NewestCheckpoint {
        replica.bring_back_lost_checkpoint(directory, config)?;
    }
    let listed_here = here.ids.clone();
    let living_run = here.record.clone().filter(|_| choice == Choice::LivingRun);
    let filled = match clear_the_way(directory, here, choice)? {
        Some(survivor) => match &living_run {
            Some(record) => return take_up(survivor, directory, config, record).map(Some),
            None => reuse(survivor, directory, config, &record)?,
        },
        None => {
            // A daemon that no lock has kept out must stop before the newest checkpoint is picked.
            directory.write_record(&record)?;
            record.segment_name = directory.segment_name(random()?);
            let new = NewSegment { directory, config, record: &record };
            match choice {
                Choice::Checkpoint(id) => new.with_checkpoint(id, &listed_here, &replica)?,
                Choice::NewestCheckpoint => new.with_newest_checkpoint(&replica)?,
                Choice::Nothing | Choice::Segment | Choice::LivingRun => new.empty()?,
            }
        }
    };

    // Hand the segment to the new run.
    let place = filled.segment.segment().place().clone();
    record.segment_name = place.path().file_name().unwrap_or_default().to_string_lossy().into();
    let noted = replica.note_if_not_asked(directory, config, filled.restored.as_ref());
    let recovered = noted.and_then(|()| hand_over(directory, config, filled, &record));
    if choice != Choice::Segment && !matches!(recovered, Ok(Some(_))) {
        let _ = place.remove();
    }
    recovered
}

/// Changes nothing that the ranks could notice.
fn take_up(
    survivor: Survivor,
    directory: &Arc<Directory>,
    config: &Config,
    record: &Record,
) -> Result<Recovered> {
    warn!("the daemon has died, and a new one goes on with its run; no commit is lost");
    let Survivor { segment, claim, .. } = survivor;
    let mut store = directory.open_store(config.store, record.token)?;
    store.clear_leftovers();
    Ok(Recovered {
        run: record.run,
        saver: Saver::new(directory.clone(), (store, config.store), segment.clone(), record, None)?,
        progress: segment.all_progress()?,
        segment,
        claim,
        has_run_before: true,
        is_unsaved: false,
        is_taken_up: true,
    })
}

fn reuse(
    survivor: Survivor,
    directory: &Arc<Directory>,
    config: &Config,
    record: &Record,
) -> Result<Filled> {
    info!("resuming from the last commits, in {}", survivor.place().path().display());
    let Survivor { segment, claim, commands, .. } = survivor;
    let store = directory.open_store(config.store, record.token)?;
    Ok(Filled { segment, claim, store, commands: Some(commands), restored: None })
}

fn hand_over(
    directory: &Arc<Directory>,
    config: &Config,
    filled: Filled,
    record: &Record,
) -> Result<Option<Recovered>> {
    let Filled { segment, claim, mut store, commands, restored } = filled;
    let mut progress = segment.all_progress()?;
    if config.is_started_by_ranks {
        progress.iter_mut().for_each(|rank| rank.finished = false);
    }
    let is_complete = progress.iter().all(|rank| rank.finished);
    // Under a launcher, a change of the arguments is the usual way to ask for more steps.
    if let Some(before) = commands.as_ref().filter(|_| !config.is_started_by_ranks) {
        check_command(before, &record.commands, is_complete, directory)?;
    }
    let highest_id = directory.archive()?.ids()?.pop();
    let went_back = match &restored {
        Some(restored) => Some(restored.id) != highest_id,
        None => directory.has_lost_checkpoints()?,
    };
    if is_complete && restored.is_some() && !went_back {
        return Ok(None);
    }
    let is_resized = restored.as_ref().is_some_and(|old| old.workers.len() != segment.workers());
    let is_unsaved = went_back || is_resized;
    segment.begin_run(directory, record)?;
    store.clear_leftovers();
    let newest = restored.filter(|_| !is_unsaved);
    let saver =
        Saver::new(directory.clone(), (store, config.store), segment.clone(), record, newest)?;
    let has_run_before = commands.is_some();
    Ok(Some(Recovered {
        run: record.run,
        segment,
        claim,
        saver,
        progress,
        has_run_before,
        is_unsaved,
        is_taken_up: false,
    }))
}

fn check_command(
    before: &[Vec<String>],
    now: &[Vec<String>],
    is_complete: bool,
    directory: &Directory,
) -> Result<()> {
    if before.is_empty() || before == now {
        return Ok(());
    }
    let before = show_commands(before);
    let now = show_commands(now);
    ensure!(
        !is_complete,
        "the job in {} is complete, and ran `{before}`, not `{now}`: start a new one with --fresh, \
         or in another --dir",
        directory.path().display()
    );
    warn!("the command has changed from `{before}` to `{now}`; resuming with the old state");
    Ok(())
}
