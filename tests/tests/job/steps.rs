//! Jobs in lock step: the line, its checkpoints, and going back to it.

use job::{ErrorKind, SharedWorker, Worker};
use serde_json::{Value, json};
use tests::{Daemon, Outcome, Sandbox, wait_until};

fn commit_steps(w: &mut Worker, steps: impl IntoIterator<Item = u64>) {
    for step in steps {
        w.begin().put("value", step).step(step).commit().unwrap();
    }
}

fn attach_all<const N: usize>(sandbox: &Sandbox) -> [Worker; N] {
    std::array::from_fn(|rank| sandbox.attach(rank).unwrap())
}

/// The step at the top of what `ctl` prints, and each worker's.
fn steps_in(sandbox: &Sandbox, arguments: &[&str]) -> Value {
    let printed = sandbox.ctl_json(arguments);
    let workers = printed["workers"].as_array().unwrap().iter().map(|worker| &worker["step"]);
    json!([printed["step"], workers.collect::<Vec<_>>()])
}

fn as_rank(sandbox: &Sandbox, rank: usize, arguments: &[&str]) -> Outcome {
    Outcome::of(sandbox.command("ctl").env("CHECKPOINTD_RANK", rank.to_string()).args(arguments))
}

#[test]
fn every_reader_shows_the_line_and_each_ranks_step_and_no_reserved_key() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 2 --interval 1h");
    assert_eq!(as_rank(&sandbox, 0, &["step"]).ok(), "");
    assert_eq!(steps_in(&sandbox, &["status"]), json!([null, [null, null]]));
    assert!(!sandbox.ctl(&["status"]).ok().contains("STEP"));
    for (rank, step) in [(0, "0"), (1, "0"), (0, "7"), (0, "72057594037927936")] {
        sandbox.put(rank, &["--step", step, &format!("value={step}")]).ok();
    }
    sandbox.put(1, &["value=later"]).ok();

    let live = json!([0, [1u64 << 56, 0]]);
    let line = json!([0, [0, 0]]);
    assert_eq!(as_rank(&sandbox, 0, &["step"]).ok(), "72057594037927936\n");
    assert_eq!(sandbox.ctl(&["step"]).ok(), "0\n");
    assert_eq!(steps_in(&sandbox, &["status"]), live);
    assert_eq!(steps_in(&sandbox, &["snapshot"]), live);
    assert_eq!(steps_in(&sandbox, &["top", "--frames", "1"]), live);
    assert_eq!(steps_in(&sandbox, &["snapshot", "--at", "line"]), line);
    assert_eq!(sandbox.get(1, "value"), "later");
    assert_eq!(sandbox.ctl(&["get", "value", "--rank", "1", "--at", "line"]).ok(), "0");
    sandbox.checkpoint();
    assert_eq!(steps_in(&sandbox, &["snapshot", "--at", "latest"]), line);
    assert_eq!(sandbox.ctl_json(&["list"])["checkpoints"][0]["step"], 0);
    assert_eq!(sandbox.ctl_json(&["status"])["checkpoint"]["step"], 0);
    for command in [&["status"][..], &["snapshot"], &["list"], &["top", "--frames", "1"]] {
        assert!(sandbox.ctl(command).ok().contains("STEP"), "{command:?}");
    }
    for at in ["live", "line", "latest"] {
        let printed = sandbox.ctl_json(&["snapshot", "--at", at]);
        assert_eq!(printed["shared"], json!({}));
        assert_eq!(printed["workers"][0]["values"].as_object().unwrap().len(), 1);
    }
    assert_eq!(sandbox.attach(0).unwrap().keys(), ["value"]);

    drop(daemon);
    assert_eq!(steps_in(&sandbox, &["status"]), live);
    sandbox.segment().remove().unwrap();
    assert_eq!(steps_in(&sandbox, &["status"]), line);
    assert_eq!(steps_in(&sandbox, &["snapshot", "--at", "line"]), line);
    let _daemon = sandbox.start_idle("-n 2");
    assert_eq!(steps_in(&sandbox, &["status"]), line);
    assert_eq!(sandbox.attach(1).unwrap().step(), Some(0));
    sandbox.put(0, &["--step", "0"]).expect(2, &["step 0 does not rise"]);
}

