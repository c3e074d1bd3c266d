//! `run --launcher`, with a script for a launcher. `.ci/mpi` has real ones.

use std::fs;

use job_core::WorkerState;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use tests::{Daemon, Sandbox, process_state, signal, wait_for, wait_until};

/// Like torchrun, it gives each of three ranks a session of its own. It fails as soon as one does,
/// and kills nobody. `pids` gets every process that it starts.
const LAUNCHER: &str = r#"
    echo $$ > launcher
    [ -e done ] || { setsid sleep 1000 & echo $! >> pids; }
    mkfifo ended-$$ && exec 3<> ended-$$
    for rank in 0 1 2; do
        {
            RANK=$rank WORLD_SIZE=3 LOCAL_WORLD_SIZE=3 setsid "$@" & echo $! >> pids
            wait $!
            echo $? >&3
        } &
    done
    for rank in 0 1 2; do
        read code <&3
        [ $code = 0 ] || exit $code
    done
"#;
const COUNT: &[&str] = &["actor", "launched"];

fn spawn<'a>(sandbox: &'a Sandbox, flags: &str, rank: &[&str]) -> Daemon<'a> {
    let command = [&["sh", "-c", LAUNCHER, "launcher"], rank].concat();
    sandbox.spawn(&format!("--launcher {flags}"), &command)
}

/// Returns the ranks' pids once this attempt commits.
fn await_attempt(daemon: &Daemon, restarts: u64) -> Vec<u32> {
    let pids = wait_for("the attempt runs", || {
        let workers = daemon.try_status()?.workers;
        let runs = |it: &job_core::WorkerStatus| {
            it.restarts == restarts && it.state == WorkerState::Running
        };
        let pids: Option<Vec<_>> = workers.iter().map(|it| it.pid.filter(|_| runs(it))).collect();
        pids.filter(|pids| pids.len() == 3)
    });
    daemon.next_commit(2);
    pids
}

fn numbers_in(sandbox: &Sandbox, file: &str) -> Vec<u32> {
    fs::read_to_string(sandbox.path(file)).unwrap().lines().map(|it| it.parse().unwrap()).collect()
}

fn living(sandbox: &Sandbox) -> usize {
    numbers_in(sandbox, "pids").into_iter().filter(|&pid| process_state(pid).is_some()).count()
}

#[test]
fn each_failure_brings_a_new_launch_and_leaves_no_orphan() {
    let sandbox = Sandbox::default();
    let daemon = spawn(&sandbox, "--max-restarts 1", &["actor", "count"]);
    let pids = await_attempt(&daemon, 0);
    assert!(pids.iter().all(|pid| numbers_in(&sandbox, "pids").contains(pid)));
    signal(pids[1], SIGKILL);
    await_attempt(&daemon, 1);
    signal(numbers_in(&sandbox, "launcher")[0], SIGKILL);
    await_attempt(&daemon, 2);
    sandbox.ctl(&["kill", "0"]).ok();
    await_attempt(&daemon, 3);
    assert_eq!(living(&sandbox), 4);
    daemon.stop().expect(3, &["the launcher was killed by SIGKILL; running it again"]);
    assert_eq!(living(&sandbox), 0);
}

#[test]
fn a_launch_that_exits_0_completes_the_job() {
    let sandbox = Sandbox::default();
    sandbox.write("done", "");
    let printed = spawn(&sandbox, "", COUNT).wait().expect(0, &["the job is complete"]).stdout;
    assert!(printed.lines().any(|line| line == "rank 2 ends at 1"), "{printed}");
    assert_eq!(spawn(&sandbox, "", COUNT).wait().expect(0, &["already complete"]).stdout, "");
    assert_eq!(numbers_in(&sandbox, "pids").len(), 3);
    spawn(&sandbox, "--fresh", COUNT).wait().expect(0, &["set aside"]);
}

