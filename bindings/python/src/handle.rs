//! The library's worker, as Python's threads share it until it leaves.
//!
//! Whoever holds the GIL never waits for the worker's lock, and whoever holds that lock runs none of
//! the program's Python. So threads, signal handlers and finalisers cannot deadlock.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use job::{ErrorKind, SharedWorker};
use pyo3::prelude::*;

use crate::change::{self, Change};
use crate::error::Result;
use crate::limits::LARGE;

/// How long a wait goes without looking for Ctrl-C.
pub const SIGNAL_CHECK: Duration = Duration::from_millis(50);

/// `None` once the worker has left. It is locked only under the GIL, so nobody waits and no fork
/// finds it taken.
pub struct Handle(Mutex<Option<Arc<SharedWorker>>>);

impl Handle {
    pub fn new(worker: job::Worker) -> Self {
        Self(Mutex::new(Some(Arc::new(worker.into()))))
    }

    #[inline(always)]
    fn slot(&self, _gil: Python) -> MutexGuard<'_, Option<Arc<SharedWorker>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn shared(&self, py: Python) -> job::Result<Arc<SharedWorker>> {
        self.slot(py).clone().ok_or_else(|| {
            let message = "this worker has left the job, because the process has attached again or \
                           is exiting: use the newer one";
            job::Error::new(ErrorKind::NotOwner, message)
        })
    }

    /// Releases the GIL if the operation may copy many `bytes`, or has to wait for its turn.
    #[inline(always)]
    pub fn locked<R: Send>(
        &self,
        py: Python,
        bytes: usize,
        operation: impl FnOnce(&mut job::Worker) -> job::Result<R> + Send,
    ) -> job::Result<R> {
        if bytes < LARGE
            && let Some(shared) = &*self.slot(py)
            && let Some(mut worker) = shared.try_lock()
        {
            return operation(&mut worker);
        }
        let shared = self.shared(py)?;
        py.detach(|| operation(&mut *shared.lock()?))
    }

    #[inline(always)]
    pub fn apply(&self, py: Python, changes: &[(&str, Change)], step: Option<u64>) -> Result<u64> {
        if let Some(shared) = &*self.slot(py)
            && let Some(mut worker) = shared.try_lock()
            && change::is_small(&worker, changes)?
        {
            return Ok(change::commit(&mut worker, changes, step)?);
        }
        self.apply_without_gil(py, changes, step)
    }

    #[inline(never)]
    fn apply_without_gil(
        &self,
        py: Python,
        changes: &[(&str, Change)],
        step: Option<u64>,
    ) -> Result<u64> {
        let copies = changes.iter().map(|(_, change)| change.copy_small_array());
        let copies = copies.collect::<job::Result<Vec<_>>>()?;
        let mut changes = changes.to_vec();
        for ((_, change), copy) in changes.iter_mut().zip(&copies) {
            if let Some(copy) = copy {
                *change = change.reading(copy);
            }
        }
        Ok(self.locked(py, LARGE, |worker| change::commit(worker, &changes, step))?)
    }

    pub fn checkpoint(&self, py: Python, label: Option<String>) -> Result<u64> {
        // A commit that is being copied in the background comes first.
        self.locked(py, 0, |_| Ok(()))?;
        let shared = self.shared(py)?;
        // The request cannot be interrupted, so a thread makes it, and Ctrl-C leaves that behind.
        let (sender, mut receiver) = channel();
        let request = std::thread::Builder::new().spawn(move || {
            sender.send(match label {
                Some(label) => shared.checkpoint_with_label(&label),
                None => shared.checkpoint(),
            })
        });
        let request = request.map_err(PyErr::from)?;
        loop {
            let waiting = &mut receiver;
            match py.detach(move || waiting.recv_timeout(SIGNAL_CHECK)) {
                Err(RecvTimeoutError::Timeout) => py.check_signals()?,
                reply => {
                    // Its share of the worker must not keep the rank past our return.
                    let _ = request.join();
                    return Ok(reply.expect("the request panicked")?);
                }
            }
        }
    }

    /// Gives up the rank, and reports a last checkpoint that fails.
    pub fn leave(&self, py: Python) -> job::Result<()> {
        let Some(shared) = self.slot(py).take() else { return Ok(()) };
        py.detach(|| shared.leave())
    }
}