#[test]
fn a_step_that_does_not_rise_or_that_the_protocol_lacks_commits_nothing() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 1");
    let [mut w] = attach_all(&sandbox);
    commit_steps(&mut w, [5]);
    for (step, cause) in [(5, "does not rise"), (4, "is at step 5"), (u64::MAX, "over the limit")] {
        let error = w.begin().put("value", 0).step(step).commit().unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(cause), "{error}");
    }
    assert_eq!(w.put_shared("\0ckptd:step", 9).unwrap_err().kind(), ErrorKind::Invalid);
    assert_eq!((w.step(), w.last_commit(), w.get("value").unwrap()), (Some(5), 1, Some(5)));
    drop(w);
    daemon.stop();

    let _daemon = sandbox.start_idle("-n 1 --protocol afek");
    sandbox.put(0, &["--step", "6", "value=6"]).expect(2, &["afek", "--protocol stamped"]);
    assert_eq!(sandbox.get(0, "value").trim(), "5");
}

#[test]
fn reserved_keys_are_saved_with_their_step_and_never_listed() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 1");
    let [mut w] = attach_all(&sandbox);
    w.begin().put_reserved("layout", 7).step(1).commit().unwrap();
    w.begin().delete_reserved("layout").commit().unwrap();
    assert_eq!(w.get_reserved::<u64>("layout").unwrap(), None);
    drop(w);
    daemon.stop();
    let cut = sandbox.job().snapshot().unwrap();
    assert_eq!(cut[0].get_reserved("layout").unwrap(), Some(7));
    assert_eq!(cut[0].items().unwrap().len() + cut.shared().items().unwrap().len(), 0);
}

#[test]
fn the_rescue_of_a_dead_daemons_segment_is_one_step() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 2 --interval 1h");
    let [mut fast, mut slow] = attach_all(&sandbox);
    commit_steps(&mut fast, 1..=3);
    commit_steps(&mut slow, 1..=3);
    commit_steps(&mut fast, 4..=9);
    drop((fast, slow, daemon));
    sandbox.ctl(&["clean"]).ok();
    let cut = sandbox.job().snapshot().unwrap();
    assert_eq!((cut.checkpoint(), cut.step()), (Some(1), Some(3)));
    assert_eq!(cut[0].get("value").unwrap(), Some(3));
}

#[test]
fn before_a_common_step_a_checkpoint_has_nothing_of_any() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2");
    sandbox.put(0, &["value=before"]).ok();
    sandbox.put(0, &["--step", "1", "value=1"]).ok();
    sandbox.put(1, &["value=before"]).ok();
    let cut = sandbox.job().snapshot_at(sandbox.checkpoint()).unwrap();
    for state in cut.workers() {
        assert_eq!((state.step(), state.get("value").unwrap()), (None, Some("before")));
    }
}

#[test]
fn ranks_that_all_ask_for_a_label_share_one_checkpoint_of_that_step_however_they_drift() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 3 --keep 1");
    let work = |mut w: Worker| {
        let mut ids = Vec::new();
        for hundreds in 0..5 {
            let step = 100 * hundreds + 99;
            commit_steps(&mut w, 100 * hundreds..=step);
            ids.push(w.checkpoint_with_label(&format!("at {step}")).unwrap());
        }
        commit_steps(&mut w, 500..600);
        SharedWorker::from(w).checkpoint().unwrap();
        ids
    };
    let threads = attach_all::<3>(&sandbox).map(|w| std::thread::spawn(move || work(w)));
    let ids = threads.map(|thread| thread.join().unwrap());
    assert!(ids[0] == ids[1] && ids[0] == ids[2], "{ids:?}");
    let listed = sandbox.ctl_json(&["list"]);
    let listed = listed["checkpoints"].as_array().unwrap();
    assert_eq!(listed.len(), 6);
    for checkpoint in &listed[..5] {
        assert_eq!(checkpoint["label"], format!("at {}", checkpoint["step"]));
    }
    assert_eq!(listed[5]["step"], 599);
}

