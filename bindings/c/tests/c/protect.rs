//! Regions, in programs that start their own daemon.

use std::fs;

use tests::{Outcome, Sandbox};

use crate::{C, CPP, SHARED, STATIC, compiled, package};

fn program(compiler: &str, libraries: &str) -> Sandbox {
    compiled(package().join("tests/c/protect.c"), compiler, libraries)
}

/// With nothing on the `PATH`, only the installed library can lead to the daemon.
fn run_alone(sandbox: &Sandbox, part: &str) -> Outcome {
    let mut command = sandbox.command("./program");
    Outcome::of(command.arg(part).env("PATH", "/nowhere").env_remove("LD_LIBRARY_PATH"))
}

/// Runs all ranks, and asserts that they succeed.
fn run_ranks(sandbox: &Sandbox, part: &str, ranks: usize) {
    let start = |rank: usize| {
        let mut command = sandbox.command("./program");
        command.args([part, &rank.to_string(), &ranks.to_string()]);
        sandbox.spawn_command(command.env("CHECKPOINTD_CONFIG", "job.toml"))
    };
    let started: Vec<_> = (0..ranks).map(start).collect();
    for rank in started {
        rank.wait().ok();
    }
}

#[test]
fn regions_come_back_after_a_kill_and_only_if_all_fit() {
    let sandbox = program(C, SHARED);
    sandbox.shell("mkdir restart && echo saved >restart/state").ok();
    let killed = run_alone(&sandbox, "first");
    assert_eq!(killed.code, None, "{}", killed.stderr);
    sandbox.shell("mv restart/state restart/later").ok();
    run_alone(&sandbox, "second").ok();

    assert_eq!(sandbox.shell("ls restart; cat restart/*").ok(), "state\nsaved\n");
    assert_eq!(sandbox.job().snapshot().unwrap().step(), Some(5));
    let listed = sandbox.ctl_json(&["list"]);
    let labelled =
        listed["checkpoints"].as_array().unwrap().iter().find(|one| one["label"] == "three");
    assert_eq!(labelled.unwrap()["step"], 3);
}

#[test]
fn pieces_are_cut_anew_for_more_ranks_than_columns() {
    let sandbox = program(CPP, SHARED);
    sandbox.write("job.toml", "resize = true");
    run_ranks(&sandbox, "pieces", 2);
    run_ranks(&sandbox, "resized", 6);
    let cut = sandbox.job().snapshot().unwrap();
    assert_eq!((cut.workers().len(), cut.step()), (6, Some(10)));
}

#[test]
fn a_missing_daemon_program_is_named() {
    let sandbox = program(C, STATIC);
    fs::remove_dir_all(sandbox.path("a prefix")).unwrap();
    run_alone(&sandbox, "first").expect(1, &["CHECKPOINTD_DAEMON"]);
}
