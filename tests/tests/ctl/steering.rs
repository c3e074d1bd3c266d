//! `checkpoint`, `stop`, `kill`, `clean`, and `run --chaos`.

use serde_json::json;
use tests::{Outcome, Sandbox, process_state, skipped_without_root, wait_until};

use crate::{assert_shows, checkpoint, with_steps};

#[test]
fn a_labelled_checkpoint_outlives_pruning_and_stop_takes_a_last_one() {
    let sandbox = Sandbox::default();
    let daemon = with_steps(&sandbox, "--keep 1", &[]);
    sandbox.ctl(&["checkpoint", "--label", ""]).expect(2, &["1 to 256 bytes"]);
    assert_shows(
        &sandbox.ctl(&["checkpoint", "--label", "first"]).ok(),
        &["Checkpoint 1 is durable"],
    );
    assert_eq!(checkpoint(&sandbox), 2);
    sandbox.put(0, &["last=1"]).ok();
    assert_eq!(sandbox.ctl_json(&["stop"])["id"], 3);
    daemon.wait().expect(3, &[]);
    assert_eq!(sandbox.job().checkpoints().unwrap(), [1, 3]);
    assert_eq!(sandbox.ctl(&["get", "last", "--at", "3"]).ok(), "1");
}

#[test]
fn kill_restarts_one_rank_and_is_not_its_failure() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 2 --max-restarts 0");
    let bystander = daemon.worker_pid(0);
    sandbox.put(1, &["kept=yes"]).ok();
    for restarts in 1..=3 {
        let victim = daemon.worker_pid(1);
        assert_eq!(sandbox.ctl_json(&["kill", "1"]), json!({ "rank": 1 }));
        wait_until("it has restarted", || daemon.status().workers[1].restarts == restarts);
        assert_eq!(process_state(victim), None);
    }
    assert_eq!(daemon.worker_pid(0), bystander);
    assert_eq!(sandbox.ctl(&["get", "kept"]).ok(), "yes");
    assert_shows(&sandbox.ctl(&["status"]).ok(), &["killed by SIGKILL"]);
    sandbox.ctl(&["kill", "2"]).expect(2, &["rank 2 is not running"]);
}

#[test]
fn chaos_kills_every_rank_and_changes_no_result() {
    let sandbox = Sandbox::default();
    // A worker ends only once it has been killed twice. Its sum shows a step lost or done twice.
    let worker = r#"
        set -- $(ctl get state --default '0 0'); step=$1 sum=$2
        while [ $step -lt 5 ] || [ $CHECKPOINTD_INCARNATION -lt 2 ]; do
            step=$((step + 1)); sum=$((sum + step))
            ctl put "state=$step $sum" || exit 1
        done"#;
    sandbox
        .run("-n 2 --chaos 150ms --max-restarts 0", &["sh", "-c", worker])
        .expect(0, &["SIGKILL"]);
    for rank in ["0", "1"] {
        let state = sandbox.ctl(&["get", "state", "--rank", rank]).ok();
        let step: u64 = state.split(' ').next().unwrap().parse().unwrap();
        assert!(step >= 5);
        assert_eq!(state, format!("{step} {}", step * (step + 1) / 2));
    }
}

#[test]
fn clean_saves_a_dead_jobs_commits_and_leaves_a_live_job_alone() {
    if skipped_without_root("clean_saves_a_dead_jobs_commits_and_leaves_a_live_job_alone") {
        return;
    }
    // `--all` would clean up after other tests too, so it gets a mount of its own.
    let script = "
        mount -t tmpfs tmpfs /dev/shm || exit
        mkfifo ready
        checkpointd run --interval 0 -- sh -c 'ctl put unsaved=yes; : > ready; exec sleep 1000' &
        cat ready; ctl --dir elsewhere clean --all; kill -KILL $!; wait
        ctl clean --dry-run; ctl --dir elsewhere --json clean --all; echo left: $(ls /dev/shm) $(ctl get unsaved --at 1)";
    let sandbox = Sandbox::default();
    let said = Outcome::of(sandbox.command("unshare").args(["--mount", "sh", "-c", script])).ok();
    assert_shows(&said, &["Nothing to remove Would remove", "\"checkpoint\":1", "left: yes"]);
}
