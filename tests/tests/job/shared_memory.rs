//! Trouble with the segment, and with who holds what in it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use job::ErrorKind;
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};
use tests::{
    Outcome, Sandbox, Tmpfs, process_state, signal, skipped_without_root, wait_for, wait_until,
};

const COUNT: &[&str] = &["actor", "count"];

/// A reader that has stopped itself while holding a cut.
struct Holder(std::process::Child);

impl Holder {
    fn start(sandbox: &Sandbox) -> Self {
        let holder = Self(sandbox.command("actor").arg("hold-cut").spawn().unwrap());
        wait_until("it holds a cut", || {
            process_state(holder.0.id()).expect("it got a seat") == 'T'
        });
        holder
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn a_full_mount_fails_the_commit_and_names_the_way_out() {
    if skipped_without_root("a_full_mount_fails_the_commit_and_names_the_way_out") {
        return;
    }
    let (_shm, sandbox) = (Tmpfs::mount("/dev/shm", "64m"), Sandbox::default());
    let daemon = sandbox.start_idle("-n 4");
    let (mut w, value) = (sandbox.attach(0).unwrap(), vec![1u8; 10 << 20]);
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

    let mut filler = File::create("/dev/shm/filler").unwrap();
    std::io::copy(&mut std::io::repeat(0), &mut filler).unwrap_err();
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
fn the_segment_stays_when_a_worker_or_a_reader_exits_or_panics() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("");
    sandbox.put(0, &["kept=yes"]).ok();
    Outcome::of(sandbox.command("actor").arg("panic").env("CHECKPOINTD_RANK", "0"))
        .expect(101, &["on purpose"]);
    drop(sandbox.job().snapshot().unwrap());
    drop(daemon);
    let cut = sandbox.ctl_json(&["snapshot"]);
    assert!(cut["checkpoint"].is_null() && sandbox.segment().path().exists());
    assert_eq!(
        cut["workers"][0]["values"],
        serde_json::json!({ "kept": { "type": "text", "size": 3, "value": "yes" } })
    );
}

#[test]
fn a_daemon_killed_at_any_system_call_of_its_start_needs_no_cleaning() {
    if Sandbox::default().shell("strace -o /dev/null true").code != Some(0) {
        return assert!(tests::skipped(
            "a_daemon_killed_at_any_system_call_of_its_start_needs_no_cleaning",
            "strace"
        ));
    }
    // A successor that gets as far as its worker ends the job, but does not complete it.
    let worker = ["sh", "-c", "ctl get value > seen; ctl stop"];
    let sandbox = Sandbox::default();
    let mut value = 0;
    for segment_survives in [true, false] {
        for call in [
            "openat",
            "ftruncate",
            "fallocate",
            "fcntl",
            "write",
            "fsync",
            "rename",
            "unlink",
            "bind",
        ] {
            for nth in 1.. {
                let daemon = sandbox.start_idle("--interval 0");
                assert!(
                    value == 0 || sandbox.get(0, "value") == value.to_string(),
                    "lost after {call} {nth}"
                );
                let own = job::host::Directory::open(&sandbox.dir()).unwrap().segment_prefix();
                assert_eq!(shm_registers::Place::list(None, &own).len(), 1);
                value += 1;
                sandbox.put(0, &[&format!("value={value}")]).ok();
                if segment_survives {
                    drop(daemon)
                } else {
                    drop(daemon.stop())
                }

                let _ = fs::remove_file(sandbox.path("seen"));
                let mut doomed = sandbox.command("strace");
                doomed.args([
                    "-o",
                    "/dev/null",
                    "-e",
                    &format!("inject=/^{call}:signal=KILL:when={nth}"),
                ]);
                sandbox
                    .spawn_command(
                        doomed
                            .args(["checkpointd", "run", "--"])
                            .args(worker)
                            .env_remove("LD_LIBRARY_PATH"),
                    )
                    .wait();
                if sandbox.path("seen").exists() {
                    break;
                }
            }
        }
    }
    assert!(value > 60, "only {value} kills");
}

#[test]
fn checkpoints_and_restarts_go_on_when_the_segments_name_is_removed() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start("-n 2 --interval 20ms", COUNT);
    (0..2).for_each(|rank| _ = daemon.next_commit(rank));
    sandbox.segment().remove().unwrap();
    daemon.next_checkpoint();
    sandbox.checkpoint();
    let before = daemon.next_commit(1);
    assert!(sandbox.get(1, "count").parse::<u64>().unwrap() >= before);
    daemon.kill_worker(0);
    daemon.next_commit(0);
    let cut = sandbox.job().snapshot().unwrap();
    assert!(cut.checkpoint().is_none() && cut[1].commit() >= before);
    daemon.stop().expect(3, &["moving the job to a new segment"]);
}

#[test]
fn a_nameless_segment_is_kept_until_a_checkpoint_works() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    sandbox.put(0, &["kept=yes"]).ok();
    let obstacle = sandbox.dir().join("checkpointd.store/checkpoint.unfinished");
    fs::create_dir(&obstacle).unwrap();
    sandbox.segment().remove().unwrap();
    signal(daemon.worker_pid(0), SIGKILL);
    wait_until("the checkpoint fails", || daemon.status().error.is_some());
    fs::remove_dir(obstacle).unwrap();
    daemon.worker_pid(0);
    assert_eq!(sandbox.get(0, "kept"), "yes");
}

