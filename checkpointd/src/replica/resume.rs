//! What the replica means for a start, before the directory's own state is looked at.

use std::cell::Cell;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use bytesize::ByteSize;
use job::host::{Directory, JobSegment};
use store::replica::{Replica, Standing};
use store::{Error, Summary};
use tracing::{error, info, warn};

use super::{Target, advice_if_taken};
use crate::settings::{Origin, Settings};
use crate::start::show;

/// How long a replica may delay a job that does not need it to start.
const PATIENCE: Duration = Duration::from_secs(3);

/// How often a takeover is tried while the last writer is still committing.
const ATTEMPTS: u32 = 20;

/// How the directory's own start goes on.
#[derive(Clone, Copy)]
pub struct Beginning {
    pub origin: Origin,
    /// The new run's number must be above this one.
    pub last_run: u64,
    /// The replica did not answer in time for `--fresh`, which is left to the uploader.
    pub fresh_is_due: bool,
}

impl Beginning {
    pub fn new(origin: Origin, last_run: u64) -> Self {
        Self { origin, last_run, fresh_is_due: false }
    }
}

/// Brings a checkpoint from the replica if the start needs one. The caller holds the directory's lock.
pub fn resume(directory: &Directory, settings: &Settings) -> Result<Beginning> {
    let origin = settings.origin;
    let Some(target) = &settings.replica else { return Ok(Beginning::new(origin, 0)) };
    let ids = directory.archive()?.ids()?;
    let is_empty = ids.is_empty() && !matches!(JobSegment::find(directory), Ok(Some(_)));
    let is_needed = is_empty || matches!(origin, Origin::Checkpoint(id) if !ids.contains(&id));
    let (mut replica, url) = (target.open(directory, settings), target.url());
    if !is_needed {
        // During an outage the uploader says what is wrong, and checks the replica when it is back.
        match glance(target.open(directory, settings)) {
            Some(_) if origin == Origin::Fresh => {}
            Some(standing) if !standing.ours => return Err(taken(url)),
            Some(standing) => {
                catch_up(&mut replica, directory, &standing, url)?;
                return Ok(Beginning::new(origin, standing.run));
            }
            None => {
                return Ok(Beginning {
                    origin,
                    last_run: 0,
                    fresh_is_due: origin == Origin::Fresh,
                });
            }
        }
    }

    let own_run = directory.record().ok().flatten().map_or(0, |record| record.run);
    let mut attempts = 0;
    let (standing, last_run) = loop {
        let standing = replica.look().map_err(|cause| unreachable(directory, &cause))?;
        if origin != Origin::Fresh {
            ensure!(is_empty || standing.ours, taken(url));
            check_same_job(&standing, settings, target)?;
        }
        let last_run = standing.run.max(own_run);
        match replica.take_over(last_run + 1, origin == Origin::Fresh) {
            Err(Error::Taken { .. }) if attempts < ATTEMPTS => attempts += 1,
            outcome => {
                outcome?.inspect(|aside| info!("the replica's old run is set aside in {aside}"));
                break (standing, last_run);
            }
        }
    };
    let ids = match (origin, standing.highest_id) {
        (Origin::Checkpoint(id), _) => vec![id],
        (Origin::Latest, Some(_)) => standing.archive.ids()?,
        _ => {
            if let (Origin::Latest, Some(aside)) = (origin, &standing.aside) {
                warn!(
                    "{url} has no checkpoint, so the job starts empty. Earlier ones were set aside: \
                     an empty --dir with --replica {aside} resumes from them"
                );
            }
            return Ok(Beginning::new(origin, last_run));
        }
    };
    let Some(id) = fetch_first_whole(&mut replica, directory, ids.into_iter().rev(), url)? else {
        let what = if origin == Origin::Latest { "every checkpoint" } else { "that checkpoint" };
        bail!(
            "{what} in {url} is damaged: `ctl --replica {url} verify` has the details, and --fresh \
             starts empty and sets them aside"
        );
    };
    Ok(Beginning::new(if is_empty { Origin::Latest } else { Origin::Checkpoint(id) }, last_run))
}

/// Brings back the newest checkpoint, if the directory has uploaded it and lost it since.
fn catch_up(
    replica: &mut Replica,
    directory: &Directory,
    standing: &Standing,
    url: &str,
) -> Result<()> {
    let archive = directory.archive()?;
    let ids = archive.ids()?;
    let newest = ids.iter().rev().find_map(|&id| archive.summary(id).ok());
    let in_segment = || Some(JobSegment::find(directory).ok()??.setup().job);
    let job = newest.map(|newest| newest.job.id).or_else(in_segment);
    let mut lost = standing.archive.ids()?;
    lost.retain(|id| Some(id) > ids.last());
    if job.is_some() && job == standing.job && !lost.is_empty() {
        warn!("{} has lost its newest checkpoints, and {url} has them", directory.path().display());
        fetch_first_whole(replica, directory, lost.into_iter().rev(), url)?;
    }
    Ok(())
}

fn glance(mut replica: Replica) -> Option<Standing> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || drop(sender.send(replica.look())));
    receiver.recv_timeout(PATIENCE).ok()?.ok()
}

/// Taking over stops the uploads of whoever had the replica, so a slip must be caught before that.
fn check_same_job(standing: &Standing, settings: &Settings, target: &Target) -> Result<()> {
    let (url, archive) = (target.url(), &standing.archive);
    let ids = archive.ids()?;
    let newest: Option<Summary> = ids.iter().rev().find_map(|&id| archive.summary(id).ok());
    let before =
        standing.command.clone().or(newest.as_ref().map(|newest| show(&newest.job.commands)));
    let now = show(&settings.shown_commands());
    if let Origin::Checkpoint(id) = settings.origin {
        ensure!(
            ids.contains(&id),
            "there is no checkpoint {id} to resume --from, here or in the replica: `ctl list` and \
             `ctl --replica {url} list` show the ones that are kept"
        );
    } else if let Some(before) = before.filter(|before| !standing.ours && *before != now) {
        let resume = newest.as_ref().map_or(String::new(), |newest| {
            format!(" resume that job with this command by adding --from {},", newest.id)
        });
        bail!(
            "{url} belongs to a job that ran `{before}`, not `{now}`: choose another prefix,{resume} \
             or set it aside with --fresh"
        );
    }
    let (before, now) = (newest.map(|newest| newest.workers.len()), settings.sizing.workers);
    if let Some(before) = before.filter(|&before| before != now) {
        bail!(
            "the job in {url} has {before} workers, not {now}: resume it with -n {before}, or choose \
             another prefix"
        );
    }
    Ok(())
}

/// Returns the id that the checkpoint has in the directory.
fn fetch_first_whole(
    replica: &mut Replica,
    directory: &Directory,
    ids: impl Iterator<Item = u64>,
    url: &str,
) -> Result<Option<u64>> {
    for id in ids {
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
