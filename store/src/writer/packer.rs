//! Gathers chunks into new packs.

use std::sync::Arc;

use super::output::FileStream;
use crate::catalog::{Catalog, Integrity};
use crate::error::Result;
use crate::folder::{FileName, Folder, PackId};
use crate::format::chunk::Chunk;
use crate::format::pack::{self, MAGIC, MAX_SLOTS, Slot};
use crate::format::{PREAMBLE, VERSION, preamble};

/// For longer copies glibc uses `rep movsb`, which is several times slower on AMD processors when
/// the target lies a few bytes further into its page than the source, as a pack's preamble makes it.
const COPY_STEP: usize = 2048;

/// New packs. Unless it is finished, it removes them again.
pub(super) struct Packer {
    folder: Arc<Folder>,
    /// Made for the first chunk.
    output: Option<FileStream>,
    id: PackId,
    slots: Vec<Slot>,
    ended: Vec<(PackId, Vec<Slot>)>,
}

impl Packer {
    /// The packs are named after `checkpoint`, and after any that it already has.
    pub fn new(catalog: &Catalog, checkpoint: u64) -> Self {
        let own = PackId { checkpoint, part: 0 }..PackId { checkpoint: checkpoint + 1, part: 0 };
        let usable = catalog.packs().range(own.clone()).next_back().map(|(id, _)| id.part);
        let unusable = catalog.unusable().range(own).next_back().map(|(id, _)| id.part);
        let id = PackId {
            checkpoint,
            part: usable.max(unusable).map_or(0, |part| part.wrapping_add(1)),
        };
        Self {
            folder: catalog.folder.clone(),
            output: None,
            id,
            slots: Vec::new(),
            ended: Vec::new(),
        }
    }

    /// Copies bytes to where the next chunk goes. They join the pack only if [`Packer::keep`] follows.
    pub fn stage(&mut self, bytes: &[u8]) -> Result<&mut [u8]> {
        let room = self.output()?.room(bytes.len());
        for (to, from) in room.chunks_mut(COPY_STEP).zip(bytes.chunks(COPY_STEP)) {
            to.copy_from_slice(from);
        }
        Ok(room)
    }

    /// Keeps the first `stored` staged bytes as the stored form of `chunk`.
    pub fn keep(&mut self, chunk: Chunk, stored: usize) -> Result<()> {
        let offset = self.slots.last().map_or(PREAMBLE as u32, |last| last.offset + last.stored);
        self.slots.push(Slot { chunk, offset, stored: stored as u32 });
        self.output()?.advance(stored)?;
        if offset >= self.folder.pack_size() || self.slots.len() == MAX_SLOTS {
            let name = self.append_index()?;
            let output = self.output()?;
            output.end_file(name)?;
            output.append(&preamble(MAGIC, VERSION))?;
        }
        Ok(())
    }

    /// Publishes the packs and enters them in the catalog. Returns their ids.
    pub fn finish(mut self, catalog: &mut Catalog) -> Result<Vec<PackId>> {
        let last = if self.slots.is_empty() { None } else { Some(self.append_index()?) };
        if let Some(output) = &mut self.output {
            output.finish(last)?;
        }
        let ids: Vec<PackId> = self.ended.iter().map(|(id, _)| *id).collect();
        let stamps = ids
            .iter()
            .map(|id| self.folder.stamp(FileName::Pack(*id)))
            .collect::<Result<Vec<_>>>()?;
        for ((id, slots), stamp) in self.ended.drain(..).zip(stamps) {
            catalog.insert(id, stamp, slots, Integrity::Sound);
        }
        self.output = None;
        Ok(ids)
    }

    fn output(&mut self) -> Result<&mut FileStream> {
        match &mut self.output {
            Some(output) => Ok(output),
            none => {
                let output = none.insert(FileStream::new(&self.folder)?);
                output.append(&preamble(MAGIC, VERSION))?;
                Ok(output)
            }
        }
    }

    fn append_index(&mut self) -> Result<FileName> {
        let id = self.id;
        let index = pack::encode_index(&self.slots);
        self.output()?.append(&index)?;
        self.ended.push((id, std::mem::take(&mut self.slots)));
        self.id.part = id.part.wrapping_add(1);
        Ok(FileName::Pack(id))
    }
}

impl Drop for Packer {
    /// What cannot be removed now is an orphan, for pruning to find.
    fn drop(&mut self) {
        let Some(output) = self.output.take() else { return };
        // This waits for the thread that writes.
        drop(output);
        for name in
            self.ended.iter().map(|(id, _)| FileName::Pack(*id)).chain([FileName::Unfinished])
        {
            let _ = self.folder.remove(name);
        }
    }
}
