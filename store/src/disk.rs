//! What a folder of checkpoints lies on: the file system, a replica, or a test's failing disk.

use std::cell::Cell;
use std::fs::{self, DirBuilder, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::fcntl::{FcntlArg, OFlag, PosixFadviseAdvice::POSIX_FADV_DONTNEED, fcntl, posix_fadvise};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

/// The usual size at which a pack ends. Unit tests get several packs from little data.
pub(crate) const FULL_PACK_SIZE: u32 = if cfg!(test) { 100 << 10 } else { 128 << 20 };

/// One flat folder of files. Names are durable after [`Disk::sync`], contents after [`FileWriter::sync`].
pub(crate) trait Disk: Send + Sync {
    /// Makes the folder, durably, unless it exists.
    fn make(&self) -> io::Result<()>;
    fn list(&self) -> io::Result<Vec<String>>;
    fn stamp(&self, name: &str) -> io::Result<FileStamp>;
    fn open(&self, name: &str) -> io::Result<(Box<dyn FileReader>, FileStamp)>;
    /// Fails if the name is taken.
    fn create(&self, name: &str) -> io::Result<Box<dyn FileWriter>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    /// A pack ends once it is this large.
    fn pack_size(&self) -> u32 {
        FULL_PACK_SIZE
    }

    /// Whether a writer may build on a file without reading it back.
    fn is_presumed_intact(&self, _name: &str) -> bool {
        false
    }
}

/// A file open for reading.
pub(crate) trait FileReader {
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;
}

/// A file being written.
pub(crate) trait FileWriter: Send {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

/// Differs once a file has been changed or replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileStamp {
    pub size: u64,
    pub identity: [u64; 3],
}

impl From<Metadata> for FileStamp {
    fn from(file: Metadata) -> Self {
        Self {
            size: file.len(),
            identity: [file.ino(), file.ctime() as u64, file.ctime_nsec() as u64],
        }
    }
}

/// Fails once another writer has taken the folder over. It is asked before every change of a name.
pub type Fence = Arc<dyn Fn() -> io::Result<()> + Send + Sync>;

/// A folder of the local file system.
pub(crate) struct LocalDisk {
    path: PathBuf,
    fence: Fence,
    /// The inode of the file that was created last, which is the next to be renamed.
    created: AtomicU64,
}

impl LocalDisk {
    pub fn new(path: &Path, fence: Fence) -> Self {
        Self { path: path.into(), fence, created: AtomicU64::new(0) }
    }

    fn is_created_last(&self, path: &Path) -> io::Result<bool> {
        Ok(fs::symlink_metadata(path)?.ino() == self.created.load(Relaxed))
    }
}

/// Fails if `to` exists.
fn rename_to_new(from: &Path, to: &Path) -> io::Result<()> {
    match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // NFS and some FUSE file systems know no such flag.
        Err(Errno::INVAL | Errno::NOSYS) if to.symlink_metadata().is_ok() => {
            Err(ErrorKind::AlreadyExists.into())
        }
        Err(Errno::INVAL | Errno::NOSYS) => fs::rename(from, to),
        outcome => Ok(outcome?),
    }
}

impl Disk for LocalDisk {
    fn make(&self) -> io::Result<()> {
        match DirBuilder::new().mode(0o700).create(&self.path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            // Also if it exists: whoever made it may have been killed before this step.
            _ => sync_folder(&self.path.join("..")),
        }
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            names.extend(entry?.file_name().into_string());
        }
        Ok(names)
    }

    fn stamp(&self, name: &str) -> io::Result<FileStamp> {
        fs::metadata(self.path.join(name)).map(FileStamp::from)
    }

    fn open(&self, name: &str) -> io::Result<(Box<dyn FileReader>, FileStamp)> {
        // A pipe under one of our names must not hang the reader.
        let flags = OFlag::O_NONBLOCK.bits();
        let file = OpenOptions::new().read(true).custom_flags(flags).open(self.path.join(name))?;
        let stamp = file.metadata()?.into();
        Ok((Box::new(LocalReader { file, run: Cell::default() }), stamp))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn FileWriter>> {
        (self.fence)()?;
        let path = self.path.join(name);
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        self.created.store(file.metadata()?.ino(), Relaxed);
        Ok(Box::new(LocalWriter { file, may_bypass_cache: true }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let to = self.path.join(to);
        (self.fence)()?;
        rename_to_new(&self.path.join(from), &to)?;
        // A writer that was paused just after the check may have moved its successor's half-written
        // file. The successor finds that gone, and tries again.
        if let Err(replaced) = (self.fence)() {
            if !self.is_created_last(&to)? {
                fs::remove_file(&to)?;
            }
            return Err(replaced);
        }
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        (self.fence)()?;
        fs::remove_file(self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        sync_folder(&self.path)
    }
}

pub(crate) fn sync_folder(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Some network and FUSE file systems have no such operation.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        other => other,
    }
}

/// Long runs leave the page cache once read, so that a restore does not take its memory twice.
struct LocalReader {
    file: File,
    /// The start and end of the consecutive bytes that were read last.
    run: Cell<(u64, u64)>,
}

impl LocalReader {
    const LONG: u64 = 8 << 20;
}

impl FileReader for LocalReader {
    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(into, offset)?;
        let (start, end) = self.run.get();
        let mut start = if end == offset { start } else { offset };
        let end = offset + into.len() as u64;
        if end - start >= Self::LONG {
            let _ = posix_fadvise(&self.file, start as _, (end - start) as _, POSIX_FADV_DONTNEED);
            start = end;
        }
        self.run.set((start, end));
        Ok(())
    }
}

/// Large aligned writes bypass the page cache: that spares a copy, and the job's own cached files.
struct LocalWriter {
    file: File,
    may_bypass_cache: bool,
}

impl LocalWriter {
    const ALIGNMENT: usize = 4096;
    const LARGE: usize = 1 << 20;

    /// Returns how much was written: nothing if the file system refuses `O_DIRECT`.
    fn write_direct(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if fcntl(&self.file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_err() {
            return Ok(0);
        }
        let written = self.file.write(bytes);
        fcntl(&self.file, FcntlArg::F_SETFL(OFlag::empty()))?;
        match written {
            Err(error)
                if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Interrupted) =>
            {
                Ok(0)
            }
            other => other,
        }
    }
}

impl FileWriter for LocalWriter {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let aligned = bytes.as_ptr().addr().is_multiple_of(Self::ALIGNMENT);
        let mut written = 0;
        if self.may_bypass_cache && aligned && bytes.len() >= Self::LARGE {
            written = self.write_direct(&bytes[..bytes.len() - bytes.len() % Self::ALIGNMENT])?;
        }
        self.may_bypass_cache &= written == bytes.len();
        self.file.write_all(&bytes[written..])
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_all()
    }
}
