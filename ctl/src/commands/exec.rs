//! `ctl exec`: one rank by hand, on loan from the daemon.

use std::io::Read;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::sync::mpsc::Sender;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use job::ErrorKind;
use job_core::loan::{self, Borrowed, Recall, Return};
use job_core::{AT_VARIABLE, Directory, JobState, WorkerState, control};
use nix::sys::signal::Signal;
use serde_json::json;

use super::status;
use crate::child::{self, Foreground, SignalEvent, UserCommand};
use crate::context::Context;
use crate::{exit, show};

/// How long a debugger gets to put the terminal in order, and the daemon to take its rank.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(2);

pub const HELP: &str = "\
The daemon kills the rank's process, and takes the rank back when the command ends: as finished if \
it exits 0, and otherwise to restart it. A debugger exits 0 when you quit it, so give it --unfinished.

Example: ctl exec --rank 2 --unfinished -- gdb --args ./worker";

#[derive(Args)]
pub struct Options {
    /// The rank to borrow
    #[arg(long, short)]
    rank: usize,
    /// Do not count the rank as finished, even if the command exits 0
    #[arg(long)]
    unfinished: bool,
    #[command(flatten)]
    words: UserCommand,
}

pub fn run(context: &Context, &Options { rank, unfinished, ref words }: &Options) -> Result<()> {
    let mut command = words.command()?;
    let directory = context.directory()?;
    expect_daemon(&directory, rank)?;
    let Borrowed { identity, workers, connection } = loan::borrow(&directory, rank)?;
    let mut foreground = Foreground::new()?;
    let listening = connection.try_clone()?;
    let events = foreground.sender.clone();
    std::thread::spawn(move || end_when_recalled(&listening, &events));

    let warning = if unfinished { "" } else { "; exit code 0 finishes it (see --unfinished)" };
    show::note(&format!("rank {rank} is yours until the command ends{warning}"));
    command.envs(identity.environment(workers)).env_remove(AT_VARIABLE);
    let status = foreground.run(&mut command)?;
    // A program that is asked to stop may well exit 0, with its work undone.
    let finished = status.success() && !unfinished && foreground.interruption.is_none();
    let _ = control::send(&connection, &Return { status: status.into_raw(), finished });
    let _ = connection.set_read_timeout(Some(HANDOVER_TIMEOUT));
    let _ = (&connection).read_to_end(&mut Vec::new());

    // The daemon may have been stopping, or dead, so its account is the one that counts.
    let now = status::read(&directory).ok().and_then(|job| Some(job.workers.get(rank)?.state));
    let finished = finished && now.is_none_or(|state| state == WorkerState::Finished);
    show::note(&match now {
        _ if finished => format!("rank {rank} has finished"),
        Some(WorkerState::Waiting) => format!("rank {rank} waits for the next `ctl exec`"),
        Some(WorkerState::Stopped) => format!("rank {rank} has stopped with the job"),
        _ => format!("the daemon has rank {rank} again"),
    });
    let incarnation = identity.incarnation;
    let code = child::exit_code(status);
    let report = json!({ "rank": rank, "incarnation": incarnation, "exit_code": code, "finished": finished });
    let printed = context.print(&report, String::new);
    if code == 0 { printed } else { Err(exit::Code(code).into()) }
}

/// We do not start one ourselves: without the job's own settings, it could prune checkpoints that
/// the user means to keep.
fn expect_daemon(directory: &Directory, rank: usize) -> Result<()> {
    let status = status::read(directory)?;
    let message = match status.state {
        JobState::Starting | JobState::Running | JobState::Stopping => return Ok(()),
        JobState::Unresponsive => status.error.unwrap_or_default(),
        state => format!(
            "no daemon is running the job in {}, and only a daemon can lend a rank: add `{}--manual \
             {rank}` to the job's `checkpointd run`, which then leaves that rank for `ctl exec`",
            directory.path().display(),
            if state == JobState::Complete { "--from ID " } else { "" }
        ),
    };
    Err(exit::error(ErrorKind::NoDaemon, message))
}

/// Ends the command when the daemon wants its rank back, or has gone.
fn end_when_recalled(connection: &UnixStream, events: &Sender<SignalEvent>) {
    let pass_on = |signal| drop(events.send(SignalEvent::PassOn(signal)));
    while control::receive::<Recall>(connection).is_ok() {
        pass_on(Signal::SIGTERM);
        pass_on(Signal::SIGCONT);
    }
    pass_on(Signal::SIGTERM);
    std::thread::sleep(HANDOVER_TIMEOUT);
    pass_on(Signal::SIGKILL);
}