#[test]
fn a_segment_whose_lease_file_was_cleaned_away_is_still_resumed() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    sandbox.put(0, &["kept=yes"]).ok();
    drop(daemon);
    fs::remove_file(format!("{}.leases", sandbox.segment().path().display())).unwrap();
    assert_eq!(sandbox.run("", &["ctl", "get", "kept"]).ok(), "[0] yes\n");
}

#[test]
fn of_daemons_that_start_at_once_one_runs_and_the_others_name_it() {
    let sandbox = Sandbox::default();
    let mut daemons: Vec<_> = (0..4).map(|_| sandbox.spawn("", COUNT)).collect();
    wait_until("three have ended", || {
        daemons.iter_mut().map(|daemon| u8::from(daemon.has_ended())).sum::<u8>() == 3
    });
    let winner = (0..4).find(|&number| !daemons[number].has_ended()).unwrap();
    let winner = daemons.swap_remove(winner);
    daemons
        .into_iter()
        .for_each(|loser| drop(loser.wait().expect(1, &[&format!("pid {}", winner.pid())])));
    winner.next_commit(0);
}

#[test]
fn a_forked_child_cannot_commit_free_the_rank_or_keep_it() {
    let sandbox = Sandbox::default();
    sandbox.write("linger", "");
    let daemon = sandbox.start("--max-restarts 1", &["actor", "fork"]);
    let survived = |incarnation: &str| {
        wait_until("the parent goes on", || sandbox.ctl(&["get", "survived"]).stdout == incarnation)
    };
    survived("0");
    sandbox.put(0, &["intruder=1"]).expect(1, &["has a worker already"]);
    daemon.kill_worker(0);
    survived("1");
    sandbox.ctl(&["get", "intruder"]).expect(3, &[]);
    fs::remove_file(sandbox.path("linger")).unwrap();
    assert!(!daemon.stop().stderr.contains("panicked"));
}

#[test]
fn seats_come_back_from_killed_readers_and_the_daemon_always_has_one() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--readers 2 --interval 0");
    let (mut w, value) = (sandbox.attach(0).unwrap(), vec![0u8; 8 << 20]);
    w.put("pad", &value).unwrap();
    for _ in 0..5 {
        let _killed_at_the_end = [Holder::start(&sandbox), Holder::start(&sandbox)];
        sandbox.ctl(&["snapshot"]).expect(1, &["--readers"]);
        sandbox.checkpoint();
    }
    // What the last two held is given back without any other reader's help.
    w.delete("pad").unwrap();
    wait_until("the memory is back", || {
        w.put("tick", 0).is_ok() && daemon.status().segment_bytes < Some(1 << 20)
    });
}

#[test]
fn equal_pids_in_other_namespaces_do_not_confuse_the_leases() {
    if skipped_without_root("equal_pids_in_other_namespaces_do_not_confuse_the_leases") {
        return;
    }
    let sandbox = Sandbox::default();
    let daemon = sandbox.start("-n 2", &["unshare", "--pid", "--fork", "actor", "count"]);
    (0..2).for_each(|rank| _ = daemon.next_commit(rank));
    // Both workers are pid 1, and so is this intruder.
    sandbox
        .shell("CHECKPOINTD_RANK=0 unshare --pid --fork ctl put a=1")
        .expect(1, &["another pid namespace"]);
    daemon.kill_worker(0);
    (0..2).for_each(|rank| _ = daemon.next_commit(rank));
    assert_eq!(daemon.status().workers[1].restarts, 0);

    drop(daemon);
    let segment = shm_registers::Segment::open(&sandbox.segment()).unwrap();
    wait_until("both die", || (0..2).all(|rank| segment.leases().holder(rank).unwrap().is_none()));
}

