//! `ctl status`: the daemon's account of the job or, without one, what the directory says.

use std::time::Duration;

use anyhow::Result;
use job::ErrorKind;
use job_core::{
    CheckpointStatus, Directory, JobSegment, JobState, ReplicaStatus, Status, WorkerState,
    WorkerStatus, control,
};

use crate::context::Context;
use crate::show::{self, Tone};

pub fn run(context: &Context) -> Result<()> {
    let status = read(&context.directory()?)?;
    context.print(&status, || describe(&status))
}

pub fn read(directory: &Directory) -> Result<Status> {
    match control::status(directory) {
        Ok(Some(status)) => Ok(status),
        Ok(None) => without_daemon(directory),
        Err(cause) if cause.kind() == ErrorKind::NoDaemon => Ok(Status {
            state: JobState::Unresponsive,
            error: Some(cause.to_string()),
            ..without_daemon(directory)?
        }),
        Err(cause) => Err(cause.into()),
    }
}

fn without_daemon(directory: &Directory) -> Result<Status> {
    let worker = |rank, commit, step, incarnation, finished| {
        let state = if finished { WorkerState::Finished } else { WorkerState::Stopped };
        WorkerStatus { rank, commit, step, incarnation, state, ..WorkerStatus::default() }
    };
    let archive = directory.archive()?;
    let mut status = Status::default();
    for id in archive.ids()?.into_iter().rev() {
        match archive.summary(id) {
            Ok(newest) => {
                let checkpoint = CheckpointStatus::with_step(&newest, &archive);
                let step = checkpoint.step;
                let workers = newest.workers.iter().enumerate();
                status.workers = workers
                    .map(|(rank, w)| worker(rank, w.commit, step, w.incarnation, w.finished))
                    .collect();
                status.state =
                    if newest.job.complete { JobState::Complete } else { JobState::Stopped };
                status.step = step;
                status.checkpoint = Some(checkpoint);
                status.run = newest.job.run;
                status.protocol = newest.job.protocol;
                break;
            }
            Err(cause @ store::Error::Damaged { .. }) => {
                status.error.get_or_insert(cause.to_string());
            }
            Err(cause) => return Err(job::Error::from(cause).into()),
        }
    }
    if let Err(cause) = directory.record().and_then(|_| directory.check_checkpoints_remain()) {
        status.error.get_or_insert(cause.to_string());
    }
    let from_segment = |segment: JobSegment| {
        let live = |rank| {
            let progress = segment.progress(rank)?;
            let step = segment.newest_step(rank)?;
            Ok(worker(
                rank,
                segment.latest_commit(rank)?,
                step,
                progress.incarnation,
                progress.finished,
            ))
        };
        Ok::<_, job::Error>(Status {
            state: JobState::Interrupted,
            run: segment.run()?,
            step: segment.line()?,
            error: status.error.clone().or(segment.step_warning(Duration::ZERO)?),
            protocol: segment.setup().sizing.protocol.clone(),
            segment: Some(segment.segment().place().path().display().to_string()),
            segment_bytes: segment.resident_bytes(),
            workers: (0..segment.workers()).map(live).collect::<job::Result<_>>()?,
            ..status.clone()
        })
    };
    match JobSegment::find(directory).and_then(|found| found.map(from_segment).transpose()) {
        Ok(live) => Ok(live.unwrap_or(status)),
        Err(cause) if cause.kind() == ErrorKind::Damaged => {
            Ok(Status { error: Some(cause.to_string()), ..status })
        }
        Err(cause) => Err(cause.into()),
    }
}

fn describe_replica(
    ReplicaStatus { url, checkpoint, lag_seconds, error }: &ReplicaStatus,
) -> String {
    let held = checkpoint.map_or("no checkpoint known".into(), |id| format!("checkpoint {id}"));
    let lag =
        if *lag_seconds > 0.0 { format!("{lag_seconds:.1}s behind") } else { "up to date".into() };
    format!(
        "{url}: {held}, {lag}{}",
        error.as_ref().map_or(String::new(), |cause| format!("; {cause}"))
    )
}

fn describe(status: &Status) -> String {
    let detail = match (status.state, status.pid) {
        (_, Some(pid)) => format!(" (daemon {pid})"),
        (JobState::Interrupted, _) if status.step.is_some() => {
            ": no daemon; `checkpointd run` resumes from the line".into()
        }
        (JobState::Interrupted, _) => {
            ": no daemon; `checkpointd run` resumes from the last commits".into()
        }
        (JobState::Stopped, _) => {
            ": no daemon; `checkpointd run` resumes from the newest checkpoint".into()
        }
        _ => String::new(),
    };
    let checkpoint = show::checkpoint(status.checkpoint.as_ref());
    let segment = status.segment.as_ref().zip(status.segment_bytes);
    let facts = [
        ("Job", Some(show::name_of(status.state) + &detail)),
        ("Problem", status.error.clone()),
        ("Protocol", Some(status.protocol.clone()).filter(|name| !name.is_empty())),
        ("Listening", status.listen.clone()),
        ("Line", status.step.map(|step| format!("step {step}"))),
        ("Checkpoint", Some(checkpoint)),
        ("Replica", status.replica.as_ref().map(describe_replica)),
        ("Segment", segment.map(|(path, bytes)| format!("{} in {path}", show::size(bytes)))),
    ];
    let facts = facts.into_iter().filter_map(|(name, fact)| {
        let fact = match (name, show::printable(&fact?)) {
            ("Job", fact) => Tone::of_job(status.state).paint(&fact),
            ("Problem", fact) => Tone::Bad.paint(&fact),
            (_, fact) => fact,
        };
        Some(format!("{name:<12}{fact}\n"))
    });
    let rows = status.workers.iter().map(|worker| {
        let streak = status
            .max_restarts
            .filter(|_| worker.failures > 1)
            .map(|most| format!(" (failure {} of {most})", worker.failures));
        [
            worker.rank.to_string(),
            show::name_of(worker.state),
            worker.host.clone().unwrap_or("-".into()),
            worker.pid.map_or("-".into(), |pid| pid.to_string()),
            worker.restarts.to_string(),
            worker.commit.to_string(),
            show::step(worker.step),
            worker.last_exit.clone().unwrap_or_default() + &streak.unwrap_or_default(),
        ]
    });
    let host = if status.listen.is_some() { "HOST" } else { show::HIDDEN };
    let step = show::step_heading(status.workers.iter().map(|worker| worker.step));
    let headings = [">RANK", "STATE", host, ">PID", ">RESTARTS", ">COMMIT", step, "LAST EXIT"];
    format!("{}\n{}", facts.collect::<String>(), show::table(headings, rows))
}
