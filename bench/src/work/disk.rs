//! A gigabyte: patched, saved and restored.

use std::fs;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use redis::Commands;

use crate::peers::{KEY, Redis};
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Series, Unit};
use crate::rig::{self, Buffer, GIB, Job, KIB, MIB, Rig};

const RUN: usize = 64 * KIB;

pub fn patch(rig: &Rig, report: &mut Report) -> Result<()> {
    let job = rig.idle_job("--interval 0 --keep 1")?;
    let value = Buffer::random(GIB)?;
    let mut worker = job.attach(0)?;
    let mut changes = Buffer::random(GIB / 100 / RUN * RUN + RUN)?;
    let mut patch = |worker: &mut job::Worker| {
        changes.stir();
        rig::time(|| {
            let mut commit = worker.begin();
            for run in changes.chunks(RUN) {
                commit.patch(KEY, fastrand::u64(..(GIB - RUN) as u64 / 8) * 8, run);
            }
            Ok(commit.commit()?)
        })
    };
    worker.put(KEY, &*value)?;
    worker.put(KEY, &*value)?;
    let series = report.interleave(&["patch of 1%", "full commit"], |turn| match turn {
        // The first patch after a full commit copies the rest of the value, once.
        0 => {
            (0..3).try_for_each(|_| patch(&mut worker).map(drop)).and_then(|()| patch(&mut worker))
        }
        _ => rig::time(|| Ok(worker.put(KEY, &*value)?)),
    })?;
    report.table("Changing a value of 1 GiB", Unit::Nanoseconds, &series);
    report.target(
        "Patching 1% of 1 GiB: share of a full commit's time",
        &series[0].over(&series[1]),
        AtMost(0.03),
    );

    job.checkpoint()?;
    let mut written = Series::new("written", Vec::new());
    let times = report.interleave(&["checkpoint"], |_| {
        patch(&mut worker)?;
        rig::time(|| job.checkpoint().map(|saved| written.rounds.push(saved.bytes_written as f64)))
    })?;
    report.table("The checkpoint after such a patch: time", Unit::Nanoseconds, &times);
    report.target(
        "The checkpoint after that patch: share of 1 GiB written",
        &written.scaled(1.0 / GIB as f64),
        AtMost(0.03),
    );
    Ok(())
}

pub fn save_and_restore(rig: &Rig, report: &mut Report) -> Result<()> {
    const FLAGS: &str = "--interval 0 --keep 1";
    let mut job = rig.idle_job(FLAGS)?;
    let mut value = Buffer::random(GIB)?;
    let source = rig::in_memory()?;
    let target = rig.on_disk()?;
    fs::write(source.path().join("in"), &*value)?;
    let mut redis = Redis::start(rig.on_disk()?)?;
    for (number, piece) in value.chunks(MIB).enumerate() {
        redis.connection.set::<_, _, ()>(number, piece)?;
    }
    let mut worker = job.attach(0)?;
    let mut private = Series::new("daemon", Vec::new());
    let series = report.interleave(
        &["checkpointd", "dd oflag=direct conv=fsync", "Redis BGSAVE"],
        |turn| {
            let time = match turn {
                0 => {
                    value.stir();
                    worker.put(KEY, &*value)?;
                    let (time, peak) = watching_memory(&job, || rig::time(|| job.checkpoint()))?;
                    private.rounds.push(peak);
                    // This waits for the pruning that follows a checkpoint.
                    worker.checkpoint()?;
                    time
                }
                1 => {
                    let _ = fs::remove_file(target.path().join("out"));
                    let mut dd = Command::new("dd");
                    dd.arg(format!("if={}/in", source.path().display())).current_dir(target.path());
                    rig::time(|| run(dd.args(["of=out", "bs=4M", "oflag=direct", "conv=fsync"])))?
                }
                _ => rig::time(|| redis.save_in_background())?,
            };
            run(Command::new("sync").arg("-f").arg(target.path()))?;
            Ok(time)
        },
    )?;
    drop((worker, redis, value, source));
    report.table("A durable checkpoint of 1 GiB of random bytes", Unit::Nanoseconds, &series);
    report.target("Checkpoint of 1 GiB: our time ÷ dd", &series[0].over(&series[1]), AtMost(1.25));
    report.target(
        "Checkpoint of 1 GiB: BGSAVE ÷ our time",
        &series[2].over(&series[0]),
        AtLeast(2.0),
    );
    report.target(
        "Checkpoint of 1 GiB: the daemon's private MiB",
        &private.scaled(1.0 / MIB as f64),
        AtMost(64.0),
    );

    let stored = job.directory()?.store_path()?;
    let series =
        report.interleave(&["checkpointd, until its workers start", "cp to tmpfs"], |turn| {
            job.lose_machine()?;
            // Both read from the disk, as they would after a reboot.
            for file in fs::read_dir(&stored)? {
                run(Command::new("dd")
                    .arg(format!("if={}", file?.path().display()))
                    .args(["iflag=nocache", "count=0"]))?;
            }
            let copy = rig::in_memory()?;
            match turn {
                0 => rig::time(|| job.start(rig, FLAGS, &["sleep", "100000"])),
                _ => rig::time(|| run(Command::new("cp").arg("-r").arg(&stored).arg(copy.path()))),
            }
        })?;
    report.table("Restoring 1 GiB, verified", Unit::Nanoseconds, &series);
    report.target("Restoring 1 GiB: our time ÷ cp", &series[0].over(&series[1]), AtMost(1.5));
    Ok(())
}

fn run(command: &mut Command) -> Result<()> {
    ensure!(command.stderr(Stdio::null()).status()?.success(), "{command:?} failed");
    Ok(())
}

/// Also returns the most anonymous memory that the daemon was seen to have meanwhile.
fn watching_memory(job: &Job, work: impl FnOnce() -> Result<f64>) -> Result<(f64, f64)> {
    let pid = job.status()?.pid.context("a daemon")?;
    let done = AtomicBool::new(false);
    let watch = || {
        let mut most = 0f64;
        while !done.load(Relaxed) {
            let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
            let line = status
                .lines()
                .find_map(|line| line.strip_prefix("RssAnon:"))
                .context("no RssAnon")?;
            most = most.max(line.trim_end_matches("kB").trim().parse::<f64>()? * KIB as f64);
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok::<_, anyhow::Error>(most)
    };
    std::thread::scope(|scope| {
        let watcher = scope.spawn(watch);
        let result = work();
        done.store(true, Relaxed);
        Ok((result?, watcher.join().expect("it does not panic")?))
    })
}
