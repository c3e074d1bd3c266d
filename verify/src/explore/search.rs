//! The searches through a scenario's schedules, and the verdict on each run.

use std::cell::RefCell;
use std::fmt;
use std::ops::Range;
use std::rc::Rc;

use snapshot::catalogue::{Progress, Steps};

use super::adversary::{Adversary, Budget, Move, Overtaking, Scripted, Seeded, Systematic};
use super::run::{self, Run};
use super::scenario::Scenario;
use crate::check::{Violation, check};
use crate::history::{Call, Operation};

/// What a search covered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coverage {
    pub runs: u64,
    pub moves: u64,
    pub killed_operations: u64,
    /// The most steps that a completed operation took.
    pub worst: Steps,
}

/// A run that went wrong.
#[derive(Debug)]
pub struct Failure {
    pub flaw: Flaw,
    /// [`Scenario::replay`] repeats them.
    pub moves: Vec<Move>,
}

#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error(transparent)]
    NotLinearizable(Violation),
    #[error("{steps} steps are over the bound of {bound}: {operation:?}")]
    TooManySteps { operation: Operation, steps: u64, bound: u64 },
    #[error("{0}")]
    Failed(String),
}

impl Scenario {
    /// Tries every schedule within the budget.
    pub fn explore(&self, budget: Budget) -> Result<Coverage, Box<Failure>> {
        let adversary = share(Systematic::new(budget));
        let mut coverage = Coverage::default();
        loop {
            coverage.add(&self.run(adversary.clone())?);
            let has_more = adversary.borrow_mut().backtrack();
            if !has_more {
                return Ok(coverage);
            }
        }
    }

    /// Tries one random schedule for each seed, each with up to `kills` kills.
    pub fn sample(&self, seeds: Range<u64>, kills: u32) -> Result<Coverage, Box<Failure>> {
        let mut coverage = Coverage::default();
        for seed in seeds {
            coverage.add(&self.seeded(seed, kills)?);
        }
        Ok(coverage)
    }

    pub fn seeded(&self, seed: u64, kills: u32) -> Result<Run, Box<Failure>> {
        self.run(share(Seeded::new(seed, self.shape.processes, kills)))
    }

    /// Lets another process take `lead` steps after each of the victim's, which is what makes an
    /// operation longest.
    pub(super) fn overtake(&self, victim: usize, lead: u64) -> Result<Run, Box<Failure>> {
        self.run(share(Overtaking { victim, lead, moves: 0 }))
    }

    /// Makes these moves, and then runs each process to its end, in order.
    pub fn replay(&self, moves: Vec<Move>) -> Result<Run, Box<Failure>> {
        self.run(share(Scripted(moves.into_iter())))
    }

    pub fn run(&self, adversary: Rc<RefCell<dyn Adversary>>) -> Result<Run, Box<Failure>> {
        let run = run::run(self, adversary)
            .unwrap_or_else(|error| Run { error: Some(error.to_string()), ..Run::default() });
        match self.judge(&run) {
            Ok(()) => Ok(run),
            Err(flaw) => Err(Box::new(Failure { flaw, moves: run.moves })),
        }
    }

    fn judge(&self, run: &Run) -> Result<(), Flaw> {
        if let Some(error) = &run.error {
            return Err(Flaw::Failed(error.clone()));
        }
        check(&run.history).map_err(Flaw::NotLinearizable)?;
        let Some((bounds, progress)) = self.promise else { return Ok(()) };
        for (op, &steps) in run.history.iter().zip(&run.steps) {
            let obstructs = |other: &Operation| {
                let overlaps = other.start < op.deadline() && op.start < other.deadline();
                overlaps && other.process != op.process && matches!(other.call, Call::Scan { .. })
            };
            let bound = match op.call {
                Call::Update { .. } => bounds.update,
                _ if progress == Progress::ObstructionFree && run.history.iter().any(obstructs) => {
                    continue;
                }
                Call::Scan { .. } => bounds.scan,
            };
            if steps > bound {
                return Err(Flaw::TooManySteps { operation: op.clone(), steps, bound });
            }
        }
        Ok(())
    }
}

pub(super) fn share<A>(adversary: A) -> Rc<RefCell<A>> {
    Rc::new(RefCell::new(adversary))
}

impl Coverage {
    pub fn add(&mut self, run: &Run) {
        self.runs += 1;
        self.moves += run.moves.len() as u64;
        for (op, &steps) in run.history.iter().zip(&run.steps) {
            match op.call {
                _ if op.end.is_none() => self.killed_operations += 1,
                Call::Update { .. } => self.worst.update = self.worst.update.max(steps),
                Call::Scan { .. } => self.worst.scan = self.worst.scan.max(steps),
            }
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\nschedule, as process×steps:", self.flaw)?;
        let mut turns = self.moves.chunk_by(|a, b| a == b);
        turns.by_ref().take(1000).try_for_each(|same| match same[0] {
            Move::Step(process) => write!(f, " {process}×{}", same.len()),
            Move::Kill(process) => same.iter().try_for_each(|_| write!(f, " kill-{process}")),
        })?;
        match turns.next() {
            Some(_) => write!(f, " …"),
            None => Ok(()),
        }
    }
}
