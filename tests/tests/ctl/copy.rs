//! `ctl copy`.

use tests::{Sandbox, skipped_without, wait_until};

/// Commits a value that needs a pack and shares nothing with any other, and takes a checkpoint.
fn save(sandbox: &Sandbox, name: &str) -> u64 {
    let mut worker = sandbox.attach(0).unwrap();
    worker.begin().put("name", name).put("blob", name.repeat(5000)).commit().unwrap();
    worker.checkpoint().unwrap()
}

#[test]
fn a_copy_is_a_job_that_resumes_and_later_copies_add_to_it() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("--interval 0");
    sandbox.ctl(&["copy", "backup"]).expect(3, &["no checkpoint yet"]);
    assert!(!sandbox.path("backup").exists());
    for name in ["one", "two"] {
        save(&sandbox, name);
    }
    assert_eq!(sandbox.ctl_json(&["copy", "backup"])["id"], 2);
    assert_eq!(sandbox.ctl_json(&["copy", "backup"])["id"], 2);
    assert_eq!(sandbox.ctl_json(&["copy", "backup", "--at", "1"])["id"], 1);
    sandbox.ctl(&["copy", "backup", "--at", "9"]).expect(3, &["checkpoint 9"]);
    sandbox.ctl(&["--dir", "backup", "verify"]).ok();
    assert_eq!(sandbox.ctl(&["--dir", "backup", "get", "name", "--at", "1"]).ok(), "one");
    let resumed = sandbox.run("--dir backup", &["ctl", "get", "name"]);
    assert!(!resumed.stderr.contains("ERROR"), "{resumed:?}");
    assert_eq!(resumed.ok(), "[0] two\n");
}

#[test]
fn another_jobs_directory_is_refused_and_left_as_it_is() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("--interval 0");
    save(&sandbox, "ours");
    sandbox.run("--dir other", &["ctl", "put", "name=theirs"]).ok();
    sandbox.ctl(&["--dir", "other", "copy", "their-backup"]).ok();
    for destination in ["other", "their-backup"] {
        sandbox.ctl(&["copy", destination]).expect(2, &["new directory"]);
        assert_eq!(sandbox.ctl(&["--dir", destination, "get", "name"]).ok(), "theirs");
    }
    sandbox.ctl(&["copy", "checkpoints"]).expect(2, &["new directory"]);
}

#[test]
fn damage_is_not_copied_and_the_unfinished_copy_starts_no_job() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    save(&sandbox, "one");
    daemon.stop();
    let pack = sandbox.dir().join("checkpointd.store/0000000001-0000.pack");
    let mut bytes = std::fs::read(&pack).unwrap();
    bytes[100] ^= 1;
    std::fs::write(pack, bytes).unwrap();
    sandbox.ctl(&["copy", "backup"]).expect(5, &["damaged"]);
    sandbox.run("--dir backup", &["true"]).expect(1, &["none is left"]);
}

#[test]
fn a_copy_finishes_although_its_checkpoint_is_pruned_meanwhile() {
    if skipped_without("strace") {
        return;
    }
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("--interval 0 --keep 1");
    save(&sandbox, "one");
    // It stops as it makes the destination, by when it has chosen what to copy.
    let mut traced = sandbox.strace("-e trace=/^mkdir -e inject=/^mkdir:signal=STOP:when=1");
    let copy = sandbox.spawn_command(traced.args(["ctl", "copy", "backup"]));
    wait_until("it stops", || sandbox.trace().contains("stopped by SIGSTOP"));
    save(&sandbox, "two");
    assert_eq!(sandbox.job().checkpoints().unwrap(), [2]);
    copy.signal(nix::sys::signal::Signal::SIGCONT);
    copy.wait().ok();
    assert_eq!(sandbox.ctl(&["--dir", "backup", "get", "blob"]).ok(), "one".repeat(5000));
}
