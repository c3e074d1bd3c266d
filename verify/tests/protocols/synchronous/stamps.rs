//! The bounded time-stamp object. It poses as a snapshot object that nobody updates, and each
//! "scan" makes one of its operations and checks that against a ledger.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use fastrand::Rng;
use snapshot::synchronous::{BoundedStamps, Misprint, Stamp};
use snapshot::{Error, Result, Shape, Snapshot};
use verify::explore::Omission::{self, CorrectionOf, Recovery};
use verify::explore::{Action, Grain, Probe, Scenario, Subject};

use super::errata::is_needed;
use crate::conformance::passes;

/// r is this many for each process.
const EACH: usize = 2;

fn most_stamps(n: usize) -> usize {
    n * EACH + 2 * n - 1
}

#[derive(Default)]
struct Ledger {
    /// The step in which a process got a stamp that it has not begun to release.
    in_use: BTreeMap<(usize, Stamp), u64>,
    last_acquired: Option<(u64, Stamp)>,
    shared_stamps: usize,
    /// For each completed operation, the most steps that it may take.
    bounds: Vec<u64>,
}

#[derive(Clone, Default)]
struct Audited(Rc<RefCell<Ledger>>);

impl Subject for Audited {
    fn footprint(&self, shape: Shape) -> Result<u64> {
        BoundedStamps::<Probe>::footprint(shape.processes, shape.processes * EACH)
    }

    fn init(&self, _: &Probe, _: Shape) -> Result<()> {
        self.0.take();
        Ok(())
    }

    fn join(&self, probe: Probe, shape: Shape, process: usize) -> Result<Box<dyn Snapshot>> {
        let n = shape.processes;
        let stamps = BoundedStamps::join(probe.clone(), n, n * EACH, process)?;
        let rng = Rng::with_seed(probe.clock_step() * 100 + process as u64);
        Ok(Box::new(User { stamps, ledger: self.0.clone(), probe, process, n, rng }))
    }
}

struct User {
    stamps: BoundedStamps<Probe>,
    ledger: Rc<RefCell<Ledger>>,
    probe: Probe,
    process: usize,
    n: usize,
    rng: Rng,
}

fn require(condition: bool, complaint: &str) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::Refused(complaint.into())) }
}

impl User {
    fn acquire(&mut self) -> Result<u64> {
        let called = self.probe.clock_step();
        let stamp = self.stamps.acquire()?;
        let step = self.probe.clock_step();
        let ledger = &mut *self.ledger.borrow_mut();
        if step == called {
            // The closing scan runs outside the clock.
            return Ok(11);
        }
        let previous = ledger.last_acquired.replace((step, stamp));
        if let Some((_, other)) = previous.filter(|last| last.0 == step) {
            require(other == stamp, "acquirers in one step disagree")?;
            ledger.shared_stamps += 1;
        }
        let mut in_use = ledger.in_use.iter();
        require(
            !in_use.any(|(key, &since)| key.1 == stamp && since < step),
            "a stamp in use was lost",
        )?;
        require((stamp as usize) < most_stamps(self.n), "too many stamps exist")?;
        ledger.in_use.insert((self.process, stamp), step);
        Ok(11)
    }

    fn release(&mut self, stamp: Stamp) -> Result<u64> {
        self.ledger.borrow_mut().in_use.remove(&(self.process, stamp));
        self.stamps.release(&[stamp])?;
        Ok(2)
    }

    fn history(&mut self) -> Result<u64> {
        let history = self.stamps.history()?;
        require(history.len() <= most_stamps(self.n), "too many stamps exist")?;
        let mut by_age = BTreeSet::new();
        for (&(_, stamp), &since) in &self.ledger.borrow().in_use {
            let place = history.iter().position(|&listed| listed == stamp);
            require(place.is_some(), "a stamp in use was lost")?;
            by_age.insert((since, place));
        }
        require(by_age.iter().map(|(_, place)| place).is_sorted(), "the history is out of order")?;
        Ok(1)
    }
}

impl Snapshot for User {
    fn update(&mut self, _: usize, _: &[u8]) -> Result<()> {
        unreachable!("the programs only scan")
    }

    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()> {
        let own: Vec<_> = self.stamps.in_use().collect();
        let bound = match self.rng.choice(&own) {
            _ if self.rng.u8(..4) == 0 => self.history()?,
            Some(&stamp) if own.len() == EACH || self.rng.u8(..4) == 0 => self.release(stamp)?,
            _ => self.acquire()?,
        };
        self.ledger.borrow_mut().bounds.push(bound);
        view.fill(Vec::new());
        Ok(())
    }
}

fn scenario(subject: Audited, n: usize, operations: usize) -> Scenario {
    Scenario::new(subject, 1, &vec![vec![Action::Scan; operations]; n])
}

#[test]
fn stamps_keep_their_promises_for_2_to_64_processes() {
    let subject = Audited::default();
    let mut reached = BTreeSet::new();
    for n in 2..=64 {
        // Many share a round, and each cycle of the clean-up takes n rounds.
        let run = passes(scenario(subject.clone(), n, 40 + n).seeded(n as u64, n as u32));
        let ledger = subject.0.take();
        assert!(ledger.shared_stamps > 0 || n < 4, "n = {n}");
        let completed = run.history.iter().zip(run.steps).filter(|(op, _)| op.end.is_some());
        for ((_, steps), bound) in completed.zip(ledger.bounds) {
            assert!(steps <= bound, "n = {n}: {steps} steps, not {bound}");
            reached.extend((steps == bound).then_some(bound));
        }
    }
    assert_eq!(reached, [1, 2, 11].into());
}

#[test]
fn stamps_survive_kills_inside_registers() {
    for n in 1..=4 {
        passes(scenario(Audited::default(), n, 30).at_grain(Grain::Words).sample(0..100, 10));
    }
}

#[track_caller]
fn fails_without(fix: Omission, kills: u32, complaint: &str) {
    let subject = |_| scenario(Audited::default(), 6, 40);
    is_needed(fix, kills, subject, |flaw| flaw.to_string().contains(complaint));
}

#[test]
fn the_sequence_must_be_kept_in_rounds_that_do_not_compress_it() {
    fails_without(CorrectionOf(Misprint::SequenceUnset), 0, "a stamp in use was lost");
}

#[test]
fn a_release_must_not_fall_between_two_acquirers_reads() {
    fails_without(CorrectionOf(Misprint::ReleaseWhileMarking), 0, "acquirers in one step disagree");
}

#[test]
fn a_successor_must_reload_its_stamps() {
    fails_without(Recovery, 5, "a stamp in use was lost");
}