#[test]
fn one_rank_alone_gets_its_step_saved_unless_another_has_let_it_go() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2");
    let [mut fast, mut slow] = attach_all(&sandbox);
    commit_steps(&mut fast, 1..=20);
    commit_steps(&mut slow, 1..=10);
    for error in [slow.checkpoint().unwrap_err(), slow.checkpoint_with_label("x").unwrap_err()] {
        let cause = "rank 0 is at step 20 and has already let step 10 go";
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(cause), "{error}");
    }
    as_rank(&sandbox, 1, &["checkpoint"]).expect(2, &["already let step 10 go"]);
    assert_eq!(fast.checkpoint_with_label("").unwrap_err().kind(), ErrorKind::Invalid);

    let fast = SharedWorker::from(fast);
    let id = std::thread::scope(|scope| {
        let asker = scope.spawn(|| fast.checkpoint_with_label("alone"));
        commit_steps(&mut slow, 11..=40);
        asker.join().unwrap().unwrap()
    });
    let cut = sandbox.job().snapshot_at(id).unwrap();
    assert_eq!((cut.step(), cut[1].get("value").unwrap()), (Some(20), Some(20)));
}

#[test]
fn ranks_that_share_no_step_are_named_until_they_do() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 3");
    let mut workers = attach_all::<3>(&sandbox);
    for (w, first) in workers.iter_mut().zip([0, 1, 1]) {
        commit_steps(w, (first..10).step_by(2));
    }
    let named = "rank 0 is at step 8; ranks 1, 2 are at step 9";
    assert!(daemon.status().error.unwrap().contains(named));
    wait_until("the daemon warns", || daemon.log().contains(named));
    for step in 10..13 {
        workers.iter_mut().for_each(|w| commit_steps(w, [step]));
    }
    assert_eq!((daemon.status().error, daemon.status().step), (None, Some(12)));
}

#[test]
fn a_rank_that_commits_without_steps_is_named() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 2");
    sandbox.put(0, &["--step", "1"]).ok();
    sandbox.put(1, &["value=1"]).ok();
    let named = "rank 1 is without a step; rank 0 is at step 1";
    wait_until("the daemon warns", || daemon.log().contains(named));
}

#[test]
fn a_job_is_complete_only_if_all_ranks_finished_on_one_step() {
    let sandbox = Sandbox::default();
    let script = r#"
        ctl put --step 1 value=1
        if [ $CHECKPOINTD_RANK = 1 ]; then
            ctl put --step 2 value=2
            ctl checkpoint 2>&1 | grep "rank 0 has finished at step 1"
        fi"#;
    let outcome = sandbox.run("-n 2", &["sh", "-ec", script]);
    assert!(outcome.stdout.contains("rank 0 has finished at step 1"), "{}", outcome.stderr);
    assert!(outcome.stderr.contains("share no step after 1"), "{}", outcome.stderr);
    let status = sandbox.ctl_json(&["status"]);
    let states = [&status["state"], &status["workers"][0]["state"], &status["workers"][1]["state"]];
    assert_eq!(states, ["stopped", "finished", "stopped"]);
    assert_eq!(sandbox.get(1, "value"), "1");
}

/// Every value at the end of the job, which must have run to its end.
fn result(sandbox: &Sandbox, daemon: Daemon) -> Value {
    sandbox.write("finish", "");
    daemon.wait().expect(0, &[]);
    assert_eq!(sandbox.ctl_json(&["status"])["state"], "complete");
    let cut = sandbox.ctl_json(&["snapshot", "--full"]);
    let values: Vec<_> = (0..3).map(|rank| &cut["workers"][rank]["values"]).collect();
    assert!(values.iter().all(|values| values["result"] == values["hash"]));
    json!([cut["step"], values, cut["shared"]])
}

fn undisturbed(part: &str) -> Value {
    let sandbox = Sandbox::default();
    sandbox.write("finish", "");
    result(&sandbox, sandbox.spawn("-n 3", &["actor", part]))
}

