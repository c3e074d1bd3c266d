//! Keeping a replica up to date, and resuming from one.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::bucket::Bucket;
use super::line_file::{LineFile, WritePermit};
use super::loaded::{Committer, LoadedReplica};
use super::offline::{OfflineStart, OfflineStartsFile};
use super::receipt::Receipt;
use crate::archive::Archive;
use crate::error::{Error, Result};
use crate::folder::{Folder, MAX_ID};
use crate::types::{Options, Summary};
use crate::writer::Store;

/// What [`Replica::inspect`] found.
pub struct Inspection {
    /// It is unused, or its last writer was this directory.
    pub ours: bool,
    /// The highest run number so far.
    pub run: u64,
    /// What its job was last started as, if that is known.
    pub command: Option<String>,
    /// The newest checkpoint that it has held. Damage may have taken it since.
    pub highest_id: Option<u64>,
    /// Its newest legible checkpoint.
    pub newest: Option<Summary>,
    /// What the directory has done while the replica did not answer.
    pub offline_starts: Option<OfflineStart>,
    /// The address of the checkpoints that were set aside last.
    pub aside: Option<String>,
    /// Its checkpoints at that moment.
    pub archive: Archive,
}

/// The one writer of a replica. After any error but [`Error::Taken`] and [`Error::Invalid`], a
/// later call can succeed.
pub struct Replica {
    committer: Committer,
    options: Options,
    loaded: Option<LoadedReplica>,
    /// Damage was reported, and no head says so yet.
    damage_reported: bool,
    offline_starts: OfflineStartsFile,
    /// Older local checkpoints that are not to be uploaded.
    skipped: BTreeSet<u64>,
    /// Those of them that are damaged, until the caller has heard of it.
    left_out: Vec<(u64, Error)>,
}

impl Replica {
    /// Makes no request. `receipt` is a file in the job's directory, whose lock the caller holds.
    pub fn new(
        bucket: Arc<dyn Bucket>,
        receipt: PathBuf,
        options: Options,
        command: String,
    ) -> Self {
        let permit = WritePermit::default();
        Self {
            offline_starts: OfflineStartsFile::beside(&receipt, bucket.url(), permit.clone()),
            committer: Committer::new(bucket, Receipt(LineFile { path: receipt, permit }), command),
            options,
            loaded: None,
            damage_reported: false,
            skipped: BTreeSet::new(),
            left_out: Vec::new(),
        }
    }

    /// Revoke it before giving up the directory's lock.
    pub fn permit(&self) -> WritePermit {
        self.offline_starts.file.permit.clone()
    }

    /// Notes a start for which the replica did not answer. [`Replica::prepare`] acts on it, in this
    /// process or a later one.
    pub fn note_offline_start(&self, start: OfflineStart) -> Result<()> {
        self.offline_starts.add(start)
    }

    /// Call this when nothing has come of those starts, or the replica has been told.
    pub fn forget_offline_starts(&self) -> Result<()> {
        self.offline_starts.clear()
    }

    /// Reads the replica afresh, and changes nothing.
    pub fn inspect(&mut self) -> Result<Inspection> {
        self.loaded = None;
        let offline_starts = self.offline_starts.get()?;
        let (committer, LoadedReplica { disk, ours, newest, .. }) = self.load_if_stale()?;
        let archive = Archive::on(disk.folder());
        let view = disk.view();
        Ok(Inspection {
            ours: *ours,
            run: view.head.run.max(newest.as_ref().map_or(0, |newest| newest.job.run)),
            command: Some(view.head.command.clone()).filter(|command| !command.is_empty()),
            highest_id: view.highest_id(),
            newest: newest.clone(),
            offline_starts,
            aside: committer.heads.last_set_aside(&view),
            archive,
        })
    }

    /// Becomes the writer of what [`Replica::inspect`] found, or fails with [`Error::Taken`] if that has
    /// changed. With `fresh`, its checkpoints are set aside, and their new address is returned.
    pub fn take_over(&mut self, run: u64, fresh: bool) -> Result<Option<String>> {
        let options = self.options;
        let (committer, loaded) = self.load_if_stale()?;
        loaded.disk.view().head.run = run;
        if fresh && loaded.disk.view().highest_id().is_some() {
            return loaded.set_aside(committer, options).map(Some);
        }
        loaded.commit(committer).map(|()| None)
    }

    /// Copies checkpoint `id` into a local folder that has no writer, and returns its id there. That
    /// is a new one unless it is above all others on both sides. `progress` gets the bytes done and
    /// their total.
    pub fn fetch(&mut self, id: u64, folder: &Path, progress: &dyn Fn(u64, u64)) -> Result<u64> {
        let options = self.options;
        let (committer, loaded) = self.load_if_stale()?;
        let local = Folder::local(folder);
        let highest_there = loaded.disk.view().highest_id();
        let highest_here = local.list()?.manifests.pop();
        let new_id = if Some(id) > highest_here && Some(id) == highest_there {
            id
        } else {
            highest_here.max(highest_there).unwrap_or(0).min(MAX_ID - 1) + 1
        };
        let fetched = loaded.archive().checkpoint(id).and_then(|checkpoint| {
            Store::attach(local, options).adopt(checkpoint, new_id, &mut |done, total| {
                progress(done, total);
                Ok(())
            })
        });
        loaded.disk.clear_cache();
        if fetched.as_ref().is_err_and(Error::is_damage) && loaded.ours {
            loaded.record_damage(committer)?;
        }
        fetched.map(|()| new_id)
    }

