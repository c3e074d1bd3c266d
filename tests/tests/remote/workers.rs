//! Workers that run unchanged on a joined host, and how they are supervised there.

use std::fs;

use nix::sys::signal::Signal;
use tests::{process_state, skipped_without_root, wait_until};

use crate::{await_commits, await_rank, await_vacancy, join, listen, sandbox};

const COUNT: [&str; 3] = ["remote-worker", "count", "counted"];

/// One local worker and two remote ones use all of the interface, and check each other's values.
fn tour(flags: &str, largest: usize) {
    let sandbox = sandbox();
    let worker = ["remote-worker", "tour", &largest.to_string()];
    let (daemon, address) =
        listen(&sandbox, &format!("-n 3 --local 1 --max-restarts 1 {flags}"), &worker);
    join(&sandbox, &format!("{address} -n 2"), &worker).wait().expect(0, &["the job is complete"]);
    daemon.wait().ok();
    let last = sandbox.job().snapshot().unwrap();
    assert!(last.workers().iter().all(|state| state.get("ready").unwrap() == Some(1u64)));
    let left: Vec<_> =
        fs::read_dir(sandbox.path("")).unwrap().map(|it| it.unwrap().file_name()).collect();
    assert!(!format!("{left:?}").contains("checkpointd-join"), "{left:?}");
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn the_whole_interface_works_remotely() {
    tour("", 5 << 20);
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn the_whole_interface_works_under_the_registration_rules_of_verbs() {
    tour("--provider tcp-as-verbs", 5 << 20);
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn the_whole_interface_works_under_other_protocols() {
    tour("--protocol afek", 4096);
    tour("--protocol kirousis --provider tcp-as-verbs", 4096);
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn a_shell_script_is_a_remote_worker_too() {
    let script = r#"set -e; n=$(ctl get n --default 0)
        while [ $n -lt 4 ]; do n=$((n + 1)); ctl put n=$n; [ $n != 2 ] || kill -9 $$; done
        ctl checkpoint --label remote >/dev/null; ctl status | grep -c 127.0.0.1
        ctl list || true; CHECKPOINTD_RANK=0 ctl put n=stolen || true; echo "done with $(ctl get n)""#;
    let sandbox = sandbox();
    let (daemon, address) = listen(&sandbox, "-n 2 --local 1", &["ctl", "put", "n=local"]);
    let host = join(&sandbox, &address, &["sh", "-c", script]).wait();
    let host = host
        .expect(0, &["checkpoints are on the daemon's host", "rank 0 does not run on this host"]);
    assert_eq!(host.stdout, "[1] 2\n[1] done with 4\n");
    daemon.wait().expect(0, &["was killed by SIGKILL on"]);
    assert_eq!(sandbox.ctl(&["get", "n", "--rank", "0"]).ok(), "local");
    assert!(sandbox.ctl(&["list"]).ok().contains("remote"));
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn a_host_that_leaves_hands_its_ranks_to_a_spare_one() {
    let sandbox = sandbox();
    let (daemon, address) = listen(&sandbox, "-n 1", &[]);
    await_vacancy(&daemon, 0);
    // Exiting 0 when told to stop is not finishing.
    let polite = "trap 'ctl put bye=yes; exit 0' TERM; ctl put hello=yes; sleep 1000 & wait";
    let first = join(&sandbox, &address, &["sh", "-c", polite]);
    let worker = await_rank(&daemon, 0, "commits", |it| it.commit == 1);
    assert!(worker.host.unwrap().ends_with("(127.0.0.1)"));
    let spare = join(&sandbox, &address, &COUNT);
    wait_until("the spare has joined", || spare.log().contains("joined the job"));
    first.signal(Signal::SIGTERM);
    first.wait().expect(3, &["left the job"]);
    assert_eq!(await_commits(&daemon, 0).failures, 0);
    assert_eq!(sandbox.ctl(&["get", "bye"]).ok(), "yes");
    daemon.stop();
    spare.wait().expect(3, &["the job was stopped"]);
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn the_restart_policy_covers_all_hosts() {
    let sandbox = sandbox();
    let (daemon, address) =
        listen(&sandbox, "-n 2 --local 1 --restart all --max-restarts 2", &COUNT);
    assert_eq!(await_vacancy(&daemon, 1).restarts, 0);
    assert_eq!(daemon.status().workers[0].pid, None, "a lock-step job waits for everyone");
    let host = join(&sandbox, &address, &COUNT);
    for (victim, other) in [(0, 1), (1, 0)] {
        let before = await_commits(&daemon, other);
        sandbox.ctl(&["kill", &victim.to_string()]).ok();
        await_rank(&daemon, other, "restarts too", |it| it.incarnation > before.incarnation);
    }
    let orphan = await_commits(&daemon, 1).pid.unwrap();
    drop(host);
    wait_until("the worker has died with its host", || process_state(orphan).is_none());
    let failing = join(&sandbox, &address, &["sh", "-c", "echo no input >&2; exit 7"]);
    failing.wait().expect(1, &["[1] no input", "the job has failed"]);
    daemon.wait().expect(1, &["giving up", "exited with code 7 on"]);
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn a_launcher_that_leaves_its_remote_worker_in_the_background_has_not_finished() {
    let sandbox = sandbox();
    let (daemon, address) = listen(&sandbox, "--max-restarts 0", &[]);
    let launcher = "actor count & until ctl get count > /dev/null 2>&1; do :; done";
    let _host = join(&sandbox, &address, &["sh", "-c", launcher]);
    daemon.wait().expect(1, &["still attached"]);
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn a_silent_host_holds_up_a_stop_for_the_grace_period_only() {
    let sandbox = sandbox();
    let (daemon, address) = listen(&sandbox, "--grace 100ms --host-timeout 1h", &[]);
    let host = join(&sandbox, &address, &COUNT);
    await_commits(&daemon, 0);
    host.signal(Signal::SIGSTOP);
    daemon.signal(Signal::SIGTERM);
    daemon.wait().expect(3, &["stopped at checkpoint"]);
    // Its worker ran on until the fence, and the checkpoint has all that it was told is committed.
    let counted = fs::read_to_string(sandbox.path("counted")).unwrap();
    let acknowledged: Option<u64> = counted.lines().rev().find_map(|line| line.parse().ok());
    assert!(sandbox.job().snapshot().unwrap()[0].get("count").unwrap() >= acknowledged);
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn remote_workers_follow_the_job_to_a_new_segment() {
    let sandbox = sandbox();
    let (daemon, address) = listen(&sandbox, "", &[]);
    let _host = join(&sandbox, &address, &COUNT);
    let before = await_commits(&daemon, 0).commit;
    let old = sandbox.segment();
    old.remove().unwrap();
    sandbox.ctl(&["kill", "0"]).ok();
    wait_until("the job has moved", || sandbox.segment() != old);
    assert!(await_commits(&daemon, 0).commit > before);
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn a_full_segment_is_an_error_for_a_remote_worker() {
    if skipped_without_root("a_full_segment_is_an_error_for_a_remote_worker") {
        return;
    }
    let sandbox = sandbox();
    let script = "mkdir small && mount -t tmpfs -o size=16m none small && exec checkpointd run \
                  --segment-dir small --listen 127.0.0.1:0 --token-file token --max-restarts 0";
    let mut daemon =
        sandbox.spawn_command(sandbox.command("unshare").args(["--mount", "sh", "-c", script]));
    daemon.wait_until_running();
    let host = join(&sandbox, &daemon.status().listen.unwrap(), &["remote-worker", "fill"]);
    host.wait().expect(0, &["on the daemon's host", "--segment-dir"]);
    daemon.wait().ok();
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn a_host_does_not_join_another_job_that_takes_the_address() {
    let sandbox = sandbox();
    let (daemon, address) = listen(&sandbox, "-n 1", &[]);
    let host = join(&sandbox, &address, &["sh", "-c", "echo started; ctl put a=1; sleep 1000"]);
    await_rank(&daemon, 0, "commits", |rank| rank.commit == 1);
    daemon.lose_machine();
    fs::remove_dir_all(sandbox.dir()).unwrap();

    let daemon = sandbox.start(&format!("--listen {address} --token-file token"), &[]);
    let refusal = host.wait().expect(1, &["runs another job"]);
    assert_eq!(refusal.stdout, "[0] started\n");
    assert_eq!(await_vacancy(&daemon, 0).commit, 0);
}
