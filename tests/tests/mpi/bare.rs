//! The launcher alone: the ranks start the daemon, and the same command resumes.

use nix::sys::signal::Signal::{SIGKILL, SIGSTOP};
use tests::{process_state, signal, wait_for, wait_until};

use crate::solver::{Launcher, Solver, under_each_launcher, wait_until_dead};

under_each_launcher!(kills, a_lost_segment, ranks_that_drift, resizing);

fn kills(launcher: Launcher) {
    let solver = Solver::new(launcher, "heat");
    let launch = solver.start(4);
    let line = solver.expect_attempt(&launch, 0, 0);
    signal(solver.rank_pids()[2], SIGKILL);
    assert_ne!(launch.wait().code, Some(0));

    let launch = solver.start(4);
    solver.expect_attempt(&launch, 0, line);
    let ranks = solver.rank_pids();
    let daemon = solver.daemon_pid();
    signal(daemon, SIGKILL);
    wait_for("the daemon is replaced", || solver.status()?.pid.filter(|&pid| pid != daemon));
    let line = solver.progress();

    launch.signal(SIGKILL);
    wait_until_dead(&ranks);
    solver.finish(4, line);
    solver.expect_no_orphan();
    assert!(!solver.sandbox.segment().path().exists());
}

fn a_lost_segment(launcher: Launcher) {
    let solver = Solver::new(launcher, "heat");
    solver.sandbox.write("job.toml", "interval = 0");
    let launch = solver.start(4);
    solver.expect_attempt(&launch, 0, 0);
    let id = solver.sandbox.checkpoint();
    let durable = solver.sandbox.job().snapshot_at(id).unwrap().step().unwrap();
    solver.progress();

    // Stopped first, so that none of them can react to another's death.
    let mut processes = solver.rank_pids();
    processes.push(solver.daemon_pid());
    for &pid in &processes {
        signal(pid, SIGSTOP);
        wait_until("it stops", || process_state(pid) == Some('T'));
    }
    for &pid in &processes {
        signal(pid, SIGKILL);
    }
    launch.wait();
    wait_until_dead(&processes);
    solver.sandbox.segment().remove().unwrap();
    assert_eq!(solver.finish(4, durable), durable);
}

/// Behind a rank that stands still, each further neighbour gets one step further.
fn ranks_that_drift(launcher: Launcher) {
    let solver = Solver::new(launcher, "heat");
    let launch = solver.start(5);
    let line = solver.expect_attempt(&launch, 0, 0);
    let ranks = solver.rank_pids();
    signal(ranks[0], SIGSTOP);
    wait_until("the first rank stops", || process_state(ranks[0]) == Some('T'));
    let steps =
        wait_for("the ranks drift", || Some(solver.steps()).filter(|at| at[4] >= at[0] + 3));
    signal(ranks[0], SIGKILL);
    launch.wait();
    assert!(solver.finish(5, line) <= steps[0]);
}

fn resizing(launcher: Launcher) {
    let solver = Solver::new(launcher, "heat");
    let launch = solver.start(4);
    let line = solver.expect_attempt(&launch, 0, 0);
    signal(solver.rank_pids()[1], SIGKILL);
    launch.wait();

    let refused = solver.run(3, line);
    assert_ne!(refused.code, Some(0));
    assert!(refused.stderr.contains("resize"), "{}", refused.stderr);

    solver.sandbox.write("job.toml", "resize = true");
    let line = solver.finish(3, line);
    solver.finish(6, line);
    assert_eq!(solver.steps().len(), 6);
}

#[test]
#[ignore = "needs MPI: run .ci/mpi"]
fn a_second_launch_is_refused_and_harms_nothing() {
    let solver = Solver::new(Launcher::OpenMpi, "heat");
    let launch = solver.start(2);
    solver.expect_attempt(&launch, 0, 0);
    let ranks = solver.rank_pids();
    assert_ne!(solver.run(2, 1).code, Some(0));
    let line = solver.progress();
    assert_eq!(solver.rank_pids(), ranks);

    solver.sandbox.ctl(&["stop"]).ok();
    launch.wait();
    solver.finish(2, line);
}
