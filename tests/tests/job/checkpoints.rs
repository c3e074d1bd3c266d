//! Taking, keeping and resuming checkpoints.

use std::fs;

use job_core::Directory;
use job_core::control::{self, Request};
use tests::{Sandbox, Tmpfs, skipped_without, skipped_without_root, wait_until};

/// Commits 300 KB that no other call does, under `blob`, and `name` under `name`.
pub fn commit_blob(sandbox: &Sandbox, name: &str) {
    let mut blob = vec![0; 300_000];
    fastrand::fill(&mut blob);
    sandbox.attach(0).unwrap().begin().put("name", name).put("blob", blob).commit().unwrap();
}

/// Leaves a stopped job with one checkpoint for each name.
pub fn save_each(sandbox: &Sandbox, flags: &str, names: &[&str]) {
    let daemon = sandbox.start_idle(&format!("--interval 0 {flags}"));
    for name in names {
        commit_blob(sandbox, name);
        sandbox.checkpoint();
    }
    daemon.stop();
}

#[test]
fn only_what_changed_is_written_and_nothing_while_nothing_changes() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 1ms");
    commit_blob(&sandbox, "first");
    wait_until("it is saved", || daemon.status().checkpoint.is_some());
    let mut w = sandbox.attach(0).unwrap();
    w.put("small", 1).unwrap();
    (0..50).for_each(|_| assert_eq!(w.checkpoint().unwrap(), 2));
    drop(w);
    daemon.stop();
    let listed = sandbox.ctl_json(&["list"])["checkpoints"].take();
    let written: Vec<_> = listed
        .as_array()
        .unwrap()
        .iter()
        .map(|one| one["bytes_written"].as_u64().unwrap())
        .collect();
    assert!(
        matches!(written[..], [first, second] if first > 300_000 && second < 2000),
        "{written:?}"
    );
}

#[test]
fn the_newest_and_the_labelled_are_kept() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0 --keep 2");
    sandbox.ctl(&["checkpoint", "--label", "before"]).ok();
    (0..4).for_each(|_| _ = sandbox.checkpoint());
    daemon.stop();
    assert_eq!(sandbox.job().checkpoints().unwrap(), [1, 4, 5]);
}

#[test]
fn a_full_or_read_only_disk_shows_in_status_and_mends_by_itself() {
    if skipped_without_root("a_full_or_read_only_disk_shows_in_status_and_mends_by_itself") {
        return;
    }
    let sandbox = Sandbox::default();
    let _disk = Tmpfs::mount(sandbox.dir(), "4m");
    // The lock file is open for writing, so only the store can be made read-only.
    let store = Tmpfs::mount(sandbox.dir().join("checkpointd.store"), "4m");
    let filler = sandbox.dir().join("checkpointd.store/filler");
    let fill = || drop(fs::write(&filler, vec![0; 5 << 20]).unwrap_err());
    let daemon = sandbox.start("--interval 10ms --keep 1", &["actor", "count"]);
    for read_only in [false, true] {
        daemon.next_checkpoint();
        // Between two checkpoints, since a file that is being written keeps a mount writable.
        let problem = if read_only { "Read-only" } else { "No space" };
        wait_until("status shows it", || {
            let _ = read_only
                .then(|| sandbox.shell("mount -o remount,ro checkpoints/checkpointd.store"))
                .ok_or_else(fill);
            sandbox.ctl(&["status"]).ok().contains(problem)
        });
        daemon.next_commit(0);
        sandbox.ctl(&["verify"]).ok();
        assert!(sandbox.job().latest_checkpoint().unwrap()[0].commit() > 0);
        if read_only {
            store.remount("rw")
        } else {
            fs::remove_file(&filler).unwrap()
        }
        wait_until("it recovers", || daemon.status().error.is_none());
    }
    drop(daemon);

    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "unsaved");
    fill();
    sandbox.ctl(&["stop"]).expect(1, &["No space"]);
    daemon.wait().expect(1, &["last checkpoint failed", "are kept in /dev/shm"]);
    fs::remove_file(&filler).unwrap();
    sandbox.run("", &["true"]).ok();
    assert_eq!(sandbox.get(0, "name"), "unsaved");
}

