//! Reading a folder while its writer goes on.
//!
//! Readers take no lock. The writer publishes a chunk's new copy before it removes the old one, and
//! removes a manifest before its chunks. So a reader that misses a chunk looks at the folder again,
//! and then either finds the chunk, or finds the manifest gone, or has met damage.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, PoisonError, RwLock};

use once_cell::race::OnceBox;

use crate::catalog::{Catalog, ChunkReader};
use crate::error::{Error, Result, found};
use crate::folder::{FileName, Folder};
use crate::format::chunk::{CHUNK, Chunk};
use crate::format::manifest::{self, Entry, Manifest};
use crate::types::Summary;

/// A listing is not atomic: it can miss both copies of a chunk that moves meanwhile. So a chunk is
/// lost only when this many looks in a row showed no sign of movement.
const QUIET_LOOKS: u32 = 3;

/// Ends the search even if the folder never comes to rest.
pub(crate) const MAX_LOOKS: u32 = 100;

/// Reads a folder of checkpoints, and never writes to it. Clones share what they have learnt.
#[derive(Clone)]
pub struct Archive {
    pub(crate) folder: Arc<Folder>,
    /// Filled when the first chunk is needed.
    catalog: Arc<CatalogPerProcess>,
}

/// A forked child starts a catalog of its own. Its parent's may be locked and half changed, by a
/// thread that the child does not have.
struct CatalogPerProcess {
    process: u32,
    folder: Arc<Folder>,
    catalog: RwLock<Catalog>,
    in_child: OnceBox<Self>,
}

impl CatalogPerProcess {
    fn new(folder: Arc<Folder>) -> Self {
        let catalog = RwLock::new(Catalog::new(folder.clone()));
        Self { process: std::process::id(), folder, catalog, in_child: OnceBox::new() }
    }

    fn get(&self) -> &RwLock<Catalog> {
        if self.in_child.get().is_none() && self.process == std::process::id() {
            return &self.catalog;
        }
        self.in_child.get_or_init(|| Box::new(Self::new(self.folder.clone()))).get()
    }
}

impl Drop for CatalogPerProcess {
    fn drop(&mut self) {
        // What is half changed cannot be freed.
        if self.process != std::process::id() {
            let empty = RwLock::new(Catalog::new(self.folder.clone()));
            std::mem::forget(std::mem::replace(&mut self.catalog, empty));
        }
    }
}

impl Archive {
    /// A folder that does not exist has no checkpoints.
    pub fn open(folder: &Path) -> Result<Self> {
        let archive = Self::on(Folder::local(folder));
        archive.ids()?;
        Ok(archive)
    }

    pub(crate) fn on(folder: Arc<Folder>) -> Self {
        Self { catalog: Arc::new(CatalogPerProcess::new(folder.clone())), folder }
    }

    /// The checkpoints there now, damaged ones included, oldest first.
    pub fn ids(&self) -> Result<Vec<u64>> {
        // A listing can miss both a new checkpoint and the one that it displaces.
        for _ in 1..QUIET_LOOKS {
            let ids = self.folder.list()?.manifests;
            if !ids.is_empty() {
                return Ok(ids);
            }
        }
        Ok(self.folder.list()?.manifests)
    }

    /// Describes a checkpoint without loading its keys.
    pub fn summary(&self, id: u64) -> Result<Summary> {
        manifest::read_summary(&manifest::open(&self.folder, id)?)
    }

    /// The newest summary that is not damaged.
    #[doc(hidden)]
    pub fn newest_summary(&self) -> Result<Option<Summary>> {
        let mut newest_first = self.ids()?.into_iter().rev().map(|id| self.summary(id));
        newest_first.find(|read| !read.as_ref().is_err_and(Error::is_loss)).transpose()
    }

    /// Loads a checkpoint's keys. Values are read, and verified, on demand.
    pub fn checkpoint(&self, id: u64) -> Result<Checkpoint> {
        Ok(Checkpoint {
            manifest: Manifest::read(&manifest::open(&self.folder, id)?)?,
            archive: self.clone(),
        })
    }

