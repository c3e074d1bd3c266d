//! Leases: numbered roles that the kernel takes away when, and only when, their holder dies.
//!
//! Lease `n` is a classic record lock on byte `n` of a file. Unlike `flock`, a forked child does
//! not inherit it. The price is that closing *any* descriptor of the file drops all of a process's
//! locks, and that threads do not exclude each other. So a process opens each file once, through
//! one table, and remembers what it holds.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use crate::fork::Generation;

static OPEN_FILES: Mutex<Vec<Arc<LeaseFile>>> = Mutex::new(Vec::new());

struct LeaseFile {
    file: File,
    identity: (u64, u64),
    opened_in: Generation,
    held: Mutex<BTreeSet<u64>>,
}

/// The leases kept in one file. Nothing else in the process may open that file.
#[derive(Clone)]
pub struct Leases(Option<Arc<LeaseFile>>);

impl Leases {
    /// Opens an existing file.
    ///
    /// # Errors
    /// If the file is missing, or cannot be opened for writing.
    pub fn open(path: &Path) -> io::Result<Self> {
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        let wanted = identity(fs::symlink_metadata(path)?);
        let opened_in = Generation::current();
        guard_table_against_fork();
        let mut table = lock(&OPEN_FILES);
        if let Some(open) = table.iter().find(|f| f.identity == wanted && f.opened_in == opened_in)
        {
            return Ok(Self(Some(open.clone())));
        }
        let file = OpenOptions::new().read(true).write(true).open(path)?;
        let identity = identity(file.metadata()?);
        let open = Arc::new(LeaseFile { file, identity, opened_in, held: Mutex::default() });
        table.push(open.clone());
        Ok(Self(Some(open)))
    }

    /// Takes a lease unless another process, or another part of this one, holds it.
    ///
    /// # Errors
    /// In a forked child, or if the file system cannot lock the file.
    pub fn try_take(&self, number: u64) -> io::Result<Option<Lease>> {
        let mut held = self.held()?;
        if held.contains(&number) {
            return Ok(None);
        }
        match fcntl(&self.file().file, FcntlArg::F_SETLK(&record(libc::F_WRLCK, number))) {
            Ok(_) => held.insert(number),
            Err(Errno::EAGAIN | Errno::EACCES) => return Ok(None),
            Err(errno) => return Err(errno.into()),
        };
        Ok(Some(Lease { leases: self.clone(), number, taken_in: self.file().opened_in }))
    }

    /// The pid of the lease's holder: 0 if it runs in a pid namespace that we cannot see.
    ///
    /// # Errors
    /// As for [`Leases::try_take`].
    pub fn holder(&self, number: u64) -> io::Result<Option<u32>> {
        if self.held()?.contains(&number) {
            return Ok(Some(std::process::id()));
        }
        let mut probe = record(libc::F_WRLCK, number);
        fcntl(&self.file().file, FcntlArg::F_GETLK(&mut probe))?;
        Ok((i32::from(probe.l_type) != libc::F_UNLCK).then_some(probe.l_pid.max(0) as u32))
    }

    /// False in a forked child, which has to open the file anew.
    pub fn is_usable(&self) -> bool {
        self.file().opened_in.is_current()
    }

    fn file(&self) -> &LeaseFile {
        self.0.as_ref().expect("present until dropped")
    }

    fn held(&self) -> io::Result<MutexGuard<'_, BTreeSet<u64>>> {
        if !self.is_usable() {
            return Err(io::Error::other("this handle was opened before a fork; open a new one"));
        }
        Ok(lock(&self.file().held))
    }
}

impl Drop for Leases {
    fn drop(&mut self) {
        // A child leaves inherited descriptors open: closing one would drop the child's own locks.
        if self.is_usable() {
            // The file closes under the table's lock, so never after another thread reopened it.
            let mut table = lock(&OPEN_FILES);
            self.0 = None;
            table.retain(|open| Arc::strong_count(open) > 1 || !open.opened_in.is_current());
        }
    }
}

/// A held lease. It ends when this is dropped or the process dies.
pub struct Lease {
    leases: Leases,
    number: u64,
    taken_in: Generation,
}

impl Lease {
    /// False in a forked child, which has the handle but not the lease.
    #[inline(always)]
    pub fn is_held(&self) -> bool {
        self.taken_in.is_current()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Ok(mut held) = self.leases.held() {
            let unlock = record(libc::F_UNLCK, self.number);
            let _ = fcntl(&self.leases.file().file, FcntlArg::F_SETLK(&unlock));
            held.remove(&self.number);
        }
    }
}

/// Holds the table's lock over each fork, or the child could inherit it from a thread that it lacks.
fn guard_table_against_fork() {
    thread_local!(static HELD: Cell<Option<MutexGuard<'static, Vec<Arc<LeaseFile>>>>> = const { Cell::new(None) });
    extern "C" fn before() {
        // The handlers may be registered twice.
        let _ = HELD.try_with(|held| held.set(held.take().or_else(|| Some(lock(&OPEN_FILES)))));
    }
    extern "C" fn after() {
        let _ = HELD.try_with(Cell::take);
    }
    // Not a `Once`, which a fork could leave running for ever.
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    if !REGISTERED.load(Acquire) {
        // SAFETY: in the child the handler only unlocks a futex that its own thread locked.
        unsafe { libc::pthread_atfork(Some(before), Some(after), Some(after)) };
        REGISTERED.store(true, Release);
    }
}

fn record(kind: libc::c_int, number: u64) -> libc::flock {
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: number as _,
        l_len: 1,
        l_pid: 0,
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
