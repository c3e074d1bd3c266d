//! Which packs hold which chunks, and which of those copies are known to be sound.

use std::collections::BTreeMap;
use std::iter::successors;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use hashbrown::HashTable;

use crate::disk::FileStamp;
use crate::error::{Error, Result, found};
use crate::folder::{FileName, Folder, OpenFile, PackId};
use crate::format::chunk::Chunk;
use crate::format::pack::{self, Slot};

/// What this process knows of one copy of a chunk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Integrity {
    Unread,
    Sound,
    Bad,
}

/// One copy of a chunk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChunkPlace {
    pub pack: PackId,
    pub slot: u32,
}

pub(crate) struct Pack {
    pub stamp: FileStamp,
    pub slots: Vec<Slot>,
    integrity: Vec<AtomicU8>,
}

pub(crate) struct Catalog {
    pub folder: Arc<Folder>,
    packs: BTreeMap<PackId, Pack>,
    /// Packs whose index could not be read, and why.
    unusable: BTreeMap<PackId, Error>,
    /// Every copy, by the prefix of its chunk.
    places: HashTable<(u64, ChunkPlace)>,
    /// A copy turned out bad, or a pack changed or vanished.
    changed_unexpectedly: AtomicBool,
}

impl Catalog {
    /// Knows nothing until it is refreshed.
    pub fn new(folder: Arc<Folder>) -> Self {
        Self {
            folder,
            packs: BTreeMap::new(),
            unusable: BTreeMap::new(),
            places: HashTable::new(),
            changed_unexpectedly: AtomicBool::new(false),
        }
    }

    pub fn packs(&self) -> &BTreeMap<PackId, Pack> {
        &self.packs
    }

    pub fn unusable(&self) -> &BTreeMap<PackId, Error> {
        &self.unusable
    }

    /// Fails if some pack is unusable for a reason other than damage, and so might hold anything.
    pub fn ensure_complete(&self) -> Result<()> {
        self.unusable.values().find(|error| !error.is_damage()).cloned().map_or(Ok(()), Err)
    }

    /// Whether anything has changed unexpectedly since the last call.
    pub fn take_unexpected_change(&mut self) -> bool {
        self.changed_unexpectedly.swap(false, Relaxed)
    }

    /// Catches up with the folder. Returns false if a listed pack had vanished when its turn came.
    pub fn refresh(&mut self) -> Result<bool> {
        let listed = self.folder.list()?.packs;
        let unlisted = self
            .packs
            .keys()
            .chain(self.unusable.keys())
            .filter(|id| listed.binary_search(id).is_err());
        for id in unlisted.copied().collect::<Vec<_>>() {
            self.recheck(id);
        }
        let mut all_there = true;
        for id in listed {
            all_there &= self.recheck(id);
            if let Some(outage) = self.unusable.get(&id).filter(|error| error.is_outage()) {
                return Err(outage.clone());
            }
        }
        Ok(all_there)
    }

    /// Whether a pack's file is still as we know it.
    pub fn is_unchanged(&self, id: PackId) -> bool {
        let Some(pack) = self.packs.get(&id) else { return false };
        self.folder.stamp(FileName::Pack(id)).is_ok_and(|stamp| stamp == pack.stamp)
    }

    /// Reads a pack's index unless the file is as we know it. Returns whether the pack exists.
    pub fn recheck(&mut self, id: PackId) -> bool {
        if self.is_unchanged(id) {
            return true;
        }
        if self.packs.contains_key(&id) {
            self.changed_unexpectedly.store(true, Relaxed);
        }
        self.forget(id);
        let file = self.folder.open(FileName::Pack(id));
        let index = file.and_then(|file| Ok((file.stamp, pack::read_index(&file)?)));
        match index {
            Ok((stamp, slots)) if self.folder.is_presumed_intact(FileName::Pack(id)) => {
                self.insert(id, stamp, slots, Integrity::Sound)
            }
            Ok((stamp, slots)) => self.insert(id, stamp, slots, Integrity::Unread),
            Err(error) if error.is_not_found() => return false,
            Err(error) => {
                self.unusable.insert(id, error);
            }
        }
        true
    }

    pub fn insert(&mut self, id: PackId, stamp: FileStamp, slots: Vec<Slot>, integrity: Integrity) {
        self.forget(id);
        for (place, slot) in places_in(id, &slots) {
            self.places.insert_unique(
                slot.chunk.prefix(),
                (slot.chunk.prefix(), place),
                |(prefix, _)| *prefix,
            );
        }
        let integrity = slots.iter().map(|_| AtomicU8::new(integrity as u8)).collect();
        self.packs.insert(id, Pack { stamp, slots, integrity });
    }

    pub fn forget(&mut self, id: PackId) {
        self.unusable.remove(&id);
        let Some(pack) = self.packs.remove(&id) else { return };
        for (place, slot) in places_in(id, &pack.slots) {
            let entry = self.places.find_entry(slot.chunk.prefix(), |(_, other)| *other == place);
            if let Ok(entry) = entry {
                entry.remove();
            }
        }
    }

    /// Forgets that any copy was sound.
    pub fn mark_unverified(&mut self) {
        for integrity in
            self.packs.values_mut().flat_map(|pack| &mut pack.integrity).map(AtomicU8::get_mut)
        {
            if *integrity == Integrity::Sound as u8 {
                *integrity = Integrity::Unread as u8;
            }
        }
        self.changed_unexpectedly.store(true, Relaxed);
    }

