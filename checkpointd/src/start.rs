//! Finding the job's state: in a segment that survived, in a checkpoint, or nowhere.
//!
//! A kill at any point leaves a directory that the same command can start from. A new segment is
//! matched by no record until it is filled, and an old one is removed only once it is saved.

mod stored;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use job::ErrorKind;
use job::host::{Directory, JobSegment, Progress, Record, Saver};
use shm_registers::{Lease, Place};
use store::{Store, Summary};
use tracing::{error, info, warn};

use self::stored::NewSegment;
use crate::replica::{self, Beginning};
use crate::settings::{Origin, Settings};

/// A run that is ready for its workers.
pub struct Run {
    pub number: u64,
    pub segment: Arc<JobSegment>,
    pub saver: Saver,
    /// With the incarnation that each rank starts as.
    pub progress: Vec<Progress>,
    /// The checkpoint with the highest id.
    pub latest: Option<Summary>,
    /// The state is from an earlier checkpoint than that, and should become the latest at once.
    pub went_back: bool,
    pub claim: Lease,
}

/// The state that a run starts from.
struct Found {
    segment: Arc<JobSegment>,
    claim: Lease,
    /// What the workers were last started as; `None` for a new job.
    commands: Option<Vec<Vec<String>>>,
    restored: Option<Summary>,
}

/// Returns `None` if the job is complete. The caller holds the directory's lock.
pub fn start(
    directory: &Arc<Directory>,
    settings: &Settings,
    beginning: Beginning,
) -> Result<Option<Run>> {
    let Beginning { origin, last_run, unchecked, .. } = beginning;
    // Everything with a newer format is refused here, before anything is changed.
    let record = unless_damaged(directory.record())?.flatten();
    let mut store = Store::open(&directory.store_path()?, settings.store)?;
    let stored_run = Saver::stored_run(directory)?;
    let mut survivor = match &record {
        Some(record) if record.run >= stored_run => surviving_segment(directory, record)?,
        _ => None,
    };
    if let (Some(segment), Some(record)) = (&survivor, &record) {
        if origin == Origin::Latest {
            check_workers(segment.workers(), settings)?;
        }
        if origin != Origin::Latest || !suits(segment, record, settings) {
            drop(store);
            let saved = Saver::rescue(directory.clone(), segment.clone(), record);
            info!(
                id = saved.context("cannot save the last run's commits")?.id,
                "saved the last run's commits"
            );
            store = Store::open(&directory.store_path()?, settings.store)?;
            survivor = None;
            let _ = record.place().remove();
        }
    }
    let number = stored_run.max(last_run).max(record.as_ref().map_or(0, |record| record.run)) + 1;
    let keep = survivor.as_ref().map(|segment| segment.segment().place());
    remove_stale_segments(directory, settings, record.as_ref(), keep);
    if origin == Origin::Fresh && !directory.archive()?.ids()?.is_empty() {
        info!("the old run is set aside in {}", directory.set_aside()?.display());
        store = Store::open(&directory.store_path()?, settings.store)?;
    }

    let mut next = Record {
        run: number,
        token: random()? | 1,
        segment_name: format!("{}{:016x}", directory.segment_prefix(), random()?),
        segment_dir: settings.segment_dir.clone(),
        commands: settings.shown_commands(),
    };
    let resumed_segment = survivor.is_some();
    let found = match survivor.zip(record) {
        Some((segment, record)) => {
            info!("resuming from the last commits, in {}", record.place().path().display());
            next.segment_name = record.segment_name;
            Found {
                claim: claim(&segment)?,
                segment,
                commands: Some(record.commands),
                restored: None,
            }
        }
        None => {
            NewSegment { directory, settings, place: next.place() }.fill(&beginning, &mut store)?
        }
    };
    let place = found.segment.segment().place().clone();
    let unchecked = unchecked || settings.replica.is_none();
    let noted = if unchecked { note_unchecked(directory, settings, &found) } else { Ok(()) };
    let run = noted.and_then(|()| begin(directory, settings, found, store, &next));
    if !resumed_segment && !matches!(run, Ok(Some(_))) {
        let _ = place.remove();
    }
    run
}

/// Any checkpoint that the replica has above the one noted here is not part of this run's history.
fn note_unchecked(directory: &Directory, settings: &Settings, found: &Found) -> Result<()> {
    let base = match (settings.origin, &found.restored) {
        (Origin::Latest, Some(restored)) => restored.id,
        _ => directory.archive()?.ids()?.pop().unwrap_or(0),
    };
    replica::note_unchecked(directory, settings, base)
}

