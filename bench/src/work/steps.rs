//! What steps cost, in time and in memory.

use anyhow::Result;
use job::Worker;

use crate::peers::KEY;
use crate::report::Bound::AtMost;
use crate::report::{Report, Series, Unit, size_name};
use crate::rig::{Buffer, Job, KIB, MIB, Pinned, Rig, mean_time};

/// All ranks of a job, in this thread.
struct Ranks {
    workers: Vec<Worker>,
    /// Each one's next step.
    steps: Vec<u64>,
    /// After the workers, which must be dropped first.
    job: Job,
}

impl Ranks {
    fn new(rig: &Rig, count: usize) -> Result<Self> {
        // This process maps the whole segment once for each rank.
        let most = 256 * MIB / count;
        let job = rig.idle_job(&format!("-n {count} --interval 1h --max-state {most}"))?;
        let workers = (0..count).map(|rank| job.attach(rank)).collect::<Result<_>>()?;
        Ok(Self { workers, steps: vec![0; count], job })
    }

    #[inline(always)]
    fn commit(&mut self, rank: usize, value: &[u8], has_step: bool) -> Result<()> {
        let mut commit = self.workers[rank].begin();
        commit.put(KEY, value);
        if has_step {
            commit.step(self.steps[rank]);
            self.steps[rank] += 1;
        }
        commit.commit()?;
        Ok(())
    }

    /// The mean time of a commit, while the first `running` ranks take turns.
    fn mean_commit(&mut self, running: usize, value: &[u8], has_step: bool) -> Result<f64> {
        let _pinned = Pinned::to(0)?;
        let round = || (0..running).try_for_each(|rank| self.commit(rank, value, has_step));
        Ok(mean_time(round)? / running as f64)
    }
}

pub fn commits(rig: &Rig, report: &mut Report) -> Result<()> {
    for (count, sizes) in
        [(4, &[4 * KIB, 16 * KIB, 64 * KIB, MIB][..]), (256, &[4 * KIB, 64 * KIB])]
    {
        // Ranks that take turns are as if they met at a barrier.
        for (pace, running) in [("in turn", count), ("one far ahead", 1)] {
            let mut jobs = [Ranks::new(rig, count)?, Ranks::new(rig, count)?];
            for &size in sizes {
                let value = Buffer::random(size)?;
                let series = report.interleave(&["without a step", "with a step"], |turn| {
                    jobs[turn].mean_commit(running, &value, turn == 1)
                })?;
                let what = format!("Commit of {} among {count} ranks, {pace}", size_name(size));
                report.table(&what, Unit::Nanoseconds, &series);
                if count == 4 {
                    let ratio = series[1].over(&series[0]);
                    report.target(format!("{what}: with a step ÷ without"), &ratio, AtMost(1.1));
                }
            }
        }
    }
    Ok(())
}

pub fn memory(rig: &Rig, report: &mut Report) -> Result<()> {
    const RANKS: usize = 4;
    let value = Buffer::random(16 * MIB)?;
    let mut ranks = Ranks::new(rig, RANKS)?;
    let reader = job::open(ranks.job.folder.path())?;
    // The most that the segment takes over some rounds, in each of which a rank makes so many steps.
    let mut most_during = |rounds: usize, steps_of: fn(usize) -> usize| -> Result<f64> {
        let mut most = 0f64;
        for rank in (0..rounds).flat_map(|_| 0..RANKS) {
            (0..steps_of(rank)).try_for_each(|_| ranks.commit(rank, &value, true))?;
            most = most.max(ranks.job.segment_bytes()?);
        }
        Ok(most)
    };

    let mut between = Series::new("with barriers", Vec::new());
    let mut held = Series::new("with barriers, while the line is held", Vec::new());
    let mut drifting = Series::new("with unbounded drift, while the line is held", Vec::new());
    for _ in 0..report.rounds {
        most_during(1, |_| 1)?;
        between.rounds.push(most_during(4, |_| 1)?);
        // As a checkpoint does, for as long as its disk takes.
        let _line = reader.snapshot_at_line()?;
        held.rounds.push(most_during(4, |_| 1)?);
    }
    for _ in 0..report.rounds {
        let _line = reader.snapshot_at_line()?;
        drifting.rounds.push(most_during(6, |rank| 4 + rank)?);
    }

    let state = RANKS * value.len();
    let series = [between, held, drifting];
    report.table(&format!("Memory for steps of {}", size_name(state)), Unit::Bytes, &series);
    for (series, most) in series.iter().zip([2.1, 3.2, 5.2]) {
        let what = format!("Memory ÷ state, {}", series.name);
        report.target(what, &series.scaled(1.0 / state as f64), AtMost(most));
    }
    Ok(())
}