#[test]
fn a_whole_checkpoint_remains_whenever_the_daemon_dies_with_keep_1() {
    let sandbox = Sandbox::default();
    let mut newest = 0;
    for _ in 0..25 {
        let daemon = sandbox.start("--interval 1ms --keep 1", &["actor", "count"]);
        let durable = daemon.next_checkpoint();
        daemon.lose_machine();
        sandbox.ctl(&["verify"]).ok();
        let cut = sandbox.job().snapshot().unwrap();
        assert!(
            cut.checkpoint() >= Some(durable)
                && durable > newest
                && sandbox.stored_files().len() <= 7
        );
        assert_eq!(cut[0].get("count").unwrap(), Some(cut[0].commit()));
        newest = durable;
    }
}

#[test]
fn damage_falls_back_loudly_and_is_not_built_on() {
    let truncate = |bytes: &mut Vec<u8>| bytes.truncate(bytes.len() / 2);
    let flip = |bytes: &mut Vec<u8>| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 4;
    };
    for extension in ["manifest", "pack"] {
        for harm in [truncate, flip] {
            let sandbox = Sandbox::default();
            let damage = |id: &str| {
                let is_it = |file: &std::path::PathBuf| {
                    file.extension().unwrap() == extension && file.to_string_lossy().contains(id)
                };
                let file = sandbox.stored_files().into_iter().find(is_it).unwrap();
                let mut bytes = fs::read(&file).unwrap();
                harm(&mut bytes);
                fs::write(file, bytes).unwrap();
            };
            save_each(&sandbox, "", &["older", "newer"]);
            damage("0000000002");
            sandbox.ctl(&["verify"]).expect(5, &["damaged"]);
            sandbox.run("--from 2", &["true"]).expect(1, &["checkpoint 2 is damaged"]);
            sandbox
                .start_idle("")
                .stop()
                .expect(3, &["cannot resume from checkpoint 2", "restored checkpoint 1"]);
            let latest = sandbox.job().snapshot().unwrap();
            assert_eq!(
                (latest.checkpoint(), latest[0].get("name").unwrap()),
                (Some(3), Some("older"))
            );
            assert_eq!(latest[0].get::<&[u8]>("blob").unwrap().unwrap().len(), 300_000);

            damage("0000000001");
            let _ = (extension == "manifest").then(|| damage("0000000003"));
            let files = sandbox.stored_files();
            sandbox.run("", &["true"]).expect(1, &["every checkpoint", "--fresh"]);
            assert_eq!(sandbox.stored_files(), files);
        }
    }
}

#[test]
fn data_that_is_damaged_under_a_running_daemon_is_stored_anew() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "only");
    sandbox.checkpoint();
    sandbox
        .stored_files()
        .iter()
        .filter(|file| file.extension().unwrap() == "pack")
        .for_each(|pack| fs::write(pack, "rot").unwrap());
    daemon.stop();
    sandbox.run("", &["true"]).expect(0, &["restored checkpoint"]);
    assert_eq!(sandbox.get(0, "name"), "only");
}

#[test]
fn resuming_from_an_older_id_makes_it_the_latest_and_saves_what_it_replaces() {
    let sandbox = Sandbox::default();
    save_each(&sandbox, "", &["one", "two"]);
    // Times play no part.
    sandbox.shell("touch -d '+10 years' checkpoints/checkpointd.store/*").ok();
    let daemon = sandbox.start_idle("--interval 0");
    commit_blob(&sandbox, "unsaved");
    drop(daemon);
    sandbox.run("--from 9", &["true"]).expect(1, &["no checkpoint 9", "ctl list"]);
    let daemon = sandbox.start_idle("--from 1 --interval 0");
    wait_until("it is the latest", || sandbox.job().checkpoints().unwrap().len() == 4);
    daemon.lose_machine();
    assert_eq!(
        [sandbox.get(0, "name"), sandbox.ctl(&["get", "name", "--at", "3"]).ok()],
        ["one", "unsaved"]
    );
}

