//! Runs a snapshot object in the simulator under many schedules, with kills and restarts. Every
//! run's history goes to the checker, and every operation is held to its step bound.

mod adversary;
mod clock;
mod probe;
mod race;
mod run;
mod worst_case;

use std::cell::RefCell;
use std::fmt;
use std::ops::Range;
use std::rc::Rc;

use snapshot::catalogue::{Progress, Steps};
use snapshot::{Protocol, Shape, Snapshot};

pub use adversary::{Adversary, Budget, Move};
use adversary::{Overtaking, Scripted, Seeded, Systematic};
pub use probe::{Probe, Step};
pub use race::{Measured, measure_steps};
pub use run::Run;
pub use worst_case::WorstCase;

use crate::check::{Violation, check};
use crate::history::{Call, Operation};

/// Something to explore: a [`Protocol`], or anything else that can pose as a snapshot object.
pub trait Subject {
    fn footprint(&self, shape: Shape) -> snapshot::Result<u64>;

    fn init(&self, _memory: &Probe, _shape: Shape) -> snapshot::Result<()> {
        Ok(())
    }

    fn join(
        &self,
        memory: Probe,
        shape: Shape,
        process: usize,
    ) -> snapshot::Result<Box<dyn Snapshot>>;

    /// The steps that its operations may take, and when.
    fn promise(&self, _shape: Shape) -> Option<(Steps, Progress)> {
        None
    }
}

impl Subject for Protocol {
    fn footprint(&self, shape: Shape) -> snapshot::Result<u64> {
        self.footprint(shape)
    }

    fn init(&self, memory: &Probe, shape: Shape) -> snapshot::Result<()> {
        self.init(memory, shape)
    }

    fn join(
        &self,
        memory: Probe,
        shape: Shape,
        process: usize,
    ) -> snapshot::Result<Box<dyn Snapshot>> {
        self.join(memory, shape, process)
    }

    fn promise(&self, shape: Shape) -> Option<(Steps, Progress)> {
        Some((self.bounds(shape).ok()?, self.facts().progress))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Update(usize),
    Scan,
}

/// What the adversary can interleave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grain {
    /// Whole operations on registers, as in the papers.
    Registers,
    /// Every access to a word, and each half of a copy.
    Words,
}

/// Who does what. When all are done, the last process scans once more.
#[derive(Clone)]
pub struct Scenario {
    subject: Rc<dyn Subject>,
    shape: Shape,
    programs: Rc<[Vec<Action>]>,
    grain: Grain,
    without_fix: Option<&'static str>,
    promise: Option<(Steps, Progress)>,
}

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
    /// One program for each process, at most 100, at the grain of registers.
    pub fn new(
        subject: impl Subject + 'static,
        components: usize,
        programs: &[Vec<Action>],
    ) -> Self {
        assert!(programs.len() <= 100, "a value ends with two digits for its process");
        let shape = Shape { processes: programs.len(), components, value_bytes: 20 };
        Self {
            promise: subject.promise(shape),
            subject: Rc::new(subject),
            shape,
            programs: programs.into(),
            grain: Grain::Registers,
            without_fix: None,
        }
    }

    pub fn at_grain(self, grain: Grain) -> Self {
        Self { grain, ..self }
    }

    /// Runs the algorithm as printed where it asks for this fix. No step bound applies then.
    pub fn without_fix(self, name: &'static str) -> Self {
        Self { without_fix: Some(name), promise: None, ..self }
    }

    /// Tries every schedule within the budget.
    pub fn explore(&self, budget: Budget) -> Result<Coverage, Box<Failure>> {
        let (adversary, mut coverage) = (share(Systematic::new(budget)), Coverage::default());
        loop {
            coverage.add(&self.run(adversary.clone())?);
            if !adversary.borrow_mut().backtrack() {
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
    fn overtake(&self, victim: usize, lead: u64) -> Result<Run, Box<Failure>> {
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

fn share<A>(adversary: A) -> Rc<RefCell<A>> {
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
        turns.next().map_or(Ok(()), |_| write!(f, " …"))
    }
}