    pub(crate) fn reader(&self) -> ChunkReader<'_> {
        ChunkReader::new(&self.folder)
    }

    /// Puts chunks in the order of their stored bytes.
    pub(crate) fn sort_by_place(&self, chunks: &mut [Chunk]) -> Result<()> {
        if !chunks.is_empty() {
            let mut catalog = self.catalog.get().write().unwrap_or_else(PoisonError::into_inner);
            catalog.refresh()?;
            chunks.sort_by_cached_key(|chunk| catalog.copies(*chunk).next());
        }
        Ok(())
    }

    /// Reads a chunk of checkpoint `id`, wherever compaction has moved it.
    pub(crate) fn read_chunk(
        &self,
        reader: &mut ChunkReader,
        id: u64,
        chunk: Chunk,
        into: &mut [u8],
    ) -> Result<()> {
        let mut outcome = reader.read(
            &self.catalog.get().read().unwrap_or_else(PoisonError::into_inner),
            id,
            chunk,
            into,
        );
        let mut quiet = 0;
        for _ in 0..MAX_LOOKS {
            if outcome.is_ok() || quiet == QUIET_LOOKS {
                break;
            }
            let mut catalog = self.catalog.get().write().unwrap_or_else(PoisonError::into_inner);
            let before: Vec<_> = catalog.copies(chunk).collect();
            let at_rest = catalog.refresh()? && catalog.copies(chunk).eq(before);
            quiet = if at_rest { quiet + 1 } else { 0 };
            outcome = reader.read(&catalog, id, chunk, into);
            if outcome.is_err() && found(self.folder.stamp(FileName::Manifest(id)))?.is_none() {
                return Err(Error::Gone { id });
            }
        }
        outcome
    }
}

/// One stored checkpoint. It holds no file open, and does not hold off pruning.
pub struct Checkpoint {
    pub(crate) manifest: Manifest,
    pub(crate) archive: Archive,
}

impl Checkpoint {
    /// All that it records apart from its values.
    pub fn summary(&self) -> &Summary {
        &self.manifest.summary
    }

    /// A worker's keys, sorted by name. A rank that the job does not have has none.
    pub fn entries(&self, rank: usize) -> &[Entry] {
        self.manifest.entries.get(rank).map_or(&[], Vec::as_slice)
    }

    /// Reads and verifies a value. Fails with [`Error::Gone`] if it has been pruned meanwhile.
    pub fn read(&self, entry: &Entry) -> Result<Vec<u8>> {
        let folder = &self.archive.folder;
        let id = self.summary().id;
        let mut value = entry.inline().unwrap_or_default().to_vec();
        let mut reader = ChunkReader::new(folder);
        // Growing chunk by chunk, a size that the packs do not back allocates nothing.
        for chunk in entry.chunks() {
            let start = value.len();
            if value.try_reserve(chunk.size as usize).is_err() {
                return Err(folder.failed(
                    "read",
                    FileName::Manifest(id),
                    std::io::ErrorKind::OutOfMemory.into(),
                ));
            }
            value.resize(start + chunk.size as usize, 0);
            self.archive.read_chunk(&mut reader, id, chunk, &mut value[start..])?;
        }
        Ok(value)
    }

    /// As [`Checkpoint::read`], into a buffer of exactly the value's size.
    pub fn read_into(&self, entry: &Entry, mut into: &mut [u8]) -> Result<()> {
        assert_eq!(into.len() as u64, entry.size());
        if let Some(inline) = entry.inline() {
            into.copy_from_slice(inline);
        }
        let mut reader = self.archive.reader();
        for chunk in entry.chunks() {
            let (piece, rest) = into.split_at_mut(chunk.size as usize);
            self.archive.read_chunk(&mut reader, self.summary().id, chunk, piece)?;
            into = rest;
        }
        Ok(())
    }

    /// Fills each range of `into` from the offset in the value that comes with it. It reads only the
    /// chunks that those touch, and each once if the offsets rise.
    ///
    /// # Panics
    /// If a run ends outside the value, or outside `into`.
    pub fn read_runs(
        &self,
        entry: &Entry,
        runs: impl Iterator<Item = (usize, Range<usize>)>,
        into: &mut [u8],
    ) -> Result<()> {
        let id = self.summary().id;
        let chunks: Vec<Chunk> = entry.chunks().collect();
        let mut reader = self.archive.reader();
        let mut buffer = entry.inline().unwrap_or_default().to_vec();
        let mut buffered = entry.inline().map(|_| 0);
        for (mut offset, range) in runs {
            let mut rest = &mut into[range];
            while !rest.is_empty() {
                let number = offset / CHUNK;
                if buffered != Some(number) {
                    buffer.resize(chunks[number].size as usize, 0);
                    self.archive.read_chunk(&mut reader, id, chunks[number], &mut buffer)?;
                    buffered = Some(number);
                }
                let start = offset % CHUNK;
                let len = rest.len().min(CHUNK - start);
                let (filled, after) = rest.split_at_mut(len);
                filled.copy_from_slice(&buffer[start..start + len]);
                rest = after;
                offset += len;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_tuple("Checkpoint").field(self.summary()).finish()
    }
}

impl fmt::Debug for Archive {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.debug_tuple("Archive").field(&self.folder).finish()
    }
}
