//! A segment: a sparse file, mapped whole, that starts with a versioned header.
//!
//! The header takes the first page: a magic word, the format version and the page size.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::sys::statfs::{HUGETLBFS_MAGIC, fstatfs};
use nix::unistd::{SysconfVar, geteuid, sysconf};
use once_cell::race::OnceBox;

use crate::named::{self, Named};
use crate::{Fault, Leases, Mapped, Memory};

const MAGIC: u64 = u64::from_le_bytes(*b"CKPTDSEG");
const FORMAT: u64 = 1;
const LEASE_SUFFIX: &str = ".leases";

/// Where a segment lives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    /// A POSIX shared-memory name, without the leading slash.
    Named(String),
    /// A file, for example on hugetlbfs or on a larger tmpfs.
    File(PathBuf),
}

impl Place {
    pub fn path(&self) -> PathBuf {
        match self {
            Self::Named(name) => Path::new(named::MOUNT).join(name),
            Self::File(path) => path.clone(),
        }
    }

    /// The segments whose names start with `prefix`: files in a directory, or else the named ones.
    pub fn list(directory: Option<&Path>, prefix: &str) -> Vec<Self> {
        let entries =
            fs::read_dir(directory.unwrap_or(Path::new(named::MOUNT))).into_iter().flatten();
        entries
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
            .filter(|name| name.starts_with(prefix) && !name.ends_with(LEASE_SUFFIX))
            .map(|name| {
                directory.map_or(Self::Named(name.clone()), |folder| Self::File(folder.join(name)))
            })
            .collect()
    }

    /// Removes the segment's name and its lease file, if they exist. Mappings stay valid.
    pub fn remove(&self) -> io::Result<()> {
        // The lease file goes first: only the segment's name is ever searched for.
        [self.lease_path(), self.path()].iter().try_for_each(|path| match fs::remove_file(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        })
    }

    /// Makes the lease file anew if the segment is there without it, as a cleaner of old files may
    /// leave it. Only for a caller who knows that nobody holds a lease.
    pub fn restore_leases(&self) {
        if self.path().exists() {
            let _ =
                OpenOptions::new().write(true).create_new(true).mode(0o600).open(self.lease_path());
        }
    }

    fn lease_path(&self) -> PathBuf {
        let mut path = self.path().into_os_string();
        path.push(LEASE_SUFFIX);
        path.into()
    }
}

/// Why a segment could not be created or opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SegmentError {
    #[error("there is no segment at {0}")]
    Missing(PathBuf),
    #[error("{0} has no valid segment header")]
    NoHeader(PathBuf),
    #[error("{0} belongs to another user or is open to others, so it is not trusted")]
    NotPrivate(PathBuf),
    #[error(
        "{path} has segment format {found}, and this release reads format {FORMAT}: use the release that wrote it"
    )]
    Format { path: PathBuf, found: u64 },
    #[error("no room for the segment {0}")]
    Full(PathBuf),
    #[error("cannot use the segment {path}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
}

impl SegmentError {
    fn io(place: &Place, cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::StorageFull => Self::Full(place.path()),
            _ => Self::Io { path: place.path(), cause },
        }
    }
}

enum Mapping {
    Named(Named),
    File(MmapRaw),
}

/// The open file and its mapping, which every [`Mapped`] window keeps alive.
pub(crate) struct Backing {
    mapping: Mapping,
    /// A second mapping of the whole file, made when it is first needed.
    read_only: OnceBox<MmapRaw>,
    file: File,
    pub(crate) page_size: u64,
    pub(crate) leases: Leases,
}

// SAFETY: the mapping is a pointer to memory that is shared by design; no thread owns it.
unsafe impl Send for Backing {}
// SAFETY: as above, and the rest is `Sync` by itself.
unsafe impl Sync for Backing {}

impl Backing {
    pub(crate) fn bounds(&self) -> (*mut u8, usize) {
        match &self.mapping {
            Mapping::Named(named) => named.bounds(),
            Mapping::File(raw) => (raw.as_mut_ptr(), raw.len()),
        }
    }

