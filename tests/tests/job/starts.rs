//! A daemon that is killed while it starts needs no cleaning, whatever it starts from.

use std::collections::HashMap;
use std::fs;

use job_core::Directory;
use shm_registers::Place;
use tests::{Outcome, Sandbox, skipped_without};

/// The calls that open, size, fill, lock, name and remove files, and read a checkpoint.
const CALLS: &str =
    "mkdir|openat|ftruncate|fallocate|fcntl|pread|write|fsync|rename|unlink|bind|pipe2";
/// It ends the job, but does not complete it.
const WORKER: [&str; 3] = ["sh", "-c", "ctl get value --default none > seen; ctl stop"];

/// Too long for a manifest, so that a restore reads a pack.
fn value(name: &str) -> String {
    name.repeat(100)
}

/// Leaves "saved" in checkpoint 1, and "unsaved" in the segment of a killed daemon.
fn interrupt(sandbox: &Sandbox) {
    let _daemon = sandbox.start_idle("--interval 0");
    let mut w = sandbox.attach(0).unwrap();
    w.put("value", value("saved").as_str()).unwrap();
    w.checkpoint().unwrap();
    w.put("value", value("unsaved").as_str()).unwrap();
}

fn run_traced(sandbox: &Sandbox, strace: &str, flags: &str) -> Outcome {
    let mut traced = sandbox.strace(strace);
    traced.args(["checkpointd", "run"]).args(flags.split_whitespace());
    sandbox.spawn_command(traced.arg("--").args(WORKER)).wait()
}

/// The name and number of each chosen call of a start, up to the making of the worker's pipes.
fn rehearse(sandbox: &Sandbox, flags: &str, chosen: fn(&str) -> bool) -> Vec<(String, usize)> {
    run_traced(sandbox, &format!("-y -s0 -e trace=/^({CALLS})"), flags).expect(3, &[]);
    let trace = sandbox.trace();
    let mut counts = HashMap::new();
    let mut calls = Vec::new();
    for line in trace.lines() {
        let Some((call, _)) = line.split_once('(') else { continue };
        let nth = *counts.entry(call).and_modify(|count| *count += 1).or_insert(1);
        if call == "pipe2" || chosen(line) {
            calls.push((call.to_string(), nth));
        }
        if call == "pipe2" {
            break;
        }
    }
    assert!(calls.len() > 15, "{trace}");
    calls
}

/// Of the reads only those of packs count, since a restore fills the segment with them.
fn any_call(line: &str) -> bool {
    !line.starts_with("pread") || line.contains(".pack>")
}

/// A kill before a call that only looks leaves the same files as one before the next call.
fn changes(line: &str) -> bool {
    !["pread", "O_RDONLY", "F_GETFD", "= -1"].iter().any(|looks| line.contains(looks))
}

/// Kills `checkpointd run FLAGS` at each chosen call in turn, and runs the same command again. Its
/// worker must see `expected`.
fn kill_at(
    chosen: fn(&str) -> bool,
    (prepare, flags): (fn(&Sandbox), &str),
    expected: &str,
    check: fn(&Sandbox),
) {
    if skipped_without("strace") {
        return;
    }
    let prepared = || {
        let sandbox = Sandbox::default();
        prepare(&sandbox);
        sandbox
    };
    for (call, nth) in rehearse(&prepared(), flags, chosen) {
        println!("killing at {call} {nth}");
        let sandbox = prepared();
        let kill = format!("-e trace={call} -e inject={call}:signal=KILL:when={nth}");
        let outcome = run_traced(&sandbox, &kill, flags);
        assert!(outcome.code.is_none() && !sandbox.path("seen").exists(), "{outcome:?}");

        let log = sandbox.run(flags, &WORKER).expect(3, &[]).stderr;
        assert!(!log.contains("ERROR"), "{log}");
        assert_eq!(fs::read_to_string(sandbox.path("seen")).unwrap(), expected);
        let own = Directory::open(&sandbox.dir()).unwrap().segment_prefix();
        assert_eq!(Place::list(None, &own), []);
        check(&sandbox);
    }
}

fn has_the_unsaved_value(job: &job::Job) -> bool {
    let is_in =
        |id| job.snapshot_at(id).unwrap()[0].get("value").unwrap() == Some(value("unsaved"));
    job.checkpoints().unwrap().into_iter().any(is_in)
}

#[test]
fn a_kill_during_the_first_start_needs_no_cleaning() {
    kill_at(changes, (|_| {}, ""), "none", |_| {});
}

#[test]
fn a_kill_while_a_segment_is_resumed_loses_no_commit() {
    kill_at(any_call, (interrupt, ""), &value("unsaved"), |_| {});
}

#[test]
fn a_kill_during_a_restore_leaves_no_half_filled_segment() {
    let lose_machine = |sandbox: &Sandbox| {
        interrupt(sandbox);
        sandbox.segment().remove().unwrap();
    };
    kill_at(any_call, (lose_machine, ""), &value("saved"), |_| {});
}

#[test]
fn a_kill_during_fresh_still_sets_the_last_commits_aside() {
    kill_at(changes, (interrupt, "--fresh"), "none", |sandbox| {
        let aside =
            |number| job::open(sandbox.dir().join(format!("checkpointd.old-{number}"))).ok();
        assert!((1..=2).filter_map(aside).any(|job| has_the_unsaved_value(&job)));
    });
}

#[test]
fn a_kill_during_from_still_saves_what_it_replaces() {
    kill_at(changes, (interrupt, "--from 1"), &value("saved"), |sandbox| {
        assert!(has_the_unsaved_value(&sandbox.job()));
        assert_eq!(
            sandbox.job().snapshot().unwrap()[0].get("value").unwrap(),
            Some(value("saved"))
        );
    });
}

#[test]
fn a_kill_during_a_resize_loses_nothing_of_the_old_job() {
    let interrupt_four = |sandbox: &Sandbox| {
        let _daemon = sandbox.start_idle("-n 4 --interval 0");
        tests::grid::run(sandbox, 1);
    };
    kill_at(changes, (interrupt_four, "-n 1 --resize --keep 1"), "none", |sandbox| {
        let _daemon = sandbox.start_idle("-n 1");
        tests::grid::check(sandbox, 1);
        tests::grid::check_previous(sandbox, 4, 1);
    });
}
