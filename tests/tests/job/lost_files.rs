//! Files that vanish from a job's directory, or that a copy of it has missed.

use std::fs;
use std::path::PathBuf;

use tests::{Sandbox, workspace};

use crate::checkpoints::{commit_blob, save_each};

const SHOW_NAME: &[&str] = &["sh", "-c", "ctl get name --default none; ctl stop > /dev/null"];

fn files_ending(sandbox: &Sandbox, extension: &str) -> Vec<PathBuf> {
    let mut files = sandbox.stored_files();
    files.retain(|file| file.extension().unwrap() == extension);
    files
}

fn take_manifests_away(sandbox: &Sandbox) {
    sandbox.shell("mkdir away && mv checkpoints/checkpointd.store/*.manifest away").ok();
}

#[test]
fn what_is_reported_durable_is_whole_however_many_files_the_store_has() {
    for extension in ["pack", "manifest"] {
        let sandbox = Sandbox::default();
        let daemon = sandbox.start_idle("--interval 0 --keep 1000");
        commit_blob(&sandbox, "only");
        let directory = job_core::Directory::open(&sandbox.dir()).unwrap();
        let request = job_core::control::Request::Checkpoint { label: None };
        for _ in 0..301 {
            job_core::control::checkpoint(&directory, &request).unwrap();
        }
        fs::remove_file(files_ending(&sandbox, extension).pop().unwrap()).unwrap();
        daemon.stop().expect(3, &["stopped at checkpoint 302"]);
        let newest = sandbox.job().snapshot().unwrap();
        assert_eq!(newest[0].get::<&[u8]>("blob").unwrap().unwrap().len(), 300_000);
    }
}

#[test]
fn a_store_that_has_lost_all_manifests_is_damage_and_nothing_is_deleted() {
    type Prepare = fn(&Sandbox);
    let jobs: [Prepare; 4] = [
        |sandbox| save_each(sandbox, "", &["one", "two"]),
        |sandbox| save_each(sandbox, "", &["its packs are those of a first checkpoint"]),
        |sandbox| drop(sandbox.run("", &["sh", "-c", "ctl put name=no-pack; ctl stop"])),
        |sandbox| {
            let released = workspace().join("tests/samples/format-1/job");
            sandbox.shell(&format!("cp -r '{}' checkpoints", released.display())).ok();
        },
    ];
    for prepare in jobs {
        let sandbox = Sandbox::default();
        prepare(&sandbox);
        take_manifests_away(&sandbox);
        let files = sandbox.stored_files();
        let verdict = sandbox.ctl(&["verify"]).expect(5, &[]).stdout;
        assert!(verdict.contains("none is left"), "{verdict}");
        sandbox.ctl(&["get", "name"]).expect(5, &["none is left"]);
        assert!(sandbox.ctl(&["status"]).ok().contains("none is left"));
        sandbox.run("", &["true"]).expect(1, &["none is left", "--fresh"]);
        assert_eq!(sandbox.stored_files(), files);

        sandbox.shell("mv away/* checkpoints/checkpointd.store").ok();
        sandbox.ctl(&["verify"]).ok();
    }
}

#[test]
fn a_lost_store_or_a_store_alone_never_starts_an_empty_job() {
    for harm in ["rm -r checkpointd.store", "rm checkpointd.[lnr]* checkpointd.store/*.manifest"] {
        let sandbox = Sandbox::default();
        save_each(&sandbox, "", &["one"]);
        sandbox.shell(&format!("cd checkpoints && {harm}")).ok();
        sandbox.run("", SHOW_NAME).expect(1, &["none is left"]);
        assert_eq!(sandbox.run("--fresh", SHOW_NAME).stdout, "[0] none\n");
        sandbox.ctl(&["verify"]).ok();
    }
}

