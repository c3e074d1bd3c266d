//! Memory, and how costs grow.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::report::Bound::AtMost;
use crate::report::{Report, Series, Unit};
use crate::rig::{self, Buffer, Job, MIB, Pinned, Rig};

/// A job whose every worker has `keys` values of `size` bytes.
struct Load {
    workers: Vec<job::Worker>,
    job: Job,
    keys: Vec<String>,
    value: Buffer,
}

impl Load {
    fn new(
        rig: &Rig,
        (workers, keys, size): (usize, usize, usize),
        interval: &str,
    ) -> Result<Self> {
        // This process maps the segment once for each worker, so it cannot reserve the default.
        let state = keys * (size + 256);
        let job = rig.idle_job(&format!(
            "-n {workers} --interval {interval} --keep 1 --max-state {state}"
        ))?;
        let workers = (0..workers).map(|rank| job.attach(rank)).collect::<Result<_>>()?;
        let keys = (0..keys).map(|key| format!("key {key:06}")).collect();
        Ok(Self { workers, job, keys, value: Buffer::random(size)? })
    }

    /// No two values are ever alike.
    fn rewrite(&mut self) -> Result<()> {
        for worker in &mut self.workers {
            for key in &self.keys {
                self.value.stir();
                worker.put(key, &*self.value)?;
            }
        }
        Ok(())
    }

    /// One worker's commits, round and round the first `count` of its keys.
    fn mean_commit(&mut self, count: usize) -> Result<f64> {
        let mut keys = self.keys[..count].iter().cycle();
        let _pinned = Pinned::to(0)?;
        rig::mean_time(|| {
            self.workers[0].put(keys.next().expect("endless"), black_box(&*self.value))?;
            Ok(())
        })
    }
}

pub fn memory(rig: &Rig, report: &mut Report) -> Result<()> {
    let mut load = Load::new(rig, (4, 16, 4 * MIB), "100ms")?;
    let mut series = report.interleave(&["segment, at its largest"], |_| {
        let began = Instant::now();
        let mut most = 0f64;
        while began.elapsed() < Duration::from_millis(500) {
            load.rewrite()?;
            most = most.max(load.job.segment_bytes()?);
        }
        Ok(most)
    })?;
    series[0].note =
        format!("over {} checkpoints", load.job.status()?.checkpoint.map_or(0, |newest| newest.id));
    report.table("4 workers that rewrite 256 MiB constantly", Unit::Bytes, &series);
    report.target(
        "Segment memory ÷ the state",
        &series[0].scaled(1.0 / (256 * MIB) as f64),
        AtMost(3.2),
    );
    Ok(())
}

pub fn tenfold(rig: &Rig, report: &mut Report) -> Result<()> {
    let pairs = [
        (["50 workers", "500 workers"], [(50, 1, 4096), (500, 1, 4096)]),
        (["10,000 keys", "100,000 keys"], [(1, 10_000, 64), (1, 100_000, 64)]),
        (["100 MiB", "1,000 MiB"], [(1, 100, MIB), (1, 1000, MIB)]),
    ];
    for (names, shapes) in pairs {
        let mut loads = [Load::new(rig, shapes[0], "0")?, Load::new(rig, shapes[1], "0")?];
        let mut memory = names.map(|name| Series::new(name, Vec::new()));
        let checkpoints = report.interleave(&names, |turn| {
            let load = &mut loads[turn];
            load.rewrite().and_then(|()| load.rewrite())?;
            memory[turn].rounds.push(load.job.segment_bytes()?);
            let time = rig::time(|| load.job.checkpoint())?;
            load.workers[0].checkpoint()?;
            Ok(time)
        })?;
        loads.iter_mut().try_for_each(|load| load.rewrite().and_then(|()| load.rewrite()))?;
        let keys = shapes.map(|(_, keys, _)| keys);
        let commits = report.interleave(&names, |turn| loads[turn].mean_commit(keys[turn]))?;
        // With the same working set, the caches treat both alike.
        let same_keys = (keys[0] != keys[1])
            .then(|| report.interleave(&names, |turn| loads[turn].mean_commit(keys[0])))
            .transpose()?;
        let mut measures = vec![
            ("commit time", Unit::Nanoseconds, &commits[..], 1.5),
            ("checkpoint time", Unit::Nanoseconds, &checkpoints, 10.0),
            ("segment memory", Unit::Bytes, &memory, 10.0),
        ];
        if let Some(series) = &same_keys {
            measures.insert(1, ("commit time over as many keys", Unit::Nanoseconds, series, 1.5));
        }
        for (measure, unit, series, most) in measures {
            let what = format!("From {} to {}: {measure}", names[0], names[1]);
            report.table(&what, unit, series);
            report.target(format!("{what} grows by"), &series[1].over(&series[0]), AtMost(most));
        }
    }
    Ok(())
}
