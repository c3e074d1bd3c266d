//! Turns a draft into a table of keys, and packs of the chunks that the folder lacks.

use std::collections::{BTreeSet, HashSet};

use super::packer::Packer;
use crate::catalog::{Catalog, ChunkReader};
use crate::error::Result;
use crate::folder::PackId;
use crate::format::chunk::{self, CHUNK, Chunk};
use crate::format::manifest::{Entry, MAX_INLINE, Manifest, Table};
use crate::types::{Draft, DraftValue};

/// A checkpoint that lacks only its manifest.
pub(super) struct Saved {
    pub table: Table,
    /// Its own.
    pub packs: Vec<PackId>,
    /// Older packs that hold some of its chunks.
    pub built_on: BTreeSet<PackId>,
}

/// Publishes the packs of checkpoint `id`.
pub(super) fn save(
    catalog: &mut Catalog,
    id: u64,
    draft: &Draft,
    previous: Option<&Manifest>,
    compress: bool,
) -> Result<Saved> {
    let run = (draft.job.id, draft.job.run);
    let previous =
        previous.filter(|previous| (previous.summary.job.id, previous.summary.job.run) == run);
    let folder = catalog.folder.clone();
    let mut writer = DraftWriter {
        packer: Packer::new(catalog, id),
        existing: ExistingChunks {
            catalog,
            reader: ChunkReader::new(&folder),
            examined: BTreeSet::new(),
            built_on: BTreeSet::new(),
            added: HashSet::new(),
        },
        table: Table::default(),
        scratch: compress.then(Vec::new),
    };
    for (rank, (_, values)) in draft.workers.iter().enumerate() {
        let before = previous.and_then(|previous| previous.entries.get(rank));
        writer.add_worker(values, before.map_or(&[], Vec::as_slice))?;
    }
    let packs = writer.packer.finish(writer.existing.catalog)?;
    Ok(Saved { table: writer.table, packs, built_on: writer.existing.built_on })
}

/// The chunks that a new checkpoint may build on.
struct ExistingChunks<'a> {
    catalog: &'a mut Catalog,
    reader: ChunkReader<'a>,
    /// Packs that were compared with their files for this checkpoint.
    examined: BTreeSet<PackId>,
    built_on: BTreeSet<PackId>,
    /// Chunks in this checkpoint's own packs.
    added: HashSet<Chunk>,
}

impl ExistingChunks<'_> {
    /// In doubt the answer is no: storing a chunk again is always safe.
    fn has(&mut self, chunk: Chunk) -> bool {
        while let Ok(Some(place)) = self.reader.sound_copy(self.catalog, chunk) {
            if self.examined.contains(&place.pack) {
                self.built_on.insert(place.pack);
                return true;
            }
            self.examined.insert(place.pack);
            // If the pack has changed, its chunks count as unread again.
            self.catalog.recheck(place.pack);
        }
        self.added.contains(&chunk)
    }
}

struct DraftWriter<'a> {
    existing: ExistingChunks<'a>,
    packer: Packer,
    table: Table,
    /// For compression, if that is wanted.
    scratch: Option<Vec<u8>>,
}

impl DraftWriter<'_> {
    fn add_worker(&mut self, values: &[DraftValue], before: &[Entry]) -> Result<()> {
        let mut values: Vec<&DraftValue> = values.iter().collect();
        values.sort_unstable_by_key(|value| value.name);
        self.table.begin_worker(values.len());
        let mut before = before.iter().peekable();
        for value in values {
            while before.next_if(|entry| entry.name() < value.name).is_some() {}
            let identity = (value.name, value.version, value.bytes.len() as u64);
            let unchanged =
                before.next_if(|entry| (entry.name(), entry.version(), entry.size()) == identity);
            self.add_value(value, unchanged)?;
        }
        Ok(())
    }

    fn add_value(&mut self, value: &DraftValue, unchanged: Option<&Entry>) -> Result<()> {
        self.table.begin_entry(value)?;
        if value.bytes.len() <= MAX_INLINE {
            self.table.payload(unchanged.and_then(Entry::inline).unwrap_or(value.bytes));
            return Ok(());
        }
        let mut known = unchanged.into_iter().flat_map(Entry::chunks);
        for bytes in value.bytes.chunks(CHUNK) {
            let chunk = match known.next() {
                Some(chunk) if self.existing.has(chunk) => chunk,
                _ => self.add_chunk(bytes)?,
            };
            self.table.payload(&chunk.hash);
        }
        Ok(())
    }

    /// Hashes the copy, not the original: it is in the cache, and no other process can change it.
    fn add_chunk(&mut self, bytes: &[u8]) -> Result<Chunk> {
        let staged = self.packer.stage(bytes)?;
        let chunk = Chunk::of(staged);
        if !self.existing.has(chunk) {
            let stored = self
                .scratch
                .as_mut()
                .map_or(bytes.len(), |scratch| chunk::compress(staged, scratch));
            self.packer.keep(chunk, stored)?;
            self.existing.added.insert(chunk);
        }
        Ok(chunk)
    }
}
