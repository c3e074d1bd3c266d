//! Every command of `ctl`, through the real binaries.

mod basics;
mod check;
mod copy;
mod exec;
mod export;
mod faults;
mod metrics;
mod models;
mod pieces;
mod reading;
mod steering;
mod terminal;

use job::Commit;
use job_core::WorkerState;
use tests::{Daemon, Sandbox, wait_until};

/// Text that would steer a terminal, leave a folder, or run in a spreadsheet.
const AWKWARD: [&str; 7] = [
    "\x1b]0;title\x07\x1b[2J",
    "../../up",
    "=1+1",
    "two\nlines\r",
    "\u{9b}31m\u{202e}",
    "a\"b\\c,d",
    "/rooted",
];

/// One commit as a rank of an idle job.
fn commit(sandbox: &Sandbox, rank: usize, changes: impl FnOnce(&mut Commit)) {
    let mut worker = sandbox.attach(rank).unwrap();
    let mut commit = worker.begin();
    changes(&mut commit);
    commit.commit().unwrap();
}

fn checkpoint(sandbox: &Sandbox) -> u64 {
    sandbox.ctl_json(&["checkpoint"])["id"].as_u64().unwrap()
}

/// A job of one idle worker, with a checkpoint for each value of `step`.
fn with_steps<'a>(sandbox: &'a Sandbox, flags: &str, steps: &[i64]) -> Daemon<'a> {
    let daemon = sandbox.start_idle(&format!("--interval 0 {flags}"));
    for step in steps {
        commit(sandbox, 0, |commit| _ = commit.put("step", step));
        checkpoint(sandbox);
    }
    daemon
}

fn damage_checkpoint(sandbox: &Sandbox, id: u64) {
    let name = format!("{id:010}.manifest");
    let path = sandbox.stored_files().into_iter().find(|path| path.ends_with(&name)).unwrap();
    let bytes = std::fs::read(&path).unwrap();
    std::fs::write(&path, &bytes[..bytes.len() / 4]).unwrap();
}

#[track_caller]
fn await_state(daemon: &Daemon, rank: usize, state: WorkerState) {
    wait_until(&format!("rank {rank} is {state:?}"), || {
        daemon.status().workers[rank].state == state
    });
}

/// Asserts that the text has all of `phrases`, however its columns are padded.
#[track_caller]
fn assert_shows(text: &str, phrases: &[&str]) {
    let squeezed = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for phrase in phrases {
        assert!(squeezed.contains(phrase), "no {phrase:?} in:\n{text}");
    }
}

#[track_caller]
fn assert_plain(text: &str) {
    let steers = |c: char| (c.is_control() && c != '\n') || c == '\u{202e}';
    assert!(!text.contains(steers), "{text:?}");
}
