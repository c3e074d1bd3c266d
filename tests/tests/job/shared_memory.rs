//! Trouble with the segment, and with who holds what in it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};
use tests::{Outcome, Sandbox, process_state, signal, skipped_without_root, wait_until};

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
    let mut w = sandbox.attach(0).unwrap();
    let value = vec![0u8; 8 << 20];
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
fn strangers_with_the_pids_of_a_dead_job_hold_nothing_and_are_not_killed() {
    if skipped_without_root("strangers_with_the_pids_of_a_dead_job_hold_nothing_and_are_not_killed")
    {
        return;
    }
    let sandbox = Sandbox::default();
    // Each new namespace gives out the same pids.
    let in_namespace = |script| {
        let flags = ["--pid", "--fork", "--mount-proc", "sh", "-c", script];
        Outcome::of(sandbox.command("unshare").args(flags)).ok()
    };
    let last = in_namespace(
        "checkpointd run --interval 0 --readers 1 -- actor count &
         until ctl get count > /dev/null 2>&1; do :; done
         actor hold-cut &
         until grep -q stopped /proc/$!/status; do :; done
         echo $!",
    );
    sandbox.write("last", last);
    let said = in_namespace(
        "read last < last
         until [ ${!:-0} -ge $last ]; do sleep 1000 & strangers=\"$strangers $!\"; done
         ctl status --json
         checkpointd run --readers 1 -- sh -c 'ctl get count > count && ctl put again=yes' || exit
         for pid in $strangers; do grep -q 'State:.[RSD]' /proc/$pid/status || exit; done",
    );
    assert_eq!(serde_json::from_str::<serde_json::Value>(&said).unwrap()["state"], "interrupted");
    assert!(sandbox.get(0, "again") == "yes" && sandbox.get(0, "count") != "0");
}

#[test]
fn stopped_processes_delay_nobody_hold_little_and_go_on_correctly() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start("-n 2 --interval 10ms", COUNT);
    (0..2).for_each(|rank| _ = daemon.next_commit(rank));
    let mut reader = Holder::start(&sandbox);
    let writer = daemon.worker_pid(1);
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
    // With its checksum, since a changed digit alone is damage.
    let record = fs::read_to_string(sandbox.dir().join("checkpointd.run")).unwrap();
    let record = record.replace("\"format\":1", "\"format\":2");
    let (covered, _) = record.split_once(",\"checksum\"").unwrap();
    let checksum = crc32fast::hash(covered.as_bytes());
    let record = format!("{covered},\"checksum\":\"{checksum:08x}\"}}\n");
    let newer = [
        (sandbox.segment().path(), 8, vec![2]),
        (sandbox.dir().join("checkpointd.run"), 0, record.into_bytes()),
        (manifest, 0, [&preamble, &blake3::hash(&preamble).as_bytes()[..4]].concat()),
    ];
    for (path, at, bytes) in newer {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let mut old = bytes.clone();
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
