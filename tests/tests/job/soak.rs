//! The soak: kills under one daemon, for long enough that a leak shows, and then kills of daemons too.

use std::time::{Duration, Instant};

use fastrand::Rng;
use tests::{Daemon, Sandbox, process_state, wait_until};

use crate::kills::{FLAGS, SEGMENT_BOUND, all_go_on, harass, status};

/// What is measured; the most that it may ever be; how far its median may rise between the halves.
const GAUGES: [(&str, u64, u64); 4] = [
    ("The daemon's private memory, KiB", 8 << 10, 256),
    ("Its descriptors", 48, 1),
    ("The segment, KiB", SEGMENT_BOUND >> 10, 3 << 10),
    ("The checkpoints on disk, KiB", 1 << 10, 96),
];

/// Each of the two parts goes on until it has had both its time and its kills.
#[derive(Clone, Copy)]
struct Length {
    time: Duration,
    kills: usize,
}

struct Part {
    began: Instant,
    length: Length,
    /// One for each kill.
    samples: Vec<[u64; 4]>,
}

impl Part {
    fn begin(length: Length) -> Self {
        Self { began: Instant::now(), length, samples: Vec::new() }
    }

    fn goes_on(&self) -> bool {
        self.began.elapsed() < self.length.time || self.samples.len() < self.length.kills
    }

    fn sample(&mut self, sandbox: &Sandbox, daemon: &Daemon) {
        let (memory, descriptors) = daemon.resources();
        let files = sandbox.stored_files();
        let disk: u64 = files.iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum();
        let segment = status(daemon).segment_bytes.unwrap();
        self.samples.push([memory, descriptors as u64, segment >> 10, disk >> 10]);
    }

    /// Prints a table, and returns the gauges that are not flat.
    fn report(&self, title: &str) -> Vec<String> {
        println!("\n| {title} | Median, first half | Second half | Peak |\n|---|--:|--:|--:|");
        // The median of a second or two is noisy.
        let slack = if self.length.kills < 1000 { 6 } else { 1 };
        let mut grown = Vec::new();
        for (gauge, (name, ceiling, rise)) in GAUGES.into_iter().enumerate() {
            let mut values: Vec<_> = self.samples.iter().map(|sample| sample[gauge]).collect();
            let peak = *values.iter().max().unwrap();
            let (first, second) = values.split_at_mut(self.samples.len() / 2);
            let [first, second] =
                [first, second].map(|half| *half.select_nth_unstable(half.len() / 2).1);
            println!("| {name} | {first} | {second} | {peak} |");
            if peak > ceiling || second > first + slack * rise {
                grown.push(format!("{title}: {name}"));
            }
        }
        grown
    }
}

/// Kills the daemon, and checks every checkpoint. Returns how many there are.
fn kill_and_audit(sandbox: &Sandbox, daemon: Daemon) -> u64 {
    all_go_on(&daemon);
    sandbox.checkpoint();
    let pids: Vec<_> = (0..4).map(|rank| daemon.worker_pid(rank)).collect();
    drop(daemon);
    wait_until("the workers die", || pids.iter().all(|&pid| process_state(pid).is_none()));
    sandbox.ctl(&["verify"]).ok();
    sandbox.shell("actor audit").ok().trim().parse().unwrap()
}

fn lose_segment(sandbox: &Sandbox) {
    sandbox.segment().remove().unwrap();
    // The commits since the newest checkpoint are rightly lost.
    for (rank, state) in sandbox.job().snapshot().unwrap().workers().iter().enumerate().take(2) {
        let path = sandbox.path(format!("acknowledged.{rank}"));
        std::fs::File::options().write(true).open(path).unwrap().set_len(state.commit()).unwrap();
    }
}

fn run(length: Length) {
    let sandbox = Sandbox::default();
    let mut rng = Rng::with_seed(2);
    let daemon = sandbox.start(FLAGS, &["actor", "stress"]);
    // The store and the allocator fill up first.
    (0..2).for_each(|_| _ = daemon.next_checkpoint());
    let mut one = Part::begin(length);
    harass(&daemon, &mut rng, |_| {
        one.sample(&sandbox, &daemon);
        one.goes_on()
    });
    let mut audited = kill_and_audit(&sandbox, daemon);

    let mut many = Part::begin(length);
    let mut daemons = 1;
    let mut segments = 0;
    while many.goes_on() {
        if daemons % 3 == 0 {
            lose_segment(&sandbox);
            segments += 1;
        }
        let daemon = sandbox.start(FLAGS, &["actor", "stress"]);
        let kills = rng.usize(1..(length.kills / 4).min(200));
        harass(&daemon, &mut rng, |killed| {
            many.sample(&sandbox, &daemon);
            killed < kills
        });
        audited += kill_and_audit(&sandbox, daemon);
        daemons += 1;
    }
    let kills = one.samples.len() + many.samples.len();
    println!(
        "{kills} workers and {daemons} daemons killed, {segments} segments lost, {audited} checkpoints audited"
    );
    let grown = [one.report("One daemon"), many.report("Many daemons")].concat();
    assert!(grown.is_empty(), "not flat: {grown:?}");
}

#[test]
fn a_few_seconds_of_mixed_trouble_lose_nothing_and_leak_nothing() {
    run(Length { time: Duration::ZERO, kills: 150 });
}

#[test]
#[ignore = "takes ten minutes"]
fn ten_minutes_of_mixed_trouble_lose_nothing_and_leak_nothing() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(600, |seconds| seconds.parse().unwrap());
    let kills = (seconds as usize * 5000 / 600).max(150);
    run(Length { time: Duration::from_secs(seconds) / 2, kills });
}