    /// Call this when someone has found damage. What is stored is then read before it is built on.
    pub fn mark_unverified(&mut self) {
        self.damage_reported = true;
    }

    /// The newest checkpoint that the replica is known to hold.
    pub fn newest(&self) -> Option<u64> {
        let loaded = self.loaded.as_ref().filter(|loaded| loaded.ours && !loaded.stale)?;
        loaded.newest.as_ref().map(|newest| newest.id)
    }

    /// Precedes each [`Replica::upload`]: checks that the replica is still ours, and records the run.
    /// If `local`, the directory's newest checkpoint, does not continue the replica's, or an offline
    /// start has left them behind, they are set aside, and their new address is returned.
    pub fn prepare(&mut self, run: u64, local: Option<&Summary>) -> Result<Option<String>> {
        if let Some(loaded) = self.loaded.as_mut().filter(|loaded| !loaded.stale) {
            let current = self.committer.heads.refresh(&mut loaded.disk.view())?;
            loaded.stale = !current;
        }
        let options = self.options;
        let damage_reported = self.damage_reported;
        let offline_starts = self.offline_starts.get()?;
        let (committer, loaded) = self.load_if_stale()?;
        if !loaded.ours && !offline_starts.is_some_and(|start| start.fresh) {
            return Err(committer.heads.taken());
        }
        let recorded = loaded.disk.view().head.run;
        loaded.disk.view().head.run = recorded.max(run);
        let mut aside = None;
        let highest = loaded.disk.view().highest_id();
        if offline_starts.is_some_and(|start| start.leaves_behind(highest))
            || local.is_some_and(|local| !loaded.is_continued_by(local))
        {
            aside = Some(loaded.set_aside(committer, options)?);
        } else if damage_reported {
            loaded.record_damage(committer)?;
        } else if run > recorded || loaded.disk.view().head.writer != committer.writer {
            loaded.commit(committer)?;
        }
        self.damage_reported = false;
        // Before any upload, or that would be set aside in its turn.
        self.offline_starts.clear()?;
        Ok(aside)
    }

    /// Uploads checkpoint `id`, and before it the labelled ones that the replica lacks, and prunes.
    /// `progress` is called after each pack.
    pub fn upload(&mut self, local: &Archive, id: u64, progress: &mut dyn FnMut()) -> Result<()> {
        let outcome = self.send_all(local, id, progress);
        if let Some(loaded) = &self.loaded {
            loaded.disk.clear_cache();
        }
        outcome
    }

    fn send_all(&mut self, local: &Archive, id: u64, progress: &mut dyn FnMut()) -> Result<()> {
        self.send_labelled(local, id, progress)?;
        let (committer, loaded) = self.load_if_stale()?;
        if !loaded.holds(local, id)? {
            loaded.send(committer, local, id, progress)?;
        }
        Ok(())
    }

    /// The older checkpoints that uploads have left out for their damage since the last call. They
    /// have a label, or may have had one.
    pub fn take_left_out(&mut self) -> Vec<(u64, Error)> {
        std::mem::take(&mut self.left_out)
    }

    fn send_labelled(
        &mut self,
        local: &Archive,
        before: u64,
        progress: &mut dyn FnMut(),
    ) -> Result<()> {
        let (committer, loaded) = self.load_if_stale()?;
        if !loaded.ours {
            return Err(committer.heads.taken());
        }
        let held = loaded.archive().ids()?;
        let has_lost_objects = !loaded.disk.view().missing.is_empty();
        let mut ids = local.ids()?;
        ids.retain(|id| *id < before && (has_lost_objects || held.binary_search(id).is_err()));
        self.skipped.retain(|id| ids.binary_search(id).is_ok());
        ids.retain(|id| !self.skipped.contains(id));
        for id in ids {
            let (committer, loaded) = self.load_if_stale()?;
            let sent = local.summary(id).and_then(|summary| {
                if summary.label.is_none() {
                    return Ok(false);
                }
                if held.binary_search(&id).is_err() || !loaded.has_data_of(local, id)? {
                    loaded.send(committer, local, id, progress)?;
                }
                Ok(true)
            });
            match sent {
                Ok(true) => continue,
                Ok(false) | Err(Error::Gone { .. }) => {}
                // It must not hold up the newer ones.
                Err(damage @ Error::Damaged { .. }) => self.left_out.push((id, damage)),
                Err(other) => return Err(other),
            }
            self.skipped.insert(id);
        }
        Ok(())
    }

    /// Reads the replica, unless what is known of it still holds.
    fn load_if_stale(&mut self) -> Result<(&mut Committer, &mut LoadedReplica)> {
        if let Some(refusal) = &self.committer.refusal {
            return Err(refusal.clone());
        }
        let loaded = match self.loaded.take().filter(|loaded| !loaded.stale) {
            Some(loaded) => loaded,
            None => LoadedReplica::load(&self.committer, self.options)?,
        };
        Ok((&mut self.committer, self.loaded.insert(loaded)))
    }
}
