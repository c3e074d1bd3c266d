//! Starting, restarting and stopping workers.

use std::fs;
use std::process::Stdio;

use job_core::{Directory, JobState, WorkerState};
use nix::sys::signal::Signal::{SIGCONT, SIGINT, SIGSTOP, SIGTERM, SIGUSR1};
use shm_registers::Place;
use tests::{Sandbox, process_state, skipped_without, wait_for, wait_until};

const COUNT: &[&str] = &["actor", "count"];

fn pid_in(sandbox: &Sandbox, file: &str) -> u32 {
    wait_for("the pid is written", || {
        fs::read_to_string(sandbox.path(file)).ok()?.trim().parse().ok()
    })
}

#[test]
fn workers_get_their_environment_and_their_output_gets_their_rank() {
    let sandbox = Sandbox::default();
    let script = "echo $CHECKPOINTD_DIR $CHECKPOINTD_WORKERS $CHECKPOINTD_INCARNATION; printf 'no end' >&2; [ $CHECKPOINTD_INCARNATION = 1 ]";
    let outcome =
        sandbox.run("-n 2", &["sh", "-c", script]).expect(0, &["[0] no end\n", "[1] no end\n"]);
    let mut lines: Vec<_> = outcome.stdout.lines().collect();
    lines.sort();
    let dir = sandbox.dir().canonicalize().unwrap();
    assert_eq!(
        lines,
        [(0, 0), (0, 1), (1, 0), (1, 1)]
            .map(|(rank, life)| format!("[{rank}] {} 2 {life}", dir.display()))
    );
    assert!(!sandbox.segment().path().exists());
}

#[test]
fn a_complete_job_says_so_and_refuses_another_command() {
    let sandbox = Sandbox::default();
    let worker = ["ctl", "put", "a=1"];
    sandbox.run("", &worker).ok();
    sandbox.run("", &worker).expect(0, &["already complete"]);
    sandbox.run("", &["ctl", "put", "a=2"]).expect(1, &["a=1", "a=2", "--fresh"]);
    assert_eq!(sandbox.ctl_json(&["status"])["state"], "complete");
    assert_eq!(sandbox.ctl_json(&["snapshot"])["workers"][0]["commit"], 1);
}

#[test]
fn a_changed_command_resumes_with_a_warning_and_finished_ranks_stay_finished() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start("-n 2", &["sh", "-c", "[ $CHECKPOINTD_RANK = 0 ] || sleep 1000"]);
    wait_until("rank 0 finishes", || daemon.status().workers[0].state == WorkerState::Finished);
    drop(daemon);
    assert_eq!(
        sandbox.run("-n 2", &["echo", "mended"]).expect(0, &["sleep 1000", "echo mended"]).stdout,
        "[1] mended\n"
    );
}

#[test]
fn no_orphan_outlives_a_killed_daemon_or_its_own_restart() {
    // In its shell's group and not attached; attached, in a session of its own.
    for launch in ["sleep 1000", "setsid actor count"] {
        let sandbox = Sandbox::default();
        let script = format!("{launch} & echo $! > pid.$CHECKPOINTD_INCARNATION; wait");
        let daemon = sandbox.start("", &["sh", "-c", &script]);
        let settled = |incarnation: u8| {
            let pid = pid_in(&sandbox, &format!("pid.{incarnation}"));
            let _ = launch.contains("actor").then(|| daemon.next_commit(0));
            pid
        };
        let first = settled(0);
        daemon.kill_worker(0);
        wait_until("the first dies", || process_state(first).is_none());
        let second = settled(1);
        drop(daemon);
        wait_until("the second dies", || process_state(second).is_none());
    }
}

#[test]
fn a_launcher_that_leaves_its_worker_in_the_background_has_not_finished() {
    let launcher = "actor count & until ctl get count > /dev/null 2>&1; do :; done";
    Sandbox::default()
        .run("--max-restarts 0", &["sh", "-c", launcher])
        .expect(1, &["still attached"]);
}

#[test]
fn workers_outlive_the_daemons_other_threads() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start("-n 2", COUNT);
    daemon.kill_worker(0);
    // The parent-death signal follows the thread that is the parent, so that must be the main one.
    let pids = [0, 1].map(|rank| daemon.worker_pid(rank));
    if let Ok(children) = fs::read_to_string(format!("/proc/{0}/task/{0}/children", daemon.pid())) {
        let mut children: Vec<u32> = children.split_whitespace().flat_map(str::parse).collect();
        children.retain(|child| pids.contains(child));
        assert_eq!(children.len(), pids.len());
    }
    // Each request has a thread, which ends with it.
    (0..50).for_each(|_| _ = daemon.next_commit(0));
    assert_eq!([0, 1].map(|rank| daemon.worker_pid(rank)), pids);
}

