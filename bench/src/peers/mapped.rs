//! What people write by hand over a shared mapping: a page of control words, then the bytes.

use std::fs::File;
use std::path::Path;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use anyhow::{Result, ensure};
use memmap2::{MmapOptions, MmapRaw};
use nix::libc;
use tempfile::TempDir;

use super::contender::{Scanner, Writer};
use crate::rig;

const HEADER: usize = 4096;

struct Shared(MmapRaw);

impl Shared {
    fn create(bytes: usize) -> Result<(Self, TempDir)> {
        let folder = rig::in_memory()?;
        File::create(folder.path().join("value"))?.set_len((HEADER + bytes) as u64)?;
        Ok((Self::open(folder.path())?, folder))
    }

    fn open(folder: &Path) -> Result<Self> {
        let file = File::options().read(true).write(true).open(folder.join("value"))?;
        Ok(Self(MmapOptions::new().populate().map_raw(&file)?))
    }

    fn word(&self) -> &AtomicU64 {
        // SAFETY: the mapping starts on a page and lives as long as `self`.
        unsafe { AtomicU64::from_ptr(self.0.as_mut_ptr().cast()) }
    }

    #[inline(always)]
    fn write(&self, at: usize, value: &[u8]) {
        assert!(HEADER + at + value.len() <= self.0.len());
        // SAFETY: in range. Some of these peers let the bytes race, as their users do.
        unsafe {
            ptr::copy_nonoverlapping(
                value.as_ptr(),
                self.0.as_mut_ptr().add(HEADER + at),
                value.len(),
            )
        };
    }

    #[inline(always)]
    fn read(&self, at: usize, into: &mut [u8]) {
        assert!(HEADER + at + into.len() <= self.0.len());
        // SAFETY: as in `write`.
        unsafe {
            ptr::copy_nonoverlapping(
                self.0.as_ptr().add(HEADER + at),
                into.as_mut_ptr(),
                into.len(),
            )
        };
    }
}

/// The floor: a copy into the older of two buffers, which is the working set that surviving a kill
/// takes, and one sequentially consistent store.
pub struct PlainCopy(Shared, TempDir, u64);

impl PlainCopy {
    pub fn create(size: usize) -> Result<Self> {
        Shared::create(2 * size).map(|(shared, folder)| Self(shared, folder, 0))
    }

    pub fn scanner(path: &Path) -> Result<Scanner> {
        let shared = Shared::open(path)?;
        Ok(Box::new(move |into| {
            let commit = shared.word().load(SeqCst);
            shared.read(commit as usize % 2 * into.len(), into);
            fence(Acquire);
            Ok(shared.word().load(Relaxed) == commit)
        }))
    }
}

impl Writer for PlainCopy {
    #[inline(always)]
    fn commit(&mut self, value: &[u8]) -> Result<()> {
        self.2 += 1;
        self.0.write(self.2 as usize % 2 * value.len(), value);
        self.0.word().store(self.2, SeqCst);
        Ok(())
    }

    fn path(&self) -> &Path {
        self.1.path()
    }
}

pub struct Seqlock(Shared, TempDir);

impl Seqlock {
    pub fn create(size: usize) -> Result<Self> {
        Shared::create(size).map(|(shared, folder)| Self(shared, folder))
    }

    pub fn scanner(path: &Path) -> Result<Scanner> {
        let shared = Shared::open(path)?;
        Ok(Box::new(move |into| {
            let before = shared.word().load(Acquire);
            if before % 2 == 1 {
                return Ok(false);
            }
            shared.read(0, into);
            fence(Acquire);
            Ok(shared.word().load(Relaxed) == before)
        }))
    }
}

impl Writer for Seqlock {
    #[inline(always)]
    fn commit(&mut self, value: &[u8]) -> Result<()> {
        let sequence = self.0.word().load(Relaxed);
        self.0.word().store(sequence + 1, Relaxed);
        fence(Release);
        self.0.write(0, value);
        self.0.word().store(sequence + 2, Release);
        Ok(())
    }

    fn path(&self) -> &Path {
        self.1.path()
    }
}

/// A robust, process-shared `pthread_mutex_t` around one buffer.
pub struct Mutex(Shared, TempDir);

impl Mutex {
    pub fn create(size: usize) -> Result<Self> {
        let (shared, folder) = Shared::create(size)?;
        // SAFETY: the attributes are initialised before use, and the header has room for a mutex.
        let failed = unsafe {
            let mut attributes = std::mem::zeroed();
            libc::pthread_mutexattr_init(&mut attributes)
                | libc::pthread_mutexattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED)
                | libc::pthread_mutexattr_setrobust(&mut attributes, libc::PTHREAD_MUTEX_ROBUST)
                | libc::pthread_mutex_init(shared.0.as_mut_ptr().cast(), &attributes)
        };
        ensure!(failed == 0, "cannot make a robust mutex");
        Ok(Self(shared, folder))
    }

    pub fn scanner(path: &Path) -> Result<Scanner> {
        let shared = Shared::open(path)?;
        Ok(Box::new(move |into| locked(&shared, || shared.read(0, into)).map(|()| true)))
    }
}

#[inline(always)]
fn locked(shared: &Shared, work: impl FnOnce()) -> Result<()> {
    let mutex = shared.0.as_mut_ptr().cast();
    // SAFETY: `Mutex::create` initialised it.
    ensure!(unsafe { libc::pthread_mutex_lock(mutex) } == 0, "the mutex's holder died");
    work();
    // SAFETY: we hold it.
    unsafe { libc::pthread_mutex_unlock(mutex) };
    Ok(())
}

impl Writer for Mutex {
    #[inline(always)]
    fn commit(&mut self, value: &[u8]) -> Result<()> {
        locked(&self.0, || self.0.write(0, value))
    }

    fn path(&self) -> &Path {
        self.1.path()
    }
}
