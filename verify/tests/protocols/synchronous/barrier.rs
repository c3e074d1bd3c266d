//! The barrier by itself, in the paper's semi-synchronous model: no clock table and no referee.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fastrand::Rng;
use shm_registers::clock::Barrier;
use shm_registers::{Fault, LINE, Memory};
use verify::sim::{Sim, SimMemory};

const PROCESSES: usize = 4;
const ROUNDS: u64 = 12;
/// T: the accesses of one round's work.
const WORK: u64 = 3;
/// Δ: the most units of time between two accesses of a process.
const DELTA: u64 = 5;
const BARRIER: Barrier = Barrier { at: 0, reads: (WORK + 2) * DELTA, pause: Duration::ZERO };

/// Notes the round of each access of its work.
fn work(memory: &SimMemory, log: &RefCell<Vec<u64>>) -> Result<(), Fault> {
    for round in 0..ROUNDS {
        for _ in 0..WORK {
            memory.fetch_add(LINE, 1)?;
            log.borrow_mut().push(round);
        }
        BARRIER.pass(memory, round)?;
    }
    Ok(())
}

/// Runs processes of which some are always fast, some always slow and one dies. Returns whether
/// the rounds were kept apart, and the time taken.
fn run(seed: u64, longest_delay: u64) -> (bool, u64) {
    let mut rng = Rng::with_seed(seed);
    let mut sim = Sim::new(2 * LINE);
    let log = Rc::new(RefCell::new(Vec::new()));
    let spawn = |_| {
        let log = log.clone();
        let delays = [1..=1, longest_delay..=longest_delay, 1..=longest_delay];
        let pid = sim.spawn(move |memory| _ = work(&memory, &log));
        (pid, rng.choice(delays).unwrap(), 0)
    };
    let mut processes: Vec<_> = (0..PROCESSES).map(spawn).collect();
    let victim = processes[0].0;
    let death = rng.u64(..500);
    let mut time = 0;
    while processes.iter().any(|&(pid, ..)| sim.is_running(pid)) {
        if time == death {
            sim.kill(victim);
        }
        rng.shuffle(&mut processes);
        for (pid, delays, next) in processes.iter_mut().filter(|process| process.2 == time) {
            sim.step(*pid);
            *next += rng.u64(delays.clone());
        }
        time += 1;
    }
    assert_eq!(sim.memory().load(0, SeqCst), Ok(ROUNDS));
    (log.take().is_sorted(), time)
}

#[test]
fn keeps_rounds_apart_in_time_quadratic_in_delta() {
    // A read and its sleep are two accesses.
    let longest_round = (WORK + 2 * BARRIER.reads + 2) * DELTA;
    for seed in 0..300 {
        let (apart, time) = run(seed, DELTA);
        assert!(apart, "seed {seed}");
        assert!(time <= ROUNDS * longest_round, "seed {seed}: {time}");
    }
}

#[test]
fn lets_rounds_overlap_when_a_process_breaks_the_bound() {
    assert!((0..300).any(|seed| !run(seed, 10 * DELTA).0));
}
