//! A worker that threads share.

use std::mem::ManuallyDrop;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::Duration;

use job_core::Directory;

use crate::access::Access;
use crate::{Error, Result, Worker, steps};

/// A [`Worker`] behind a lock. Its waits take no lock, so they delay no other thread's commit, and
/// a forked child gets an error even if a thread held the lock at the fork.
pub struct SharedWorker {
    rank: usize,
    access: Access,
    directory: Arc<Directory>,
    /// Held while waiting for `worker`, so that a thread that commits in a loop starves nobody.
    next_in_line: Mutex<()>,
    worker: ManuallyDrop<Mutex<Worker>>,
}

impl Drop for SharedWorker {
    #[allow(unsafe_code)]
    fn drop(&mut self) {
        // Only a fork leaves the lock taken here, by a thread that was half-way through a change.
        if !matches!(self.worker.try_lock(), Err(TryLockError::WouldBlock)) {
            // SAFETY: the worker is not used again.
            unsafe { ManuallyDrop::drop(&mut self.worker) };
        }
    }
}

impl From<Worker> for SharedWorker {
    fn from(worker: Worker) -> Self {
        Self {
            rank: worker.rank,
            access: worker.access.clone(),
            directory: worker.directory.clone(),
            next_in_line: Mutex::new(()),
            worker: ManuallyDrop::new(Mutex::new(worker)),
        }
    }
}

impl SharedWorker {
    /// Waits for this thread's turn. A commit that another thread's panic cut short left no trace.
    ///
    /// # Errors
    /// `NotOwner` in a forked child.
    pub fn lock(&self) -> Result<MutexGuard<'_, Worker>> {
        self.check_process()?;
        let _next = self.next_in_line.lock();
        Ok(self.worker.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// The worker, if that needs no wait. It may pass threads that are waiting.
    #[inline]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, Worker>> {
        let worker = match self.worker.try_lock() {
            Ok(worker) => worker,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        worker.lifeline.is_ours().then_some(worker)
    }

    /// As [`Worker::wait_for_change`], given each rank's [`State::commit`](crate::State::commit) in
    /// a cut, which may have been dropped since.
    ///
    /// # Errors
    /// Only those of [any call](crate#errors).
    pub fn wait_for_change(&self, since: &[u64], timeout: Option<Duration>) -> Result<bool> {
        self.check_process()?;
        self.access.wait_for_change(since.iter().copied(), self.rank, timeout)
    }

    /// As [`Worker::checkpoint`].
    ///
    /// # Errors
    /// The same as there.
    pub fn checkpoint(&self) -> Result<u64> {
        self.check_process()?;
        steps::checkpoint(&self.access, &self.directory, self.rank, None)
    }

    /// As [`Worker::checkpoint_with_label`]. In a job with steps this one does take the lock, since
    /// the worker must stay on its step.
    ///
    /// # Errors
    /// The same as there.
    pub fn checkpoint_with_label(&self, label: &str) -> Result<u64> {
        self.check_process()?;
        let has_step = match &self.access {
            Access::Local(segment) => segment.newest_step(self.rank)?.is_some(),
            Access::Remote(_) => false,
        };
        let _worker = has_step.then(|| self.lock()).transpose()?;
        steps::checkpoint(&self.access, &self.directory, self.rank, Some(label))
    }

    /// As [`Worker::leave`].
    #[doc(hidden)]
    pub fn leave(&self) -> Result<()> {
        self.lock()?.leave()
    }

    fn check_process(&self) -> Result<()> {
        if self.access.is_ours() { Ok(()) } else { Err(Error::forked()) }
    }
}