#[test]
fn a_worker_that_always_fails_is_given_up_with_its_last_output() {
    let sandbox = Sandbox::default();
    let outcome = sandbox
        .run("--max-restarts 3", &["sh", "-c", "echo no config $CHECKPOINTD_INCARNATION; exit 7"]);
    let outcome = outcome.expect(
        1,
        &[
            "restart 2 of 3 in 20ms",
            "restart 3 of 3 in 40ms",
            "code 7",
            "no config 3",
            "--max-restarts is 3",
        ],
    );
    assert_eq!(outcome.stdout.lines().count(), 4);
}

#[test]
fn a_worker_that_makes_progress_restarts_at_once_however_often_it_fails() {
    let script = "i=$(($(ctl get i --default 0) + 1)); ctl put i=$i; [ $i = 8 ]";
    let outcome = Sandbox::default().run("--max-restarts 1", &["sh", "-c", script]).expect(0, &[]);
    assert_eq!(outcome.stderr.matches("; restarting").count(), 7);
}

#[test]
fn one_death_restarts_one_worker_or_all() {
    for (who, others_restarts) in [("one", 0), ("all", 1)] {
        let sandbox = Sandbox::default();
        let daemon = sandbox.start(&format!("-n 3 --restart {who}"), COUNT);
        (0..3).for_each(|rank| _ = daemon.next_commit(rank));
        daemon.kill_worker(1);
        (0..3).for_each(|rank| _ = daemon.next_commit(rank));
        let restarts: Vec<_> =
            daemon.status().workers.iter().map(|worker| worker.restarts).collect();
        assert_eq!(restarts, [others_restarts, 1, others_restarts]);
    }
}

#[test]
fn a_lock_step_job_gives_up_on_a_program_that_has_vanished() {
    let sandbox = Sandbox::default();
    sandbox.shell("printf '#!/bin/sh\\nrm $0; exit 1' > once && chmod +x once").ok();
    sandbox
        .write("job.toml", "command = 'sleep 1000'\n[[worker]]\ncommand = ['./once']\n[[worker]]");
    sandbox
        .run("--config job.toml --restart all --max-restarts 3", &[])
        .expect(1, &["giving up", "could not start \"./once\""]);
}

#[test]
fn a_job_that_ctl_check_starts_reads_its_own_state() {
    let job = "CHECKPOINTD_AT=7 CHECKPOINTD_AT_REPLICA=s3://other/job checkpointd run --max-restarts 0 -- \
               sh -c 'ctl put a=1 && ctl get a'";
    assert_eq!(Sandbox::default().shell(job).ok(), "[0] 1\n");
}

#[test]
fn a_signal_ends_the_grace_period_of_a_job_that_has_failed() {
    let sandbox = Sandbox::default();
    let script = "trap '' TERM; [ $CHECKPOINTD_RANK = 0 ] && exec actor count; \
                  until ctl get count --rank 0 > /dev/null 2>&1; do :; done; exit 7";
    let daemon = sandbox.spawn("-n 2 --max-restarts 0 --grace 1000s", &["sh", "-c", script]);
    wait_until("it stops", || daemon.status().state == JobState::Stopping);
    daemon.signal(SIGINT);
    daemon.wait().expect(1, &["giving up"]);
}

#[test]
fn a_signal_during_a_restore_leaves_no_segment() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("");
    sandbox.attach(0).unwrap().put("large", vec![7u8; 64 << 20]).unwrap();
    daemon.stop();
    let prefix = Directory::open(&sandbox.dir()).unwrap().segment_prefix();
    let daemon = sandbox.spawn("", &["sleep", "1000"]);
    wait_until("the restore begins", || !Place::list(None, &prefix).is_empty());
    daemon.signal(SIGINT);
    daemon.wait().expect(3, &["stopped"]);
    assert_eq!(Place::list(None, &prefix), []);
    sandbox.ctl(&["verify"]).ok();
}

#[test]
fn a_signal_at_the_start_saves_the_commits_that_a_killed_daemon_left() {
    if skipped_without("strace") {
        return;
    }
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    sandbox.put(0, &["a=unsaved"]).ok();
    drop(daemon);
    // The signal comes while the daemon records its start.
    let signalled = "strace -o /dev/null -e inject=fsync:signal=TERM:when=1 -P checkpoints/checkpointd.run.tmp \
                     -P $PWD/checkpoints/checkpointd.run.tmp checkpointd run -- sleep 1000";
    sandbox.shell(signalled).expect(3, &["stopped at checkpoint"]);
    assert_eq!(sandbox.ctl(&["get", "a", "--at", "latest"]).ok(), "unsaved");
}

