//! Finding the job's state: in a segment that survived, in a checkpoint, or nowhere.
//!
//! A kill at any point leaves a directory that the same command can start from. A new segment is
//! matched by no record until it is filled, and an old one is removed only once it is saved.

mod stored;

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use job::ErrorKind;
use job::host::survivors::{self, Survivor, Survivors, Unusable};
use job::host::{Directory, JobSegment, Progress, Record, Saver};
use shm_registers::Lease;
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
    let record = read_record(directory)?;
    let mut survivors =
        Survivors::list(directory, record.as_ref(), settings.segment_dir.as_deref())?;
    if origin != Origin::Fresh {
        check_nothing_is_forgotten(directory, settings, record.as_ref(), &survivors, &beginning)?;
    }
    let token = random()? | 1;
    let mut store = directory.open_store(settings.store, token)?;
    let workers_before = match (origin, &survivors.latest) {
        (Origin::Fresh, _) => None,
        (Origin::Latest, Some(survivor)) => Some(survivor.segment.workers()),
        _ => directory.archive()?.newest_summary()?.map(|newest| newest.workers.len()),
    };
    workers_before.map_or(Ok(()), |before| check_workers(before, settings))?;

    let runs = survivors.latest.iter().chain(&survivors.superseded).map(|survivor| survivor.run);
    let runs = runs.chain(record.as_ref().map(|record| record.run));
    let number = runs.fold(Saver::stored_run(directory)?.max(last_run), u64::max) + 1;
    let mut survivor = survivors.latest.take();
    discard(directory, survivors)?;
    if survivor.is_some() && directory.has_lost_checkpoints()? {
        let aside = directory.set_aside()?;
        error!("the job's checkpoints are gone; what is left of them is in {}", aside.display());
    }
    let must_move =
        |survivor: &mut Survivor| origin != Origin::Latest || !suits(survivor, settings);
    if let Some(survivor) = survivor.take_if(must_move) {
        let saved = survivor.save_and_remove(directory, record.as_ref().map_or(0, |it| it.token));
        info!(
            id = saved.context("cannot save the last run's commits")?,
            "saved the last run's commits"
        );
    }
    if origin == Origin::Fresh
        && (!directory.archive()?.ids()?.is_empty() || directory.has_lost_checkpoints()?)
    {
        info!("the old run is set aside in {}", directory.set_aside()?.display());
    }

    let mut next = Record {
        run: number,
        token,
        segment_name: format!("{}none", directory.segment_prefix()),
        segment_dir: settings.segment_dir.clone(),
        commands: settings.shown_commands(),
    };
    let resumed_segment = survivor.is_some();
    let found = match survivor {
        Some(survivor) => {
            let path = survivor.place().path();
            info!("resuming from the last commits, in {}", path.display());
            next.segment_name = path.file_name().unwrap_or_default().to_string_lossy().into();
            let Survivor { segment, claim, commands, .. } = survivor;
            Found { claim, segment, commands: Some(commands), restored: None }
        }
        None => {
            // A daemon that no lock has kept out must stop before the newest checkpoint is chosen.
            directory.write_record(&next)?;
            store = directory.open_store(settings.store, token)?;
            next.segment_name = directory.segment_name(random()?);
            let new = NewSegment { directory, settings, place: next.place(), token };
            new.fill(&beginning, &mut store)?
        }
    };
    if let (None, Some(record), Origin::Latest) = (&found.commands, &record, origin) {
        warn!("run {} left no checkpoint and no segment, so the job starts empty", record.run);
    }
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
    mut store: Store,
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
    if let Some(before) = commands.as_ref().filter(|&it| !it.is_empty() && *it != next.commands) {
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
    store.clear_leftovers();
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

fn read_record(directory: &Directory) -> job::Result<Option<Record>> {
    match directory.record() {
        Err(cause) if cause.kind() == ErrorKind::Damaged => {
            error!("{cause}; going by the segment and the checkpoints");
            Ok(None)
        }
        outcome => outcome,
    }
}

/// Refuses to start empty where something shows that the job had state.
fn check_nothing_is_forgotten(
    directory: &Directory,
    settings: &Settings,
    record: Option<&Record>,
    survivors: &Survivors,
    beginning: &Beginning,
) -> Result<()> {
    let path = directory.path();
    let path = path.display();
    if let Some(survivor) = &survivors.latest {
        ensure!(
            directory.has_job() || !survivor.segment.has_commits(),
            "{path} has been emptied, but the last commits of its job are still in {}: `ctl clean` \
             brings them back, and --fresh sets them aside and starts empty",
            survivor.place().path().display()
        );
        return Ok(());
    }
    if !directory.archive()?.ids()?.is_empty() || !beginning.copies.is_empty() {
        return Ok(());
    }
    if let Err(cause) = directory.check_checkpoints_remain() {
        bail!("{cause}. Or start empty with --fresh, which sets the rest aside");
    }
    if let Some(damage) = &survivors.damage {
        bail!(
            "the job has no checkpoint, and its last commits cannot be used: {damage}. --fresh starts empty"
        );
    }
    let segment_dir = settings.segment_dir.as_deref();
    for segment in
        record.map_or_else(|| survivors::of_predecessors(directory, segment_dir), |_| Vec::new())
    {
        let segment_path = segment.segment().place().path();
        ensure!(
            segment.setup().directory_identity().is_on_same_device(directory.identity()),
            "{} holds the last commits of a job in {path}, on a file system that is not mounted \
             there now: mount it, or start a new job with --fresh",
            segment_path.display()
        );
        warn!(
            "{} holds the last commits of an earlier job in {path}. If that directory was moved, \
             --dir with its new path resumes from them; if it was deleted, `ctl clean` frees them",
            segment_path.display()
        );
    }
    Ok(())
}

/// Whether the segment is what these settings would make. If not, it is saved and made anew.
fn suits(survivor: &Survivor, settings: &Settings) -> bool {
    let folder = match survivor.place() {
        shm_registers::Place::File(path) => path.parent(),
        shm_registers::Place::Named(_) => None,
    };
    survivor.is_reusable
        && survivor.segment.setup().sizing == settings.sizing
        && folder == settings.segment_dir.as_deref()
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
