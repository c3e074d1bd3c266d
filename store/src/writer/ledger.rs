//! Which checkpoints exist and which chunks they use, so that pruning reads only what it removes.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use crate::catalog::{Catalog, ChunkReader, Integrity};
use crate::disk::FileStamp;
use crate::error::{Result, found};
use crate::folder::{FileName, Folder, PackId};
use crate::format::chunk::Chunk;
use crate::format::manifest::{self, Manifest};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Health {
    /// The manifest is damaged, so its chunks are unknown.
    Unreadable,
    /// A chunk has no copy that could be sound.
    Damaged,
    /// Every chunk is there, but not all have been read.
    Unverified,
    /// Every chunk was written or verified by this store.
    Verified,
}

struct LedgerEntry {
    stamp: FileStamp,
    labelled: bool,
    health: Health,
}

/// Valid until a pack or a manifest changes unexpectedly. Then it is read afresh.
#[derive(Default)]
pub(super) struct Ledger {
    records: BTreeMap<u64, LedgerEntry>,
    /// The prefix of each chunk in use, and how often the recorded checkpoints use it.
    uses: HashTable<(u64, u64)>,
    /// Packs that may hold something that nobody needs.
    pub packs_to_check: BTreeSet<PackId>,
}

impl Ledger {
    /// Reads every manifest. Anything but damage fails it: an unread manifest might need any chunk.
    pub fn read(catalog: &Catalog) -> Result<Self> {
        let mut ledger =
            Self { packs_to_check: catalog.packs().keys().copied().collect(), ..Self::default() };
        for id in catalog.folder.list()?.manifests {
            let Some(file) = found(catalog.folder.open(FileName::Manifest(id)))? else { continue };
            match Manifest::read(&file) {
                Ok(manifest) => {
                    let present = |chunk| {
                        catalog
                            .copies(chunk)
                            .any(|place| catalog.integrity(place) != Integrity::Bad)
                    };
                    let health = if manifest.chunks().all(present) {
                        Health::Unverified
                    } else {
                        Health::Damaged
                    };
                    ledger.add(&manifest, file.stamp, health);
                }
                Err(error) if error.is_damage() => {
                    let labelled = match manifest::read_summary(&file) {
                        Err(error) if !error.is_damage() => return Err(error),
                        summary => summary.is_ok_and(|summary| summary.label.is_some()),
                    };
                    ledger.records.insert(
                        id,
                        LedgerEntry { stamp: file.stamp, labelled, health: Health::Unreadable },
                    );
                }
                Err(error) => return Err(error),
            }
        }
        Ok(ledger)
    }

    /// Whether the folder has exactly the manifests on record, unchanged.
    pub fn matches(&self, folder: &Folder) -> Result<bool> {
        for (id, record) in &self.records {
            if found(folder.stamp(FileName::Manifest(*id)))? != Some(record.stamp) {
                return Ok(false);
            }
        }
        Ok(folder.list()?.manifests.len() == self.records.len())
    }

    pub fn checkpoints(&self) -> usize {
        self.records.len()
    }

    pub fn is_used(&self, chunk: Chunk) -> bool {
        self.uses.find(chunk.prefix(), |(prefix, _)| *prefix == chunk.prefix()).is_some()
    }

    fn uses_of(&mut self, chunk: Chunk) -> Entry<'_, (u64, u64)> {
        self.uses.entry(
            chunk.prefix(),
            |(prefix, _)| *prefix == chunk.prefix(),
            |(prefix, _)| *prefix,
        )
    }

    /// The newest checkpoint whose health is `limit` or worse.
    pub fn newest_at_most(&self, limit: Health) -> Option<u64> {
        self.records.iter().rev().find(|(_, record)| record.health <= limit).map(|(id, _)| *id)
    }

    pub fn add(&mut self, manifest: &Manifest, stamp: FileStamp, health: Health) {
        for chunk in manifest.chunks() {
            self.uses_of(chunk).or_insert((chunk.prefix(), 0)).get_mut().1 += 1;
        }
        self.records.insert(
            manifest.summary.id,
            LedgerEntry { stamp, labelled: manifest.summary.label.is_some(), health },
        );
    }

    pub fn is_whole(&mut self, catalog: &Catalog, id: u64) -> Result<bool> {
        let Some(record) = self.records.get_mut(&id) else { return Ok(false) };
        if record.health == Health::Unverified {
            record.health = verify_chunks(catalog, id)?;
        }
        Ok(record.health == Health::Verified)
    }

    /// The checkpoints to remove, oldest first: those without a label that are older than `keep`
    /// whole ones. The newest whole one must be verified, and if `has_seen_damage`, so must all that count.
    pub fn surplus(
        &mut self,
        catalog: &Catalog,
        keep: usize,
        mut has_seen_damage: bool,
    ) -> Result<Vec<u64>> {
        let mut surplus = Vec::new();
        if self.records.values().filter(|record| !record.labelled).count() <= keep {
            return Ok(surplus);
        }
        let mut kept = 0;
        let mut has_whole_one = false;
        for (&id, record) in self.records.iter_mut().rev() {
            if has_whole_one && record.labelled {
                continue;
            }
            if has_whole_one && kept >= keep {
                surplus.push(id);
                continue;
            }
            if record.health == Health::Unverified && (has_seen_damage || !has_whole_one) {
                record.health = verify_chunks(catalog, id)?;
                has_seen_damage |= record.health == Health::Damaged;
            }
            if record.health >= Health::Unverified {
                has_whole_one = true;
                kept += usize::from(!record.labelled);
            }
        }
        surplus.reverse();
        Ok(surplus)
    }

    /// Removes a checkpoint's manifest, and notes the packs whose chunks it was the last to use.
    pub fn remove(&mut self, catalog: &Catalog, id: u64) -> Result<()> {
        let name = FileName::Manifest(id);
        if self.records[&id].health == Health::Unreadable {
            self.packs_to_check.extend(catalog.packs().keys());
        } else {
            for chunk in Manifest::read(&catalog.folder.open(name)?)?.chunks() {
                let Entry::Occupied(mut uses) = self.uses_of(chunk) else { continue };
                uses.get_mut().1 -= 1;
                if uses.get().1 == 0 {
                    uses.remove();
                    self.packs_to_check.extend(catalog.copies(chunk).map(|place| place.pack));
                }
            }
        }
        self.records.remove(&id);
        catalog.folder.remove(name)
    }
}

/// Reads whichever chunks of a checkpoint have not been read yet.
fn verify_chunks(catalog: &Catalog, id: u64) -> Result<Health> {
    let mut reader = ChunkReader::new(&catalog.folder);
    for chunk in Manifest::read(&catalog.folder.open(FileName::Manifest(id))?)?.chunks() {
        if reader.sound_copy(catalog, chunk)?.is_none() {
            return Ok(Health::Damaged);
        }
    }
    Ok(Health::Verified)
}
