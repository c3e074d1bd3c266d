//! Workers that were built with the release, and what its daemon leaves behind. `.ci/released`
//! builds its programs.

use std::path::Path;

use fastrand::Rng;
use tests::{Daemon, Sandbox, process_state, wait_until};

use crate::kills::{FLAGS, all_go_on, harass};

/// The path of one of the release's programs.
fn released(program: &str) -> String {
    let folder = std::env::var("CHECKPOINTD_TEST_RELEASED").expect("run .ci/released");
    Path::new(&folder).join(program).display().to_string()
}

fn spawn_released_daemon<'a>(sandbox: &'a Sandbox, flags: &str, worker: &[&str]) -> Daemon<'a> {
    let mut command = sandbox.command(&released("checkpointd"));
    command.arg("run").args(flags.split(' ')).arg("--").args(worker);
    sandbox.spawn_command(&mut command)
}

fn released_ctl(sandbox: &Sandbox, arguments: &str) -> tests::Outcome {
    sandbox.shell(&format!("'{}' {arguments}", released("ctl")))
}

/// Kills a daemon of either kind, and waits until its workers have died with it.
fn kill_daemon(sandbox: &Sandbox, daemon: Daemon) {
    let status = sandbox.ctl_json(&["status"]);
    let workers = status["workers"].as_array().unwrap();
    let pids: Vec<u64> = workers.iter().filter_map(|worker| worker["pid"].as_u64()).collect();
    drop(daemon);
    wait_until("the workers die", || pids.iter().all(|&pid| process_state(pid as u32).is_none()));
}

/// What the example computes in as many steps.
fn harmonic_sum(steps: u64) -> f64 {
    (1..=steps).fold(0.0, |sum, step| sum + 1.0 / step as f64)
}

#[test]
#[ignore = "needs the release's programs: run .ci/released"]
fn its_example_gives_the_undisturbed_result_through_kills() {
    const FLAGS: &str = "-n 2 --interval 50ms --max-restarts 1000";
    let sandbox = Sandbox::default();
    let first = released("first");
    let worker = ["sh", "-c", "exec \"$0\" $(cat steps)", &first];
    let commits = || [0, 1].map(|rank| sandbox.job().snapshot().unwrap()[rank].commit());
    sandbox.write("steps", u64::MAX.to_string());

    for loses_segment in [false, true, false] {
        let daemon = sandbox.start(FLAGS, &worker);
        for rank in [0, 1, 0, 1] {
            let before = daemon.next_commit(rank);
            daemon.kill_worker(rank);
            assert!(daemon.next_commit(rank) > before);
        }
        let before = commits();
        sandbox.checkpoint();
        kill_daemon(&sandbox, daemon);
        if loses_segment {
            sandbox.segment().remove().unwrap();
        }
        assert!(commits().into_iter().zip(before).all(|(now, before)| now >= before));
    }

    let steps = commits().into_iter().max().unwrap() + 1000;
    sandbox.write("steps", steps.to_string());
    let printed = sandbox.run(FLAGS, &worker).ok();
    assert_eq!(printed.matches(&harmonic_sum(steps).to_string()).count(), 2, "{printed}");
    // One commit for each step, so none was done twice.
    assert_eq!(commits(), [steps; 2]);
    sandbox.ctl(&["verify"]).ok();
}

/// These workers check every cut, and that no commit that had returned is lost.
fn stress_with_kills(sandbox: &Sandbox, worker: &[&str]) {
    let mut rng = Rng::with_seed(1);
    for _ in 0..2 {
        let daemon = sandbox.start(FLAGS, worker);
        harass(&daemon, &mut rng, |killed| killed < 30);
        all_go_on(&daemon);
        sandbox.checkpoint();
        kill_daemon(sandbox, daemon);
        sandbox.ctl(&["verify"]).ok();
        assert_ne!(sandbox.shell("actor audit").ok().trim(), "0");
    }
}

#[test]
#[ignore = "needs the release's programs: run .ci/released"]
fn its_workers_commit_and_take_cuts_beside_todays() {
    let script = "[ $((CHECKPOINTD_RANK % 2)) = 0 ] && exec \"$0\" stress; exec actor stress";
    stress_with_kills(&Sandbox::default(), &["sh", "-c", script, &released("actor")]);
}

#[test]
#[ignore = "needs the release's programs: run .ci/released"]
fn the_segment_of_its_killed_daemon_is_resumed() {
    let sandbox = Sandbox::default();
    let worker = [&released("actor"), "stress"];
    let commits = || sandbox.path("acknowledged.0").metadata().map_or(0, |file| file.len());
    let daemon = spawn_released_daemon(&sandbox, "-n 4 --interval 0", &worker);
    wait_until("its workers commit", || commits() > 20);
    released_ctl(&sandbox, "checkpoint").ok();
    let saved = commits();
    wait_until("the segment is ahead of the checkpoint", || commits() > saved + 20);
    kill_daemon(&sandbox, daemon);

    stress_with_kills(&sandbox, &worker);
}

#[test]
#[ignore = "needs the release's programs: run .ci/released"]
fn its_directory_is_resumed_and_its_shell_workers_take_checkpoints() {
    let sandbox = Sandbox::default();
    let script = r#"set -e
        count=$(($("$0" get count --default 0) + 1))
        seq $((count * 50000)) | "$0" put count=$count --file lines=-
        "$0" checkpoint --label "life-$count"
        touch "saved-$count"
        [ $count = 3 ] || exec sleep 1000"#;
    let worker = ["sh", "-c", script, &released("ctl")];

    let daemon = spawn_released_daemon(&sandbox, "--interval 0", &worker);
    wait_until("its worker has saved", || sandbox.path("saved-1").exists());
    kill_daemon(&sandbox, daemon);
    sandbox.segment().remove().unwrap();

    let daemon = sandbox.start("--interval 0", &worker);
    wait_until("the worker has saved again", || sandbox.path("saved-2").exists());
    daemon.lose_machine();
    sandbox.run("--interval 0", &worker).ok();

    assert_eq!(sandbox.get(0, "count"), "3");
    assert_eq!(sandbox.get(0, "lines").lines().count(), 150_000);
    let listed = sandbox.ctl(&["list"]).ok();
    assert!((1..=3).all(|life| listed.contains(&format!("life-{life}"))), "{listed}");
    sandbox.ctl(&["verify"]).ok();
}