    /// The start of a mapping that cannot be written. `None` if it would use up address space that
    /// the program may need.
    pub(crate) fn read_only(&self) -> Option<*const u8> {
        let map = || {
            if getrlimit(Resource::RLIMIT_AS)?.0 != RLIM_INFINITY {
                return Err(io::Error::from(io::ErrorKind::OutOfMemory));
            }
            let len = self.bounds().1;
            let mapping =
                MmapOptions::new().len(len).no_reserve_swap().map_raw_read_only(&self.file)?;
            mapping.advise(Advice::DontDump)?;
            Ok(Box::new(mapping))
        };
        self.read_only.get_or_try_init(map).ok().map(MmapRaw::as_ptr)
    }

    /// Backs whole pages, given by their position in the file.
    pub(crate) fn commit(&self, at: u64, len: u64, map: bool) -> Result<(), Fault> {
        // In pieces: tmpfs undoes a call that a signal interrupts, and a timer could do so for ever.
        let piece = self.page_size.max(2 << 20);
        for start in (at..at + len).step_by(piece as usize) {
            let len = piece.min(at + len - start);
            self.allocate(FallocateFlags::empty(), start, len).map_err(|_| Fault::Full)?;
            if map {
                // Cheaper than one fault a page. Kernels before 5.14 refuse, and fault instead.
                self.advise(start, len, libc::MADV_POPULATE_WRITE);
            }
        }
        Ok(())
    }

    /// Frees whole pages. A file system that cannot do so keeps them, which is harmless.
    pub(crate) fn release(&self, at: u64, len: u64) {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let _ = self.allocate(punch, at, len);
    }

    fn allocate(&self, mode: FallocateFlags, at: u64, len: u64) -> nix::Result<()> {
        loop {
            match fallocate(&self.file, mode, at as i64, len as i64) {
                Err(Errno::EINTR) => {}
                result => return result,
            }
        }
    }

    fn advise(&self, at: u64, len: u64, advice: libc::c_int) {
        let start = self.bounds().0.wrapping_add(at as usize);
        // SAFETY: the range is inside our mapping, and no advice given here changes its contents.
        unsafe { libc::madvise(start.cast(), len as usize, advice) };
    }
}

/// An open segment. Dropping it leaves the segment in place; see [`Place::remove`].
#[derive(Clone)]
pub struct Segment {
    place: Place,
    backing: Arc<Backing>,
}

impl Segment {
    /// Creates a segment that only this user can open, with at least `size` bytes of address space.
    /// No page of it is committed yet: see [`Host::commit_pages`](crate::Host::commit_pages).
    pub fn create(place: &Place, size: u64) -> Result<Self, SegmentError> {
        Self::build(place, size).map_err(|cause| {
            if cause.kind() != io::ErrorKind::AlreadyExists {
                let _ = place.remove();
            }
            SegmentError::io(place, cause)
        })
    }

    fn build(place: &Place, size: u64) -> io::Result<Self> {
        let create = |path: PathBuf| {
            OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(path)
        };
        let with_header = |page: u64| size.div_ceil(page).saturating_add(1).saturating_mul(page);
        let (mapping, file) = match place {
            Place::Named(name) => {
                let named = Named::create(name, with_header(system_page_size()) as usize)?;
                (Mapping::Named(named), Named::descriptor(name)?)
            }
            Place::File(path) => {
                let file = create(path.clone())?;
                file.set_len(with_header(page_size_of(&file)?))?;
                (map_file(&file)?, file)
            }
        };
        create(place.lease_path())?;
        let segment = Self::assemble(place, mapping, file, &place.lease_path())?;
        let page_size = segment.backing.page_size;
        segment.backing.allocate(FallocateFlags::empty(), 0, page_size)?;
        let header = Mapped::whole(segment.backing.clone());
        // The magic word goes last: a creator killed earlier leaves no valid header.
        for (at, word) in [(16, page_size), (8, FORMAT), (0, MAGIC)] {
            header
                .store(at, word, std::sync::atomic::Ordering::Release)
                .map_err(io::Error::other)?;
        }
        Ok(segment)
    }

    /// Opens a segment of this user's. Root may open anyone's.
    pub fn open(place: &Place) -> Result<Self, SegmentError> {
        Self::open_with_leases_in(place, &place.lease_path())
    }

