//! Random SIGKILLs and SIGSTOPs of real writers and readers, who check all that they read.

use std::time::{Duration, Instant};

use fastrand::Rng;
use job::host::Status;
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};
use tests::{Daemon, Sandbox, signal, wait_for, wait_until};

const FLAGS: &str = "-n 4 --interval 200ms --keep 2 --max-restarts 1000 --log-level error";
/// Each of two writers has its value, a spare, and one for each of four workers and the daemon, of
/// up to 4 MiB. Free pages may add a quarter, and 4 MiB.
const SEGMENT_BOUND: u64 = 2 * ((7 * 4 * 5 / 4 + 4 + 1) << 20);

fn status(daemon: &Daemon) -> Status {
    let status = daemon.status();
    let exited = status
        .workers
        .iter()
        .any(|worker| worker.last_exit.as_ref().is_some_and(|how| !how.contains("SIGKILL")));
    assert!(!exited && status.error.is_none() && daemon.log().is_empty(), "{status:?}");
    assert!(status.segment_bytes.unwrap() <= SEGMENT_BOUND, "the segment has grown: {status:?}");
    status
}

/// Kills workers, each once it is busy again, and now and then stops one. Returns the kills.
fn harass(daemon: &Daemon, rng: &mut Rng, kills: usize) -> usize {
    let (mut killed, mut last) = (0, [(None, None); 4]);
    while killed < kills {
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
        killed += usize::from(signal(pid, SIGKILL));
        last[rank] = (Some(pid), None);
    }
    killed
}

fn all_go_on(daemon: &Daemon) {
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
    harass(&daemon, &mut Rng::with_seed(1), 2000);
    all_go_on(&daemon);
    assert!(status(&daemon).workers.iter().map(|worker| worker.restarts).sum::<u64>() >= 2000);
    daemon.stop();
    assert_eq!(sandbox.shell("actor audit").ok(), "2\n");
    sandbox.ctl(&["verify"]).ok();
}

/// `SOAK_SECONDS=600 cargo test --release --workspace --test job soak -- --ignored --nocapture`
#[test]
#[ignore = "takes ten minutes"]
fn soak() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(600, |seconds| seconds.parse().unwrap());
    let (sandbox, mut rng, began) = (Sandbox::default(), Rng::with_seed(2), Instant::now());
    let (mut kills, mut daemons, mut segments, mut audited) = (0, 0, 0, 0);
    let mut peaks = [[0; 4]; 2];
    while began.elapsed() < Duration::from_secs(seconds) {
        let daemon = sandbox.start(FLAGS, &["actor", "stress"]);
        kills += harass(&daemon, &mut rng.fork(), rng.usize(1..1000));
        all_go_on(&daemon);
        sandbox.checkpoint();
        let ((memory, descriptors), segment) =
            (daemon.resources(), status(&daemon).segment_bytes.unwrap());
        let pids: Vec<_> = (0..4).map(|rank| daemon.worker_pid(rank)).collect();
        drop(daemon);
        wait_until("the workers die", || {
            pids.iter().all(|&pid| tests::process_state(pid).is_none())
        });
        daemons += 1;

        let disk =
            sandbox.stored_files().iter().map(|file| file.metadata().unwrap().len()).sum::<u64>();
        let half = &mut peaks[usize::from(began.elapsed().as_secs() >= seconds / 2)];
        for (peak, now) in
            half.iter_mut().zip([memory, descriptors as u64, segment >> 10, disk >> 10])
        {
            *peak = now.max(*peak);
        }
        audited += sandbox.shell("actor audit").ok().trim().parse::<u64>().unwrap();
        sandbox.ctl(&["verify"]).ok();
        if rng.u8(..3) == 0 {
            sandbox.segment().remove().unwrap();
            segments += 1;
            // The commits since the newest checkpoint are rightly lost.
            for (rank, state) in
                sandbox.job().snapshot().unwrap().workers().iter().enumerate().take(2)
            {
                let acknowledged = std::fs::File::options()
                    .write(true)
                    .open(sandbox.path(format!("acknowledged.{rank}")));
                acknowledged.unwrap().set_len(state.commit()).unwrap();
            }
        }
    }
    println!(
        "{kills} workers and {daemons} daemons killed, {segments} segments lost, {audited} checkpoints audited"
    );
    println!(
        "peak daemon KiB, descriptors, segment KiB, disk KiB: first half {:?}, second half {:?}",
        peaks[0], peaks[1]
    );
    let [memory, descriptors, _, disk] = peaks[1];
    assert!(memory <= 64 << 10 && descriptors <= 64 && disk <= 2 * 3 * (9 << 10));
    assert!(kills as u64 >= seconds * 10_000 / 600);
}
