//! What the replica means for a start, before the directory's own state is looked at.

use std::cell::Cell;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use bytesize::ByteSize;
use job::host::Directory;
use job::host::survivors::Survivors;
use store::Error;
use store::replica::{Replica, Standing, Unchecked, note_start_without_replica};
use tracing::{error, info, warn};

use super::advice_if_taken;
use crate::settings::{Origin, Settings};
use crate::start::show;

/// How long a replica may delay a job that does not need it to start.
const PATIENCE: Duration = Duration::from_secs(3);

/// How often a takeover is tried while the last writer is still committing.
const ATTEMPTS: u32 = 20;

/// How the directory's own start goes on.
pub struct Beginning {
    pub origin: Origin,
    /// The new run's number must be above this one.
    pub last_run: u64,
    /// The replica did not answer, so [`note_unchecked`] is due before the run begins.
    pub unchecked: bool,
    /// The replica's checkpoints, if they can stand in for the directory's. See [`download`].
    pub copies: Vec<u64>,
}

impl Beginning {
    pub fn new(origin: Origin, last_run: u64) -> Self {
        Self { origin, last_run, unchecked: false, copies: Vec::new() }
    }
}

/// What the directory has.
struct Local {
    ids: Vec<u64>,
    has_segment: bool,
    /// `None` if nothing that is legible names it.
    job: Option<u128>,
    run: u64,
}

impl Local {
    /// Fails for what the start would refuse, since that must not cost anyone the replica.
    fn of(directory: &Directory, settings: &Settings) -> Result<Self> {
        let (record, archive) = (directory.legible_record()?, directory.archive()?);
        let survivors =
            Survivors::list(directory, record.as_ref(), settings.segment_dir.as_deref())?;
        let segment = survivors.latest.map(|survivor| survivor.segment);
        let stored_job = archive.newest_summary()?.map(|newest| newest.job.id);
        Ok(Self {
            ids: archive.ids()?,
            has_segment: segment.is_some(),
            job: stored_job.or(segment.map(|segment| segment.setup().job)),
            run: record.map_or(0, |record| record.run),
        })
    }

    fn is_empty(&self) -> bool {
        self.ids.is_empty() && !self.has_segment
    }

    fn may_have_state_after(&self, id: u64) -> bool {
        self.has_segment || self.ids.last() > Some(&id)
    }
}

/// Brings a checkpoint from the replica if the start needs one. The caller holds the directory's lock.
pub fn resume(directory: &Directory, settings: &Settings) -> Result<Beginning> {
    let origin = settings.origin;
    let Some(target) = &settings.replica else { return Ok(Beginning::new(origin, 0)) };
    let (local, replica) = (Local::of(directory, settings)?, target.open(directory, settings));
    let is_needed =
        local.is_empty() || matches!(origin, Origin::Checkpoint(id) if !local.ids.contains(&id));
    let start = Start { directory, settings, url: target.url(), replica, local };
    if is_needed {
        return start.follow_replica();
    }
    match glance(target.open(directory, settings)) {
        Some(_) if origin == Origin::Fresh => start.follow_replica(),
        Some(standing) => start.follow_directory(&standing),
        // The uploader says what is wrong, and checks the replica when it is back.
        None => Ok(Beginning { unchecked: true, ..Beginning::new(origin, 0) }),
    }
}

/// Records that the job goes on without any checkpoint above `base`, and without the replica's word.
pub fn note_unchecked(directory: &Directory, settings: &Settings, base: u64) -> Result<()> {
    let Some(target) = &settings.replica else {
        return Ok(note_start_without_replica(&directory.receipt_path(), base)?);
    };
    let start = Unchecked { base, fresh: settings.origin == Origin::Fresh };
    Ok(target.open(directory, settings).note_unchecked(start)?)
}

