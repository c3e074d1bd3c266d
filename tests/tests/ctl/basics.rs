//! `status`, `get`, `put`, `list`, `verify`, `completions` and `man`.

use serde_json::json;
use tests::Sandbox;

use crate::{assert_shows, commit, damage_checkpoint, with_steps};

#[test]
fn status_follows_the_job_from_running_to_stopped() {
    let sandbox = Sandbox::default();
    let daemon = with_steps(&sandbox, "-n 2", &[1]);
    let pid = daemon.worker_pid(0);
    let status = sandbox.ctl_json(&["status"]);
    let first = &status["workers"][0];
    assert_eq!(
        json!([
            status["state"],
            first["rank"],
            first["pid"],
            first["state"],
            first["restarts"],
            first["commit"]
        ]),
        json!(["running", 0, pid, "running", 0, 1])
    );
    assert_shows(&sandbox.ctl(&["status"]).ok(), &["Job running", &format!("0 running {pid} 0 1")]);
    daemon.stop();
    assert_shows(&sandbox.ctl(&["status"]).ok(), &["Job stopped", "0 stopped - 0 1"]);
}

#[test]
fn put_is_one_commit_and_get_returns_the_bytes() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2");
    sandbox.write("blob", [0xff, 0, 10]);
    let put = sandbox.put(0, &["--json", "a=x=y", "old=1", "--file", "blob=blob"]).ok();
    assert_eq!(put, "{\"commit\":1,\"rank\":0}\n");
    assert_eq!(sandbox.ctl(&["get", "a"]).ok(), "x=y");
    sandbox.shell("ctl get blob | cmp - blob").ok();
    let described = json!({ "type": "bytes", "size": 3, "encoding": "hex", "value": "ff000a" });
    assert_eq!(sandbox.ctl_json(&["get", "blob"]), described);

    sandbox.shell("printf piped | CHECKPOINTD_RANK=0 ctl put --stdin a --delete old").ok();
    sandbox.put(0, &["a=lost", "--file", "b=missing"]).expect(1, &["nothing was committed"]);
    assert_eq!(sandbox.ctl(&["get", "a"]).ok(), "piped");
    sandbox.ctl(&["get", "old"]).expect(3, &["no key \"old\""]);
    assert_eq!(sandbox.ctl(&["get", "old", "--default", "-1"]).ok(), "-1");
    sandbox.ctl(&["put", "a=1"]).expect(2, &["not a worker"]);
}

#[test]
fn get_asks_whose_key_when_several_have_it() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2");
    commit(&sandbox, 0, |commit| _ = commit.put("x", -7));
    commit(&sandbox, 1, |commit| _ = commit.put("x", 0.5));
    sandbox.put(1, &["--shared", "x=all"]).ok();
    sandbox.ctl(&["get", "x"]).expect(2, &["3 values", "--rank"]);
    for (flag, value) in [("--rank=0", "-7"), ("-r1", "0.5"), ("--shared", "all")] {
        assert_eq!(sandbox.ctl(&["get", "x", flag]).ok(), value);
    }
    sandbox.ctl(&["get", "x", "--rank", "2"]).expect(2, &["no rank 2"]);
}

#[test]
fn list_and_verify_tell_whole_checkpoints_from_damaged_ones() {
    let sandbox = Sandbox::default();
    let daemon = with_steps(&sandbox, "", &[10, 20]);
    sandbox.ctl(&["checkpoint", "--label", "before lunch"]).ok();
    drop(daemon);
    let listed = sandbox.ctl_json(&["list"])["checkpoints"].take();
    assert_eq!(
        json!([listed[0]["id"], listed[0]["bytes"], listed[2]["label"]]),
        json!([1, 8, "before lunch"])
    );
    assert_eq!(sandbox.ctl(&["get", "step", "--at", "1"]).ok(), "10");
    assert_eq!(sandbox.ctl_json(&["verify"])["ok"], true);

    damage_checkpoint(&sandbox, 1);
    assert_shows(&sandbox.ctl(&["list"]).ok(), &["1 damaged", "before lunch"]);
    assert_shows(&sandbox.ctl(&["verify"]).expect(5, &["damaged"]).stdout, &["2 of 3"]);
}

#[test]
fn both_programs_complete_their_commands_in_bash() {
    let sandbox = Sandbox::default();
    for (program, typed, expected) in [("ctl", "hist", "history\n"), ("checkpointd", "ru", "run\n")]
    {
        let script = format!(
            "source <({program} completions bash); COMP_WORDS=({program} {typed}); COMP_CWORD=1; \
             _{program} {program} {typed} {program}; echo $COMPREPLY"
        );
        assert_eq!(sandbox.shell(&format!("bash -c '{script}'")).ok(), expected);
    }
    assert_shows(
        &sandbox.shell("checkpointd completions zsh").ok(),
        &["#compdef checkpointd", "--chaos"],
    );
    assert_shows(
        sandbox.ctl_json(&["completions", "fish"])["text"].as_str().unwrap(),
        &["-l unfinished"],
    );
}

#[test]
fn both_programs_write_a_man_page_for_each_command() {
    let sandbox = Sandbox::default();
    let written = sandbox.shell("ctl man pages && checkpointd man pages").ok();
    assert_shows(&written, &["pages/ctl.1", "pages/ctl-export.1", "pages/checkpointd-run.1"]);
    assert!(!written.contains("demo-worker"), "{written}");
    assert_shows(&sandbox.shell("cat pages/checkpointd-run.1").ok(), &[r"\-\-metrics"]);
    sandbox.shell("ctl man | cmp - pages/ctl.1").ok();
}