#[test]
fn ranks_die_with_the_daemon_and_resume_from_their_last_commits() {
    let sandbox = Sandbox::default();
    let daemon = spawn(&sandbox, "--interval 0", COUNT);
    let pids = await_attempt(&daemon, 0);
    let reached = daemon.next_commit(0);
    drop(daemon);
    wait_until("they are dead", || pids.iter().all(|&pid| process_state(pid).is_none()));
    signal(numbers_in(&sandbox, "pids")[0], SIGKILL);
    sandbox.write("done", "");
    spawn(&sandbox, "", COUNT).wait().expect(0, &["resuming from the last commits"]);
    assert!(sandbox.get(0, "count").parse::<u64>().unwrap() > reached);
}

#[test]
fn chaos_counts_no_failure_and_a_lost_segment_is_made_anew() {
    let sandbox = Sandbox::default();
    let daemon = spawn(&sandbox, "--chaos 100ms --max-restarts 0", &["actor", "count"]);
    let relaunches = || daemon.log().matches("running it again").count();
    wait_until("it has been launched thrice", || relaunches() >= 2);
    sandbox.segment().remove().unwrap();
    wait_until("it has moved", || daemon.status().run == 2);
    daemon.signal(SIGTERM);
    daemon.wait().expect(3, &["moving the job to a new segment"]);
    assert_eq!(living(&sandbox), 0);
}

#[test]
fn a_launcher_that_makes_no_progress_is_given_up_on() {
    for rank in ["echo broken; exit 7", "ctl get a --default broken; exit 7"] {
        let sandbox = Sandbox::default();
        let outcome = spawn(&sandbox, "--max-restarts 2", &["sh", "-c", rank]).wait();
        outcome.expect(1, &["giving up", "exited with code 7", "failure 3 in a row", "broken"]);
        assert_eq!(living(&sandbox), 0);
    }
}

#[test]
fn shell_scripts_are_ranks_too() {
    let sandbox = Sandbox::default();
    sandbox.write("done", "");
    let script = r#"n=$(ctl get n --default 0); ctl put n=$((n + RANK + 1)); [ $RANK$n != 20 ]"#;
    spawn(&sandbox, "", &["sh", "-ec", script]).wait().expect(0, &["running it again"]);
    assert_eq!(sandbox.get(2, "n"), "6");
}

#[test]
fn a_shell_rank_that_outlasts_its_launcher_leaves_no_rank_above_the_line() {
    let sandbox = Sandbox::default();
    sandbox.write("done", "");
    // Rank 0 keeps getting ahead of the others, also in the pauses between launches.
    let script = r#"
        [ $RANK != 2 ] || exit 0
        [ $RANK != 1 ] || { until rm ahead 2> /dev/null; do sleep 0.01; done; exit 1; }
        echo "[$(ctl step)]" >> starts
        ctl put --step 1 a=1 && touch ahead
        while :; do ctl put --step 1 a=1 2> /dev/null; done"#;
    let outcome = spawn(&sandbox, "--max-restarts 3", &["sh", "-c", script]).wait();
    outcome.expect(1, &["giving up"]);
    assert_eq!(fs::read_to_string(sandbox.path("starts")).unwrap(), "[]\n".repeat(4));
}

#[test]
fn what_does_not_go_with_a_launcher_is_refused() {
    let sandbox = Sandbox::default();
    spawn(&sandbox, "--restart one", COUNT).wait().expect(2, &["leave out --restart"]);
    spawn(&sandbox, "-n 2", COUNT).wait().expect(1, &["-n is 2", "started 3 ranks"]);
    assert_eq!(living(&sandbox), 0);
    sandbox.run("--launcher", &["true"]).expect(0, &["nothing was saved"]);
}

#[test]
fn a_worker_inside_a_launcher_that_disagrees_is_told_of_the_flag() {
    let inside = ["env", "PMI_RANK=1", "PMI_SIZE=4"];
    let cases = [
        [&inside[..], &["actor", "count"]].concat(),
        [&inside[..], &["ctl", "put", "a=1"]].concat(),
        vec!["actor", "launched", "rank=0/1"],
    ];
    for worker in cases {
        let sandbox = Sandbox::default();
        sandbox.run("-n 2 --max-restarts 0", &worker).expect(1, &["checkpointd run --launcher"]);
    }
    // The launcher is around the daemon here, as in `srun checkpointd run`.
    let around = "SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=1 checkpointd run -n 2 -- ctl put a=1";
    Sandbox::default().shell(around).ok();
}