/// Returns the id that the replica's checkpoint has in the directory, or `None` if it is damaged.
pub fn download(directory: &Directory, settings: &Settings, id: u64) -> Result<Option<u64>> {
    let Some(target) = &settings.replica else { return Ok(None) };
    fetch_newest_whole(&mut target.open(directory, settings), directory, &[id], target.url())
}

struct Start<'a> {
    directory: &'a Directory,
    settings: &'a Settings,
    url: &'a str,
    replica: Replica,
    local: Local,
}

impl Start<'_> {
    /// Brings back the newest checkpoint, if the directory has uploaded it and lost it since.
    fn follow_directory(mut self, standing: &Standing) -> Result<Beginning> {
        let Self { directory, url, .. } = self;
        let beginning = Beginning::new(self.settings.origin, standing.run);
        ensure!(standing.ours || is_fresh_due(standing), taken(url));
        let has_parted = |start: Unchecked| {
            start.leaves_behind(standing.highest_id) && self.local.may_have_state_after(start.base)
        };
        if is_fresh_due(standing) || standing.unchecked.is_some_and(has_parted) {
            // The uploader sets the replica's checkpoints aside.
            return Ok(beginning);
        }
        self.replica.forget_unchecked()?;
        let job = standing.newest.as_ref().map(|newest| newest.job.id);
        if self.local.job.is_some_and(|own| Some(own) != job) {
            return Ok(beginning);
        }
        if beginning.origin != Origin::Latest {
            // A download would become the directory's newest checkpoint.
            check_workers(standing, self.settings, url)?;
        }
        let (lost, copies): (Vec<_>, _) =
            standing.archive.ids()?.into_iter().partition(|id| Some(id) > self.local.ids.last());
        if !lost.is_empty() {
            warn!(
                "{} has lost its newest checkpoints, and {url} has them",
                directory.path().display()
            );
            fetch_newest_whole(&mut self.replica, directory, &lost, url)?;
        }
        Ok(Beginning { copies, ..beginning })
    }

    /// Takes the replica over, and downloads what the job goes on from.
    fn follow_replica(mut self) -> Result<Beginning> {
        let (standing, Beginning { origin, last_run, .. }) = self.take_over()?;
        let Self { directory, url, .. } = self;
        let ids = match (origin, standing.highest_id) {
            (Origin::Checkpoint(id), _) => vec![id],
            (Origin::Latest, Some(_)) => standing.archive.ids()?,
            _ => {
                if let (Origin::Latest, Some(aside)) = (origin, &standing.aside) {
                    warn!(
                        "{url} has no checkpoint, so the job starts empty. Earlier ones were set \
                         aside: an empty --dir with --replica {aside} resumes from them"
                    );
                }
                return Ok(Beginning::new(origin, last_run));
            }
        };
        let Some(id) = fetch_newest_whole(&mut self.replica, directory, &ids, url)? else {
            let what =
                if origin == Origin::Latest { "every checkpoint" } else { "that checkpoint" };
            bail!(
                "{what} in {url} is damaged: `ctl --replica {url} verify` has the details, and \
                 --fresh starts empty and sets them aside"
            );
        };
        let origin = if self.local.is_empty() { Origin::Latest } else { Origin::Checkpoint(id) };
        Ok(Beginning::new(origin, last_run))
    }

    /// Returns the replica as it was just before.
    fn take_over(&mut self) -> Result<(Standing, Beginning)> {
        let mut attempts = 0;
        loop {
            let standing =
                self.replica.look().map_err(|cause| unreachable(self.directory, &cause))?;
            let origin = match self.settings.origin {
                Origin::Latest if is_fresh_due(&standing) => Origin::Fresh,
                given => given,
            };
            if origin != Origin::Fresh {
                ensure!(self.local.is_empty() || standing.ours, taken(self.url));
                check_same_job(&standing, self.settings, self.url)?;
            }
            let last_run = standing.run.max(self.local.run);
            match self.replica.take_over(last_run + 1, origin == Origin::Fresh) {
                Err(Error::Taken { .. }) if attempts < ATTEMPTS => attempts += 1,
                outcome => {
                    outcome?
                        .inspect(|aside| info!("the replica's old run is set aside in {aside}"));
                    if self.local.is_empty() || origin == Origin::Fresh {
                        self.replica.forget_unchecked()?;
                    }
                    return Ok((standing, Beginning::new(origin, last_run)));
                }
            }
        }
    }
}

