//! One simulated run: two writers and two readers, some trouble, and the verdict on what they saw.

use std::cell::RefCell;
use std::rc::Rc;

use fastrand::Rng;
use shm_registers::Fault;
use snapshot::keyed::{Keyed, Tag};
use snapshot::stamped::{Cut, Layout, Writer};
use snapshot::{Error, Result};
use verify::history::{Call, Operation};
use verify::sim::{Pid, RandomSchedule, Sim};

use crate::counting::{CountingMemory, Defect, Gauges};
use crate::script::{self, ExpectedKeys};

const WORKERS: usize = 2;
const SEATS: usize = 2;
pub const PROCESSES: usize = WORKERS + SEATS;
const COMMITS: usize = 10;
const CUTS: usize = 4;

// The bounds that `stamped` states.
const CUT: u64 = 8 + 8 * WORKERS as u64;
const FORWARD: u64 = 1 + 6 * SEATS as u64;
const PUBLISH: u64 = 4;
/// Finding a buffer, which may look at the seats twice; labelling it; catching up three chunks.
const CHANGE: u64 = 2 * FORWARD + 4 + 6 + 8;
/// Three keys, each with a version for every seat and two more, and as many that are being replaced.
const SLOTS: u64 = 2 * 3 * (SEATS as u64 + 2);
const RECOVERY: u64 = 13 + FORWARD + 12 * SLOTS;

#[derive(Clone, Copy, Debug)]
pub enum Trouble {
    None,
    RandomKills,
    /// With `again`, the successor is killed too, after that many steps.
    Kill {
        process: usize,
        step: u64,
        again: Option<u64>,
    },
    /// Until all the others have finished.
    Freeze {
        process: usize,
        step: u64,
    },
    NoPages {
        request: u64,
        count: u64,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub seed: u64,
    pub trouble: Trouble,
    pub defect: Option<Defect>,
}

#[derive(Default)]
pub struct Counts {
    pub steps: [u64; PROCESSES],
    pub kills: u64,
    pub page_requests: u64,
    pub failed_commits: u64,
    /// The steps of worker 0's latest recovery.
    pub last_recovery: u64,
}

/// What the processes did and saw. A worker's `states[c]` is what its commit `c` wrote.
#[derive(Default)]
struct TrialLog {
    states: [Vec<ExpectedKeys>; WORKERS],
    commits: [Vec<Operation>; WORKERS],
    scans: Vec<Operation>,
    /// Worker, commit, and its state as a reader or a successor found it.
    sightings: Vec<(usize, u64, ExpectedKeys)>,
    begun: [usize; PROCESSES],
    failure: Option<String>,
    counts: Counts,
}

impl TrialLog {
    fn forget_last_commit(&mut self, worker: usize) {
        self.commits[worker].pop();
        self.states[worker].pop();
    }
}

/// Unique for each worker's commit, and 0 for its initial state.
fn value_of(worker: usize, commit: u64) -> u64 {
    if commit == 0 { 0 } else { commit * WORKERS as u64 + worker as u64 }
}

struct TrialProcess {
    process: usize,
    layout: Layout,
    counting: CountingMemory,
    rng: Rng,
    log: Rc<RefCell<TrialLog>>,
}

impl TrialProcess {
    /// Returns how many this process has begun, in all its lives.
    fn count_operation(&self) -> usize {
        let begun = &mut self.log.borrow_mut().begun[self.process];
        *begun += 1;
        *begun
    }

    fn recover(&self) -> Result<Writer<CountingMemory>> {
        let worker = self.process;
        let counting = &self.counting;
        counting.gauges.recovering.set(true);
        let writer =
            counting.within(RECOVERY, || Writer::join(counting.clone(), self.layout, worker))?;
        counting.gauges.recovering.set(false);
        let head = writer.head() as usize;
        let mut log = self.log.borrow_mut();
        if worker == 0 {
            log.counts.last_recovery = counting.memory.steps();
        }
        // A killed commit has now taken effect, or never will.
        let killed = log.commits[worker].last().is_some_and(|last| last.end.is_none());
        match log.commits[worker].len().checked_sub(head) {
            Some(0) if killed => log.commits[worker][head - 1].end = Some(counting.memory.now()),
            Some(0) => {}
            Some(1) if killed => log.forget_last_commit(worker),
            _ => return Err(Error::Damaged("a successor has lost a commit, or gained one")),
        }
        Ok(writer)
    }

