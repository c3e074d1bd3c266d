//! `checkpointd run --launcher`.

use std::fs;

use nix::sys::signal::Signal::SIGKILL;
use tests::{signal, wait_for};

use crate::solver::{Launcher, Solver, starts, under_each_launcher, wait_until_dead};

under_each_launcher!(kills, chaos);

/// The launcher is the daemon's only child.
fn child_of(daemon: u32) -> u32 {
    let threads = fs::read_dir(format!("/proc/{daemon}/task")).unwrap().flatten();
    let children = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("children")).ok();
    let children: String = threads.filter_map(children).collect();
    children.trim().parse().unwrap()
}

fn kills(launcher: Launcher) {
    let solver = Solver::new(launcher, "heat");
    let daemon = solver.supervise("", 4);
    let line = solver.expect_attempt(&daemon, 0, 0);
    signal(solver.rank_pids()[3], SIGKILL);
    let line = solver.expect_attempt(&daemon, 1, line);
    solver.sandbox.ctl(&["kill", "0"]).ok();
    let line = solver.expect_attempt(&daemon, 2, line);

    let ranks = solver.rank_pids();
    signal(child_of(daemon.pid()), SIGKILL);
    let line = solver.expect_attempt(&daemon, 3, line);
    wait_until_dead(&ranks);

    drop(daemon);
    solver.expect_no_orphan();
    let daemon = solver.supervise("", 4);
    let line = solver.expect_attempt(&daemon, 0, line);
    daemon.stop();
    solver.expect_no_orphan();
    solver.finish(4, line);
}

fn chaos(launcher: Launcher) {
    let solver = Solver::new(launcher, "heat");
    let daemon = solver.supervise("--chaos 300ms --max-restarts 1000", 3);
    let line = wait_for("three attempts have made progress", || {
        let mut starts = starts(&daemon.stdout());
        assert!(starts.is_sorted(), "{starts:?}");
        starts.dedup();
        starts.get(3).copied()
    });
    daemon.stop();
    solver.expect_no_orphan();
    solver.finish(3, line);
}

#[test]
#[ignore = "needs MPI: run .ci/mpi"]
fn copies_that_no_launcher_started_are_refused() {
    for launcher in [Launcher::OpenMpi, Launcher::Mpich] {
        for program in ["heat", "rod"] {
            let solver = Solver::new(launcher, program);
            let line = format!("checkpointd run -n 4 --max-restarts 0 -- {}", solver.program(5));
            let daemon = solver.sandbox.spawn_command(&mut solver.command(&line));
            let refused = daemon.wait().expect(1, &["--launcher"]);
            assert!(!refused.stdout.contains("checksum"), "{}", refused.stdout);
        }
    }
}
