//! `ctl check`: the user's invariant, over the retained checkpoints.

use std::ffi::OsString;
use std::fs::Permissions;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use anyhow::{Context as _, Result};
use clap::Args;
use job::{ErrorKind, Job};
use job_core::{AT_VARIABLE, DIR_VARIABLE, REPLICA_VARIABLE};
use serde::Serialize;
use serde_json::json;

use super::export;
use crate::child::{self, Foreground, UserCommand};
use crate::context::Context;
use crate::exit;
use crate::select::Filter;
use crate::show::{self, Tone};

const EXPORT_VARIABLE: &str = "CHECKPOINTD_EXPORT";

pub const HELP: &str = "\
The command runs once for each checkpoint, oldest first, and exits 0 if the invariant holds. Inside \
it, $CHECKPOINTD_AT is the checkpoint's id, and plain `ctl get` and `ctl snapshot` read that checkpoint.

Example: ctl check -- sh -c 'test \"$(ctl get balance --rank 0)\" -ge 0'";

#[derive(Args)]
pub struct Options {
    /// Export each checkpoint to a temporary folder, which $CHECKPOINTD_EXPORT names
    #[arg(long)]
    export: bool,
    /// Go on after the first checkpoint that breaks the invariant
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    words: UserCommand,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Holds,
    Broken,
    Damaged,
    /// Pruned before its turn.
    Pruned,
    /// The command failed, perhaps only because the checkpoint was pruned under it.
    Inconclusive,
}

#[derive(Serialize)]
struct Checked {
    id: u64,
    result: Verdict,
    exit_code: Option<u8>,
    damage: Option<String>,
}

struct Checker<'a> {
    options: &'a Options,
    json: bool,
    job: Job,
    /// The variable that tells the command where the checkpoints are.
    source: (&'static str, OsString),
    foreground: Foreground,
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let job = context.job()?;
    let source = match &context.replica {
        Some(url) => (REPLICA_VARIABLE, url.into()),
        None => (DIR_VARIABLE, context.directory()?.path().into()),
    };
    let ids = job.checkpoints()?;
    let foreground = Foreground::new()?;
    let mut checker = Checker { options, json: context.json, job, source, foreground };
    let mut checked = Vec::new();
    for id in ids {
        let one = checker.check(id)?;
        checker.foreground.fail_if_interrupted()?;
        if !context.json {
            // The verdict is in the exit code, even if nobody reads these lines.
            let _ = context.print_text(&one.describe());
        }
        let done = one.result == Verdict::Broken && !options.all;
        checked.push(one);
        if done {
            break;
        }
    }
    let first_broken = checked.iter().find(|one| one.result == Verdict::Broken).map(|one| one.id);
    let outcome = conclude(&checked, first_broken);
    let report =
        json!({ "ok": outcome.is_ok(), "first_broken": first_broken, "checkpoints": checked });
    let printed = context.print(&report, || outcome.as_deref().unwrap_or_default().into());
    outcome.and(printed)
}

impl Checker<'_> {
    fn check(&mut self, id: u64) -> Result<Checked> {
        let ran = self.run_command(id);
        let exit_code = ran.as_ref().ok().copied();
        let outcome = match ran {
            Ok(0) => Ok(Verdict::Holds),
            Ok(_) => self.read_all(id).map(|()| Verdict::Broken),
            Err(cause) => Err(cause),
        };
        let (result, damage) = match outcome.map_err(|cause| (exit::kind(&cause), cause)) {
            Ok(verdict) => (verdict, None),
            Err((Some(ErrorKind::NotFound), _)) if exit_code.is_none() => (Verdict::Pruned, None),
            Err((Some(ErrorKind::NotFound), _)) => (Verdict::Inconclusive, None),
            Err((Some(ErrorKind::Damaged), cause)) => (Verdict::Damaged, Some(cause.to_string())),
            Err((_, cause)) => return Err(cause),
        };
        Ok(Checked { id, result, exit_code, damage })
    }

    fn run_command(&mut self, id: u64) -> Result<u8> {
        let mut command = self.options.words.command()?;
        let cut = self.job.snapshot_at(id)?;
        command.env(self.source.0, &self.source.1).env(AT_VARIABLE, id.to_string());
        command.stdin(Stdio::null());
        if self.json {
            command.stdout(io::stderr());
        }
        let folder = self.options.export.then(private_folder).transpose()?;
        if let Some(folder) = &folder {
            export::write(&cut, &Filter::default(), folder.path())?;
            command.env(EXPORT_VARIABLE, folder.path());
        }
        self.foreground.fail_if_interrupted()?;
        let status = self.foreground.run(&mut command)?;
        self.foreground.fail_if_interrupted()?;
        Ok(child::exit_code(status))
    }

    /// A failure counts against the invariant only if the command could read what it wanted.
    fn read_all(&self, id: u64) -> Result<()> {
        let cut = self.job.snapshot_at(id)?;
        for (_, item) in Filter::default().select(&cut)? {
            item.read(|_| ())?;
        }
        Ok(())
    }
}

fn private_folder() -> Result<tempfile::TempDir> {
    let mut builder = tempfile::Builder::new();
    let folder = builder.prefix("ctl-check-").permissions(Permissions::from_mode(0o700)).tempdir();
    folder.context("cannot make a temporary folder (TMPDIR says where)")
}

impl Checked {
    fn describe(&self) -> String {
        let code = self.exit_code.unwrap_or_default();
        let (tone, detail) = match self.result {
            Verdict::Holds => (Tone::Good, String::new()),
            Verdict::Broken => (Tone::Bad, format!(" (exit code {code})")),
            Verdict::Damaged => (Tone::Bad, format!(" ({})", self.damage.as_deref().unwrap_or(""))),
            Verdict::Pruned => (Tone::Notable, " before its turn".into()),
            Verdict::Inconclusive => {
                (Tone::Notable, format!(" (exit code {code}, and now pruned)"))
            }
        };
        let verdict = tone.paint(&show::name_of(self.result));
        format!("Checkpoint {}: {verdict}{}", self.id, show::printable(&detail))
    }
}

fn conclude(checked: &[Checked], first_broken: Option<u64>) -> Result<String> {
    let with = |verdict| checked.iter().filter(move |one| one.result == verdict).map(|one| one.id);
    let (kind, message) = if let Some(id) = first_broken {
        let advice = with(Verdict::Holds).rfind(|&good| good < id).map(|good| {
            format!(
                "; it holds in {good}. `ctl diff {good} {id}` shows what changed, and \
                 `checkpointd run --from {good}` goes back"
            )
        });
        let advice = advice.unwrap_or_default();
        (
            ErrorKind::Damaged,
            format!("checkpoint {id} is the first that breaks the invariant{advice}"),
        )
    } else if let Some(id) = with(Verdict::Damaged).next() {
        (ErrorKind::Damaged, format!("checkpoint {id} is damaged, and was not checked"))
    } else if let Some(id) = with(Verdict::Inconclusive).next() {
        let advice = "check again, or run the job with a larger --keep";
        (
            ErrorKind::NotFound,
            format!("checkpoint {id} is gone, pruned while it was checked: {advice}"),
        )
    } else if with(Verdict::Holds).next().is_none() {
        (ErrorKind::NotFound, "there is no checkpoint to check: `ctl checkpoint` takes one".into())
    } else {
        let count = show::count(with(Verdict::Holds).count(), "checkpoint");
        return Ok(format!("The invariant holds in {count}"));
    };
    Err(exit::error(kind, message))
}