    fn write(&mut self) -> Result<()> {
        let worker = self.process;
        let counting = self.counting.clone();
        let mut writer = self.recover()?;
        let mut just_joined = true;
        loop {
            let mut model =
                self.log.borrow().states[worker].last().expect("the initial one").clone();
            let looks_at_itself = just_joined || self.rng.u8(..4) == 0;
            just_joined = false;
            if looks_at_itself {
                let own = script::own_state(&writer)?;
                self.log.borrow_mut().sightings.push((worker, writer.head(), own));
            }
            let begun = self.count_operation();
            if begun > COMMITS {
                return Ok(());
            }
            let outcome = match model.get_mut(&b"a"[..]).filter(|_| self.rng.bool()) {
                // The same size again, which is what the straight path of `commit_one` is for.
                Some((kind, detail, value)) => {
                    self.rng.fill(value);
                    let kind = *kind;
                    let detail = detail.clone();
                    let value = value.clone();
                    let commit = || writer.commit_one(b"a", Tag { kind, detail: &detail }, &value);
                    self.record(model, || counting.within(CHANGE + 2 + PUBLISH + FORWARD, commit))
                }
                None => {
                    let changes = self.rng.u64(1..=3);
                    let stage = |_| {
                        counting.within(CHANGE, || {
                            script::change(&mut self.rng, &mut writer, &mut model)
                        })
                    };
                    match (0..changes).try_for_each(stage) {
                        Ok(()) if self.rng.u8(..10) == 0 => {
                            writer.abort();
                            Ok(())
                        }
                        staged => staged.and_then(|()| {
                            self.record(model, || {
                                counting.within(2 * changes + PUBLISH + FORWARD, || writer.commit())
                            })
                        }),
                    }
                }
            };
            match outcome {
                Err(Error::Memory(Fault::Full)) => self.log.borrow_mut().counts.failed_commits += 1,
                other => other?,
            }
        }
    }

    /// Logs a commit that should lead to `model`.
    fn record(&self, model: ExpectedKeys, commit: impl FnOnce() -> Result<u64>) -> Result<()> {
        let worker = self.process;
        let start = self.counting.memory.now();
        let mut log = self.log.borrow_mut();
        let value = value_of(worker, log.states[worker].len() as u64);
        let call = Call::Update { component: worker, value };
        log.states[worker].push(model);
        log.commits[worker].push(Operation {
            process: worker,
            call,
            start,
            end: None,
            recovered: None,
        });
        drop(log);
        let outcome = commit();
        let mut log = self.log.borrow_mut();
        match outcome {
            Ok(_) => {
                log.commits[worker].last_mut().expect("pushed").end =
                    Some(self.counting.memory.now())
            }
            Err(Error::Memory(Fault::Full)) => log.forget_last_commit(worker),
            Err(_) => {}
        }
        outcome.map(drop)
    }

    fn read(&mut self) -> Result<()> {
        let process = self.process;
        let counting = &self.counting;
        loop {
            let begun = self.count_operation();
            if begun > CUTS {
                return Ok(());
            }
            counting.memory.pause()?;
            let start = counting.memory.now();
            let cut = counting
                .within(CUT, || Cut::take(counting.clone(), self.layout, process - WORKERS))?;
            let view = cut
                .commits()
                .iter()
                .enumerate()
                .map(|(worker, &commit)| value_of(worker, commit))
                .collect();
            let scan = Operation {
                process,
                call: Call::Scan { view },
                start,
                end: Some(counting.memory.now()),
                recovered: None,
            };
            self.log.borrow_mut().scans.push(scan);
            let worker = self.rng.usize(..WORKERS);
            let state = script::state_in(&cut, worker, &mut self.rng)?;
            self.log.borrow_mut().sightings.push((worker, cut.commits()[worker], state));
        }
    }
}

impl Trial {
    pub fn new(seed: u64, trouble: Trouble) -> Self {
        Self { seed, trouble, defect: None }
    }

