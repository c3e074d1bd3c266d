//! What steps cost in memory and in accesses, and how fast the line moves, one commit at a time.

use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use shm_registers::Memory;
use snapshot::Error;
use snapshot::keyed::{Keyed, Tag, shared};
use snapshot::stamped::{Approach, Cut, Layout, Steps, Writer};
use verify::sim::{Sim, SimMemory};

use super::sabotage::{LINE, SEATS};
use crate::counting::CountingMemory;

const KEYS: usize = 4;

struct Job {
    sim: Sim,
    memory: SimMemory,
    layout: Layout,
    writers: Vec<Writer<CountingMemory>>,
    /// Each worker's newest step.
    at: Vec<u64>,
    value_bytes: usize,
}

impl Job {
    fn new(workers: usize, value_bytes: usize) -> Self {
        let arena = (16 << 10) + 16 * (KEYS * value_bytes) as u64;
        let layout = Layout::new(workers, SEATS, arena, 128).unwrap();
        let sim = Sim::uncommitted(layout.size());
        let memory = sim.memory();
        layout.init(&memory).unwrap();
        let at = vec![0; workers];
        let mut job = Self { sim, memory, layout, writers: Vec::new(), at, value_bytes };
        job.start();
        job
    }

    fn start(&mut self) {
        let join = |worker| {
            Writer::join(CountingMemory::plain(self.sim.memory()), self.layout, worker).unwrap()
        };
        self.writers = (0..self.at.len()).map(join).collect();
    }

    fn steps(&self) -> Steps<'_, SimMemory> {
        Steps::new(&self.memory, &self.layout)
    }

    fn step(&mut self, worker: usize) {
        self.at[worker] += 1;
        let value = vec![self.at[worker] as u8; self.value_bytes];
        for key in 0..KEYS {
            self.writers[worker].put(&[key as u8], Tag::default(), &value).unwrap();
        }
        self.writers[worker].commit_step(self.at[worker]).unwrap();
    }

    fn step_all(&mut self) {
        (0..self.at.len()).for_each(|worker| self.step(worker));
    }

    fn roll_back(&mut self) -> Option<u64> {
        let line = self.steps().roll_back().unwrap();
        self.at.fill(line.unwrap_or(0));
        self.start();
        line
    }

    fn hold_line(&self) -> Cut<SimMemory> {
        Cut::take_line(self.memory.clone(), self.layout, 0).unwrap()
    }

    /// Committed memory over the size of the state.
    fn overhead(&self) -> f64 {
        self.sim.committed_bytes() as f64 / (self.at.len() * KEYS * self.value_bytes) as f64
    }

    fn accesses(&self) -> u64 {
        self.writers.iter().map(|writer| writer.memory().gauges.accesses.get()).sum()
    }

    fn value(&self, worker: usize, name: &[u8]) -> Option<Vec<u8>> {
        let writer = &self.writers[worker];
        writer.find(name).unwrap().map(|version| writer.read(&version).unwrap())
    }
}

#[test]
fn with_barriers_the_state_takes_twice_its_size_and_thrice_during_a_checkpoint() {
    let mut job = Job::new(3, 16 << 10);
    for round in 0..6 {
        for _ in 0..5 {
            job.step_all();
            assert!(job.overhead() <= 2.1, "{} in round {round}", job.overhead());
        }
        let held = job.hold_line();
        for _ in 0..5 {
            job.step_all();
            assert!(job.overhead() <= 3.2, "{} in round {round}", job.overhead());
        }
        assert!(job.overhead() > 3.0);
        drop(held);
        if round % 2 == 1 {
            job.step(1);
            job.roll_back();
        }
    }
}

#[test]
fn with_any_drift_the_state_takes_at_most_five_times_its_size() {
    let mut job = Job::new(3, 16 << 10);
    let mut rng = Rng::with_seed(1);
    let mut held = None;
    let mut most = 0.0f64;
    for _ in 0..300 {
        let worker = rng.usize(..3).min(rng.usize(..3));
        for _ in 0..rng.u8(1..12) {
            job.step(worker);
            most = most.max(job.overhead());
        }
        if rng.u8(..20) == 0 {
            held.take();
            held = Some(job.hold_line());
        }
    }
    assert!(job.at[0] > 3 * job.at[2]);
    assert!((4.0..=5.2).contains(&most), "{most}");
}

