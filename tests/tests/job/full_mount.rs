//! A `/dev/shm` as small as Docker's.

use std::fs::{self, File};

use job::ErrorKind;
use tests::{Sandbox, Tmpfs, skipped_without_root};

const WAY_OUT: &[&str] = &["/dev/shm is full", "--segment-dir"];

fn fill_the_mount() {
    let mut filler = File::create("/dev/shm/filler").unwrap();
    std::io::copy(&mut std::io::repeat(0), &mut filler).unwrap_err();
}

#[test]
fn a_full_mount_fails_the_commit_and_names_the_way_out() {
    if skipped_without_root("a_full_mount_fails_the_commit_and_names_the_way_out") {
        return;
    }
    let _shm = Tmpfs::mount("/dev/shm", "64m");
    let sandbox = Sandbox::default();
    // A checkpoint would hold on to the value that is deleted below.
    let daemon = sandbox.start_idle("-n 4 --interval 0");
    let mut w = sandbox.attach(0).unwrap();
    let value = vec![1u8; 10 << 20];
    let error = (0..)
        .find_map(|key| w.begin().put("last", key).put(&key.to_string(), &value).commit().err())
        .unwrap();
    assert_eq!(error.kind(), ErrorKind::Full);
    assert!(
        error.to_string().contains("/dev/shm") && error.to_string().contains("--segment-dir"),
        "{error}"
    );
    assert_eq!((w.last_commit(), w.get("last").unwrap()), (6, Some(5)));
    sandbox.put(1, &["others=go on"]).ok();

    fill_the_mount();
    sandbox.put(2, &["a=1"]).expect(1, &["is full"]);
    w.delete("0").unwrap();
    w.put("again", &value).unwrap();
    drop((w, daemon));

    let _roomier = Tmpfs::mount(sandbox.path("room"), "256m");
    let _daemon = sandbox.start_idle("-n 4 --segment-dir room");
    let mut w = sandbox.attach(0).unwrap();
    w.begin().put("more", &value).put("and more", &value).commit().unwrap();
    assert_eq!((w.keys().len(), fs::read_dir("/dev/shm").unwrap().count()), (9, 1));
}

#[test]
fn a_full_mount_can_be_read_checkpointed_and_resumed() {
    if skipped_without_root("a_full_mount_can_be_read_checkpointed_and_resumed") {
        return;
    }
    let _shm = Tmpfs::mount("/dev/shm", "8m");
    let sandbox = Sandbox::default();
    // Even a read of an untouched page needs room. Rank 1 never commits, and the seats span pages.
    let flags = "-n 2 --readers 300 --interval 0";
    let daemon = sandbox.start_idle(flags);
    let zeros = |_: &mut [u8]| {};
    let mut w = sandbox.attach(0).unwrap();
    w.begin()
        .put("kept", "yes")
        .write("unwritten", &job::Type::Bytes, 1 << 20, zeros)
        .commit()
        .unwrap();
    drop(w);
    fill_the_mount();

    let job = sandbox.job();
    let cuts: Vec<_> = (0..300).map(|_| job.snapshot().unwrap()).collect();
    assert!(cuts.iter().all(|cut| cut[0].get("kept").unwrap() == Some("yes")));
    drop(cuts);
    for line in
        ["status", "snapshot", "top -n1 --interval 10ms", "export out", "checkpoint", "diff 1 live"]
    {
        sandbox.ctl(&line.split(' ').collect::<Vec<_>>()).ok();
    }
    daemon.kill_worker(0);
    drop(daemon);
    let resumed = sandbox.run(flags, &["ctl", "get", "kept", "--default", "none"]);
    assert!(resumed.expect(0, &["resuming from the last commits"]).stdout.contains("[0] yes"));
}

#[test]
fn a_start_or_restore_without_room_names_the_way_out_and_loses_nothing() {
    if skipped_without_root("a_start_or_restore_without_room_names_the_way_out_and_loses_nothing") {
        return;
    }
    let shm = Tmpfs::mount("/dev/shm", "16m");
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    // The older checkpoint would fit, and must not be taken instead.
    sandbox.put(0, &["name=small"]).ok();
    sandbox.checkpoint();
    let mut w = sandbox.attach(0).unwrap();
    w.begin().put("name", "large").put("pad", vec![1u8; 8 << 20]).commit().unwrap();
    drop(w);
    daemon.stop();
    let files = sandbox.stored_files();

    for size in ["4m", "8k", "4k"] {
        shm.remount(&format!("size={size}"));
        sandbox.run("", &["true"]).expect(1, WAY_OUT);
        assert_eq!(fs::read_dir("/dev/shm").unwrap().count(), 0);
    }
    fill_the_mount();
    sandbox.run("--dir new", &["true"]).expect(1, WAY_OUT);
    assert_eq!(sandbox.stored_files(), files);
    fs::create_dir(sandbox.path("room")).unwrap();
    assert_eq!(sandbox.run("--segment-dir room", &["ctl", "get", "name"]).ok(), "[0] large\n");
}
