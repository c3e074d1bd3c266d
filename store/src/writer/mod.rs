//! The one writer of a folder.
//!
//! Three rules keep a whole checkpoint on disk through a kill or a power loss at any step:
//!
//! 1. A file gets its name only after its contents are durable.
//! 2. A manifest gets its name only after the names of its packs are durable.
//! 3. A file is removed only after whatever replaces it is durable, and a pack only after the
//!    removal of the manifests that used it is.

mod adopt;
mod compact;
mod ledger;
mod output;
mod packer;
mod save;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use self::ledger::{Health, Ledger};
use self::save::Saved;
use crate::archive::Checkpoint;
use crate::catalog::{Catalog, ChunkReader};
use crate::disk::Fence;
use crate::error::{Error, Result, found};
use crate::folder::{FileName, Folder, MAX_ID, PackId};
use crate::format::chunk::{CHUNK, Chunk};
use crate::format::manifest::{Entry, Manifest};
use crate::parallel::in_batches;
use crate::types::{Draft, Options, Summary};

/// A folder of up to this many files is looked over for outside changes at every checkpoint, and a
/// larger one that much less often, so that the average cost stays flat. The files that a checkpoint
/// itself needs are always looked at.
const FILES_PER_LOOK: usize = 256;

/// Writes, prunes and restores checkpoints. The caller sees to it that a folder has one at a time.
pub struct Store {
    options: Options,
    catalog: Catalog,
    /// Dropped whenever it may be wrong; the next pruning makes a new one.
    ledger: Option<Ledger>,
    /// The last checkpoint that this store wrote.
    previous: Option<Manifest>,
    /// The highest id seen or used.
    newest: u64,
    /// Damage has been seen, so an unread checkpoint is no longer presumed whole.
    has_seen_damage: bool,
    /// A checkpoint that pruning leaves alone.
    spared: Option<u64>,
    /// The last thing done was a write, which has examined all files of the newest checkpoint.
    has_just_written: bool,
}

/// When the folder is looked over for outside changes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Look {
    Now,
    /// See [`FILES_PER_LOOK`].
    IfDue,
}

impl Store {
    /// Makes the folder if its parent exists, and clears what a killed writer left in it. Fails with
    /// [`Error::Format`], having changed nothing, if a later release has written there.
    pub fn open(folder: &Path, options: Options) -> Result<Self> {
        Self::on(Folder::local(folder), options)
    }

    /// For a folder that may have another writer whom no lock keeps out. Nothing is changed while
    /// `fence` fails, and nothing is cleared before [`Store::clear_leftovers`].
    pub fn open_fenced(folder: &Path, options: Options, fence: Fence) -> Result<Self> {
        Self::with_ledger(Folder::fenced(folder, fence), options)
    }

    /// Reads nothing yet, and clears nothing.
    pub(crate) fn attach(folder: Arc<Folder>, options: Options) -> Self {
        let catalog = Catalog::new(folder);
        Self {
            options,
            catalog,
            ledger: None,
            previous: None,
            newest: 0,
            has_seen_damage: false,
            spared: None,
            has_just_written: false,
        }
    }

    pub(crate) fn on(folder: Arc<Folder>, options: Options) -> Result<Self> {
        let mut store = Self::with_ledger(folder, options)?;
        store.clear_leftovers();
        Ok(store)
    }

    fn with_ledger(folder: Arc<Folder>, options: Options) -> Result<Self> {
        folder.make()?;
        let mut store = Self::attach(folder, options);
        store.ledger = Some(store.take_ledger(Look::Now)?);
        Ok(store)
    }

    /// Removes what a killed writer left. A failure is no error: on a read-only disk the
    /// checkpoints can still be restored.
    pub fn clear_leftovers(&mut self) {
        let mut clear = || {
            // First, so that an earlier writer who is still alive cannot name a manifest whose
            // packs we are about to take for unused.
            self.catalog.folder.remove(FileName::Unfinished)?;
            let ledger = self.take_ledger(Look::Now)?;
            compact::sweep(&mut self.catalog, &ledger)?;
            Ok::<_, Error>(ledger)
        };
        self.ledger = clear().ok();
    }

    /// Writes a checkpoint, which is durable on return. After a failure the older ones stand, and a
    /// later write can succeed.
    pub fn write(&mut self, draft: &Draft) -> Result<Summary> {
        self.write_if(draft, || true)
    }