    /// Opens a segment whose lease file is gone. Its leases then say nothing about those who took
    /// theirs in that file, so it is only good for saving what it holds.
    #[doc(hidden)]
    pub fn open_without_lease_file(place: &Place) -> Result<Self, SegmentError> {
        Self::open_with_leases_in(place, &place.path())
    }

    fn open_with_leases_in(place: &Place, lease_file: &Path) -> Result<Self, SegmentError> {
        let path = place.path();
        let failed = |cause: io::Error| match cause.kind() {
            io::ErrorKind::NotFound => SegmentError::Missing(place.path()),
            _ => SegmentError::io(place, cause),
        };
        let file = match place {
            Place::Named(name) => Named::descriptor(name),
            Place::File(path) => {
                OpenOptions::new().read(true).write(true).custom_flags(libc::O_NOFOLLOW).open(path)
            }
        }
        .map_err(failed)?;
        let metadata = file.metadata().map_err(failed)?;
        let owned = metadata.uid() == geteuid().as_raw() || geteuid().is_root();
        if !owned || !metadata.is_file() || metadata.mode() & 0o077 != 0 {
            return Err(SegmentError::NotPrivate(path));
        }
        let mut header = [[0; 8]; 3];
        let complete = file.read_exact_at(header.as_flattened_mut(), 0).is_ok();
        let [magic, found, page_size] = header.map(u64::from_le_bytes);
        // A version that no release will reach is a scribble, not a newer format.
        let plausible = complete && magic == MAGIC && (1..1 << 16).contains(&found);
        if plausible && found != FORMAT {
            return Err(SegmentError::Format { path, found });
        }
        let page_fits = page_size == page_size_of(&file).map_err(failed)?;
        if !plausible || !page_fits || metadata.len() < page_size {
            return Err(SegmentError::NoHeader(path));
        }
        let mapping = match place {
            Place::Named(name) => Named::open(name).map(Mapping::Named),
            Place::File(_) => map_file(&file),
        };
        Self::assemble(place, mapping.map_err(failed)?, file, lease_file).map_err(failed)
    }

    fn assemble(
        place: &Place,
        mapping: Mapping,
        file: File,
        lease_file: &Path,
    ) -> io::Result<Self> {
        let leases = Leases::open(lease_file)?;
        let backing = Backing {
            mapping,
            read_only: OnceBox::new(),
            page_size: page_size_of(&file)?,
            file,
            leases,
        };
        // A core dump would otherwise walk, and so allocate, the whole reservation.
        backing.advise(0, backing.bounds().1 as u64, libc::MADV_DONTDUMP);
        Ok(Self { place: place.clone(), backing: Arc::new(backing) })
    }

    /// Everything after the header. It starts on a page boundary.
    pub fn memory(&self) -> Mapped {
        let whole = Mapped::whole(self.backing.clone());
        let header = self.backing.page_size;
        whole.window(header, whole.size() - header).expect("a segment holds its header")
    }

    /// The leases on roles in this segment. What each number means is up to the user.
    pub fn leases(&self) -> &Leases {
        &self.backing.leases
    }

    pub fn place(&self) -> &Place {
        &self.place
    }

    /// The segment file's owner, size and use of memory.
    pub fn metadata(&self) -> io::Result<fs::Metadata> {
        self.backing.file.metadata()
    }

    /// Whether another process could still open this segment by its name.
    pub fn is_linked(&self) -> bool {
        self.metadata().is_ok_and(|file| file.nlink() > 0) && self.place.lease_path().exists()
    }
}

fn map_file(file: &File) -> io::Result<Mapping> {
    // Without this, hugetlbfs would set pages aside for the whole reservation.
    MmapOptions::new().no_reserve_swap().map_raw(file).map(Mapping::File)
}

fn page_size_of(file: &File) -> io::Result<u64> {
    let mount = fstatfs(file)?;
    let huge = mount.filesystem_type() == HUGETLBFS_MAGIC;
    Ok(if huge { mount.block_size() as u64 } else { system_page_size() })
}

fn system_page_size() -> u64 {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().expect("Linux reports a page size") as u64
}