    pub fn run(self) -> Result<Counts, String> {
        let layout = Layout::new(WORKERS, SEATS, 96 << 10, 128).unwrap();
        let mut sim = Sim::uncommitted(layout.size());
        layout.init(&sim.memory()).unwrap();
        if let Trouble::NoPages { request, count } = self.trouble {
            sim.fail_page_requests(request, count);
        }
        let log = Rc::new(RefCell::new(TrialLog {
            states: [(); WORKERS].map(|()| vec![ExpectedKeys::new()]),
            ..TrialLog::default()
        }));
        let mut seeds = Rng::with_seed(self.seed);
        self.schedule(&mut sim, &log, |sim, process| {
            let log = log.clone();
            let rng = seeds.fork();
            let start = layout.arena(process).start + 64;
            let pins = (process < WORKERS).then_some(start..start + 16 * SEATS as u64);
            sim.spawn(move |memory| {
                let counting = CountingMemory {
                    memory,
                    defect: self.defect,
                    saboteur: None,
                    pins,
                    gauges: Rc::<Gauges>::default(),
                };
                let mut trial_process = TrialProcess { process, layout, counting, rng, log };
                let ended =
                    if process < WORKERS { trial_process.write() } else { trial_process.read() };
                let mut log = trial_process.log.borrow_mut();
                log.counts.page_requests += trial_process.counting.gauges.page_requests.get();
                if let Some(error) = ended.err().filter(|error| *error != Fault::CutOff.into()) {
                    log.failure.get_or_insert(format!("process {process}: {error}"));
                }
            })
        });

        let mut log = log.take();
        if let Some(failure) = &log.failure {
            return Err(failure.clone());
        }
        let last = Cut::take(sim.memory(), layout, 0).map_err(|error| error.to_string())?;
        for worker in 0..WORKERS {
            let state =
                script::state_in(&last, worker, &mut seeds).map_err(|error| error.to_string())?;
            log.sightings.push((worker, log.commits[worker].len() as u64, state));
        }
        if let Some((worker, commit, _)) = log.sightings.iter().find(|(worker, commit, state)| {
            log.states[*worker].get(*commit as usize) != Some(state)
        }) {
            return Err(format!(
                "someone saw commit {commit} of worker {worker} with other values than it wrote"
            ));
        }
        verify::check::check(&[log.commits.concat(), log.scans].concat())
            .map_err(|violation| violation.to_string())?;
        Ok(log.counts)
    }

    fn schedule(
        self,
        sim: &mut Sim,
        log: &RefCell<TrialLog>,
        mut spawn: impl FnMut(&mut Sim, usize) -> Pid,
    ) {
        let mut schedule = RandomSchedule::new(self.seed);
        let mut trouble = self.trouble;
        let mut pids: Vec<_> = (0..PROCESSES).map(|process| spawn(sim, process)).collect();
        while pids.iter().any(|&pid| sim.is_running(pid)) {
            let (turn, steps) = schedule.next_turn(PROCESSES);
            for _ in 0..steps {
                let pid = pids[turn];
                let here = |process, step| process == turn && step == sim.steps(pids[turn]);
                let others_run = || pids.iter().any(|&other| other != pid && sim.is_running(other));
                let kill = match trouble {
                    _ if !sim.is_running(pid) => break,
                    Trouble::Freeze { process, step } if here(process, step) && others_run() => {
                        break;
                    }
                    Trouble::Kill { process, step, again } if here(process, step) => {
                        trouble = again.map_or(Trouble::None, |step| Trouble::Kill {
                            process,
                            step,
                            again: None,
                        });
                        true
                    }
                    Trouble::RandomKills => log.borrow().counts.kills < 8 && schedule.once_in(150),
                    _ => false,
                };
                if kill {
                    sim.kill(pid);
                    pids[turn] = spawn(sim, turn);
                    log.borrow_mut().counts.kills += 1;
                } else {
                    sim.step(pid);
                    log.borrow_mut().counts.steps[turn] += 1;
                }
            }
        }
    }
}
