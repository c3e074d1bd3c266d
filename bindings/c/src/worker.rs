//! The worker's calls.

use std::ffi::c_char;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use job::{Attach, Result, SharedWorker};

use crate::arguments::{give, invalid, out, path, release, required, slice, text};
use crate::change::{Action, Change};
use crate::cut::Cut;
use crate::regions::Regions;
use crate::state::State;
use crate::status::Status::{self, CheckpointdAbsent, CheckpointdOk, CheckpointdTimeout};
use crate::status::guard;

/// One worker of a job.
pub struct Worker {
    rank: usize,
    workers: usize,
    incarnation: u64,
    shared: Arc<SharedWorker>,
    own: State,
    /// Taken only during a turn at the worker, which a forked child never gets.
    regions: Mutex<Regions>,
}

impl Worker {
    fn new(worker: job::Worker) -> Self {
        let rank = worker.rank();
        let workers = worker.workers();
        let incarnation = worker.incarnation();
        let shared = Arc::new(SharedWorker::from(worker));
        let own = State::Own(shared.clone());
        Self { rank, workers, incarnation, shared, own, regions: Mutex::default() }
    }

    pub(crate) fn lock_with_regions(
        &self,
    ) -> Result<(MutexGuard<'_, job::Worker>, MutexGuard<'_, Regions>)> {
        let worker = self.shared.lock()?;
        Ok((worker, self.regions.lock().unwrap_or_else(PoisonError::into_inner)))
    }
}

#[inline(always)]
pub(crate) fn lock(worker: Option<&Worker>) -> Result<MutexGuard<'_, job::Worker>> {
    required(worker, "the worker")?.shared.lock()
}

/// Becomes the worker that `checkpointd run` started this process as. While attached, the process
/// is killed if its daemon dies or replaces it.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_attach(worker: *mut *mut Worker) -> Status {
    // SAFETY: the crate's contract.
    unsafe { give(worker, || job::attach().map(Worker::new)) }
}

/// Attaches to the job in a directory, as the rank that mpirun, srun or another launcher started this
/// process as, or else as the only one. It starts a daemon if none runs, with the settings in the
/// file that CHECKPOINTD_CONFIG names, and returns once all ranks have arrived.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_attach_dir(
    directory: *const c_char,
    worker: *mut *mut Worker,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe {
        give(worker, || Attach::to(path(directory, "the directory")?).attach().map(Worker::new))
    }
}

/// As checkpointd_attach_dir, as `rank` of `workers`. MPI programs should use this, with the numbers
/// that MPI gives them: it notices copies of the program that each believe to be the only one.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_attach_rank(
    directory: *const c_char,
    rank: usize,
    workers: usize,
    worker: *mut *mut Worker,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe {
        give(worker, || {
            let directory = path(directory, "the directory")?;
            Attach::to(directory).rank(rank, workers).attach().map(Worker::new)
        })
    }
}

/// Gives up the rank and frees the handle, which may be NULL. Exiting does the same. If the ranks
/// started the daemon, the last of them waits here for the last checkpoint.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn checkpointd_detach(worker: *mut Worker) {
    // SAFETY: the crate's contract.
    unsafe { release(worker) }
}

/// This worker's number, from 0.
#[unsafe(no_mangle)]
pub extern "C" fn checkpointd_rank(worker: Option<&Worker>) -> usize {
    worker.map_or(0, |worker| worker.rank)
}

/// How many workers the job has.
#[unsafe(no_mangle)]
pub extern "C" fn checkpointd_workers(worker: Option<&Worker>) -> usize {
    worker.map_or(0, |worker| worker.workers)
}

/// 0 at this rank's first start, and larger after each restart.
#[unsafe(no_mangle)]
pub extern "C" fn checkpointd_incarnation(worker: Option<&Worker>) -> u64 {
    worker.map_or(0, |worker| worker.incarnation)
}

/// This worker's keys, as of its last commit at the time of each read. Valid as long as the worker.
#[unsafe(no_mangle)]
pub extern "C" fn checkpointd_own(worker: Option<&Worker>) -> Option<&State> {
    worker.map(|worker| &worker.own)
}

