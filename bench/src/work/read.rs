//! What a cut costs.

use std::hint::black_box;

use anyhow::Result;

use crate::peers::{KEY, Peer};
use crate::report::Bound::AtMost;
use crate::report::{Report, Unit, size_name};
use crate::rig::{self, Buffer, KIB, MIB, Pinned, Rig};

pub fn cuts(rig: &Rig, report: &mut Report) -> Result<()> {
    for size in [64 * KIB, MIB, 64 * MIB] {
        let peers = [Peer::Checkpointd, Peer::Copy];
        let mut buffer = Buffer::random(size)?;
        let mut writers = [peers[0].writer(rig, size)?, peers[1].writer(rig, size)?];
        let series = report.interleave(&peers.map(Peer::name), |turn| {
            writers[turn].commit(&buffer)?;
            let mut scanner = peers[turn].scanner(writers[turn].path(), size)?;
            let _pinned = Pinned::to(0)?;
            rig::mean_time(|| scanner(black_box(&mut buffer)).map(drop))
        })?;
        let what = format!("Reading a cut of {} into a buffer", size_name(size));
        report.table(&what, Unit::Nanoseconds, &series);
        report.target(
            format!("{what}: our time ÷ plain copy"),
            &series[0].over(&series[1]),
            AtMost(1.15),
        );
    }

    let job = rig.idle_job("-n 4 --interval 0")?;
    let mut workers = (0..4).map(|rank| job.attach(rank)).collect::<Result<Vec<_>>>()?;
    let value = Buffer::random(64 * MIB)?;
    let series = report.interleave(&["8 B each", "64 MiB each"], |turn| {
        for worker in &mut workers {
            worker.put(KEY, &value[..[8, value.len()][turn]])?;
        }
        rig::mean_time(|| Ok(workers[0].snapshot().map(black_box).map(drop)?))
    })?;
    report.table("Taking a cut of 4 workers", Unit::Nanoseconds, &series);
    report.target(
        "Taking a cut: time at 64 MiB ÷ time at 8 B",
        &series[1].over(&series[0]),
        AtMost(1.15),
    );
    Ok(())
}
