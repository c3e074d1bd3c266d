//! `ctl list` and `ctl verify`.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use job::ErrorKind;
use job_core::control::{self, Request};
use job_core::{CheckpointStatus, Directory};
use serde::Serialize;
use serde_json::json;

use crate::context::Context;
use crate::{exit, show};

#[derive(Serialize)]
struct Listed {
    #[serde(flatten)]
    checkpoint: CheckpointStatus,
    /// Why its summary cannot be read. Only `verify` looks at the rest.
    damage: Option<String>,
}

pub fn list(context: &Context) -> Result<()> {
    let archive = context.archive()?;
    let mut checkpoints = Vec::new();
    for id in archive.ids().map_err(job::Error::from)? {
        checkpoints.push(match archive.summary(id) {
            Ok(summary) => {
                Listed { checkpoint: CheckpointStatus::with_step(&summary, &archive), damage: None }
            }
            Err(store::Error::Gone { .. }) => continue,
            Err(cause @ store::Error::Damaged { .. }) => Listed {
                checkpoint: CheckpointStatus { id, ..Default::default() },
                damage: Some(cause.to_string()),
            },
            Err(cause) => return Err(job::Error::from(cause).into()),
        });
    }
    if checkpoints.is_empty() && context.replica.is_none() {
        context.directory()?.check_checkpoints_remain()?;
    }
    let row = |Listed { checkpoint, damage }: &Listed| {
        let CheckpointStatus { id, time, bytes, bytes_written, label, step } = checkpoint.clone();
        match damage {
            Some(_) => [
                id.to_string(),
                "damaged".into(),
                "-".into(),
                "-".into(),
                "-".into(),
                "-".into(),
                String::new(),
            ],
            None => [
                id.to_string(),
                time.clone(),
                show::age(&time),
                show::step(step),
                show::size(bytes),
                show::size(bytes_written),
                label.unwrap_or_default(),
            ],
        }
    };
    let step_heading = show::step_heading(checkpoints.iter().map(|it| it.checkpoint.step));
    context.print(&json!({ "checkpoints": checkpoints }), || match checkpoints.is_empty() {
        true => "No checkpoints yet".into(),
        false => show::table(
            [">ID", "TIME", ">AGE", step_heading, ">SIZE", ">WRITTEN", "LABEL"],
            checkpoints.iter().map(row),
        ),
    })
}

pub fn verify(context: &Context) -> Result<()> {
    let archive = context.archive()?;
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("Verifying {wide_bar} {bytes} of {total_bytes}")?);
    let report = archive.verify(&|done, total| {
        bar.set_length(total);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    let mut report = report.map_err(job::Error::from)?;
    if context.replica.is_none() {
        report.other_damage.extend(damage_beside_checkpoints(&context.directory()?)?);
    }

    let damaged = report.checkpoints.iter().filter(|(_, damage)| damage.is_some()).count();
    let ok = damaged == 0 && report.other_damage.is_empty();
    let checkpoints: Vec<_> = report
        .checkpoints
        .iter()
        .map(|(id, damage)| json!({ "id": id, "ok": damage.is_none(), "damage": damage }))
        .collect();
    let data = json!({ "ok": ok, "bytes": report.bytes, "checkpoints": checkpoints, "other_damage": report.other_damage });
    let printed = context.print(&data, || {
        let of_checkpoints = report
            .checkpoints
            .iter()
            .filter_map(|(id, damage)| Some(format!("Checkpoint {id}: {}", damage.as_ref()?)));
        let total = checkpoints.len();
        let read = show::size(report.bytes);
        let verdict =
            format!("{} of {total} checkpoints are whole; {read} checked", total - damaged);
        let lines = of_checkpoints.chain(report.other_damage.iter().cloned()).chain([verdict]);
        lines.map(|line| show::printable(&line)).collect::<Vec<_>>().join("\n")
    });
    if ok {
        return printed;
    }
    let told = context.directory().map(|directory| match context.replica {
        Some(_) => control::recheck_replica(&directory),
        None => control::tell(&directory, &Request::RecheckStore),
    });
    let advice = match told {
        Ok(Ok(Some(_))) if context.replica.is_some() => {
            "the daemon's uploads no longer build on it"
        }
        Ok(Ok(Some(_))) => "the daemon is writing a checkpoint that does not build on it",
        _ if damaged == checkpoints.len() => "no checkpoint is whole",
        _ => "the job resumes from its newest whole checkpoint",
    };
    Err(exit::error(ErrorKind::Damaged, format!("stored data is damaged; {advice}")))
}

fn damage_beside_checkpoints(directory: &Directory) -> job::Result<Vec<String>> {
    let mut damage = Vec::new();
    match directory.record() {
        Err(cause) if cause.kind() == ErrorKind::Damaged => {
            damage.push(format!("{cause}; the next start of the job replaces it"));
        }
        outcome => drop(outcome?),
    }
    match directory.check_checkpoints_remain() {
        Err(cause) if cause.kind() == ErrorKind::Damaged => damage.push(cause.to_string()),
        outcome => outcome?,
    }
    Ok(damage)
}