#[test]
fn the_line_is_where_the_fastest_was_as_soon_as_the_slowest_has_passed_that() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let mut job = Job::new(2 + seed as usize % 4, 8);
        let longest_turn = 1 << rng.u8(..7);
        // The workers move the line by themselves, so it is read without helping.
        let line = |job: &Job| job.memory.load(LINE, SeqCst).unwrap().saturating_sub(1);
        let mut last_line = 0;
        let mut due_at = 1;
        let mut moves = 0;
        for _ in 0..400 {
            // Those behind are likelier to run, so that workers keep overtaking each other.
            let candidates = [(); 2].map(|()| rng.usize(..job.at.len()));
            let worker = candidates.into_iter().min_by_key(|&worker| job.at[worker]).unwrap();
            for _ in 0..rng.u32(1..=longest_turn) {
                job.step(worker);
                if line(&job) > last_line {
                    last_line = line(&job);
                    due_at = *job.at.iter().max().unwrap();
                    moves += 1;
                }
                let slowest = *job.at.iter().min().unwrap();
                assert!(slowest <= due_at, "seed {seed}: line {last_line} at {:?}", job.at);
            }
        }
        assert!(moves > 20, "seed {seed}: {moves} moves");
    }
}

#[test]
fn a_step_costs_as_many_accesses_among_256_workers_as_among_4() {
    let accesses_a_step = |workers: usize| {
        let mut job = Job::new(workers, 8);
        (0..20).for_each(|_| job.step_all());
        let before = job.accesses();
        (0..20).for_each(|_| job.step_all());
        (job.accesses() - before) / (20 * workers as u64)
    };
    let few = accesses_a_step(4);
    assert!(few <= 70, "{few}");
    assert!(accesses_a_step(256) <= few);
}

#[test]
fn a_worker_that_is_ahead_reads_nothing_of_the_others() {
    let accesses_a_step = |workers: usize| {
        let mut job = Job::new(workers, 8);
        (0..5).for_each(|_| job.step(0));
        let before = job.accesses();
        (0..20).for_each(|_| job.step(0));
        (job.accesses() - before) / 20
    };
    // The keys and the step, the head, one look at the job's words, and the pledges.
    assert_eq!(accesses_a_step(64), 4 * (KEYS as u64 + 1) + 4 + 3 + 4);
}

#[test]
fn a_step_that_does_not_rise_is_refused_and_commits_nothing() {
    let mut job = Job::new(1, 8);
    job.writers[0].commit_step(7).unwrap();
    for step in [7, 6, 0, u64::MAX] {
        job.writers[0].put(b"key", Tag::default(), b"lost").unwrap();
        assert!(matches!(job.writers[0].commit_step(step), Err(Error::Refused(_))));
        job.start();
    }
    assert_eq!(job.writers[0].commit_step(8), Ok(2));
    assert_eq!(job.value(0, b"key"), None);
}

#[test]
fn before_a_common_step_the_line_is_what_came_before_any() {
    let mut job = Job::new(2, 8);
    for writer in &mut job.writers {
        writer.commit_one(b"setup", Tag::default(), b"kept").unwrap();
    }
    assert!(!job.steps().are_used().unwrap());
    shared::put(&mut job.writers[0], b"best", 1, Tag::default(), b"early").unwrap();
    job.step(0);
    shared::put(&mut job.writers[0], b"best", 2, Tag::default(), b"late").unwrap();
    job.writers[0].patch(b"setup", 0, b"lost").unwrap();
    job.step(0);
    job.writers[1].commit_one(b"setup", Tag::default(), b"more").unwrap();
    assert_eq!(job.hold_line().commits(), [2, 2]);

    assert_eq!(job.roll_back(), None);
    assert_eq!(job.value(0, b"setup").unwrap(), b"kept");
    assert_eq!(job.value(0, &shared::copy_name(b"best")).unwrap(), b"early");
    assert_eq!(job.writers[0].names().len(), 2);
    assert_eq!(job.value(1, b"setup").unwrap(), b"more");
    assert_eq!(job.steps().furthest(0), Ok(Some(2)));
    job.step_all();
    assert_eq!(job.steps().line(), Ok(Some(1)));
}

#[test]
fn a_step_that_is_wanted_in_time_becomes_the_line_however_far_the_others_run() {
    let mut job = Job::new(3, 8);
    (0..10).for_each(|_| job.step(0));
    assert_eq!(job.steps().approach(5), Ok(Approach::LetGo(0)));
    assert_eq!(job.steps().approach(10), Ok(Approach::Waiting));
    (0..50).for_each(|_| job.step(1));
    assert_eq!(job.steps().approach(10), Ok(Approach::Waiting));
    (0..30).for_each(|_| job.step(2));
    assert_eq!(job.steps().approach(10), Ok(Approach::Reached));
    assert_eq!(job.hold_line().commits(), [10, 10, 10]);
}

#[test]
fn workers_that_share_no_step_are_known_to_differ_until_they_do() {
    let mut job = Job::new(2, 8);
    for step in 0..20 {
        job.writers[step as usize % 2].commit_step(step).unwrap();
        assert_eq!(job.steps().differ(), Ok(step > 0), "{step}");
    }
    assert_eq!(job.steps().line(), Ok(None));
    job.at.fill(19);
    (0..3).for_each(|_| job.step_all());
    assert_eq!(job.steps().line(), Ok(Some(22)));
    assert_eq!(job.steps().differ(), Ok(false));
}
