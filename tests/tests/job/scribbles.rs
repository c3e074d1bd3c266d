//! Stray writes over the segment's structures.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::sys::signal::Signal::SIGKILL;
use tests::{Sandbox, signal, wait_for};

const COUNT: &[&str] = &["actor", "count"];
const ENDED: &[&str] = &["damaged", "resumes from the newest checkpoint"];

/// Zeros, ones and noise, over each of: the clock, the workers' heads, an arena's header, its table.
fn scribbles() -> impl Iterator<Item = (u64, Vec<u8>)> {
    let protocol = 4096 + (2 << 20);
    let arena = 4096 + (4 << 20);
    let places = [(protocol, 64), (protocol + 128, 2048), (arena, 64), (arena + 256, 2048)];
    let patterns = |(at, len)| {
        let mut noise = vec![0; len];
        fastrand::Rng::with_seed(12).fill(&mut noise);
        [vec![0; len], vec![0xff; len], noise].map(|bytes| (at, bytes))
    };
    places
        .into_iter()
        .flat_map(patterns)
        .inspect(|(at, bytes)| println!("{:x?} at {at}", &bytes[..2]))
}

fn scribble(sandbox: &Sandbox, at: u64, bytes: &[u8]) {
    let segment = File::options().write(true).open(sandbox.segment().path());
    segment.unwrap().write_all_at(bytes, at).unwrap();
}

#[test]
fn scribbles_crash_nobody_are_reported_and_cost_no_checkpoint() {
    for (at, bytes) in scribbles() {
        for daemon_meets_it in [true, false] {
            let sandbox = Sandbox::default();
            let daemon = sandbox.start_idle("--keep 1 --interval 0");
            sandbox.put(0, &["kept=yes"]).ok();
            let id = sandbox.checkpoint();
            sandbox.put(0, &["later=1"]).ok();
            scribble(&sandbox, at, &bytes);
            sandbox.ctl(&["snapshot"]).expect(5, &["damaged"]);
            let status = sandbox.ctl(&["status"]);
            assert!(matches!(status.code, Some(0 | 5)), "{status:?}");
            if daemon_meets_it {
                sandbox.ctl(&["checkpoint"]).expect(1, &["damaged"]);
                daemon.wait().expect(1, ENDED);
            } else {
                drop(daemon);
            }
            assert_eq!(sandbox.job().checkpoints().unwrap(), [id]);
            let log = sandbox.run("", &["true"]).expect(0, &["restored checkpoint"]).stderr;
            assert_eq!(log.contains("damaged"), !daemon_meets_it, "{log}");
            assert_eq!(sandbox.get(0, "kept"), "yes");
        }
    }
}

#[test]
fn scribbles_amid_commits_and_checkpoints_end_the_job_with_a_sound_checkpoint() {
    for (at, bytes) in scribbles() {
        let sandbox = Sandbox::default();
        let daemon = sandbox.start("--keep 1 --interval 5ms", COUNT);
        daemon.next_checkpoint();
        let saved = sandbox.job().latest_checkpoint().unwrap()[0].commit();
        scribble(&sandbox, at, &bytes);
        let log = daemon.wait().expect(1, ENDED).stderr;
        assert!(!log.contains("panicked") && !log.contains("SIGSEGV"), "{log}");

        sandbox.run("", &["true"]).expect(0, &["restored checkpoint"]);
        let cut = sandbox.job().snapshot().unwrap();
        let commit = cut[0].commit();
        assert!(commit >= saved);
        assert_eq!(cut[0].get("count").unwrap(), Some(commit));
        assert_eq!(cut[0].get("pad").unwrap(), Some(vec![commit as u8; 1000]));
    }
}

#[test]
fn a_scribble_over_the_header_moves_the_job_to_a_new_segment() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start("", COUNT);
    let before = daemon.next_commit(0);
    scribble(&sandbox, 0, &[0x55; 8192]);
    sandbox.ctl(&["snapshot"]).expect(5, &["header"]);
    signal(daemon.worker_pid(0), SIGKILL);
    let cut = wait_for("there is a new segment", || {
        sandbox.job().snapshot().ok().filter(|cut| cut.checkpoint().is_none())
    });
    assert!(cut[0].commit() >= before);
}
