//! A segment: a sparse file, mapped whole, that starts with a versioned header.
//!
//! The header takes the first page: a magic word, the format version and the page size.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::FallocateFlags;
use nix::libc;
use nix::unistd::geteuid;

use crate::backing::{Backing, Mapping, map_file, page_size_of, system_page_size};
use crate::lease::Leases;
use crate::mapped::Mapped;
use crate::memory::Memory;
use crate::named::{self, Named};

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
    /// The segment's file.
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
    ///
    /// # Errors
    /// If a file exists and cannot be removed.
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
    /// The segment, or its lease file, does not exist.
    #[error("there is no segment at {0}")]
    Missing(PathBuf),
    /// The file is no segment, or its creator died before it was ready.
    #[error("{0} has no valid segment header")]
    NoHeader(PathBuf),
    /// Another user owns the file, or could open it.
    #[error("{0} belongs to another user or is open to others, so it is not trusted")]
    NotPrivate(PathBuf),
    /// Another release wrote the segment.
    #[error(
        "{path} has segment format {found}, and this release reads format {FORMAT}: use the release that wrote it"
    )]
    Format {
        /// The segment's file.
        path: PathBuf,
        /// The format in its header.
        found: u64,
    },
    /// The file system is full.
    #[error("no room for the segment {0}")]
    Full(PathBuf),
    /// Any other failure of the system.
    #[error("cannot use the segment {path}: {cause}")]
    Io {
        /// The segment's file.
        path: PathBuf,
        /// What the system reported.
        #[source]
        cause: io::Error,
    },
}

impl SegmentError {
    fn io(place: &Place, cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::StorageFull => Self::Full(place.path()),
            _ => Self::Io { path: place.path(), cause },
        }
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
    /// No page of it is committed yet: see [`commit_pages`](crate::OsServices::commit_pages).
    ///
    /// # Errors
    /// [`SegmentError::Full`] without room for the header, and [`SegmentError::Io`] if the segment
    /// exists already or the system refuses.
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
    ///
    /// # Errors
    /// Any [`SegmentError`] that describes what is at `place`.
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
        let backing = Backing::new(mapping, file, leases)?;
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

    /// Where the segment was created or opened.
    pub fn place(&self) -> &Place {
        &self.place
    }

    /// The segment file's owner, size and use of memory.
    ///
    /// # Errors
    /// If the system cannot describe the open file.
    pub fn metadata(&self) -> io::Result<fs::Metadata> {
        self.backing.file.metadata()
    }

    /// Whether another process could still open this segment by its name.
    pub fn is_linked(&self) -> bool {
        self.metadata().is_ok_and(|file| file.nlink() > 0) && self.place.lease_path().exists()
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error;

    use super::*;

    #[test]
    fn a_failure_of_the_system_is_the_errors_source() {
        let place = Place::File("/dev/null/segment".into());
        let error = Segment::open(&place).err().unwrap();
        let cause = error.source().unwrap().downcast_ref::<io::Error>().unwrap();
        assert_eq!(cause.kind(), io::ErrorKind::NotADirectory);
    }
}
