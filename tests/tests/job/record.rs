//! A run record that is damaged or missing costs neither checkpoints nor the last commits.

use std::fs;

use job::ErrorKind;
use job_core::Directory;
use tests::Sandbox;

use crate::checkpoints::commit_blob;

/// Leaves "saved" in checkpoint 1, and "unsaved" in the segment of a killed daemon.
fn interrupted(flags: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    fs::create_dir(sandbox.path("segments")).unwrap();
    let daemon = sandbox.start_idle(&format!("--interval 0 {flags}"));
    commit_blob(&sandbox, "saved");
    sandbox.checkpoint();
    commit_blob(&sandbox, "unsaved");
    drop(daemon);
    sandbox
}

/// Flips a bit of the first byte after `text`.
fn flip_after(sandbox: &Sandbox, text: &str) {
    let path = sandbox.dir().join("checkpointd.run");
    let record = fs::read_to_string(&path).unwrap();
    let at = record.find(text).unwrap() + text.len();
    let mut bytes = record.into_bytes();
    bytes[at] ^= 2;
    fs::write(path, bytes).unwrap();
}

#[test]
fn every_flipped_bit_and_every_cut_is_damage() {
    let sandbox = interrupted("");
    let path = sandbox.dir().join("checkpointd.run");
    let whole = fs::read(&path).unwrap();
    let directory = Directory::open(&sandbox.dir()).unwrap();
    let expect_damage = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        let outcome = directory.record().map_err(|error| error.kind());
        assert_eq!(outcome, Err(ErrorKind::Damaged), "{}", String::from_utf8_lossy(bytes));
    };
    for at in 0..whole.len() {
        expect_damage(&whole[..at]);
        for bit in 0..8 {
            let mut flipped = whole.clone();
            flipped[at] ^= 1 << bit;
            expect_damage(&flipped);
        }
    }
}

#[test]
fn verify_reports_it_and_the_job_is_read_and_resumed_from_its_last_commits() {
    for field in ["\"format\":", "\"token\":1", "\"run\":", "\"segment_name\":\""] {
        let sandbox = interrupted("");
        let record = fs::read_to_string(sandbox.dir().join("checkpointd.run")).unwrap();
        flip_after(&sandbox, if record.contains(field) { field } else { "\"token\":" });
        let verdict = sandbox.ctl(&["verify"]).expect(5, &[]).stdout;
        assert!(verdict.contains("checkpointd.run is damaged"), "{verdict}");
        assert_eq!(sandbox.get(0, "name"), "unsaved");
        assert_eq!(sandbox.ctl(&["get", "name", "--at", "1"]).ok(), "saved");

        let outcome = sandbox.run("", &["ctl", "get", "name"]);
        assert_eq!(outcome.expect(0, &["checkpointd.run is damaged"]).stdout, "[0] unsaved\n");
        sandbox.ctl(&["verify"]).ok();
    }
}

#[test]
fn without_a_segment_the_checkpoints_are_read_and_resumed() {
    let sandbox = interrupted("");
    sandbox.run("", &["true"]).ok();
    flip_after(&sandbox, "\"format\":");
    assert_eq!(sandbox.get(0, "name"), "unsaved");
    sandbox.run("", &["true"]).expect(0, &["already complete"]);
    sandbox.ctl(&["verify"]).ok();
}

#[test]
fn a_missing_record_costs_no_commit() {
    for flags in ["", "--segment-dir segments"] {
        for way in ["checkpointd run FLAGS -- true", "ctl clean FLAGS"] {
            let sandbox = interrupted(flags);
            fs::remove_file(sandbox.dir().join("checkpointd.run")).unwrap();
            sandbox.shell(&way.replace("FLAGS", flags)).ok();
            assert_eq!(sandbox.ctl(&["get", "name", "--at", "latest"]).ok(), "unsaved");
        }
    }
}
