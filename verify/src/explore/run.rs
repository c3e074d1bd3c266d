//! One run of a scenario under one adversary.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use shm_registers::Fault;
use snapshot::{Error, Result, Snapshot};

use super::adversary::{Adversary, Move};
use super::clock::Time;
use super::omission::{self, Omission};
use super::probe::{Probe, SharedByProbes, TraceEntry};
use super::scenario::{Action, Scenario};
use crate::history::{Call, Operation};
use crate::sim::{Sim, SimMemory};
use crate::value;

/// Far more than any scenario needs.
const MOST_MOVES: usize = 20_000_000;

/// What happened in a run.
#[derive(Debug, Default)]
pub struct Run {
    pub history: Vec<Operation>,
    /// The steps of each operation of the history.
    pub steps: Vec<u64>,
    /// The scheduled steps, in order.
    pub trace: Vec<TraceEntry>,
    pub moves: Vec<Move>,
    /// An operation or a recovery that failed, or did not end.
    pub(super) error: Option<String>,
}

struct Runner {
    scenario: Scenario,
    shared: Rc<SharedByProbes>,
    run: RefCell<Run>,
    /// For each process, how many of its actions have begun.
    begun: Vec<Cell<usize>>,
}

pub(super) fn run(scenario: &Scenario, adversary: Rc<RefCell<dyn Adversary>>) -> Result<Run> {
    let Scenario { subject, shape, grain, omission, .. } = scenario.clone();
    let mut sim = Sim::new(subject.footprint(shape)?);
    let memory = sim.memory();
    let trace = RefCell::default();
    let time = Time::new(shape.processes);
    let shared = Rc::new(SharedByProbes { memory, grain, omission, adversary, trace, time });
    subject.init(&Probe::new(shared.clone(), 0), shape)?;
    let begun = vec![Cell::new(0); shape.processes];
    let runner =
        Rc::new(Runner { scenario: scenario.clone(), shared, run: RefCell::default(), begun });

    let spawn = |sim: &mut Sim, process, restarted| {
        let runner = runner.clone();
        sim.spawn(move |turns| runner.note(process, runner.live(process, turns, restarted)))
    };
    let mut pids: Vec<_> = (0..shape.processes).map(|it| spawn(&mut sim, it, false)).collect();
    let mut live: Vec<_> = (0..shape.processes).collect();
    let mut moves = Vec::new();
    live.retain(|&process| sim.is_running(pids[process]));
    let mut due = Vec::new();
    while !live.is_empty() && moves.len() < MOST_MOVES {
        runner.shared.time.list_due(&live, &runner.shared.memory, &mut due);
        let next = runner.shared.adversary.borrow_mut().next(&due);
        moves.push(next);
        let (Move::Step(process) | Move::Kill(process)) = next;
        if next == Move::Kill(process) {
            sim.kill(pids[process]);
            runner.shared.time.dismiss(process);
            pids[process] = spawn(&mut sim, process, true);
        } else {
            sim.step(pids[process]);
        }
        if !sim.is_running(pids[process]) {
            live.retain(|&other| other != process);
        }
    }
    match live.first() {
        Some(process) => runner.run.borrow_mut().error = Some(format!("process {process} hangs")),
        None => runner.note(shape.processes - 1, runner.closing_scan()),
    }
    Ok(Run { trace: runner.shared.trace.take(), moves, ..runner.run.take() })
}

impl Runner {
    /// A process's first recovery has nothing to do, so it is left out of the schedule.
    fn live(&self, process: usize, turns: SimMemory, restarted: bool) -> Result<()> {
        let probe = Probe::new(self.shared.clone(), process);
        if restarted && self.omission_in_recovery(process).is_none() {
            probe.schedule(turns.clone());
        }
        let mut object = self.join(&probe, process)?;
        probe.schedule(turns);
        let begun = &self.begun[process];
        while let Some(&action) = self.scenario.programs[process].get(begun.get()) {
            begun.set(begun.get() + 1);
            let number = (100 * begun.get() + process) as u64;
            self.perform(&mut *object, &probe, process, action, number)?;
        }
        Ok(())
    }

    /// Shows what the run has left behind, such as an update that surfaces late.
    fn closing_scan(&self) -> Result<()> {
        let process = self.scenario.shape.processes - 1;
        let probe = Probe::new(self.shared.clone(), process);
        self.perform(&mut *self.join(&probe, process)?, &probe, process, Action::Scan, 0)
    }

    /// Such a recovery is left out of the schedule, so that nobody sees what it does.
    fn omission_in_recovery(&self, process: usize) -> Option<Omission> {
        self.shared.omission.filter(|omission| match *omission {
            Omission::RecoveryWritesOf(who) | Omission::RecoveryOf(who) => who == process,
            Omission::Recovery => true,
            _ => false,
        })
    }

    fn join(&self, probe: &Probe, process: usize) -> Result<Box<dyn Snapshot>> {
        let join = || self.scenario.subject.join(probe.clone(), self.scenario.shape, process);
        let memory = &self.shared.memory;
        let object = match self.omission_in_recovery(process) {
            None => join()?,
            Some(Omission::RecoveryWritesOf(_)) => omission::undoing(memory, join)?,
            Some(_) => omission::undoing(memory, || {
                omission::zero(memory);
                join()
            })?,
        };
        for op in &mut self.run.borrow_mut().history {
            if op.process == process && op.end.is_none() {
                op.recovered.get_or_insert_with(|| probe.now());
            }
        }
        Ok(object)
    }

    /// An operation lasts from its first access to its last, which is the hardest to linearize.
    fn perform(
        &self,
        object: &mut dyn Snapshot,
        probe: &Probe,
        process: usize,
        action: Action,
        value: u64,
    ) -> Result<()> {
        let longest = self.scenario.shape.value_bytes;
        probe.lap();
        let (result, call) = match action {
            Action::Update(component) => {
                let result = object.update(component, &value::encode(value, longest));
                (result, Call::Update { component, value })
            }
            Action::Scan => {
                // Left-overs, which a scan must replace.
                let mut view = vec![vec![1]; self.scenario.shape.components];
                let result = object.scan(&mut view);
                let view = view.iter().map(|bytes| value::decode(bytes, longest));
                let view = view.filter(|_| result.is_ok()).collect();
                (result, Call::Scan { view })
            }
        };
        if let (Some(start), steps) = probe.lap() {
            let end = result.is_ok().then(|| probe.now());
            let run = &mut *self.run.borrow_mut();
            run.history.push(Operation { process, call, start, end, recovered: None });
            run.steps.push(steps);
        }
        result
    }

    fn note(&self, process: usize, result: Result<()>) {
        match result {
            Ok(()) | Err(Error::Memory(Fault::CutOff)) => {}
            Err(error) => self.run.borrow_mut().error = Some(format!("process {process}: {error}")),
        }
    }
}
