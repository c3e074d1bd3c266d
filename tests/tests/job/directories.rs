//! Each directory is its own job, however it is moved, copied or replaced.

use tests::{Outcome, Sandbox, skipped_without_root, wait_until};

use crate::checkpoints::{commit_blob, save_each};

#[test]
fn a_copied_or_advanced_or_replaced_directory_never_resumes_a_stale_segment() {
    let sandbox = Sandbox::default();
    save_each(&sandbox, "", &["stored"]);
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "in the segment");
    drop(daemon);
    sandbox.shell("cp -a checkpoints copy").ok();
    let advance = ["sh", "-c", "ctl get name; ctl put name=elsewhere; ctl stop"];
    assert_eq!(sandbox.run("--dir copy", &advance).stdout, "[0] stored\n");
    assert_eq!(sandbox.get(0, "name"), "in the segment");

    let stale = sandbox.segment().path();
    sandbox.shell("cp -a copy/. checkpoints").ok();
    let daemon = sandbox.start_idle("");
    assert!(sandbox.get(0, "name") == "elsewhere" && !stale.exists());
    drop(daemon);

    sandbox.shell("rm -r checkpoints").ok();
    assert_eq!(sandbox.run("", &["ctl", "get", "name", "--default", "empty"]).ok(), "[0] empty\n");
}

#[test]
fn a_daemon_follows_its_directory_and_never_writes_into_a_successor() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "moved");
    sandbox.shell("mv checkpoints moved && mkdir checkpoints && ctl --dir moved checkpoint").ok();
    assert_eq!(sandbox.ctl(&["--dir", "moved", "get", "name", "--at", "1"]).ok(), "moved");
    sandbox.shell("rm -r moved && mkdir moved").ok();
    daemon.signal(nix::sys::signal::Signal::SIGTERM);
    daemon.wait().expect(1, &["has been deleted"]);
    assert_eq!(sandbox.shell("find checkpoints moved -mindepth 1").ok(), "");
}

#[test]
fn checkpoints_brought_in_from_a_later_run_win_over_the_segment() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "behind");
    drop(daemon);
    sandbox.shell("cp -a checkpoints copy").ok();
    sandbox.run("--dir copy", &["sh", "-c", "ctl put name=ahead; ctl stop"]);
    sandbox.shell("cp -a copy/checkpointd.store checkpoints").ok();
    assert_eq!(
        sandbox.run("", &["ctl", "get", "name"]).expect(0, &["discarding"]).stdout,
        "[0] ahead\n"
    );
}

#[test]
fn a_worker_never_touches_the_job_that_took_its_directorys_path() {
    let sandbox = Sandbox::default();
    let late = "until [ -e go ]; do sleep 0.01; done; ctl get who; ctl put who=old; touch tried; sleep 1000";
    let old = sandbox.start("", &["sh", "-c", late]);
    sandbox.shell("mv checkpoints moved").ok();
    let _new = sandbox.start_idle("");
    sandbox.put(0, &["who=new"]).ok();
    sandbox.write("go", "");
    wait_until("both are refused", || {
        old.log().matches("no longer this worker's job").count() == 2
    });
    assert_eq!(sandbox.get(0, "who"), "new");
}

#[test]
fn clean_saves_a_dead_jobs_commits_and_leaves_other_and_living_jobs_alone() {
    let sandbox = Sandbox::default();
    let removed =
        |dir| sandbox.ctl_json(&["--dir", dir, "clean"])["removed"].as_array().unwrap().len();
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "unsaved");
    assert_eq!(removed("checkpoints"), 0);
    drop(daemon);
    let segment = sandbox.segment().path();
    sandbox.shell("mv checkpoints moved").ok();
    assert!(removed("elsewhere") == 0 && segment.exists());
    assert!(removed("moved") == 1 && !segment.exists());
    assert_eq!(sandbox.ctl(&["--dir", "moved", "get", "name"]).ok(), "unsaved");

    drop(sandbox.start_idle(""));
    sandbox.shell("rm -r checkpoints").ok();
    assert_eq!(removed("checkpoints"), 1);
}

#[test]
fn fresh_sets_the_old_run_aside_and_other_files_are_never_touched() {
    let sandbox = Sandbox::default();
    sandbox.shell("mkdir checkpoints && echo mine > checkpoints/0000000001.manifest").ok();
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "unsaved");
    drop(daemon);
    sandbox.run("--fresh -n 2", &["true"]).expect(0, &["set aside in"]);
    sandbox.ctl(&["get", "name"]).expect(3, &[]);
    assert_eq!(
        sandbox.ctl(&["--dir", "checkpoints/checkpointd.old-1", "get", "name"]).ok(),
        "unsaved"
    );
    assert_eq!(sandbox.shell("cat checkpoints/0000000001.manifest").ok(), "mine\n");
}

#[test]
fn a_dead_jobs_last_commits_move_with_its_directory() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "unsaved");
    drop(daemon);
    sandbox.shell("mv checkpoints moved").ok();
    let worker = ["ctl", "get", "name", "--default", "empty"];
    assert_eq!(sandbox.run("", &worker).ok(), "[0] empty\n");
    assert_eq!(sandbox.run("--dir moved", &worker).ok(), "[0] unsaved\n");
}

#[test]
fn a_segment_file_from_an_earlier_boot_is_never_resumed() {
    if skipped_without_root("a_segment_file_from_an_earlier_boot_is_never_resumed") {
        return;
    }
    let sandbox = Sandbox::default();
    std::fs::create_dir(sandbox.path("disk")).unwrap();
    save_each(&sandbox, "--segment-dir disk", &["stored"]);
    let daemon = sandbox.start_idle("--segment-dir disk --interval 0");
    commit_blob(&sandbox, "perhaps half on disk");
    drop(daemon);
    assert_eq!(sandbox.get(0, "name"), "perhaps half on disk");

    sandbox.write("boot_id", "00000000-0000-4000-8000-000000000000\n");
    let rebooted = "mount --bind boot_id /proc/sys/kernel/random/boot_id && ctl get name && \
                    checkpointd run --segment-dir disk -- ctl get name && ls disk";
    let outcome = Outcome::of(sandbox.command("unshare").args(["--mount", "sh", "-c", rebooted]));
    assert_eq!(
        outcome.expect(0, &["discarding", "restored checkpoint 1"]).stdout,
        "stored[0] stored\n"
    );
}
