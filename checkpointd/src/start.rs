//! Finding the job's state: in a segment that survived, in a checkpoint, or nowhere.
//!
//! A kill at any point leaves a directory that the same command can start from. A new segment is
//! matched by no record until it is filled, and an old one is removed only once it is saved.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use job::ErrorKind;
use job::host::{self, Directory, JobSegment, Progress, Record, Saver, Setup};
use shm_registers::{Lease, Place};
use store::{Archive, Store, Summary};
use tracing::{error, info, warn};

use crate::replica::Beginning;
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
    Beginning { origin, last_run, .. }: Beginning,
) -> Result<Option<Run>> {
    // Everything with a newer format is refused here, before anything is changed.
    let record = unless_damaged(directory.record())?.flatten();
    let mut store = Store::open(&directory.store_path()?, settings.store)?;
    let stored_run = summaries(&directory.archive()?)?
        .into_iter()
        .map(|summary| summary.job.run)
        .max()
        .unwrap_or(0);
    // Checkpoints of a later run were brought in from elsewhere, and the segment is behind them.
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
        None => from_store(directory, settings, origin, &mut store, &next.place())?,
    };
    let place = found.segment.segment().place().clone();
    let run = begin(directory, settings, found, store, &next);
    if !resumed_segment && !matches!(run, Ok(Some(_))) {
        let _ = place.remove();
    }
    run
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
    for rank in progress.iter_mut().filter(|rank| commands.is_some() && !rank.finished) {
        rank.incarnation = rank.incarnation.wrapping_add(1);
    }
    let newest = restored.filter(|_| !went_back);
    let saver =
        Saver::new(directory.clone(), (store, settings.store), segment.clone(), next, newest)?;
    let latest = summaries(&archive)?.pop();
    Ok(Some(Run { number: next.run, segment, saver, progress, latest, went_back, claim }))
}

fn surviving_segment(directory: &Directory, record: &Record) -> Result<Option<Arc<JobSegment>>> {
    if record.segment_name.starts_with(&directory.segment_prefix()) {
        record.place().restore_leases();
    }
    let Some(segment) = unless_damaged(JobSegment::find(directory))?.flatten().map(Arc::new) else {
        return Ok(None);
    };
    Ok(unless_damaged(Saver::inspect(&segment))?.map(|()| segment))
}

/// Whether the segment is what these settings would make. If not, it is saved and made anew.
fn suits(segment: &JobSegment, record: &Record, settings: &Settings) -> bool {
    segment.setup().sizing == settings.sizing && record.segment_dir == settings.segment_dir
}

fn from_store(
    directory: &Directory,
    settings: &Settings,
    origin: Origin,
    store: &mut Store,
    place: &Place,
) -> Result<Found> {
    let create = |job| {
        let segment = Arc::new(JobSegment::create(
            place,
            Setup::new(job, directory, settings.sizing.clone()),
        )?);
        Ok::<_, job::Error>((claim(&segment)?, segment))
    };
    let archive = directory.archive()?;
    let mut ids = archive.ids()?;
    if let Origin::Checkpoint(id) = origin {
        ensure!(
            ids.contains(&id),
            "there is no checkpoint {id} to resume --from: `ctl list` shows the ones that are kept"
        );
        ids = vec![id];
    }
    if ids.is_empty() {
        let (claim, segment) = create(u128::from(random()?) << 64 | u128::from(random()?))?;
        info!(workers = segment.workers(), "starting a new job in {}", directory.path().display());
        return Ok(Found { segment, claim, commands: None, restored: None });
    }
    for &id in ids.iter().rev() {
        let mut attempt = || {
            let checkpoint = archive.checkpoint(id)?;
            let summary = checkpoint.summary().clone();
            check_workers(summary.workers.len(), settings)?;
            let (claim, segment) = create(summary.job.id)?;
            host::restore(&segment, store, &checkpoint, &log_progress(&summary))
                .inspect_err(|_| drop(place.remove()))?;
            Ok::<_, job::Error>(Found {
                segment,
                claim,
                commands: Some(summary.job.commands.clone()),
                restored: Some(summary),
            })
        };
        match attempt() {
            Ok(found) => {
                info!("restored checkpoint {id}");
                return Ok(found);
            }
            Err(cause) if cause.kind() == ErrorKind::Damaged => {
                // Without --from it would get the older state, which is about to be uploaded.
                let advice = settings.replica.as_ref().map_or(String::new(), |_| {
                    format!("; an empty --dir with --from {id} resumes from the replica's copy")
                });
                error!("cannot resume from checkpoint {id}: {cause}{advice}")
            }
            Err(cause) => return Err(cause.into()),
        }
    }
    match origin {
        Origin::Checkpoint(id) => {
            bail!("checkpoint {id} is damaged: `ctl verify` shows which ones are whole")
        }
        _ if settings.replica.is_some() => bail!(
            "every checkpoint in {} is damaged: an empty --dir resumes from the replica",
            directory.path().display()
        ),
        _ => bail!(
            "every checkpoint in {} is damaged: bring back a copy of the directory, or start empty with \
             --fresh, which sets them aside",
            directory.path().display()
        ),
    }
}

/// Logs once a second.
fn log_progress(summary: &Summary) -> impl Fn(u64) + Sync + use<> {
    let (id, total, began) = (summary.id, ByteSize(summary.bytes), Instant::now());
    let (done, seconds_logged) = (AtomicU64::new(0), AtomicU64::new(0));
    move |bytes| {
        let (done, seconds) =
            (ByteSize(done.fetch_add(bytes, Relaxed) + bytes), began.elapsed().as_secs());
        if seconds_logged.fetch_max(seconds, Relaxed) < seconds {
            info!("restoring checkpoint {id}: {done} of {total}");
        }
    }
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

/// Of the checkpoints that can be read, oldest first.
fn summaries(archive: &Archive) -> Result<Vec<Summary>> {
    Ok(archive.ids()?.into_iter().filter_map(|id| archive.summary(id).ok()).collect())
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