#[test]
fn a_signal_cancels_a_fresh_start_and_keeps_the_commits_that_a_killed_daemon_left() {
    if skipped_without("strace") {
        return;
    }
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    sandbox.put(0, &["a=unsaved"]).ok();
    drop(daemon);
    // The signal comes while the daemon saves them, and the rename that would finish that is held up.
    let flags = "-f -o trace -e inject=fsync:signal=TERM:when=1 -e inject=/^rename:delay_enter=1000s:when=1 \
                 checkpointd run --fresh -- sleep 1000";
    let tracer = sandbox.spawn_command(sandbox.command("strace").args(flags.split(' ')));
    // strace sits out the delay even after the daemon's exit, so it must be our child, to be killed.
    wait_until("it exits", || sandbox.trace().contains("+++ exited with 3 +++"));
    assert!(tracer.log().contains("stopped before the workers started"), "{}", tracer.log());
    drop(tracer);
    wait_until("it is gone", || Directory::open(&sandbox.dir()).unwrap().lock().is_ok());
    let _daemon = sandbox.start_idle("");
    assert_eq!(sandbox.get(0, "a"), "unsaved");
}

#[test]
fn ctl_says_that_it_waits_for_a_stopped_daemon() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("");
    daemon.signal(SIGSTOP);
    let ctl = sandbox.spawn_command(sandbox.command("ctl").arg("checkpoint"));
    wait_until("it says so", || ctl.log().contains("it may be stopped; waiting"));
    daemon.signal(SIGCONT);
    assert!(ctl.wait().ok().contains("is durable"));
}

#[test]
fn a_signal_takes_a_checkpoint_at_once_and_a_last_one_after_the_grace_period() {
    let sandbox = Sandbox::default();
    // Behind a shell that dies of the signal, a worker saves on its way out once it may.
    let inner = "trap 'until [ -e go ]; do sleep 0.01; done; ctl put saved=late; exit 0' TERM; ctl put saved=early; while :; do sleep 0.01; done";
    sandbox.write("inner.sh", inner);
    let worker = ["sh", "-c", "sh inner.sh; true"];
    for (stop, preempted) in [(SIGTERM, true), (SIGINT, false)] {
        let daemon = sandbox.start("--interval 0 --grace 1000s --fresh", &worker);
        wait_until("it commits", || daemon.status().workers[0].commit == 1);
        daemon.signal(stop);
        wait_until("it is saved", || daemon.status().checkpoint.is_some());
        assert_eq!(daemon.status().state, JobState::Stopping);
        if preempted {
            daemon.lose_machine();
        } else {
            sandbox.write("go", "");
            daemon.wait().expect(3, &["resumes"]);
        }
        assert_eq!(sandbox.get(0, "saved"), if preempted { "early" } else { "late" });
        assert_eq!(sandbox.ctl_json(&["status"])["state"], "stopped");
    }
}

#[test]
fn a_worker_that_ignores_the_signal_is_killed_after_the_grace_period_or_a_second_signal() {
    for (grace, signals) in [("50ms", 1), ("1000s", 2)] {
        let sandbox = Sandbox::default();
        let daemon = sandbox
            .start(&format!("--grace {grace}"), &["sh", "-c", "trap '' TERM; exec actor count"]);
        daemon.next_commit(0);
        daemon.signal(SIGTERM);
        if signals == 2 {
            wait_until("it stops", || daemon.status().state == JobState::Stopping);
            daemon.signal(SIGINT);
        }
        daemon.wait().expect(3, &[]);
    }
}

#[test]
fn sigusr1_takes_a_checkpoint() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    daemon.signal(SIGUSR1);
    wait_until("it is saved", || daemon.status().checkpoint.is_some());
}

#[test]
fn checkpoints_go_on_in_bounded_memory_when_output_floods_a_blocked_or_closed_pipe() {
    for closed in [false, true] {
        let sandbox = Sandbox::default();
        let (reader, writer) = std::io::pipe().unwrap();
        let _never_read = (!closed).then_some(reader);
        let mut command = sandbox.command("sh");
        command
            .args(["-c", "exec checkpointd run --interval 20ms -- actor flood >&0 2>&0"])
            .stdin(Stdio::from(writer));
        let mut daemon = sandbox.spawn_command(&mut command);
        daemon.wait_until_running();
        wait_until("60 MB are printed", || daemon.status().workers[0].commit > 900);
        daemon.next_checkpoint();
        assert!(daemon.resources().0 < 20 << 10, "{:?}", daemon.resources());
        daemon.stop();
    }
}

#[test]
fn json_logs_are_one_object_a_line() {
    let log =
        Sandbox::default().run("--log-format json", &["ctl", "put", "a=1"]).expect(0, &[]).stderr;
    let events: Vec<serde_json::Value> =
        log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().any(|event| event["message"] == "checkpoint"
        && event["id"] == 1
        && event["level"] == "INFO"));
}
