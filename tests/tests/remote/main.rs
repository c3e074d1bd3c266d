//! Workers on other hosts. Tests that need libfabric are ignored here, and run by `.ci/fabric`.
//!
//! They use only loopback, and network namespaces of their own that have no route outside.

mod access;
mod backend;
mod partitions;
mod settings;
mod torture;
mod workers;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use job_core::{WorkerState, WorkerStatus};
use tests::{Daemon, Sandbox, wait_for};

const TOKEN: &str = "Zm91ciBzY29yZSBhbmQgc2V2ZW4gYnl0ZXM=";

/// A sandbox with the file `token`.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::default();
    let file = sandbox.write("token", format!("{TOKEN}\n"));
    fs::set_permissions(file, Permissions::from_mode(0o600)).unwrap();
    sandbox
}

/// Starts a daemon on a free port of loopback, and returns its address too.
fn listen<'a>(sandbox: &'a Sandbox, flags: &str, worker: &[&str]) -> (Daemon<'a>, String) {
    let daemon = sandbox.start(&format!("--listen 127.0.0.1:0 --token-file token {flags}"), worker);
    let address = daemon.status().listen.unwrap();
    (daemon, address)
}

/// `line` has the address and any flags.
fn join<'a>(sandbox: &'a Sandbox, line: &str, worker: &[&str]) -> Daemon<'a> {
    join_by(sandbox, sandbox.command("checkpointd"), line, worker)
}

fn join_by<'a>(
    sandbox: &'a Sandbox,
    mut program: Command,
    line: &str,
    worker: &[&str],
) -> Daemon<'a> {
    program.env("TMPDIR", sandbox.path("")).arg("join").args(line.split_whitespace());
    if !line.contains("--token-file") {
        program.args(["--token-file", "token"]);
    }
    sandbox.spawn_command(program.arg("--").args(worker))
}

#[track_caller]
fn await_rank(
    daemon: &Daemon,
    rank: usize,
    what: &str,
    is: impl Fn(&WorkerStatus) -> bool,
) -> WorkerStatus {
    wait_for(&format!("rank {rank} {what}"), || {
        daemon.status().workers.into_iter().nth(rank).filter(&is)
    })
}

/// Waits until a rank has made further commits.
#[track_caller]
fn await_commits(daemon: &Daemon, rank: usize) -> WorkerStatus {
    let before = await_rank(daemon, rank, "runs", |it| it.pid.is_some()).commit;
    await_rank(daemon, rank, "commits", |it| it.pid.is_some() && it.commit > before + 2)
}

#[track_caller]
fn await_vacancy(daemon: &Daemon, rank: usize) -> WorkerStatus {
    await_rank(daemon, rank, "is vacant", |it| {
        it.state == WorkerState::Waiting && it.host.is_none()
    })
}