#[test]
fn packs_without_manifests_are_set_aside_by_whatever_goes_on_without_them() {
    let ways = ["checkpointd run --fresh -- true", "checkpointd run -- true", "ctl clean"];
    for way in ways {
        let sandbox = Sandbox::default();
        let daemon = sandbox.start_idle("--interval 0");
        commit_blob(&sandbox, "saved");
        sandbox.checkpoint();
        commit_blob(&sandbox, "unsaved");
        drop(daemon);
        take_manifests_away(&sandbox);
        sandbox.shell(way).ok();
        if !way.contains("--fresh") {
            assert_eq!(sandbox.get(0, "name"), "unsaved");
        }
        sandbox.shell("mv away/* checkpoints/checkpointd.old-1/checkpointd.store").ok();
        sandbox.ctl(&["--dir", "checkpoints/checkpointd.old-1", "get", "blob"]).ok();
    }
}

#[test]
fn going_on_without_the_lost_checkpoints_keeps_the_sign_of_them() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "saved");
    sandbox.checkpoint();
    drop(daemon);
    take_manifests_away(&sandbox);
    sandbox.start_idle("--interval 0").lose_machine();
    // It may have saved again in time.
    let outcome = sandbox.run("", SHOW_NAME);
    assert!(outcome.stdout == "[0] saved\n" || outcome.code == Some(1), "{outcome:?}");
}

#[test]
fn going_back_because_the_newest_checkpoint_is_missing_is_an_error_in_the_log() {
    let sandbox = Sandbox::default();
    save_each(&sandbox, "", &["one", "two"]);
    fs::remove_file(files_ending(&sandbox, "manifest").pop().unwrap()).unwrap();
    let outcome = sandbox.run("", SHOW_NAME).expect(3, &["ERROR", "checkpoint 2 is missing"]);
    assert_eq!(outcome.stdout, "[0] one\n");
}

#[test]
fn a_job_that_lost_its_segment_before_any_checkpoint_starts_again_with_a_warning() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "unsaved");
    daemon.lose_machine();
    let outcome = sandbox.run("", SHOW_NAME).expect(3, &["WARN", "left no checkpoint"]);
    assert_eq!(outcome.stdout, "[0] none\n");
}

#[test]
fn an_emptied_directory_whose_segment_holds_commits_is_refused() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "unsaved");
    drop(daemon);
    sandbox.shell("rm -r checkpoints/*").ok();
    for _ in 0..2 {
        sandbox.run("", SHOW_NAME).expect(1, &["has been emptied", "ctl clean", "--fresh"]);
    }
    sandbox.ctl(&["clean"]).ok();
    assert_eq!(sandbox.run("", SHOW_NAME).stdout, "[0] unsaved\n");
}

#[test]
fn a_segment_that_the_directory_has_moved_on_from_is_saved_before_it_goes() {
    for way in ["checkpointd run -- true", "ctl clean"] {
        let sandbox = Sandbox::default();
        save_each(&sandbox, "", &["backed up"]);
        sandbox.shell("cp -a checkpoints backup").ok();
        let daemon = sandbox.start_idle("--interval 0");
        commit_blob(&sandbox, "unsaved");
        drop(daemon);
        let segment = sandbox.segment().path();
        sandbox.shell("cp -a backup/. checkpoints").ok();
        sandbox.shell(way).ok();
        assert!(!segment.exists());
        assert_eq!(sandbox.get(0, "name"), "backed up");
        let aside = sandbox.ctl(&["--dir", "checkpoints/checkpointd.old-1", "get", "name"]);
        assert_eq!(aside.ok(), "unsaved");
    }
}

#[test]
fn the_store_itself_is_not_taken_for_a_new_jobs_directory() {
    let sandbox = Sandbox::default();
    save_each(&sandbox, "", &["one"]);
    let files = sandbox.stored_files();
    sandbox.run("--dir checkpoints/checkpointd.store", &["true"]).expect(1, &["its parent"]);
    assert_eq!(sandbox.stored_files(), files);
}
