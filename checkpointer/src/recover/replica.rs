//! What the replica has for a start, and downloading it.

use std::cell::Cell;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use bytesize::ByteSize;
use job_core::Directory;
use store::replica::{Inspection, OfflineStart, Replica, note_start_without_replica};
use store::{Error, Summary};
use tracing::{error, info, warn};

use super::inventory::Inventory;
use crate::config::{Config, Origin, ReplicaConfig, show_commands};
use crate::mirror::ADVICE_IF_TAKEN;

/// How long a replica may delay a job that does not need it to start.
const PATIENCE: Duration = Duration::from_secs(3);

/// How often a takeover is tried while the last writer is still committing.
const TAKEOVER_TRIES: u32 = 20;

/// What the replica adds to a start.
pub(super) struct Offer {
    /// As given, unless an earlier `--fresh` has yet to reach the replica.
    pub origin: Origin,
    /// The checkpoints that can stand in for the directory's.
    pub ids: Vec<u64>,
    /// The newest that it has held, whether or not it still does.
    pub highest_id: Option<u64>,
    /// The new run's number must be above this one.
    pub last_run: u64,
    /// It has had what the start needs, and the directory has not.
    pub is_only_source: bool,
    /// It did not answer.
    pub is_silent: bool,
    /// Those of `ids` that the directory has uploaded, and lost since.
    lost: Vec<u64>,
    url: String,
}

/// Takes the replica over if the start needs it, since its last writer must stop before we choose.
pub(super) fn consult(
    target: &ReplicaConfig,
    directory: &Directory,
    config: &Config,
    here: &Inventory,
    origin: Origin,
) -> Result<Offer> {
    let replica = target.open(directory, config);
    let consultation = Consultation { directory, config, here, origin, url: target.url(), replica };
    let is_needed =
        here.is_empty() || matches!(origin, Origin::Checkpoint(id) if !here.ids.contains(&id));
    let offer = if is_needed {
        consultation.follow_replica()?
    } else {
        match look_briefly(target.open(directory, config)) {
            Some(_) if origin == Origin::Fresh => consultation.follow_replica()?,
            Some(inspection) => consultation.follow_directory(&inspection)?,
            // The uploader says what is wrong, and checks the replica when it is back.
            None => Offer { is_silent: true, ..Offer::of_nothing(origin) },
        }
    };
    Ok(Offer { url: target.url().into(), ..offer })
}

impl Offer {
    pub fn of_nothing(origin: Origin) -> Self {
        Self {
            origin,
            ids: Vec::new(),
            highest_id: None,
            last_run: 0,
            is_only_source: false,
            is_silent: false,
            lost: Vec::new(),
            url: String::new(),
        }
    }

    /// For a start that does not restore it. Without it the directory would give its id to another.
    pub fn bring_back_lost_checkpoint(&self, directory: &Directory, config: &Config) -> Result<()> {
        for &id in self.lost.iter().rev() {
            if self.download(id, directory, config)?.is_some() {
                break;
            }
        }
        Ok(())
    }

    /// Returns the id that the checkpoint has in the directory, or `None` if it is damaged.
    pub fn download(&self, id: u64, directory: &Directory, config: &Config) -> Result<Option<u64>> {
        let Some(target) = &config.replica else { return Ok(None) };
        let logged = Cell::new(Instant::now());
        let progress = |done, total| {
            if logged.get().elapsed() >= Duration::from_secs(1) {
                info!("downloading checkpoint {id}: {} of {}", ByteSize(done), ByteSize(total));
                logged.set(Instant::now());
            }
        };
        match target.open(directory, config).fetch(id, &directory.store_path()?, &progress) {
            Ok(here) => {
                let renamed =
                    if here == id { String::new() } else { format!(", as checkpoint {here}") };
                info!("downloaded checkpoint {id} from {}{renamed}", self.url);
                Ok(Some(here))
            }
            Err(cause @ (Error::Damaged { .. } | Error::Gone { .. })) => {
                error!("cannot resume from the replica's checkpoint {id}: {cause}");
                Ok(None)
            }
            Err(cause) => {
                bail!("cannot download checkpoint {id}: {cause}. The same command tries again")
            }
        }
    }

    pub fn all_damaged(&self, what: &str) -> anyhow::Error {
        let url = &self.url;
        anyhow!(
            "{what} in {url} is damaged: `ctl --replica {url} verify` has the details, and --fresh \
             starts empty and sets them aside"
        )
    }

    /// Records where the job goes on from, if the replica had no say in that. Any checkpoint that
    /// it has above that one is not part of this run's history.
    pub fn note_if_not_asked(
        &self,
        directory: &Directory,
        config: &Config,
        restored: Option<&Summary>,
    ) -> Result<()> {
        let base = match (self.origin, restored) {
            (Origin::Latest, Some(restored)) => restored.id,
            _ => directory.archive()?.ids()?.pop().unwrap_or(0),
        };
        match &config.replica {
            None => note_start_without_replica(&directory.receipt_path(), base)?,
            Some(target) if self.is_silent => {
                let start = OfflineStart { base, fresh: self.origin == Origin::Fresh };
                target.open(directory, config).note_offline_start(start)?;
            }
            Some(_) => {}
        }
        Ok(())
    }
}

struct Consultation<'a> {
    directory: &'a Directory,
    config: &'a Config,
    here: &'a Inventory,
    origin: Origin,
    url: &'a str,
    replica: Replica,
}

