//! Large copies on several threads, since one core does not use all of the memory's bandwidth.

use std::sync::{Mutex, PoisonError};

use crate::Result;

/// From this many bytes on, the buffers of a commit outgrow a typical last-level cache.
pub(crate) const UNCACHED: usize = 16 << 20;
/// Starting a thread takes a small part of the time that so many bytes take.
const BYTES_PER_THREAD: usize = 4 << 20;

/// Runs tasks that copy `bytes` in all, on the caller's thread and at most `threads - 1` more.
pub(crate) fn run_all<T: Send>(
    tasks: Vec<T>,
    bytes: usize,
    threads: usize,
    run: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    let threads = threads.min(bytes / BYTES_PER_THREAD).min(tasks.len());
    let waiting = Mutex::new(tasks.into_iter());
    let take = || waiting.lock().unwrap_or_else(PoisonError::into_inner).next();
    let work = || std::iter::from_fn(take).try_for_each(&run);
    std::thread::scope(|scope| {
        // The others do the share of a thread that cannot be started.
        let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, work).ok();
        let helpers: Vec<_> = (1..threads).filter_map(spawn).collect();
        let mut outcome = work();
        for helper in helpers {
            let theirs = helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            outcome = outcome.and(theirs);
        }
        outcome
    })
}
