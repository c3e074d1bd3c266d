//! Locks that do not hold: their files are removed, or the file system keeps them to one node.

use std::fs;

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use tests::{Sandbox, Share, skipped_without_shares, wait_until};

use crate::checkpoints::commit_blob;

const COUNT: &[&str] = &["actor", "count"];

#[test]
fn of_two_daemons_on_a_share_the_replaced_one_stops_and_the_store_stays_whole() {
    if skipped_without_shares() {
        return;
    }
    for (interval, is_paused) in [("1ms", false), ("1ms", true), ("0", false)] {
        let sandbox = Sandbox::default();
        let _nodes = ["one", "two"].map(|node| Share::mount(&sandbox, "checkpoints", node));
        let status = |node: &str| sandbox.ctl(&["--dir", node, "status"]).stdout;
        let flags = format!("--interval {interval} --keep 2");
        let first = sandbox.spawn(&format!("--dir one {flags}"), COUNT);
        wait_until("it has committed", || {
            sandbox.ctl(&["--dir", "one", "get", "count"]).code == Some(0)
        });
        sandbox.ctl(&["--dir", "one", "checkpoint"]).ok();
        if is_paused {
            first.signal(SIGSTOP);
        }

        let second = sandbox.spawn(&format!("--dir two {flags}"), COUNT);
        wait_until("the second runs", || status("two").contains("running (daemon"));
        for _ in 0..3 {
            sandbox.ctl(&["--dir", "two", "checkpoint"]).ok();
        }
        first.signal(SIGCONT);
        first.wait().expect(1, &["another daemon has taken over", "locks"]);

        sandbox.ctl(&["--dir", "two", "stop"]).ok();
        let log = second.wait().expect(3, &[]).stderr;
        assert!(!log.contains("new segment"), "{log}");
        sandbox.ctl(&["verify"]).ok();
    }
}

#[test]
fn a_replaced_daemon_reports_nothing_as_durable_and_changes_no_file() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0 --keep 1");
    commit_blob(&sandbox, "saved");
    sandbox.checkpoint();
    commit_blob(&sandbox, "unsaved");
    sandbox.shell("cp -a checkpoints copy").ok();
    sandbox.run("--dir copy", &["true"]).ok();
    let files = sandbox.stored_files();
    sandbox.shell("mv copy/checkpointd.run checkpoints").ok();
    assert_ne!(sandbox.ctl(&["checkpoint"]).code, Some(0));
    daemon.wait().expect(1, &["another daemon has taken over"]);
    assert_eq!(sandbox.stored_files(), files);
}

#[test]
fn a_running_job_is_left_alone_when_its_lock_file_is_removed() {
    for also_removed in ["", "checkpoints/checkpointd.sock"] {
        let sandbox = Sandbox::default();
        let daemon = sandbox.start("--interval 0", COUNT);
        daemon.next_commit(0);
        let holder = format!("pid {}", daemon.pid());
        sandbox.shell(&format!("rm checkpoints/checkpointd.lock {also_removed}")).ok();
        for flags in ["", "--fresh", "--readers 3"] {
            sandbox.run(flags, &["true"]).expect(1, &["another daemon", &holder]);
        }
        sandbox.ctl(&["clean"]).ok();
        assert!(sandbox.segment().path().exists());
        assert!(sandbox.job().checkpoints().unwrap().is_empty());
        if also_removed.is_empty() {
            daemon.stop();
        }
    }
}

#[test]
fn a_held_cut_does_not_change_when_the_lease_file_is_removed() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    sandbox.attach(0).unwrap().put("value", [1u8; 5000]).unwrap();
    let job = sandbox.job();
    let held = job.snapshot().unwrap();
    let view: &[u8] = held[0].get("value").unwrap().unwrap();
    drop(daemon);
    fs::remove_file(format!("{}.leases", sandbox.segment().path().display())).unwrap();

    let _daemon = sandbox.start_idle("--interval 0");
    // A second reader would get the same seat, were the segment the same.
    drop(sandbox.job().snapshot().unwrap());
    let mut worker = sandbox.attach(0).unwrap();
    assert_eq!(worker.get("value").unwrap(), Some(vec![1u8; 5000]));
    for byte in 2..10u8 {
        worker.put("value", [byte; 5000]).unwrap();
    }
    assert!(view.iter().all(|&byte| byte == 1), "the view now starts with {}", view[0]);
}
