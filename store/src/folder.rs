//! The names of our files, and how a file comes to have one. Every error from here names its path.

use std::fmt;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::disk::{Disk, Fence, FileReader, FileStamp, FileWriter, LocalDisk};
use crate::error::{Error, Result, found};

/// The largest checkpoint id: 18 digits leave room to count on without overflow.
pub(crate) const MAX_ID: u64 = 10u64.pow(18) - 1;

/// A pack: the checkpoint that was newest when it was written, and a count within that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PackId {
    pub checkpoint: u64,
    pub part: u32,
}

/// One of our files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileName {
    Manifest(u64),
    Pack(PackId),
    /// The one file being written. With a single name, unfinished files cannot pile up.
    Unfinished,
}

impl fmt::Display for FileName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Manifest(id) => write!(out, "{id:010}.manifest"),
            Self::Pack(PackId { checkpoint, part }) => {
                write!(out, "{checkpoint:010}-{part:04}.pack")
            }
            Self::Unfinished => out.write_str("checkpoint.unfinished"),
        }
    }
}

impl FileName {
    /// Accepts only what we would have written ourselves.
    pub fn parse(text: &str) -> Option<Self> {
        let id = |digits: &str| digits.parse().ok().filter(|id| *id <= MAX_ID);
        let name = match text.split_once('.')? {
            (stem, "manifest") => Self::Manifest(id(stem)?),
            (stem, "pack") => {
                let (checkpoint, part) = stem.split_once('-')?;
                Self::Pack(PackId { checkpoint: id(checkpoint)?, part: part.parse().ok()? })
            }
            _ => return None,
        };
        (name.to_string() == text).then_some(name)
    }
}

/// The highest checkpoint that a pack in a local folder is named after.
pub fn newest_pack(folder: &Path) -> Result<Option<u64>> {
    Ok(Folder::local(folder).list()?.packs.pop().map(|pack| pack.checkpoint))
}

/// The finished files of a folder, oldest first.
#[derive(Default)]
pub(crate) struct Listing {
    pub manifests: Vec<u64>,
    pub packs: Vec<PackId>,
}

pub(crate) struct Folder {
    path: PathBuf,
    disk: Box<dyn Disk>,
    /// Whether names may have changed since the last sync. A killed predecessor's count too.
    unsynced: AtomicBool,
}

impl Folder {
    pub fn new(path: &Path, disk: impl Disk + 'static) -> Arc<Self> {
        Arc::new(Self { path: path.into(), disk: Box::new(disk), unsynced: AtomicBool::new(true) })
    }

    pub fn local(path: &Path) -> Arc<Self> {
        Self::fenced(path, Arc::new(|| Ok(())))
    }

    pub fn fenced(path: &Path, fence: Fence) -> Arc<Self> {
        Self::new(path, LocalDisk::new(path, fence))
    }

    pub fn path(&self, name: FileName) -> PathBuf {
        self.path.join(name.to_string())
    }

    pub fn damaged(&self, name: FileName, reason: impl Into<String>) -> Error {
        Error::Damaged { path: self.path(name), reason: reason.into() }
    }

    pub fn failed(&self, action: &'static str, name: FileName, cause: io::Error) -> Error {
        Error::Io { action, path: self.path(name), cause: cause.into() }
    }

    fn failed_on_folder(&self, action: &'static str, cause: io::Error) -> Error {
        Error::Io { action, path: self.path.clone(), cause: cause.into() }
    }

    pub fn make(&self) -> Result<()> {
        self.disk.make().map_err(|cause| self.failed_on_folder("create", cause))
    }

    /// A missing folder is an empty one.
    pub fn list(&self) -> Result<Listing> {
        let names = found(self.disk.list().map_err(|cause| self.failed_on_folder("list", cause)))?;
        let mut listing = Listing::default();
        for name in names.iter().flatten() {
            match FileName::parse(name) {
                Some(FileName::Manifest(id)) => listing.manifests.push(id),
                Some(FileName::Pack(id)) => listing.packs.push(id),
                _ => {}
            }
        }
        listing.manifests.sort_unstable();
        listing.packs.sort_unstable();
        Ok(listing)
    }

