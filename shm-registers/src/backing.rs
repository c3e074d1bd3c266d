//! A segment's open file and mappings, and its pages.

use std::fs::File;
use std::io;

use memmap2::{Advice, MmapOptions, MmapRaw};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::sys::statfs::{HUGETLBFS_MAGIC, fstatfs};
use nix::unistd::{SysconfVar, sysconf};
use once_cell::race::OnceBox;

use crate::fault::Fault;
use crate::lease::Leases;
use crate::named::Named;

pub(crate) enum Mapping {
    Named(Named),
    File(MmapRaw),
}

/// The open file and its mapping, which every [`Mapped`](crate::Mapped) window keeps alive.
pub(crate) struct Backing {
    mapping: Mapping,
    /// A second mapping of the whole file, made when it is first needed.
    read_only: OnceBox<MmapRaw>,
    pub(crate) file: File,
    pub(crate) page_size: u64,
    pub(crate) leases: Leases,
}

// SAFETY: the mapping is a pointer to memory that is shared by design; no thread owns it.
unsafe impl Send for Backing {}
// SAFETY: as above, and the rest is `Sync` by itself.
unsafe impl Sync for Backing {}

impl Backing {
    pub(crate) fn new(mapping: Mapping, file: File, leases: Leases) -> io::Result<Self> {
        let backing = Self {
            mapping,
            read_only: OnceBox::new(),
            page_size: page_size_of(&file)?,
            file,
            leases,
        };
        // A core dump would otherwise walk, and so allocate, the whole reservation.
        backing.advise(0, backing.bounds().1 as u64, libc::MADV_DONTDUMP);
        Ok(backing)
    }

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

    pub(crate) fn allocate(&self, mode: FallocateFlags, at: u64, len: u64) -> nix::Result<()> {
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

pub(crate) fn map_file(file: &File) -> io::Result<Mapping> {
    // Without this, hugetlbfs would set pages aside for the whole reservation.
    MmapOptions::new().no_reserve_swap().map_raw(file).map(Mapping::File)
}

pub(crate) fn page_size_of(file: &File) -> io::Result<u64> {
    let mount = fstatfs(file)?;
    let huge = mount.filesystem_type() == HUGETLBFS_MAGIC;
    Ok(if huge { mount.block_size() as u64 } else { system_page_size() })
}

pub(crate) fn system_page_size() -> u64 {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().expect("Linux reports a page size") as u64
}