/// Waits until the line has moved, unless it is at the step where the actors wait.
fn let_the_line_move(daemon: &Daemon) {
    let before = daemon.status().step;
    wait_until("the line moves", || daemon.status().step > before.min(Some(1196)));
}

#[test]
fn with_restart_one_a_killed_rank_goes_on_from_its_own_last_commit() {
    for part in ["steps-drift", "steps-meet"] {
        let sandbox = Sandbox::default();
        let daemon = sandbox.start("-n 3 --restart one --interval 20ms", &["actor", part]);
        for rank in [0, 2, 1, 0] {
            let_the_line_move(&daemon);
            daemon.kill_worker(rank);
        }
        let restarts: Vec<_> = daemon.status().workers.iter().map(|it| it.restarts).collect();
        assert_eq!(restarts, [2, 1, 1]);
        assert_eq!(result(&sandbox, daemon), undisturbed(part), "{part}");
    }
}

#[test]
fn a_job_that_loses_its_segment_again_and_again_ends_as_if_undisturbed() {
    for part in ["steps-drift", "steps-meet"] {
        let sandbox = Sandbox::default();
        let start = || sandbox.start("-n 3 --interval 20ms", &["actor", part]);
        for _ in 0..3 {
            let daemon = start();
            let_the_line_move(&daemon);
            sandbox.checkpoint();
            daemon.lose_machine();
            assert!(sandbox.job().latest_checkpoint().unwrap().step().is_some());
        }
        assert_eq!(result(&sandbox, start()), undisturbed(part), "{part}");
    }
}

/// Checks that whenever the ranks were started, all went on from one step. Returns those steps.
fn steps_resumed_from(daemon: &Daemon, starts: usize) -> Vec<String> {
    let of_rank = |rank| -> Vec<String> {
        let lead = format!("rank {rank} resumes at ");
        daemon.stdout().lines().filter_map(|line| Some(line.split_once(&lead)?.1.into())).collect()
    };
    wait_until("all ranks have started", || (0..3).all(|rank| of_rank(rank).len() >= starts));
    assert!(of_rank(0) == of_rank(1) && of_rank(0) == of_rank(2), "{}", daemon.stdout());
    of_rank(0)
}

#[test]
fn a_kill_of_a_rank_or_of_the_daemon_restarts_all_ranks_from_the_line() {
    for part in ["steps-drift", "steps-meet"] {
        let sandbox = Sandbox::default();
        let start = || sandbox.start("-n 3 --interval 20ms", &["actor", part]);
        for victims in [[0, 2], [1, 0]] {
            let daemon = start();
            steps_resumed_from(&daemon, 1);
            for (kills, rank) in (1..).zip(victims) {
                let_the_line_move(&daemon);
                daemon.kill_worker(rank);
                assert_ne!(steps_resumed_from(&daemon, 1 + kills)[kills], "None");
            }
            let_the_line_move(&daemon);
        }
        let daemon = start();
        assert_ne!(steps_resumed_from(&daemon, 1), ["None"]);
        assert_eq!(result(&sandbox, daemon), undisturbed(part), "{part}");
    }
}

#[test]
fn a_rank_that_exited_0_above_the_line_runs_again() {
    let sandbox = Sandbox::default();
    let script = r#"
        echo "rank $CHECKPOINTD_RANK resumes at '$(ctl step)' with '$(ctl get value --default '')'"
        if [ -z "$(ctl step)" ]; then ctl put --step 1 value=1; fi
        if [ $CHECKPOINTD_RANK = 1 ] && [ ! -e failed ]; then
            until ctl status | grep -q finished; do sleep 0.01; done
            touch failed
            exit 1
        fi
        ctl put --step 2 value=2"#;
    let printed = sandbox.run("-n 2", &["sh", "-ec", script]).ok();
    for rank in 0..2 {
        assert!(printed.contains(&format!("rank {rank} resumes at '1' with '1'")), "{printed}");
    }
    assert_eq!(steps_in(&sandbox, &["status"]), json!([2, [2, 2]]));
    assert_eq!(sandbox.ctl_json(&["status"])["state"], "complete");
}
