//! Random SIGKILLs and SIGSTOPs of real writers and readers, who check all that they read.

use fastrand::Rng;
use job_core::Status;
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};
use tests::{Daemon, Sandbox, process_state, signal, wait_for, wait_until};

pub const FLAGS: &str = "-n 4 --interval 200ms --keep 2 --max-restarts 1000 --log-level error";
/// Each of two writers has its value, a spare, and one for each of four workers and the daemon, of
/// up to 4 MiB. Free pages may add a quarter, and 4 MiB.
pub const SEGMENT_BOUND: u64 = 2 * ((7 * 4 * 5 / 4 + 4 + 1) << 20);

pub fn status(daemon: &Daemon) -> Status {
    let status = daemon.status();
    let exited = status
        .workers
        .iter()
        .any(|worker| worker.last_exit.as_ref().is_some_and(|how| !how.contains("SIGKILL")));
    assert!(!exited && status.error.is_none() && daemon.log().is_empty(), "{status:?}");
    assert!(status.segment_bytes.unwrap() <= SEGMENT_BOUND, "the segment has grown: {status:?}");
    status
}

/// Kills workers, each once it is busy again, and now and then stops one. `goes_on` gets the count
/// after each kill.
pub fn harass(daemon: &Daemon, rng: &mut Rng, mut goes_on: impl FnMut(usize) -> bool) {
    let mut killed = 0;
    let mut last = [(None, None); 4];
    loop {
        let (rank, pid) = wait_for("a worker is busy", || {
            let mut workers = status(daemon).workers;
            rng.shuffle(&mut workers);
            workers.iter().find_map(|worker| {
                let (victim, first_seen) = &mut last[worker.rank];
                let pid = worker.pid.filter(|&pid| Some(pid) != *victim)?;
                (*first_seen.get_or_insert(worker.commit) < worker.commit)
                    .then_some((worker.rank, pid))
            })
        });
        if rng.u8(..20) == 0 {
            signal(pid, SIGSTOP);
            (0..4).filter(|&other| other != rank).for_each(|other| _ = daemon.next_commit(other));
            if rng.bool() {
                signal(pid, SIGCONT);
                daemon.next_commit(rank);
            }
        }
        last[rank] = (Some(pid), None);
        if signal(pid, SIGKILL) {
            killed += 1;
            if !goes_on(killed) {
                return;
            }
        }
    }
}

pub fn all_go_on(daemon: &Daemon) {
    let before = status(daemon).workers;
    wait_until("all commit", || {
        status(daemon)
            .workers
            .iter()
            .zip(&before)
            .all(|(now, before)| now.commit > before.commit + 20)
    });
}

#[test]
fn two_thousand_kills_tear_nothing_lose_nothing_and_do_not_grow_the_segment() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start(FLAGS, &["actor", "stress"]);
    harass(&daemon, &mut Rng::with_seed(1), |killed| killed < 2000);
    all_go_on(&daemon);
    assert!(status(&daemon).workers.iter().map(|worker| worker.restarts).sum::<u64>() >= 2000);
    daemon.stop();
    assert_eq!(sandbox.shell("actor audit").ok(), "2\n");
    sandbox.ctl(&["verify"]).ok();
}

#[test]
fn a_thousand_kills_in_mid_commit_leave_the_segment_the_same_size() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start("--interval 0 --log-level error", &["actor", "die"]);
    let size_at = |commit: u64| {
        wait_until("it gets there", || status(&daemon).workers[0].commit == commit);
        let pid = daemon.worker_pid(0);
        wait_until("it stops", || process_state(pid) == Some('T'));
        (status(&daemon).segment_bytes.unwrap(), pid)
    };
    let (early, pid) = size_at(20);
    signal(pid, SIGCONT);
    assert_eq!(size_at(1020).0, early);
    assert_eq!(status(&daemon).workers[0].restarts, 1019);
}
