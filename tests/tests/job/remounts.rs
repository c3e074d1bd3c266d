//! A dead job's directory comes back under another device number, or does not come back.

use std::path::PathBuf;

use shm_registers::Place;
use tests::{Sandbox, Share, skipped_without_shares};

const SHOW_NAME: &[&str] = &["ctl", "get", "name", "--default", "none"];

/// Removes the segment if the test has not, since the sandbox knows only its own folders' jobs.
struct Leftover(PathBuf);

impl Drop for Leftover {
    fn drop(&mut self) {
        let _ = Place::File(self.0.clone()).remove();
    }
}

/// Leaves "saved" in checkpoint 1 of `dir`, and "unsaved" in the segment of a killed daemon.
fn interrupt(sandbox: &Sandbox, dir: &str) -> Leftover {
    let worker = "ctl put name=saved; ctl checkpoint; ctl put name=unsaved; kill -9 $PPID";
    sandbox.run(&format!("--dir {dir} --interval 0"), &["sh", "-c", worker]);
    Leftover(sandbox.ctl_json(&["--dir", dir, "status"])["segment"].as_str().unwrap().into())
}

#[test]
fn the_last_commits_survive_a_new_mount_of_the_share() {
    if skipped_without_shares() {
        return;
    }
    for (at, cleans_first) in [("share", false), ("share", true), ("elsewhere", false)] {
        let sandbox = Sandbox::default();
        let _first = Share::mount(&sandbox, "server", "share");
        let segment = interrupt(&sandbox, "share/job");
        // Mounted while the first still is, so that it has another device number.
        let _second = Share::mount(&sandbox, "server", "elsewhere");
        if at == "share" {
            sandbox.shell("umount share && mount --bind elsewhere share").ok();
        }
        let dir = format!("{at}/job");
        if cleans_first {
            sandbox.ctl(&["--dir", &dir, "clean"]).ok();
        }
        assert_eq!(sandbox.run(&format!("--dir {dir}"), SHOW_NAME).ok(), "[0] unsaved\n");
        // Under its first path the directory may yet be resumed from the segment.
        assert_eq!(segment.0.exists(), at == "elsewhere");
    }
}

#[test]
fn a_share_that_is_not_mounted_is_neither_a_new_job_nor_a_deleted_one() {
    if skipped_without_shares() {
        return;
    }
    let sandbox = Sandbox::default();
    let share = Share::mount(&sandbox, "server", "share");
    let segment = interrupt(&sandbox, "share/job");
    drop(share);
    sandbox.ctl(&["--dir", "share/job", "clean"]).expect(1, &["is kept", "not mounted"]);
    sandbox.run("--dir share/job", SHOW_NAME).expect(1, &["not mounted", "--fresh"]);
    sandbox.ctl(&["--dir", "share/job", "clean"]).expect(1, &["is kept", "not mounted"]);
    assert!(segment.0.exists());

    sandbox.shell("rm -r share/job").ok();
    let _share = Share::mount(&sandbox, "server", "share");
    assert_eq!(sandbox.run("--dir share/job", SHOW_NAME).ok(), "[0] unsaved\n");
}

#[test]
fn a_copy_or_a_successor_is_told_of_the_commits_that_it_starts_without() {
    let sandbox = Sandbox::default();
    let segment = interrupt(&sandbox, "checkpoints");
    let shown = segment.0.to_str().unwrap();
    sandbox.shell("cp -a checkpoints copy").ok();
    let outcome = sandbox.run("--dir copy", SHOW_NAME).expect(0, &["WARN", shown, "ctl clean"]);
    assert_eq!(outcome.stdout, "[0] saved\n");

    sandbox.shell("mv checkpoints moved").ok();
    let outcome = sandbox.run("", SHOW_NAME).expect(0, &["WARN", shown]);
    assert_eq!(outcome.stdout, "[0] none\n");
    assert_eq!(sandbox.run("--dir moved", SHOW_NAME).ok(), "[0] unsaved\n");
}