fn begin(
    directory: &Arc<Directory>,
    settings: &Settings,
    found: Found,
    store: Store,
    next: &Record,
) -> Result<Option<Run>> {
    let Found { segment, claim, commands, restored } = found;
    let mut progress =
        (0..segment.workers()).map(|rank| segment.progress(rank)).collect::<Result<Vec<_>, _>>()?;
    let complete = progress.iter().all(|rank| rank.finished);
    let archive = directory.archive()?;
    let went_back = restored
        .as_ref()
        .is_some_and(|restored| archive.ids().is_ok_and(|ids| ids.last() != Some(&restored.id)));
    if let Some(before) = commands.as_ref().filter(|&before| *before != next.commands) {
        let (before, now) = (show(before), show(&next.commands));
        ensure!(
            !complete,
            "the job in {} is complete, and ran `{before}`, not `{now}`: start a new one with --fresh, \
             or in another --dir",
            directory.path().display()
        );
        warn!("the command has changed from `{before}` to `{now}`; resuming with the old state");
    }
    if complete && restored.is_some() && !went_back {
        return Ok(None);
    }
    segment.begin_run(directory, next)?;
    for (rank, progress) in progress.iter_mut().enumerate() {
        if commands.is_some() && !progress.finished {
            progress.incarnation = progress.incarnation.wrapping_add(1);
            segment.set_progress(rank, *progress)?;
        }
    }
    let newest = restored.filter(|_| !went_back);
    let saver =
        Saver::new(directory.clone(), (store, settings.store), segment.clone(), next, newest)?;
    let latest = archive.newest_summary()?;
    Ok(Some(Run { number: next.run, segment, saver, progress, latest, went_back, claim }))
}

/// The segment of the directory's `record`, also if its lease file has been removed.
pub fn find_segment(directory: &Directory, record: &Record) -> job::Result<Option<JobSegment>> {
    if record.segment_name.starts_with(&directory.segment_prefix()) {
        record.place().restore_leases();
    }
    JobSegment::find(directory)
}

fn surviving_segment(directory: &Directory, record: &Record) -> Result<Option<Arc<JobSegment>>> {
    let found = unless_damaged(find_segment(directory, record))?;
    let Some(segment) = found.flatten().map(Arc::new) else { return Ok(None) };
    Ok(unless_damaged(Saver::inspect(&segment))?.map(|()| segment))
}

/// Whether the segment is what these settings would make. If not, it is saved and made anew.
fn suits(segment: &JobSegment, record: &Record, settings: &Settings) -> bool {
    segment.setup().sizing == settings.sizing && record.segment_dir == settings.segment_dir
}

fn check_workers(before: usize, settings: &Settings) -> job::Result<()> {
    let now = settings.sizing.workers;
    if before != now {
        let message = format!(
            "the job in {} has {before} workers, not {now}: resume it with -n {before}, or start a new one with --fresh",
            settings.dir.display()
        );
        return Err(job::Error::new(ErrorKind::Invalid, message));
    }
    Ok(())
}

/// Removes this directory's other segments: half-built ones, and ones that it has moved on from.
fn remove_stale_segments(
    directory: &Directory,
    settings: &Settings,
    record: Option<&Record>,
    keep: Option<&Place>,
) {
    let folders = [
        settings.segment_dir.as_deref(),
        record.and_then(|record| record.segment_dir.as_deref()),
        None,
    ];
    for place in
        folders.into_iter().flat_map(|folder| Place::list(folder, &directory.segment_prefix()))
    {
        if keep.is_none_or(|keep| keep.path() != place.path()) {
            if JobSegment::open(&place).is_ok_and(|stale| stale.run().is_ok_and(|run| run > 0)) {
                warn!(
                    "discarding {}: it is not from this directory's latest run",
                    place.path().display()
                );
            }
            let _ = place.remove();
        }
    }
}

fn claim(segment: &JobSegment) -> job::Result<Lease> {
    let taken = || {
        job::Error::new(
            ErrorKind::NotOwner,
            "`ctl clean` is looking at the job's segment: try again",
        )
    };
    JobSegment::claim(segment.segment())?.ok_or_else(taken)
}

fn unless_damaged<T>(result: job::Result<T>) -> job::Result<Option<T>> {
    match result {
        Err(cause) if cause.kind() == ErrorKind::Damaged => {
            error!(
                "the last commits cannot be used, so the job goes back to its newest checkpoint: {cause}"
            );
            Ok(None)
        }
        result => result.map(Some),
    }
}

pub fn show(commands: &[Vec<String>]) -> String {
    let quoted = |words: &Vec<String>| {
        shlex::try_join(words.iter().map(String::as_str)).unwrap_or_else(|_| words.join(" "))
    };
    let mut lines: Vec<_> = commands.iter().map(quoted).collect();
    lines.dedup();
    lines.join("`, `")
}

fn random() -> Result<u64> {
    getrandom::u64().map_err(|cause| anyhow::anyhow!("the kernel gave no random number: {cause}"))
}
