//! The two real clocks, with their own accesses interleaved at random and their processes killed.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use shm_registers::clock::{ClockSite, LockStep, Referee, SemiSync, StepClock};
use shm_registers::{Fault, Memory};
use verify::sim::{Pid, RandomSchedule, Sim, SimMemory};

const PROCESSES: usize = 3;
const SITE: ClockSite = ClockSite { at: 0, processes: PROCESSES };

fn new_sim() -> Sim {
    Sim::new(ClockSite::bytes(PROCESSES))
}

/// Sees every step that anyone works in.
#[derive(Default)]
struct Witness {
    latest: Cell<u64>,
    complaint: RefCell<Option<String>>,
}

impl Witness {
    fn work(&self, memory: &SimMemory, step: u64) -> Result<(), Fault> {
        for _ in 0..2 {
            let latest = self.latest.replace(step);
            assert!(latest <= step, "work in step {step} after work in step {latest}");
            memory.pause()?;
        }
        Ok(())
    }

    fn operations(
        &self,
        memory: &SimMemory,
        mut clock: impl StepClock,
        seed: u64,
    ) -> Result<(), Fault> {
        let mut rng = Rng::with_seed(seed);
        for _ in 0..4 {
            let before = self.latest.get();
            let mut step = clock.enter()?;
            assert!(step > before, "entered step {step}, which had begun");
            self.work(memory, step)?;
            for _ in 0..rng.u32(..3) {
                step += rng.u64(1..4);
                clock.wait_for(step)?;
                self.work(memory, step)?;
            }
            clock.leave()?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum ClockKind {
    LockStep,
    SemiSync,
}

fn spawn(sim: &mut Sim, kind: ClockKind, witness: &Rc<Witness>, process: usize, seed: u64) -> Pid {
    let witness = witness.clone();
    sim.spawn(move |memory| {
        memory.take_lease(process as u64);
        let own = memory.clone();
        let result = match kind {
            ClockKind::LockStep => LockStep::join(own, SITE, process)
                .and_then(|clock| witness.operations(&memory, clock, seed)),
            ClockKind::SemiSync => witness.operations(
                &memory,
                SemiSync::join(own, SITE, process, Duration::ZERO),
                seed,
            ),
        };
        // A killed process cannot pause.
        let is_alive = memory.pause().is_ok();
        if let Err(fault) = result
            && is_alive
        {
            witness.complaint.replace(Some(format!("live process {process}: {fault}")));
        }
    })
}

/// Runs until all have finished or died. Returns how many were killed for overrunning.
fn run(kind: ClockKind, seed: u64) -> u32 {
    let mut sim = new_sim();
    let mut schedule = RandomSchedule::new(seed);
    let witness = Rc::<Witness>::default();
    let referee = Referee::new(sim.memory(), SITE);
    let mut pids: Vec<_> =
        (0..PROCESSES).map(|p| spawn(&mut sim, kind, &witness, p, seed + p as u64)).collect();
    let mut overruns = 0;
    for turn in 0.. {
        assert!(turn < 100_000, "seed {seed}: the clock is stuck");
        let (process, accesses) = schedule.next_turn(PROCESSES);
        sim.run(pids[process], accesses);
        let overran = kind == ClockKind::SemiSync && referee.has_overrun(process).unwrap();
        if overran || schedule.once_in(40) {
            overruns += u32::from(overran);
            sim.kill(pids[process]);
            if kind == ClockKind::SemiSync {
                referee.dismiss(process).unwrap();
            }
            // Some are replaced before anyone notices, and some never.
            if turn < 300 && !schedule.once_in(4) {
                pids[process] = spawn(&mut sim, kind, &witness, process, seed + turn);
            }
        }
        if !pids.iter().any(|&pid| sim.is_running(pid)) {
            break;
        }
    }
    assert_eq!(witness.complaint.take(), None, "seed {seed}");
    overruns
}

#[test]
fn lock_step_keeps_steps_apart_and_drops_the_dead() {
    for seed in 0..5_000 {
        run(ClockKind::LockStep, seed);
    }
}

#[test]
fn semi_sync_keeps_steps_apart_by_having_overruns_killed() {
    let overruns: u32 = (0..2_000).map(|seed| run(ClockKind::SemiSync, seed)).sum();
    assert!(overruns > 100, "{overruns}");
}

fn wait_alone(memory: SimMemory, process: usize, steps: u64) {
    let mut clock = LockStep::join(memory, SITE, process).unwrap();
    let _ = clock.enter().and_then(|now| clock.wait_for(now + steps)).and_then(|()| clock.leave());
}

#[test]
fn lock_step_skips_idle_steps_and_ignores_processes_outside_an_operation() {
    let mut sim = new_sim();
    let _outside = LockStep::join(sim.memory(), SITE, 1).unwrap();
    let pid = sim.spawn(|memory| wait_alone(memory, 0, 1 << 40));
    assert!(!sim.run(pid, 100));
    assert_eq!(sim.memory().load(SITE.at, std::sync::atomic::Ordering::SeqCst), Ok((1 << 40) + 1));
}

#[test]
fn lock_step_waits_for_a_stopped_process_until_it_is_dead() {
    let mut sim = new_sim();
    let stopped = sim.spawn(|memory| {
        memory.take_lease(1);
        LockStep::join(memory.clone(), SITE, 1).unwrap().enter().unwrap();
        while memory.pause().is_ok() {}
    });
    sim.run(stopped, 100);
    let waiter = sim.spawn(|memory| wait_alone(memory, 0, 1));
    assert!(sim.run(waiter, 10_000));
    sim.kill(stopped);
    assert!(!sim.run(waiter, 100));
}

#[test]
fn a_scribbled_time_is_a_fault() {
    let sim = new_sim();
    let mut clock = LockStep::join(sim.memory(), SITE, 0).unwrap();
    sim.memory().write(SITE.at, &[0xff; 8]).unwrap();
    assert_eq!(clock.enter(), Err(Fault::OutOfRange));
}
