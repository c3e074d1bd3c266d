//! How ranks show each other samples of replicated state. `_replicas.py` says why.

use job::{Result, Worker};

const SAMPLES_KEY: &str = "samples";

/// Commits this rank's samples, and only then reads those of the ranks before and after it.
pub fn exchange_samples(worker: &mut Worker, ours: &[u8]) -> Result<Vec<(usize, Vec<u8>)>> {
    worker.begin().put_reserved(SAMPLES_KEY, ours).commit()?;
    let cut = worker.snapshot()?;
    let rank = worker.rank();
    let after = Some(rank + 1).filter(|&next| next < worker.workers());
    let mut theirs = Vec::new();
    for neighbour in rank.checked_sub(1).into_iter().chain(after) {
        let samples = cut[neighbour].get_reserved(SAMPLES_KEY)?;
        theirs.extend(samples.map(|samples| (neighbour, samples)));
    }
    Ok(theirs)
}
