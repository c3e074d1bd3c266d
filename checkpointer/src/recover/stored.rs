//! Making a new segment, and filling it from the first checkpoint that is whole.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, anyhow, bail};
use bytesize::ByteSize;
use job_core::{Directory, ErrorKind, JobSegment, Record, Setup};
use shm_registers::Lease;
use store::{Store, Summary};
use tracing::{error, info};

use super::choose::check_workers;
use super::replica::Offer;
use super::restore::restore;
use crate::config::Config;

/// Where a checkpoint is. Under one id, the last of these is tried first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tier {
    Replica,
    Directory,
}

/// A segment with the state that a run starts from.
pub(super) struct Filled {
    pub segment: Arc<JobSegment>,
    pub claim: Lease,
    /// It knows which chunks the restore has verified.
    pub store: Store,
    /// What the workers were last started as; `None` for a new job.
    pub commands: Option<Vec<Vec<String>>>,
    pub restored: Option<Summary>,
}

/// The segment that `record` names, before it exists.
pub(super) struct NewSegment<'a> {
    pub directory: &'a Arc<Directory>,
    pub config: &'a Config,
    pub record: &'a Record,
}

impl NewSegment<'_> {
    pub fn empty(&self) -> Result<Filled> {
        let filled = self.create(u128::from(random()?) << 64 | u128::from(random()?))?;
        let workers = filled.segment.workers();
        info!(workers, "starting a new job in {}", self.directory.path().display());
        Ok(filled)
    }

    /// `listed_here` are the directory's ids from before the start added any.
    pub fn with_checkpoint(&self, id: u64, listed_here: &[u64], replica: &Offer) -> Result<Filled> {
        let mut candidates = candidates(listed_here, replica);
        candidates.retain(|(other, _)| *other == id);
        match self.first_whole(candidates, replica)? {
            Some(filled) => Ok(filled),
            None if replica.is_only_source => Err(replica.all_damaged("that checkpoint")),
            None => bail!("checkpoint {id} is damaged: `ctl verify` shows which ones are whole"),
        }
    }

    pub fn with_newest_checkpoint(&self, replica: &Offer) -> Result<Filled> {
        let candidates = candidates(&self.directory.archive()?.ids()?, replica);
        let highest = candidates.first().map(|(id, _)| *id);
        let expected = self.directory.noted_newest().max(replica.highest_id);
        if let Some(missing) = expected.filter(|_| highest.is_some() && expected > highest) {
            error!("checkpoint {missing} is missing, so the job goes back to an older one");
        }
        if let Some(filled) = self.first_whole(candidates, replica)? {
            return Ok(filled);
        }
        if replica.is_only_source {
            return Err(replica.all_damaged("every checkpoint"));
        }
        let advice = match replica.is_silent {
            true => "try again when the replica answers",
            false => "bring back a copy of the directory",
        };
        bail!(
            "every checkpoint in {} is damaged: {advice}, or start empty with --fresh, which sets \
             them aside",
            self.directory.path().display()
        )
    }

    fn first_whole(&self, candidates: Vec<(u64, Tier)>, replica: &Offer) -> Result<Option<Filled>> {
        let mut has_met_damage = false;
        for (id, tier) in candidates {
            let id_here = match tier {
                Tier::Directory => Some(id),
                Tier::Replica => replica.download(id, self.directory, self.config)?,
            };
            let Some(id) = id_here else { continue };
            match self.restore(id, has_met_damage) {
                Ok(filled) => {
                    info!("restored checkpoint {id}");
                    return Ok(Some(filled));
                }
                Err(cause) if cause.kind() == ErrorKind::Damaged => {
                    error!("cannot resume from checkpoint {id}: {cause}");
                    has_met_damage = true;
                }
                Err(cause) => return Err(cause.into()),
            }
        }
        Ok(None)
    }

    fn restore(&self, id: u64, has_met_damage: bool) -> job_core::Result<Filled> {
        let checkpoint = self.directory.archive()?.checkpoint(id)?;
        let summary = checkpoint.summary().clone();
        check_workers(summary.workers.len(), self.directory, self.config)?;
        let mut filled = self.create(summary.job.id)?;
        if has_met_damage {
            filled.store.mark_unverified();
        }
        restore(&filled.segment, &mut filled.store, &checkpoint, &log_progress(&summary))
            .inspect_err(|_| drop(self.record.place().remove()))?;
        filled.commands = Some(summary.job.commands.clone());
        filled.restored = Some(summary);
        Ok(filled)
    }

    fn create(&self, job: u128) -> job_core::Result<Filled> {
        let store = self.directory.open_store(self.config.store, self.record.token)?;
        let setup = Setup::new(job, self.directory, self.config.sizing.clone());
        let segment = Arc::new(JobSegment::create(&self.record.place(), setup)?);
        Ok(Filled { claim: segment.claim()?, segment, store, commands: None, restored: None })
    }
}

/// The best first.
fn candidates(here: &[u64], replica: &Offer) -> Vec<(u64, Tier)> {
    let here = here.iter().map(|&id| (id, Tier::Directory));
    let there = replica.ids.iter().map(|&id| (id, Tier::Replica));
    let mut candidates: Vec<_> = here.chain(there).collect();
    candidates.sort_unstable_by(|one, other| other.cmp(one));
    candidates
}

/// Logs once a second.
fn log_progress(summary: &Summary) -> impl Fn(u64) + Sync + use<> {
    let id = summary.id;
    let total = ByteSize(summary.bytes);
    let began = Instant::now();
    let done = AtomicU64::new(0);
    let seconds_logged = AtomicU64::new(0);
    move |bytes| {
        let done = ByteSize(done.fetch_add(bytes, Relaxed) + bytes);
        let seconds = began.elapsed().as_secs();
        let logged_before = seconds_logged.fetch_max(seconds, Relaxed);
        if logged_before < seconds {
            info!("restoring checkpoint {id}: {done} of {total}");
        }
    }
}

pub(super) fn random() -> Result<u64> {
    getrandom::u64().map_err(|cause| anyhow!("the kernel gave no random number: {cause}"))
}
