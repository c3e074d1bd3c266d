//! How soon a killed worker's successor can work.

use std::time::SystemTime;

use anyhow::{Context, Result};
use job_core::control;

use crate::report::Bound::AtMost;
use crate::report::{Report, Unit, size_name};
use crate::rig::{GIB, MIB, Process, Rig};

pub fn successor(rig: &Rig, report: &mut Report) -> Result<()> {
    let program = std::env::current_exe()?.to_string_lossy().into_owned();
    for size in [MIB, GIB] {
        let mut job =
            rig.job("--interval 0", &[&program, "child", "successor", &size.to_string()])?;
        let directory = job.directory()?;
        let daemon = job.daemon.as_mut().context("it runs")?;
        daemon.line()?;
        let series =
            report.interleave(&["from reaping to reading its state", "bare spawn"], |turn| {
                if turn == 1 {
                    let began = SystemTime::UNIX_EPOCH.elapsed()?.as_nanos() as i128;
                    return Ok((Process::own(&["bare"])?.line()?.parse::<i128>()? - began) as f64);
                }
                control::kill(&directory, 0)?;
                // The daemon logs the death as it reaps. Its line and the worker's come in either order.
                let mut lines = [daemon.line()?, daemon.line()?];
                lines.sort();
                let [printed, logged] = lines;
                let logged: serde_json::Value = serde_json::from_str(&logged)?;
                let reaped: jiff::Timestamp =
                    logged["timestamp"].as_str().context("a time")?.parse()?;
                Ok((printed.trim_start_matches("[0] ").parse::<i128>()? - reaped.as_nanosecond())
                    as f64)
            })?;
        let what = format!("Restart with {}", size_name(size));
        report.table(&what, Unit::Nanoseconds, &series);
        report.target(
            format!("{what}: ms more than a bare spawn"),
            &series[0].minus(&series[1]).scaled(1e-6),
            AtMost(5.0),
        );
    }
    Ok(())
}