/// An earlier start had `--fresh`, and the replica has not heard of it.
fn is_fresh_due(standing: &Standing) -> bool {
    standing.unchecked.is_some_and(|start| start.fresh)
}

fn glance(mut replica: Replica) -> Option<Standing> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || drop(sender.send(replica.look())));
    receiver.recv_timeout(PATIENCE).ok()?.ok()
}

/// Taking over stops the uploads of whoever had the replica, so a slip must be caught before that.
fn check_same_job(standing: &Standing, settings: &Settings, url: &str) -> Result<()> {
    let (ids, newest) = (standing.archive.ids()?, standing.newest.as_ref());
    let before = standing.command.clone().or(newest.map(|newest| show(&newest.job.commands)));
    let now = show(&settings.shown_commands());
    if let Origin::Checkpoint(id) = settings.origin {
        ensure!(
            ids.contains(&id),
            "there is no checkpoint {id} to resume --from, here or in the replica: `ctl list` and \
             `ctl --replica {url} list` show the ones that are kept"
        );
    } else if let Some(before) = before.filter(|before| !standing.ours && *before != now) {
        let resume = newest.map_or(String::new(), |newest| {
            format!(" resume that job with this command by adding --from {},", newest.id)
        });
        bail!(
            "{url} belongs to a job that ran `{before}`, not `{now}`: choose another prefix,{resume} \
             or set it aside with --fresh"
        );
    }
    check_workers(standing, settings, url)
}

fn check_workers(standing: &Standing, settings: &Settings, url: &str) -> Result<()> {
    let before = standing.newest.as_ref().map(|newest| newest.workers.len());
    let now = settings.sizing.workers;
    if let Some(before) = before.filter(|&before| before != now) {
        bail!(
            "the job in {url} has {before} workers, not {now}: resume it with -n {before}, or choose \
             another prefix"
        );
    }
    Ok(())
}

/// Returns the id that the checkpoint has in the directory.
fn fetch_newest_whole(
    replica: &mut Replica,
    directory: &Directory,
    ids: &[u64],
    url: &str,
) -> Result<Option<u64>> {
    for &id in ids.iter().rev() {
        let logged = Cell::new(Instant::now());
        let progress = |done, total| {
            if logged.get().elapsed() >= Duration::from_secs(1) {
                info!("downloading checkpoint {id}: {} of {}", ByteSize(done), ByteSize(total));
                logged.set(Instant::now());
            }
        };
        match replica.fetch(id, &directory.store_path()?, &progress) {
            Ok(here) => {
                let renamed =
                    if here == id { String::new() } else { format!(", as checkpoint {here}") };
                info!("downloaded checkpoint {id} from {url}{renamed}");
                return Ok(Some(here));
            }
            Err(cause @ (Error::Damaged { .. } | Error::Gone { .. })) => {
                error!("cannot resume from the replica's checkpoint {id}: {cause}")
            }
            Err(cause) => {
                bail!("cannot download checkpoint {id}: {cause}. The same command tries again")
            }
        }
    }
    Ok(None)
}

fn taken(url: &str) -> anyhow::Error {
    anyhow!(
        "another job, or this one from another directory, has written to {url}: {}",
        advice_if_taken()
    )
}

fn unreachable(directory: &Directory, cause: &Error) -> anyhow::Error {
    anyhow!(
        "{cause}. The replica may hold state that {} lacks, so the job does not start: try again \
         when the replica answers, or leave out --replica",
        directory.path().display()
    )
}
