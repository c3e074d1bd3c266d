use std::process::{Child, Stdio};

use job_core::WorkerState::{Borrowed, Finished, Running, Waiting};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tests::{Outcome, Sandbox, process_state, signal, skipped_without, wait_for, wait_until};

use crate::{assert_shows, await_state};

fn exec(sandbox: &Sandbox, flags: &[&str], script: &str) -> Outcome {
    sandbox.ctl(&[&["exec"], flags, &["--", "sh", "-c", script]].concat())
}

/// Borrows rank 0 for a shell that runs `prelude` and then waits. Returns `ctl`, and the shell's pid.
fn hold(sandbox: &Sandbox, prelude: &str) -> (Child, u32) {
    let script = format!("{prelude}\necho $$ > pid.tmp; mv pid.tmp pid; read never");
    let mut command = sandbox.command("ctl");
    command.args(["exec", "--rank", "0", "--", "sh", "-c", &script]);
    let ctl = command.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let pid = wait_for("the command runs", || std::fs::read_to_string(sandbox.path("pid")).ok());
    std::fs::remove_file(sandbox.path("pid")).unwrap();
    (ctl, pid.trim().parse().unwrap())
}

/// Not `Child::wait`, which would close the shell's input.
fn exit_code(ctl: &mut Child) -> Option<i32> {
    wait_for("ctl exec ends", || ctl.try_wait().unwrap()).code()
}

#[test]
fn the_command_replaces_one_worker_and_can_finish_it() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 2");
    let bystander = daemon.worker_pid(0);
    let replaced = daemon.worker_pid(1);
    let script =
        "cd / && ctl put me=$CHECKPOINTD_RANK/$CHECKPOINTD_WORKERS/$CHECKPOINTD_INCARNATION";
    let report: Value =
        serde_json::from_str(&exec(&sandbox, &["-r1", "--json"], script).ok()).unwrap();
    assert_eq!(report, json!({ "rank": 1, "incarnation": 1, "exit_code": 0, "finished": true }));
    assert_eq!(sandbox.ctl(&["get", "me"]).ok(), "1/2/1");
    wait_until("the supervised worker is dead", || process_state(replaced).is_none());
    let workers = daemon.status().workers;
    assert_eq!((workers[0].pid, workers[1].state), (Some(bystander), Finished));

    exec(&sandbox, &["-r0"], "true").expect(0, &["rank 0 has finished"]);
    daemon.wait().expect(0, &["the job is complete"]);
    exec(&sandbox, &["-r0"], "true").expect(4, &["--from ID --manual 0"]);
}

#[test]
fn an_unfinished_rank_restarts_without_counting_a_failure() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--max-restarts 0");
    exec(&sandbox, &["-r0"], "exit 7").expect(7, &["the daemon has rank 0 again"]);
    exec(&sandbox, &["-r0"], "kill -KILL $$").expect(137, &[]);
    exec(&sandbox, &["-r0", "--unfinished"], "export -p > stale").ok();
    await_state(&daemon, 0, Running);
    sandbox.shell(". ./stale; ctl put late=1").expect(1, &["left over"]);

    let pid = daemon.worker_pid(0);
    sandbox.ctl(&["exec", "-r0", "--", "./missing"]).expect(2, &["cannot run"]);
    exec(&sandbox, &["-r1"], "true").expect(2, &["no rank 1"]);
    assert_eq!(daemon.worker_pid(0), pid);
}

#[test]
fn the_rank_comes_back_however_ctl_ends() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("");
    for (sent, code) in
        [(Signal::SIGKILL, None), (Signal::SIGTERM, Some(0)), (Signal::SIGINT, Some(0))]
    {
        let (mut ctl, shell) = hold(&sandbox, "trap 'exit 0' TERM INT");
        assert_eq!(daemon.status().workers[0].state, Borrowed);
        exec(&sandbox, &["-r0"], "true").expect(2, &["another `ctl exec` has rank 0"]);
        signal(ctl.id(), sent);
        assert_eq!(exit_code(&mut ctl), code);
        await_state(&daemon, 0, Running);
        wait_until("the command is dead", || process_state(shell).is_none());
    }
}

#[test]
fn the_command_ends_with_the_job() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--grace 100s");
    let (mut ctl, _) = hold(&sandbox, "trap 'ctl put last=words; exit 0' TERM");
    daemon.stop();
    assert_eq!(exit_code(&mut ctl), Some(0));
    assert_eq!(sandbox.ctl(&["get", "last", "--at", "latest"]).ok(), "words");

    let daemon = sandbox.start_idle("--grace 10ms");
    let (mut ctl, _) = hold(&sandbox, "trap '' TERM");
    daemon.stop();
    assert_eq!(exit_code(&mut ctl), Some(137));

    let daemon = sandbox.start_idle("");
    let (mut ctl, _) = hold(&sandbox, "");
    drop(daemon);
    assert_eq!(exit_code(&mut ctl), Some(143));
    exec(&sandbox, &["-r0"], "true").expect(4, &["no daemon", "add `--manual 0`"]);
}

#[test]
fn a_manual_rank_waits_for_each_attempt_and_runs_under_gdb() {
    let sandbox = Sandbox::default();
    sandbox.run("--manual 1", &["false"]).expect(2, &["ranks from 0 to 0"]);
    let daemon = sandbox.start("--manual 0 --max-restarts 0", &["false"]);
    await_state(&daemon, 0, Waiting);
    let first = exec(&sandbox, &["-r0"], "echo $CHECKPOINTD_INCARNATION; false");
    assert_eq!(first.expect(1, &["waits for the next"]).stdout, "0\n");

    if skipped_without("gdb") {
        return;
    }
    let gdb = "ctl exec -r0 -- gdb -batch -nx --readnever -return-child-result \
               -ex 'catch syscall sendto' -ex run -ex delete -ex continue --args ctl put under=gdb";
    assert_shows(&sandbox.shell(gdb).ok(), &["call to syscall sendto"]);
    daemon.wait().expect(0, &["the job is complete"]);
    assert_eq!(sandbox.ctl(&["get", "under"]).ok(), "gdb");
}

#[test]
fn in_a_lock_step_job_the_others_restart_too() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 2 --restart all");
    let restarts =
        |count| wait_until("rank 1 restarts", || daemon.status().workers[1].restarts == count);
    daemon.worker_pid(1);
    let (mut ctl, _) = hold(&sandbox, "");
    restarts(1);
    assert!(!ctl.wait().unwrap().success());
    restarts(2);
    await_state(&daemon, 0, Running);
}
