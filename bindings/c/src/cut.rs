//! Cuts, and reading a job from outside.

use std::ffi::c_char;
use std::sync::Arc;

use crate::arguments::{give, path, release, required};
use crate::state::State;
use crate::status::Status;

/// A job, seen from outside.
pub struct Job(job::Job);

/// All workers at one instant. A live cut takes one of the job's seats until it is freed.
pub struct Cut {
    cut: Arc<job::Cut>,
    workers: Vec<State>,
    shared: State,
}

impl Cut {
    pub(crate) fn new(cut: job::Cut) -> Self {
        let cut = Arc::new(cut);
        let workers = (0..cut.workers().len()).map(|rank| State::InCut(cut.clone(), Some(rank)));
        Self { workers: workers.collect(), shared: State::InCut(cut.clone(), None), cut }
    }

    pub(crate) fn commits(&self) -> Vec<u64> {
        self.cut.workers().iter().map(job::State::commit).collect()
    }
}

/// Opens the job in a directory for reading, whether or not it is running.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_open(directory: *const c_char, job: *mut *mut Job) -> Status {
    // SAFETY: the crate's contract.
    unsafe { give(job, || job::open(path(directory, "the directory")?).map(Job)) }
}

/// Frees the handle, which may be NULL. Its cuts stay valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn checkpointd_close(job: *mut Job) {
    // SAFETY: the crate's contract.
    unsafe { release(job) }
}

/// Takes a cut of the last commits, or reads the newest checkpoint if the job's memory is gone.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_job_snapshot(job: Option<&Job>, cut: *mut *mut Cut) -> Status {
    // SAFETY: the crate's contract.
    unsafe { give(cut, || required(job, "the job")?.0.snapshot().map(Cut::new)) }
}

/// Reads the checkpoint that has this id.
#[unsafe(no_mangle)]
#[must_use]
pub unsafe extern "C" fn checkpointd_job_snapshot_at(
    job: Option<&Job>,
    id: u64,
    cut: *mut *mut Cut,
) -> Status {
    // SAFETY: the crate's contract.
    unsafe { give(cut, || required(job, "the job")?.0.snapshot_at(id).map(Cut::new)) }
}

/// Frees a cut, which may be NULL, with its states and views.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn checkpointd_cut_free(cut: *mut Cut) {
    // SAFETY: the crate's contract.
    unsafe { release(cut) }
}

/// How many workers the cut has.
#[unsafe(no_mangle)]
pub extern "C" fn checkpointd_cut_workers(cut: Option<&Cut>) -> usize {
    cut.map_or(0, |cut| cut.workers.len())
}

/// One worker's keys, or NULL if there is no such rank. Valid as long as the cut.
#[unsafe(no_mangle)]
pub extern "C" fn checkpointd_cut_worker(cut: Option<&Cut>, rank: usize) -> Option<&State> {
    cut?.workers.get(rank)
}

/// The shared keys, each with its last write. Valid as long as the cut.
#[unsafe(no_mangle)]
pub extern "C" fn checkpointd_cut_shared(cut: Option<&Cut>) -> Option<&State> {
    cut.map(|cut| &cut.shared)
}