#[test]
fn stopped_processes_delay_nobody_hold_little_and_go_on_correctly() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start("-n 2 --interval 10ms", COUNT);
    (0..2).for_each(|rank| _ = daemon.next_commit(rank));
    let (mut reader, writer) = (Holder::start(&sandbox), daemon.worker_pid(1));
    signal(writer, SIGSTOP);
    let before = daemon.status();
    wait_until("the other goes on", || {
        daemon.status().workers[0].commit > before.workers[0].commit + 1000
    });
    daemon.next_checkpoint();
    assert!(daemon.status().segment_bytes.unwrap() <= before.segment_bytes.unwrap() + (16 << 10));
    assert!(
        signal(writer, SIGCONT)
            && signal(reader.0.id(), SIGCONT)
            && reader.0.wait().unwrap().success()
    );
    daemon.next_commit(1);
    assert_eq!(daemon.status().workers[1].restarts, 0);
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("");
    sandbox.put(0, &["kept=yes"]).ok();
    sandbox.checkpoint();
    drop(daemon);
    let manifest = sandbox.stored_files().remove(0);
    let preamble = [&b"CKPTMANI"[..], &2u32.to_le_bytes()].concat();
    let newer = [
        (sandbox.segment().path(), 8, vec![2]),
        (sandbox.dir().join("checkpointd.run"), 10, b"2".to_vec()),
        (manifest, 0, [&preamble, &blake3::hash(&preamble).as_bytes()[..4]].concat()),
    ];
    for (path, at, bytes) in newer {
        let (file, mut old) =
            (File::options().read(true).write(true).open(path).unwrap(), bytes.clone());
        file.read_exact_at(&mut old, at).and_then(|()| file.write_all_at(&bytes, at)).unwrap();
        for flags in ["", "--fresh"] {
            sandbox.run(flags, &["true"]).expect(1, &["format 2", "reads format 1"]);
        }
        sandbox.ctl(&["status"]).expect(1, &["format 2", "reads format 1"]);
        file.write_all_at(&old, at).unwrap();
    }
    sandbox.run("", &["true"]).expect(0, &["resuming from the last commits"]);
    assert_eq!(sandbox.get(0, "kept"), "yes");
}

#[test]
fn scribbles_crash_nobody_are_reported_and_cost_no_checkpoint() {
    // The clock, the workers' heads, an arena's header, and its table.
    let (protocol, arena) = (4096 + (2 << 20), 4096 + (4 << 20));
    let mut noise = vec![0; 4096];
    fastrand::Rng::with_seed(12).fill(&mut noise);
    for (at, len) in [(protocol, 64), (protocol + 128, 2048), (arena, 64), (arena + 256, 2048)] {
        for pattern in [&[0; 4096][..], &[0xff; 4096], &noise] {
            let sandbox = Sandbox::default();
            let daemon = sandbox.start_idle("--keep 1 --interval 0");
            sandbox.put(0, &["kept=yes"]).ok();
            let id = sandbox.checkpoint();
            sandbox.put(0, &["later=1"]).ok();
            File::options()
                .write(true)
                .open(sandbox.segment().path())
                .unwrap()
                .write_all_at(&pattern[..len], at)
                .unwrap();
            sandbox.ctl(&["snapshot"]).expect(5, &["damaged"]);
            if pattern[0] == 0 {
                sandbox.ctl(&["checkpoint"]).expect(1, &["damaged"]);
                daemon.wait().expect(1, &["damaged", "resumes from the newest checkpoint"]);
            } else {
                drop(daemon);
            }
            assert_eq!(sandbox.job().checkpoints().unwrap(), [id]);
            sandbox.run("", &["true"]).expect(0, &["restored checkpoint"]);
            assert_eq!(sandbox.get(0, "kept"), "yes");
        }
    }
}

#[test]
fn a_scribble_over_the_header_moves_the_job_to_a_new_segment() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start("", COUNT);
    let before = daemon.next_commit(0);
    File::options()
        .write(true)
        .open(sandbox.segment().path())
        .unwrap()
        .write_all_at(&[0x55; 8192], 0)
        .unwrap();
    sandbox.ctl(&["snapshot"]).expect(5, &["header"]);
    signal(daemon.worker_pid(0), SIGKILL);
    let cut = wait_for("there is a new segment", || {
        sandbox.job().snapshot().ok().filter(|cut| cut.checkpoint().is_none())
    });
    assert!(cut[0].commit() >= before);
}