#[test]
fn checkpoints_after_the_clock_jumps_back_are_still_the_latest() {
    if skipped_without("faketime") {
        return;
    }
    let sandbox = Sandbox::default();
    // Not `faketime` itself, which would stand between us and the daemon.
    let library = sandbox.shell("faketime -m -f +0 printenv LD_PRELOAD").ok();
    let set_clock = |year: u32| {
        fs::rename(sandbox.write("draft", format!("@{year}-06-01 00:00:00")), sandbox.path("clock"))
            .unwrap()
    };
    let start = || {
        let mut command = sandbox.command("checkpointd");
        command.args("run --keep 1 --interval 10ms -- env -u LD_PRELOAD sleep 1000".split(' '));
        command
            .env("LD_PRELOAD", library.trim())
            .env("FAKETIME_TIMESTAMP_FILE", sandbox.path("clock"));
        command.envs(
            ["FAKETIME_NO_CACHE", "DONT_FAKE_MONOTONIC", "NO_FAKE_STAT"].map(|name| (name, "1")),
        );
        let mut daemon = sandbox.spawn_command(&mut command);
        daemon.wait_until_running();
        daemon
    };
    let save = |year: u32| {
        commit_blob(&sandbox, &year.to_string());
        wait_until("the timer's checkpoint replaces the last", || {
            sandbox.ctl(&["get", "name", "--at", "latest"]).stdout == year.to_string()
                && sandbox.job().checkpoints().unwrap().len() == 1
        });
        let time = sandbox.ctl_json(&["list"])["checkpoints"][0]["time"].take();
        assert!(time.as_str().unwrap().starts_with(&year.to_string()), "{time}");
    };
    // It jumps under a running daemon, and then between two.
    set_clock(2090);
    let daemon = start();
    save(2090);
    set_clock(2010);
    save(2010);
    daemon.stop();
    set_clock(1990);
    let daemon = start();
    assert_eq!(sandbox.get(0, "name"), "2010");
    save(1990);
    daemon.stop();
    assert_eq!(sandbox.run("", &["ctl", "get", "name"]).ok(), "[0] 1990\n");
}

#[test]
fn a_huge_length_in_a_stored_file_is_damage_and_allocates_nothing() {
    // A manifest's two sizes, and a pack's count of chunks.
    for (name, from_start) in [
        ("0000000002.manifest", Some(16)),
        ("0000000002.manifest", Some(20)),
        ("0000000002-0000.pack", None),
    ] {
        let sandbox = Sandbox::default();
        save_each(&sandbox, "", &["older", "newer"]);
        let path = sandbox.dir().join("checkpointd.store").join(name);
        let mut bytes = fs::read(&path).unwrap();
        let at = from_start.unwrap_or(bytes.len() - 36);
        bytes[at..at + 4].fill(0xff);
        fs::write(path, bytes).unwrap();
        let capped = |line: &str| sandbox.shell(&format!("ulimit -d 1000000; exec {line}"));
        capped("ctl verify").expect(5, &["damaged"]);
        capped("checkpointd run -- true").expect(0, &["is damaged", "restored checkpoint 1"]);
    }
}

#[test]
fn another_worker_count_is_refused_and_changes_nothing() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 2 --interval 0");
    sandbox.put(1, &["kept=yes"]).ok();
    drop(daemon);
    for _from_the_segment_and_then_a_checkpoint in 0..2 {
        sandbox.run("-n 3", &["true"]).expect(1, &["has 2 workers, not 3"]);
        sandbox.start_idle("-n 2").stop();
        assert_eq!(sandbox.get(1, "kept"), "yes");
    }
}

#[test]
fn memory_descriptors_and_disk_stay_flat_over_ten_thousand_checkpoints() {
    let sandbox = Sandbox::default();
    // In memory, since this counts checkpoints and not the disk's flushes.
    let fast = tempfile::tempdir_in("/dev/shm").unwrap();
    std::os::unix::fs::symlink(fast.path(), sandbox.dir()).unwrap();
    let daemon = sandbox.start_idle("--interval 0 --log-level warn");
    let mut w = sandbox.attach(0).unwrap();
    let directory = Directory::open(&sandbox.dir()).unwrap();
    let mut after = |checkpoints: u64| {
        for _ in 0..checkpoints {
            w.put("pad", [w.last_commit(); 100]).unwrap();
            control::checkpoint(&directory, &Request::MakeDurable).unwrap();
        }
        w.checkpoint().unwrap();
        (daemon.resources(), sandbox.stored_files().len())
    };
    let ((memory, descriptors), files) = after(1000);
    let late = after(9000);
    assert!(
        late.0.0 <= memory + 1024 && late.0.1 <= descriptors + 2 && late.1 <= files,
        "{late:?}"
    );
    assert_eq!(sandbox.job().checkpoints().unwrap().last(), Some(&10_000));
}