    /// The copies in one pack, in the order of its bytes.
    pub fn contents(&self, id: PackId) -> impl Iterator<Item = (ChunkPlace, &Slot)> {
        places_in(id, &self.packs[&id].slots)
    }

    /// Every copy of a chunk, newest first.
    pub fn copies(&self, chunk: Chunk) -> impl Iterator<Item = ChunkPlace> {
        let newest_before = move |limit: Option<&ChunkPlace>| {
            let similar = self.places.iter_hash(chunk.prefix()).map(|(_, place)| *place);
            similar
                .filter(|place| {
                    limit.is_none_or(|limit| place < limit) && self.slot(*place).chunk == chunk
                })
                .max()
        };
        successors(newest_before(None), move |place| newest_before(Some(place)))
    }

    pub fn slot(&self, place: ChunkPlace) -> &Slot {
        &self.packs[&place.pack].slots[place.slot as usize]
    }

    pub fn integrity(&self, place: ChunkPlace) -> Integrity {
        [Integrity::Unread, Integrity::Sound, Integrity::Bad]
            [usize::from(self.integrity_cell(place).load(Relaxed))]
    }

    fn integrity_cell(&self, place: ChunkPlace) -> &AtomicU8 {
        &self.packs[&place.pack].integrity[place.slot as usize]
    }

    /// Why checkpoint `id` cannot have a chunk that no usable pack holds.
    pub fn missing(&self, id: u64) -> Error {
        self.ensure_complete()
            .err()
            .or_else(|| self.unusable.values().next_back().cloned())
            .unwrap_or_else(|| {
                self.folder.damaged(
                    FileName::Manifest(id),
                    "a pack that holds some of its data is missing",
                )
            })
    }
}

fn places_in(pack: PackId, slots: &[Slot]) -> impl Iterator<Item = (ChunkPlace, &Slot)> {
    (0..).map(move |slot| ChunkPlace { pack, slot }).zip(slots)
}

/// Reads verified chunks, and notes in the catalog what it learns. It keeps one file open.
pub(crate) struct ChunkReader<'a> {
    folder: &'a Folder,
    file: Option<OpenFile<'a>>,
    compressed: Vec<u8>,
    plain: Vec<u8>,
}

impl<'a> ChunkReader<'a> {
    pub fn new(folder: &'a Folder) -> Self {
        Self { folder, file: None, compressed: Vec::new(), plain: Vec::new() }
    }

    /// Reads one copy. A pack that has vanished counts as damage.
    fn read_copy(&mut self, catalog: &Catalog, place: ChunkPlace, into: &mut [u8]) -> Result<()> {
        let name = FileName::Pack(place.pack);
        let file = self
            .file
            .take()
            .filter(|file| file.name == name)
            .map_or_else(|| self.folder.open(name), Ok);
        let missing = || {
            catalog.changed_unexpectedly.store(true, Relaxed);
            self.folder.damaged(name, "it is missing")
        };
        let file = found(file)?.ok_or_else(missing)?;
        let outcome = catalog.slot(place).read(&file, into, &mut self.compressed);
        match &outcome {
            Ok(()) => {
                catalog.integrity_cell(place).store(Integrity::Sound as u8, Relaxed);
                self.file = Some(file);
            }
            Err(error) if error.is_damage() && catalog.integrity(place) != Integrity::Bad => {
                // After a failed write, another pack may have taken the name: then our index is at fault.
                let replaced = file.stamp != catalog.packs[&place.pack].stamp;
                let integrity = if replaced { Integrity::Unread } else { Integrity::Bad };
                catalog.integrity_cell(place).store(integrity as u8, Relaxed);
                catalog.changed_unexpectedly.store(true, Relaxed);
            }
            Err(error) if error.is_not_found() => return Err(missing()),
            Err(_) => {}
        }
        outcome
    }

    /// Reads a chunk of checkpoint `id` from the first copy that is sound.
    pub fn read(
        &mut self,
        catalog: &Catalog,
        id: u64,
        chunk: Chunk,
        into: &mut [u8],
    ) -> Result<()> {
        let mut failure: Option<Error> = None;
        for place in catalog.copies(chunk) {
            match self.read_copy(catalog, place, into) {
                Ok(()) => return Ok(()),
                // A copy that could not be read may be sound, so that error outranks damage.
                Err(error) => {
                    failure = failure.filter(|earlier| !earlier.is_damage()).or(Some(error))
                }
            }
        }
        catalog.ensure_complete()?;
        Err(failure.unwrap_or_else(|| catalog.missing(id)))
    }

    /// The stored form of one copy, or `None` if that copy is damaged.
    pub fn stored(&mut self, catalog: &Catalog, place: ChunkPlace) -> Result<Option<&[u8]>> {
        let slot = catalog.slot(place);
        let mut plain = std::mem::take(&mut self.plain);
        plain.resize(slot.chunk.size as usize, 0);
        let outcome = self.read_copy(catalog, place, &mut plain);
        self.plain = plain;
        match outcome {
            Ok(()) => Ok(Some(if slot.stored == slot.chunk.size {
                &self.plain
            } else {
                &self.compressed
            })),
            Err(error) if error.is_damage() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The newest sound copy of a chunk. Copies that were never read are read now.
    pub fn sound_copy(&mut self, catalog: &Catalog, chunk: Chunk) -> Result<Option<ChunkPlace>> {
        for place in catalog.copies(chunk) {
            let integrity = catalog.integrity(place);
            if integrity == Integrity::Sound
                || integrity == Integrity::Unread && self.stored(catalog, place)?.is_some()
            {
                return Ok(Some(place));
            }
        }
        Ok(None)
    }
}