impl Consultation<'_> {
    /// The directory has what the start needs. The replica's copies are for what is lost or damaged.
    fn follow_directory(self, inspection: &Inspection) -> Result<Offer> {
        let Self { directory, here, url, .. } = self;
        let nothing = Offer { last_run: inspection.run, ..Offer::of_nothing(self.origin) };
        ensure!(inspection.ours || is_fresh_due(inspection), taken(url));
        let has_parted = |start: OfflineStart| {
            start.leaves_behind(inspection.highest_id) && here.may_have_state_after(start.base)
        };
        if is_fresh_due(inspection) || inspection.offline_starts.is_some_and(has_parted) {
            // The uploader sets the replica's checkpoints aside.
            return Ok(nothing);
        }
        self.replica.forget_offline_starts()?;
        let job = inspection.newest.as_ref().map(|newest| newest.job.id);
        if here.job().is_some_and(|own| Some(own) != job) {
            return Ok(nothing);
        }
        if self.origin != Origin::Latest {
            // A download would become the directory's newest checkpoint.
            check_workers(inspection, self.config, url)?;
        }
        let ids = inspection.archive.ids()?;
        let lost: Vec<_> = ids.iter().copied().filter(|id| Some(id) > here.ids.last()).collect();
        if !lost.is_empty() {
            let path = directory.path();
            warn!("{} has lost its newest checkpoints, and {url} has them", path.display());
        }
        Ok(Offer { ids, lost, ..nothing })
    }

    /// The replica decides what the job goes on from.
    fn follow_replica(mut self) -> Result<Offer> {
        let (inspection, origin) = self.take_over()?;
        let nothing = Offer { last_run: inspection.run, ..Offer::of_nothing(origin) };
        if origin == Origin::Fresh {
            return Ok(nothing);
        }
        let highest_id = inspection.highest_id;
        if let (None, Some(aside)) = (highest_id, &inspection.aside) {
            warn!(
                "{} has no checkpoint, so the job starts empty. Earlier ones were set aside: an \
                 empty --dir with --replica {aside} resumes from them",
                self.url
            );
        }
        let ids = inspection.archive.ids()?;
        Ok(Offer { ids, highest_id, is_only_source: highest_id.is_some(), ..nothing })
    }

    /// Returns the replica as it was just before, and where the state comes from.
    fn take_over(&mut self) -> Result<(Inspection, Origin)> {
        let mut tries = 0;
        loop {
            let inspection =
                self.replica.inspect().map_err(|cause| unreachable(self.directory, &cause))?;
            let origin = match self.origin {
                Origin::Latest if is_fresh_due(&inspection) => Origin::Fresh,
                given => given,
            };
            if origin != Origin::Fresh {
                ensure!(self.here.is_empty() || inspection.ours, taken(self.url));
                check_same_job(&inspection, self.config, origin, self.url)?;
            }
            let run = inspection.run.max(self.here.last_run) + 1;
            let aside = match self.replica.take_over(run, origin == Origin::Fresh) {
                Err(Error::Taken { .. }) if tries < TAKEOVER_TRIES => {
                    tries += 1;
                    continue;
                }
                outcome => outcome?,
            };
            if let Some(aside) = aside {
                info!("the replica's old run is set aside in {aside}");
            }
            if self.here.is_empty() || origin == Origin::Fresh {
                self.replica.forget_offline_starts()?;
            }
            return Ok((inspection, origin));
        }
    }
}

/// An earlier start had `--fresh`, and the replica has not heard of it.
fn is_fresh_due(inspection: &Inspection) -> bool {
    inspection.offline_starts.is_some_and(|start| start.fresh)
}

fn look_briefly(mut replica: Replica) -> Option<Inspection> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || drop(sender.send(replica.inspect())));
    receiver.recv_timeout(PATIENCE).ok()?.ok()
}

/// Taking over stops the uploads of whoever had the replica, so a slip must be caught before that.
fn check_same_job(
    inspection: &Inspection,
    config: &Config,
    origin: Origin,
    url: &str,
) -> Result<()> {
    let ids = inspection.archive.ids()?;
    let newest = inspection.newest.as_ref();
    let before =
        inspection.command.clone().or(newest.map(|newest| show_commands(&newest.job.commands)));
    let now = show_commands(&config.commands);
    if let Origin::Checkpoint(id) = origin {
        ensure!(
            ids.contains(&id),
            "there is no checkpoint {id} to resume --from, here or in the replica: `ctl list` and \
             `ctl --replica {url} list` show the ones that are kept"
        );
    } else if let Some(before) = before.filter(|before| !inspection.ours && *before != now) {
        let resume = newest.map_or(String::new(), |newest| {
            format!(" resume that job with this command by adding --from {},", newest.id)
        });
        bail!(
            "{url} belongs to a job that ran `{before}`, not `{now}`: choose another prefix,{resume} \
             or set it aside with --fresh"
        );
    }
    check_workers(inspection, config, url)
}

fn check_workers(inspection: &Inspection, config: &Config, url: &str) -> Result<()> {
    let before = inspection.newest.as_ref().map(|newest| newest.workers.len());
    let now = config.sizing.workers;
    if let Some(before) = before.filter(|&before| before != now && !config.resize) {
        bail!(
            "the job in {url} has {before} workers, not {now}: resume it with -n {before}, or on \
             {now} with --resize, or choose another prefix"
        );
    }
    Ok(())
}

fn taken(url: &str) -> anyhow::Error {
    anyhow!(
        "another job, or this one from another directory, has written to {url}: {ADVICE_IF_TAKEN}"
    )
}

fn unreachable(directory: &Directory, cause: &Error) -> anyhow::Error {
    anyhow!(
        "{cause}. The replica may hold state that {} lacks, so the job does not start: try again \
         when the replica answers, or leave out --replica",
        directory.path().display()
    )
}
