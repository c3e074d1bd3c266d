//! A worker in lock step, whose result shows whether any step was lost, repeated or mixed with another.

use std::path::Path;
use std::time::Duration;

use job::{Job, Result, Worker};

const STRIDE: u64 = 3;
const LAST: u64 = 400 * STRIDE;
const CELLS: usize = 512;

/// With `meets`, each step depends on every rank's step before. Otherwise ranks drift apart. Until a
/// file `finish` exists, they are slow and keep back their last step.
pub fn work(meets: bool) -> Result<()> {
    let mut w = job::attach()?;
    let job = job::open(std::env::var_os("CHECKPOINTD_DIR").unwrap())?;
    println!("rank {} resumes at {:?}", w.rank(), w.step());
    let pause = Duration::from_micros(300 << (2 * w.rank()));
    let may_finish = || Path::new("finish").exists();
    while w.step() < Some(LAST) {
        let step = w.step().map_or(0, |step| step + STRIDE);
        let input = if meets && step > 0 { sum_of_all(&job, step - STRIDE)? } else { 0 };
        while !may_finish() {
            std::thread::sleep(pause);
            if step < LAST {
                break;
            }
        }
        advance(&mut w, step, input)?;
    }
    let hash: u64 = w.get("hash")?.unwrap();
    w.put("result", hash).map(drop)
}

/// An all-reduce: the line cannot pass a step while this rank is on it.
fn sum_of_all(job: &Job, step: u64) -> Result<u64> {
    loop {
        let line = job.snapshot_at_line()?;
        if line.step() == Some(step) {
            let mut sum = 0u64;
            for state in line.workers() {
                sum = sum.wrapping_add(state.get("hash")?.unwrap());
            }
            return Ok(sum);
        }
        drop(line);
        std::thread::sleep(Duration::from_micros(100));
    }
}

/// Makes every kind of change, some in commits without a step.
fn advance(w: &mut Worker, step: u64, input: u64) -> Result<()> {
    let before: u64 = w.get("hash")?.unwrap_or(w.rank() as u64);
    let cells: Vec<u64> = w.get("cells")?.unwrap_or(vec![0; CELLS]);
    let mix = |hash: u64, word: &u64| (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 1;
    let hash = cells.iter().chain([&step, &input]).fold(before, mix);
    w.put_shared(&format!("last of {}", w.rank()), hash)?;
    let mut commit = w.begin();
    if step == 0 {
        commit.put("cells", &cells);
    }
    commit.patch("cells", hash % CELLS as u64 * 8, &hash.to_le_bytes());
    commit.delete(&format!("note {}", before % 5));
    commit.put(&format!("note {}", hash % 5), vec![1u8; hash as usize % 3000]);
    commit.put("hash", hash).step(step).commit().map(drop)
}