    /// The same, but fails unless `still_valid` confirms the draft's bytes once they are read.
    pub fn write_if(
        &mut self,
        draft: &Draft,
        still_valid: impl FnOnce() -> bool,
    ) -> Result<Summary> {
        let time = SystemTime::now();
        // Until the write has worked, pruning cannot count on a checkpoint that was just examined.
        self.has_just_written = false;
        let next_is_taken = self.catalog.folder.stamp(FileName::Manifest(self.newest + 1)).is_ok();
        if next_is_taken || self.look_is_due() {
            self.find_newest()?;
        }
        if self.newest == MAX_ID {
            let path = self.catalog.folder.path(FileName::Manifest(MAX_ID));
            return Err(Error::Invalid {
                reason: format!("no checkpoint id is left; move {} away", path.display()),
            });
        }
        let id = self.newest + 1;
        let Saved { table, packs, built_on } = save::save(
            &mut self.catalog,
            id,
            draft,
            self.previous.as_ref(),
            self.options.compress,
        )?;
        let summary = Summary {
            id,
            time,
            label: draft.label.clone(),
            bytes: draft
                .workers
                .iter()
                .flat_map(|(_, values)| values)
                .map(|value| value.bytes.len() as u64)
                .sum(),
            bytes_written: packs.iter().map(|id| self.catalog.packs()[id].stamp.size).sum(),
            job: draft.job.clone(),
            workers: draft.workers.iter().map(|(worker, _)| *worker).collect(),
        };
        let outcome = if still_valid() {
            self.check_unchanged(packs.iter().chain(&built_on))
        } else {
            Err(Error::Invalid { reason: "the state changed while it was saved".into() })
        };
        let outcome = outcome.and_then(|()| self.publish(Manifest::new(summary, table)?));
        self.has_just_written = outcome.is_ok();
        outcome.inspect_err(|_| {
            self.ledger = None;
            let folder = self.catalog.folder.clone();
            let _ = folder.remove(FileName::Unfinished);
            let was_never_named = self.newest < id;
            let has_no_manifest = was_never_named || folder.remove(FileName::Manifest(id)).is_ok();
            if has_no_manifest {
                let _ = compact::remove(&mut self.catalog, &packs);
            }
        })
    }

