//! Copies a checkpoint from another folder, with only the chunks that this one lacks.

use std::collections::HashSet;

use super::Store;
use super::packer::Packer;
use crate::archive::Checkpoint;
use crate::catalog::ChunkReader;
use crate::error::Result;
use crate::format::chunk::{self, CHUNK, Chunk};

impl Store {
    /// The copy gets `id`. Under another id than its own it has no label. `after_pack` gets the
    /// bytes copied and their total. A failure leaves the finished packs for the next attempt.
    pub(crate) fn adopt(
        &mut self,
        checkpoint: Checkpoint,
        id: u64,
        after_pack: &mut dyn FnMut(u64, u64) -> Result<()>,
    ) -> Result<()> {
        // The ledger would count a manifest twice that is replaced.
        if id <= self.newest {
            self.ledger = None;
        }
        self.has_just_written = false;
        let Checkpoint { mut manifest, archive } = checkpoint;
        let original = std::mem::replace(&mut manifest.summary.id, id);
        if id != original {
            manifest.summary.label = None;
        }
        let adopted = self.lacking(manifest.chunks()).and_then(|mut chunks| {
            archive.sort_by_place(&mut chunks)?;
            let mut reader = archive.reader();
            let read =
                |chunk, into: &mut [u8]| archive.read_chunk(&mut reader, original, chunk, into);
            self.copy(&chunks, id, read, after_pack)
        });
        let adopted = adopted.and_then(|()| self.publish(manifest).map(drop));
        self.has_just_written = adopted.is_ok();
        // Only a new ledger finds packs that no manifest came to use.
        adopted.inspect_err(|_| self.ledger = None)
    }

    pub(crate) fn has_data_of(&mut self, checkpoint: &Checkpoint) -> Result<bool> {
        Ok(self.lacking(checkpoint.manifest.chunks())?.is_empty())
    }

    fn lacking(&mut self, chunks: impl Iterator<Item = Chunk>) -> Result<Vec<Chunk>> {
        self.catalog.refresh()?;
        self.catalog.ensure_complete()?;
        let mut reader = ChunkReader::new(&self.catalog.folder);
        let mut lacking = HashSet::new();
        for chunk in chunks {
            if reader.sound_copy(&self.catalog, chunk)?.is_none() {
                lacking.insert(chunk);
            }
        }
        Ok(lacking.into_iter().collect())
    }

    fn copy(
        &mut self,
        chunks: &[Chunk],
        id: u64,
        mut read: impl FnMut(Chunk, &mut [u8]) -> Result<()>,
        after_pack: &mut dyn FnMut(u64, u64) -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        let total = chunks.iter().map(|chunk| u64::from(chunk.size)).sum();
        let mut buffer = vec![0; CHUNK];
        let mut scratch = Vec::new();
        let mut chunks = chunks.iter().copied().peekable();
        while chunks.peek().is_some() {
            let mut packer = Packer::new(&self.catalog, id);
            let mut room = self.catalog.folder.pack_size() as usize;
            while let Some(chunk) = chunks.next_if(|_| room > 0) {
                let plain = &mut buffer[..chunk.size as usize];
                read(chunk, plain)?;
                let staged = packer.stage(plain)?;
                let stored = match self.options.compress {
                    true => chunk::compress(staged, &mut scratch),
                    false => staged.len(),
                };
                packer.keep(chunk, stored)?;
                room = room.saturating_sub(stored);
                done += u64::from(chunk.size);
            }
            packer.finish(&mut self.catalog)?;
            after_pack(done, total)?;
        }
        Ok(())
    }
}
