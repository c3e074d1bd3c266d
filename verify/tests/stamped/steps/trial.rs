//! One simulated job with steps: its workers, a reader, a supervisor that rolls back, and some trouble.

use std::cell::RefCell;
use std::rc::Rc;

use fastrand::Rng;
use shm_registers::Fault;
use snapshot::stamped::Layout;
use verify::sim::{Pid, RandomSchedule, Sim, SimMemory};

use super::actors::{Actor, Log, STEPS};
use super::sabotage::{Flaw, SEATS, Saboteur};
use crate::counting::CountingMemory;

/// A job that has made this many accesses will never end.
const MOST_ACCESSES: u64 = 300_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    None,
    RandomKills,
    /// Of whoever makes the job's access of this number. With `again`, the rollback that follows is
    /// killed too, after that many accesses.
    Kill {
        access: u64,
        again: Option<u64>,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub seed: u64,
    pub workers: usize,
    pub barriers: bool,
    /// Whether a worker's death restarts all from the line, or that one from its last commit.
    pub rolls_back: bool,
    pub trouble: Trouble,
    pub flaw: Option<Flaw>,
}

pub struct Outcome {
    pub accesses: u64,
    pub first_rollback_accesses: u64,
    pub log: Log,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Worker(usize),
    Reader,
    Supervisor,
}

struct Job {
    trial: Trial,
    sim: Sim,
    layout: Layout,
    seeds: Rng,
    log: Rc<RefCell<Log>>,
    failure: Rc<RefCell<Option<String>>>,
    /// The reader, and then the workers or the supervisor.
    processes: Vec<(Role, Pid)>,
}

impl Job {
    fn spawn(&mut self, role: Role) {
        let Trial { flaw, workers, barriers, .. } = self.trial;
        let layout = self.layout;
        let log = self.log.clone();
        let mut seeds = self.seeds.fork();
        let mut actor = move |memory: SimMemory| {
            let memory = CountingMemory::plain(memory);
            Actor { memory, layout, barriers, rng: seeds.fork(), log: log.clone() }
        };
        let mut inspector = actor(self.sim.memory());
        let failure = self.failure.clone();
        let pid = self.sim.spawn(move |memory| {
            let mut actor = actor(memory);
            let worker = if let Role::Worker(worker) = role { Some(worker) } else { None };
            actor.memory.saboteur = flaw.map(|flaw| Rc::new(Saboteur::new(flaw, worker, workers)));
            let ended = match role {
                Role::Worker(worker) => actor.work(worker),
                Role::Reader => actor.read(),
                Role::Supervisor => actor.roll_back(&mut inspector),
            };
            if let Some(error) = ended.err().filter(|error| *error != Fault::CutOff.into()) {
                failure.borrow_mut().get_or_insert(error.to_string());
            }
        });
        self.processes.push((role, pid));
    }

    fn kill_and_restart(&mut self, victim: Role) {
        let takes_all = self.trial.rolls_back && matches!(victim, Role::Worker(_));
        let dies = |role| role == victim || (takes_all && role != Role::Reader);
        for (_, pid) in self.processes.extract_if(.., |(role, _)| dies(*role)) {
            self.sim.kill(pid);
        }
        self.spawn(if takes_all { Role::Supervisor } else { victim });
    }

    fn start_workers(&mut self) {
        self.processes.retain(|(role, _)| *role == Role::Reader);
        for worker in 0..self.trial.workers {
            self.spawn(Role::Worker(worker));
        }
    }

    fn check(&self) -> Result<(), String> {
        self.failure.borrow().clone().map_or(Ok(()), Err)
    }
}

impl Trial {
    pub fn new(seed: u64, trouble: Trouble) -> Self {
        let workers = 2 + (seed / 4 % 2) as usize;
        let barriers = seed % 2 == 1;
        let rolls_back = seed % 4 < 2;
        Self { seed, workers, barriers, rolls_back, trouble, flaw: None }
    }

    pub fn run(self) -> Result<Outcome, String> {
        let layout = Layout::new(self.workers, SEATS, 128 << 10, 128).unwrap();
        let sim = Sim::uncommitted(layout.size());
        layout.init(&sim.memory()).unwrap();
        let mut job = Job {
            trial: self,
            sim,
            layout,
            seeds: Rng::with_seed(self.seed),
            log: Rc::default(),
            failure: Rc::default(),
            processes: Vec::new(),
        };
        job.log.borrow_mut().committed = vec![None; self.workers];
        job.spawn(Role::Reader);
        job.start_workers();
        let (accesses, first_rollback_accesses) = self.schedule(&mut job)?;

        let memory = CountingMemory::plain(job.sim.memory());
        let log = job.log.clone();
        let mut inspector = Actor { memory, layout, barriers: false, rng: job.seeds.fork(), log };
        let line = inspector.read_line(0).map_err(|error| error.to_string())?.0;
        if line != STEPS.last().copied() {
            return Err(format!("all workers have finished, but the line is {line:?}"));
        }
        Ok(Outcome { accesses, first_rollback_accesses, log: job.log.take() })
    }

    fn schedule(self, job: &mut Job) -> Result<(u64, u64), String> {
        let mut schedule = RandomSchedule::new(self.seed);
        let mut accesses = 0;
        let mut rollback_accesses = 0;
        let mut kills = 0;
        while job.processes.iter().any(|&(_, pid)| job.sim.is_running(pid)) {
            let (turn, length) = schedule.next_turn(job.processes.len());
            let (role, pid) = job.processes[turn];
            for _ in 0..length {
                if !job.sim.is_running(pid) {
                    break;
                }
                let is_rollback = role == Role::Supervisor;
                let is_killed = match (self.trouble, kills) {
                    (Trouble::Kill { access, .. }, 0) => access == accesses,
                    (Trouble::Kill { again, .. }, 1) => {
                        is_rollback && again == Some(rollback_accesses)
                    }
                    (Trouble::RandomKills, ..6) => schedule.once_in(600),
                    _ => false,
                };
                if is_killed {
                    kills += 1;
                    job.kill_and_restart(role);
                    break;
                }
                let goes_on = job.sim.step(pid);
                accesses += 1;
                rollback_accesses += u64::from(is_rollback && kills == 1);
                job.check()?;
                if is_rollback && !goes_on {
                    job.start_workers();
                }
            }
            if accesses > MOST_ACCESSES {
                return Err("the job does not end".into());
            }
        }
        Ok((accesses, rollback_accesses))
    }
}