    pub fn pack_size(&self) -> u32 {
        self.disk.pack_size()
    }

    pub fn is_presumed_intact(&self, name: FileName) -> bool {
        self.disk.is_presumed_intact(&name.to_string())
    }

    pub fn stamp(&self, name: FileName) -> Result<FileStamp> {
        self.disk.stamp(&name.to_string()).map_err(|cause| self.failed("examine", name, cause))
    }

    pub fn open(&self, name: FileName) -> Result<OpenFile<'_>> {
        let (source, stamp) =
            self.disk.open(&name.to_string()).map_err(|cause| self.failed("open", name, cause))?;
        Ok(OpenFile { folder: self, name, stamp, source })
    }

    /// Starts the unfinished file afresh, and the folder too if someone has deleted it.
    pub fn create(self: &Arc<Self>) -> Result<NewFile> {
        let create = || self.disk.create(&FileName::Unfinished.to_string());
        let sink = match create() {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                self.remove(FileName::Unfinished).map(|()| create())?
            }
            Err(error) if error.kind() == ErrorKind::NotFound => self.make().map(|()| create())?,
            other => other,
        };
        let sink = sink.map_err(|cause| self.failed("create", FileName::Unfinished, cause))?;
        Ok(NewFile { folder: self.clone(), sink })
    }

    /// Succeeds if the file is already gone.
    pub fn remove(&self, name: FileName) -> Result<()> {
        self.unsynced.store(true, Relaxed);
        found(
            self.disk.remove(&name.to_string()).map_err(|cause| self.failed("remove", name, cause)),
        )
        .map(drop)
    }

    /// Makes every rename and removal so far durable.
    pub fn sync(&self) -> Result<()> {
        if self.unsynced.load(Relaxed) {
            self.disk.sync().map_err(|cause| self.failed_on_folder("sync", cause))?;
            self.unsynced.store(false, Relaxed);
        }
        Ok(())
    }
}

impl fmt::Debug for Folder {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.path.fmt(out)
    }
}

/// A file being read.
pub(crate) struct OpenFile<'a> {
    pub folder: &'a Folder,
    pub name: FileName,
    pub stamp: FileStamp,
    source: Box<dyn FileReader>,
}

impl OpenFile<'_> {
    pub fn damaged(&self, reason: impl Into<String>) -> Error {
        self.folder.damaged(self.name, reason)
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        if offset.saturating_add(into.len() as u64) > self.stamp.size {
            return Err(self.damaged("it is cut short"));
        }
        self.source.read(offset, into).map_err(|cause| match (cause.kind(), self.name) {
            (ErrorKind::UnexpectedEof, _) => self.damaged("it is cut short"),
            // An object, unlike a file, can vanish while it is open.
            (ErrorKind::NotFound, FileName::Manifest(id)) => Error::Gone { id },
            _ => self.folder.failed("read", self.name, cause),
        })
    }
}

/// The unfinished file.
pub(crate) struct NewFile {
    folder: Arc<Folder>,
    sink: Box<dyn FileWriter>,
}

impl NewFile {
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.sink
            .append(bytes)
            .map_err(|cause| self.folder.failed("write", FileName::Unfinished, cause))
    }

    /// Makes the contents durable, then names them. The name is durable after [`Folder::sync`].
    pub fn publish(self, name: FileName) -> Result<()> {
        let Self { folder, mut sink } = self;
        sink.sync().map_err(|cause| folder.failed("sync", FileName::Unfinished, cause))?;
        // The file stays open meanwhile, so that no other can get its inode's number.
        folder.unsynced.store(true, Relaxed);
        let renamed = folder.disk.rename(&FileName::Unfinished.to_string(), &name.to_string());
        renamed.map_err(|cause| folder.failed("create", name, cause))
    }
}