    /// A long write gives someone else the time to remove a pack that it needs.
    fn check_unchanged<'a>(&mut self, packs: impl Iterator<Item = &'a PackId>) -> Result<()> {
        for &id in packs {
            let stamp = found(self.catalog.folder.stamp(FileName::Pack(id)))?;
            if stamp != self.catalog.packs().get(&id).map(|pack| pack.stamp) || stamp.is_none() {
                self.catalog.recheck(id);
                let reason = "it was removed or changed while a checkpoint was built on it";
                return Err(self.catalog.folder.damaged(FileName::Pack(id), reason));
            }
        }
        Ok(())
    }

    fn publish(&mut self, manifest: Manifest) -> Result<Summary> {
        let folder = &self.catalog.folder;
        let name = FileName::Manifest(manifest.summary.id);
        let mut file = folder.create()?;
        manifest.write(&mut file)?;
        folder.sync()?;
        // From here on a reader may see the id, so it is spent whatever happens.
        self.newest = self.newest.max(manifest.summary.id);
        file.publish(name)?;
        folder.sync()?;
        let stamp = folder.stamp(name)?;
        if let Some(ledger) = &mut self.ledger {
            ledger.add(&manifest, stamp, Health::Verified);
        }
        let summary = manifest.summary.clone();
        self.previous = Some(manifest);
        Ok(summary)
    }

    /// Keeps the newest `keep` whole checkpoints without a label, all with one, and always the newest.
    /// Removes the older ones, and gives back their space. Damaged ones do not count towards `keep`.
    pub fn prune(&mut self) -> Result<()> {
        match self.prune_by_ledger() {
            // A manifest has gone bad since the ledger was made. A new ledger takes that into account.
            Err(error) if error.is_damage() || error.is_not_found() => self.prune_by_ledger(),
            outcome => outcome,
        }
    }

    /// Names one more checkpoint for pruning to keep, such as one that is being uploaded.
    pub fn spare(&mut self, id: Option<u64>) {
        self.spared = id;
    }

    fn prune_by_ledger(&mut self) -> Result<()> {
        let has_just_written = std::mem::take(&mut self.has_just_written);
        let look = if has_just_written { Look::IfDue } else { Look::Now };
        let mut ledger = self.take_ledger(look)?;
        if ledger.checkpoints() == 0 {
            // Someone has taken the manifests away, and may bring them back for their packs.
            return Ok(());
        }
        let mut surplus = ledger.surplus(&self.catalog, self.options.keep, self.has_seen_damage)?;
        surplus.retain(|id| Some(*id) != self.spared);
        if !surplus.is_empty() {
            // The newest manifest may be one that a killed writer had named but not synced.
            self.catalog.folder.sync()?;
        }
        for id in surplus {
            ledger.remove(&self.catalog, id)?;
        }
        compact::sweep(&mut self.catalog, &ledger)?;
        compact::compact(&mut self.catalog, &mut ledger, self.newest)?;
        self.ledger = Some(ledger);
        Ok(())
    }

    /// Reads values of one of this folder's checkpoints straight into slices of their sizes, verified
    /// and in parallel. `progress` gets increments of bytes. Later checkpoints build on what was
    /// verified here, and never on what was found damaged.
    pub fn restore(
        &mut self,
        checkpoint: &Checkpoint,
        into: Vec<(&Entry, &mut [u8])>,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<()> {
        self.catalog.refresh()?;
        let catalog = &self.catalog;
        let mut pieces = Vec::new();
        let mut inline_bytes = 0;
        for (entry, slice) in into {
            if slice.len() as u64 != entry.size() {
                return Err(Error::Invalid {
                    reason: format!("cannot restore {entry:?} into {} bytes", slice.len()),
                });
            }
            if let Some(value) = entry.inline() {
                slice.copy_from_slice(value);
                inline_bytes += entry.size();
            }
            pieces.extend(entry.chunks().zip(slice.chunks_mut(CHUNK)));
        }
        progress(inline_bytes);
        // In the order of the bytes on disk.
        pieces.sort_by_cached_key(|(chunk, _)| catalog.copies(*chunk).next());
        let read = |batch: &mut [(Chunk, &mut [u8])]| {
            let mut reader = ChunkReader::new(&catalog.folder);
            for (chunk, into) in batch {
                reader.read(catalog, checkpoint.summary().id, *chunk, into)?;
            }
            Ok(())
        };
        let outcome = in_batches(&mut pieces, |(chunk, _)| chunk.size.into(), read, progress);
        self.has_seen_damage |= outcome.as_ref().is_err_and(Error::is_damage);
        outcome
    }

    /// Whether a checkpoint is there and sound now. Every file is looked at, but only those that
    /// this store has neither written nor verified, or that have changed since, are read.
    pub fn is_whole(&mut self, id: u64) -> Result<bool> {
        let mut ledger = self.take_ledger(Look::Now)?;
        let whole = ledger.is_whole(&self.catalog, id)?;
        self.ledger = Some(ledger);
        Ok(whole)
    }

    /// Call this when someone has found damage. Stored chunks are then read again before a new
    /// checkpoint builds on them, and before an old one counts towards `keep`.
    pub fn mark_unverified(&mut self) {
        self.catalog.mark_unverified();
    }

    fn look_is_due(&self) -> bool {
        let files =
            self.catalog.packs().len() + self.ledger.as_ref().map_or(0, Ledger::checkpoints);
        self.newest.is_multiple_of(1 + (files / FILES_PER_LOOK) as u64)
    }

    fn find_newest(&mut self) -> Result<()> {
        self.newest = self.catalog.folder.list()?.manifests.into_iter().fold(self.newest, u64::max);
        Ok(())
    }

    /// A ledger that agrees with the folder. The caller puts it back if all goes well.
    fn take_ledger(&mut self, look: Look) -> Result<Ledger> {
        let look = look == Look::Now || self.ledger.is_none() || self.look_is_due();
        let mut ledger = self.ledger.take();
        if look {
            self.catalog.refresh()?;
            if let Some(known) = &ledger
                && !known.matches(&self.catalog.folder)?
            {
                ledger = None;
            }
        }
        let has_changed = self.catalog.take_unexpected_change();
        if has_changed {
            self.has_seen_damage = true;
            ledger = None;
            self.catalog.refresh()?;
        }
        self.catalog.ensure_complete()?;
        if let Some(ledger) = ledger {
            return Ok(ledger);
        }
        self.find_newest()?;
        let ledger = Ledger::read(&self.catalog)?;
        self.has_seen_damage |= ledger.newest_at_most(Health::Damaged).is_some();
        Ok(ledger)
    }
}

/// Fails with [`Error::Format`] if a later release has written to a local folder. Changes nothing.
pub fn check_formats(folder: &Path) -> Result<()> {
    let options = Options { keep: usize::MAX, compress: false };
    Store::attach(Folder::local(folder), options).take_ledger(Look::Now).map(drop)
}

impl fmt::Debug for Store {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_tuple("Store").field(&self.catalog.folder).field(&self.options).finish()
    }
}
