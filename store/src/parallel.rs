//! Spreads reading and hashing over the cores.

use std::sync::{Mutex, PoisonError};
use std::thread;

use crate::error::Result;

/// A thread takes about this many bytes at a time: enough for the kernel to read ahead.
const BATCH: u64 = 16 << 20;

/// More threads than this outrun any disk.
const MAX_THREADS: usize = 8;

/// Runs `work` on consecutive batches of `items`, and tells `progress` the size of each finished
/// one. It stops at an error. A single batch starts no thread.
pub(crate) fn in_batches<T: Send>(
    mut items: &mut [T],
    size: impl Fn(&T) -> u64,
    work: impl Fn(&mut [T]) -> Result<()> + Sync,
    progress: impl Fn(u64) + Sync,
) -> Result<()> {
    let mut batches = Vec::new();
    while !items.is_empty() {
        let mut bytes = 0;
        let mut count = 0;
        while count < items.len() && bytes < BATCH {
            bytes += size(&items[count]);
            count += 1;
        }
        let (batch, rest) = items.split_at_mut(count);
        batches.push((batch, bytes));
        items = rest;
    }
    let threads =
        thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS).min(batches.len());
    let state = Mutex::new((batches.into_iter(), Ok(())));
    let lock = || state.lock().unwrap_or_else(PoisonError::into_inner);
    let next = || {
        let (batches, outcome) = &mut *lock();
        batches.next().filter(|_| outcome.is_ok())
    };
    let run = || {
        while let Some((batch, bytes)) = next() {
            match work(batch) {
                Ok(()) => progress(bytes),
                failure => lock().1 = failure,
            }
        }
    };
    thread::scope(|scope| {
        for _ in 1..threads {
            // If no thread can be had, this one does the work.
            let _ = thread::Builder::new().name("store-read".into()).spawn_scoped(scope, run);
        }
        run();
    });
    lock().1.clone()
}
