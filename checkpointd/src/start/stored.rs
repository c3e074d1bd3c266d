//! Filling a new segment from the newest whole checkpoint, in the directory or in the replica.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use bytesize::ByteSize;
use job::ErrorKind;
use job::host::{self, Directory, JobSegment, Setup};
use shm_registers::Place;
use store::{Store, Summary};
use tracing::{error, info};

use super::{Found, check_workers, random};
use crate::replica::{self, Beginning};
use crate::settings::{Origin, Settings};

/// Under one id, the directory's checkpoint is tried first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Source {
    Replica,
    Directory,
}

/// The segment to make.
pub(super) struct NewSegment<'a> {
    pub directory: &'a Arc<Directory>,
    pub token: u64,
    pub settings: &'a Settings,
    pub place: Place,
}

impl NewSegment<'_> {
    /// Starts a new job if there is no checkpoint.
    pub fn fill(&self, beginning: &Beginning, store: &mut Store) -> Result<Found> {
        let Self { directory, settings, .. } = self;
        let here = directory.archive()?.ids()?.into_iter().map(|id| (id, Source::Directory));
        let there = beginning.copies.iter().map(|&id| (id, Source::Replica));
        let mut candidates: Vec<_> = here.chain(there).collect();
        if let Origin::Checkpoint(id) = beginning.origin {
            candidates.retain(|(other, _)| *other == id);
            ensure!(
                !candidates.is_empty(),
                "there is no checkpoint {id} to resume --from: `ctl list` shows the ones that are kept"
            );
        }
        if candidates.is_empty() {
            let found = self.create(u128::from(random()?) << 64 | u128::from(random()?))?;
            let workers = found.segment.workers();
            info!(workers, "starting a new job in {}", directory.path().display());
            return Ok(found);
        }
        candidates.sort();
        let highest = candidates.last().map(|(id, _)| *id);
        if beginning.origin == Origin::Latest
            && let Some(noted) = directory.noted_newest().filter(|noted| Some(*noted) > highest)
        {
            error!("checkpoint {noted} is missing, so the job goes back to an older one");
        }
        for (mut id, source) in candidates.into_iter().rev() {
            if source == Source::Replica {
                let Some(here) = replica::download(directory, settings, id)? else { continue };
                // The store has not seen the download, and its successor has not seen the damage.
                (id, *store) = (here, directory.open_store(settings.store, self.token)?);
                store.distrust();
            }
            match self.restore(store, id) {
                Ok(found) => {
                    info!("restored checkpoint {id}");
                    return Ok(found);
                }
                Err(cause) if cause.kind() == ErrorKind::Damaged => {
                    error!("cannot resume from checkpoint {id}: {cause}")
                }
                Err(cause) => return Err(cause.into()),
            }
        }
        Err(self.none_whole(beginning))
    }

    fn create(&self, job: u128) -> job::Result<Found> {
        let setup = Setup::new(job, self.directory, self.settings.sizing.clone());
        let segment = Arc::new(JobSegment::create(&self.place, setup)?);
        Ok(Found { claim: segment.claim()?, segment, commands: None, restored: None })
    }

    fn restore(&self, store: &mut Store, id: u64) -> job::Result<Found> {
        let checkpoint = self.directory.archive()?.checkpoint(id)?;
        let summary = checkpoint.summary().clone();
        check_workers(summary.workers.len(), self.settings)?;
        let found = self.create(summary.job.id)?;
        host::restore(&found.segment, store, &checkpoint, &log_progress(&summary))
            .inspect_err(|_| drop(self.place.remove()))?;
        Ok(Found { commands: Some(summary.job.commands.clone()), restored: Some(summary), ..found })
    }

    fn none_whole(&self, beginning: &Beginning) -> anyhow::Error {
        let advice = match beginning.origin {
            Origin::Checkpoint(id) => {
                return anyhow!(
                    "checkpoint {id} is damaged: `ctl verify` shows which ones are whole"
                );
            }
            _ if beginning.unchecked => "try again when the replica answers",
            _ => "bring back a copy of the directory",
        };
        anyhow!(
            "every checkpoint in {} is damaged: {advice}, or start empty with --fresh, which sets \
             them aside",
            self.directory.path().display()
        )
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