/// Applies `count` changes in order, as one commit: all of them or, after an error, none.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_commit(
    worker: Option<&Worker>,
    changes: *const Change,
    count: usize,
) -> Status {
    guard(|| {
        let mut worker = lock(worker)?;
        let mut commit = worker.begin();
        // SAFETY: the crate's contract.
        for change in unsafe { slice(changes, count, "the list of changes") }? {
            let apply = |key: &str, action: Action| {
                match action {
                    Action::Put(value) => commit.put(key, value),
                    Action::Patch(offset, bytes) => commit.patch(key, offset, bytes),
                    Action::Delete => commit.delete(key),
                    Action::Step(step) => commit.step(step),
                };
            };
            // SAFETY: the crate's contract.
            unsafe { change.open(apply) }?;
        }
        commit.commit().map(|_| CheckpointdOk)
    })
}

/// Commits one checkpointd_set_* to a key that every worker may write. The last write wins.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_put_shared(worker: Option<&Worker>, change: Change) -> Status {
    let apply = |key: &str, action: Action| match action {
        Action::Put(value) => lock(worker)?.put_shared(key, value).map(|_| CheckpointdOk),
        Action::Step(_) => Err(invalid("a shared key is set without a step")),
        _ => Err(invalid("a shared key can be set, but not patched or deleted")),
    };
    // SAFETY: the crate's contract.
    guard(|| unsafe { change.open(apply) }?)
}

/// Takes a cut of all workers as they are now. Give it back with checkpointd_cut_free.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_snapshot(
    worker: Option<&Worker>,
    cut: *mut *mut Cut,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe { give(cut, || lock(worker)?.snapshot().map(Cut::new)) }
}

/// Sleeps until another worker has committed after `since`. Returns CHECKPOINTD_TIMEOUT if `seconds`
/// passed first; INFINITY sets no limit. Signals do not end the wait.
#[unsafe(no_mangle)]
#[must_use]
pub extern "C" fn checkpointd_wait_for_change(
    worker: Option<&Worker>,
    since: Option<&Cut>,
    seconds: f64,
) -> Status {
    guard(|| {
        if seconds.is_nan() {
            return Err(invalid("the timeout is not a number"));
        }
        let worker = required(worker, "the worker")?;
        let since = required(since, "the cut")?;
        let timeout = Duration::try_from_secs_f64(seconds.max(0.0)).ok();
        let changed = worker.shared.wait_for_change(&since.commits(), timeout)?;
        Ok(if changed { CheckpointdOk } else { CheckpointdTimeout })
    })
}

/// Returns once the last commit is on disk. `id`, which may be NULL, gets the checkpoint's.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_checkpoint(worker: Option<&Worker>, id: *mut u64) -> Status {
    guard(|| {
        let saved = required(worker, "the worker")?.shared.checkpoint()?;
        if !id.is_null() {
            // SAFETY: the crate's contract.
            unsafe { id.write(saved) };
        }
        Ok(CheckpointdOk)
    })
}

/// As checkpointd_checkpoint, for a checkpoint of exactly this worker's step that has a label and is
/// never pruned. Every rank should call it, before its next step.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_checkpoint_with_label(
    worker: Option<&Worker>,
    label: *const c_char,
    id: *mut u64,
) -> Status {
    guard(|| {
        // SAFETY: the crate's contract.
        let label = unsafe { text(label, "the label") }?;
        let saved = required(worker, "the worker")?.shared.checkpoint_with_label(label)?;
        if !id.is_null() {
            // SAFETY: the crate's contract.
            unsafe { id.write(saved) };
        }
        Ok(CheckpointdOk)
    })
}

/// Takes a cut of the job as it was before its last resize, with the keys of each old rank. Returns
/// CHECKPOINTD_ABSENT if it was never resized. Give it back with checkpointd_cut_free.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_previous(
    worker: Option<&Worker>,
    cut: *mut *mut Cut,
) -> Status {
    guard(|| {
        let Some(previous) = lock(worker)?.previous()? else { return Ok(CheckpointdAbsent) };
        // SAFETY: the crate's contract.
        Ok(unsafe { give(cut, || Ok(Cut::new(previous))) })
    })
}

/// Gives a number larger than any that a call by any worker gave before this one began, also across
/// restarts and restores.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_timestamp(worker: Option<&Worker>, stamp: *mut u64) -> Status {
    guard(|| {
        // SAFETY: the crate's contract.
        unsafe { out(stamp) }?.write(lock(worker)?.timestamp()?);
        Ok(CheckpointdOk)
    })
}
