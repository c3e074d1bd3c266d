//! What the workers, the reader and the supervisor of a trial do, and what each of them checks.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;
use snapshot::keyed::{Keyed, Tag, reserved};
use snapshot::stamped::{Approach, Cut, Layout, Steps, Writer};
use snapshot::{Error, Result};

use crate::counting::CountingMemory;
use crate::script::{self, ExpectedKeys};

/// They rise, not always by one.
pub const STEPS: [u64; 10] = [0, 1, 2, 5, 6, 7, 8, 9, 1 << 56, (1 << 56) + 1];
const READS: usize = 6;

/// What has happened so far, known to all at once.
#[derive(Default)]
pub struct Log {
    /// The state that each worker's commit wrote, or was about to.
    states: BTreeMap<(usize, u64), ExpectedKeys>,
    /// The commit that each worker's step was last tried as.
    step_commits: BTreeMap<(usize, u64), u64>,
    /// The bytes under each worker, name and commit that wrote them, which is how a store knows them.
    versions: BTreeMap<(usize, Vec<u8>, u64), Vec<u8>>,
    /// Each worker's newest step whose commit has returned.
    pub committed: Vec<Option<u64>>,
    /// The highest line that anyone has been told.
    line: Option<u64>,
    reads: usize,
    pub lines_held: u64,
    pub steps_let_go: u64,
    pub steps_reached: u64,
    pub steps_undone: u64,
}

fn ensure(holds: bool, complaint: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Refused(complaint())) }
}

fn step_in(state: &ExpectedKeys) -> Option<u64> {
    state.get(reserved::STEP).map(|(_, _, bytes)| reserved::decode_step(bytes).unwrap())
}

pub struct Actor {
    pub memory: CountingMemory,
    pub layout: Layout,
    pub barriers: bool,
    pub rng: Rng,
    pub log: Rc<RefCell<Log>>,
}

impl Actor {
    fn steps(&self) -> Steps<'_, CountingMemory> {
        Steps::new(&self.memory, &self.layout)
    }

    fn all_committed(&self) -> Option<u64> {
        self.log.borrow().committed.iter().copied().min().flatten()
    }

    /// The line can be no lower than this from now on.
    fn least_line(&self) -> Option<u64> {
        let told = self.log.borrow().line;
        if self.barriers { told.max(self.all_committed()) } else { told }
    }

    fn note_line(&self, line: Option<u64>, least: Option<u64>) -> Result<()> {
        let mut log = self.log.borrow_mut();
        log.line = log.line.max(line);
        ensure(line >= least, || format!("the line is {line:?}, short of {least:?}"))
    }

    fn check_state(&self, worker: usize, commit: u64, state: &ExpectedKeys) -> Result<()> {
        let empty = ExpectedKeys::new();
        let log = self.log.borrow();
        let written = log.states.get(&(worker, commit)).unwrap_or(&empty);
        ensure(written == state, || format!("commit {commit} of worker {worker} has other values"))
    }

    pub fn work(&mut self, worker: usize) -> Result<()> {
        self.memory.gauges.recovering.set(true);
        let mut writer = Writer::join(self.memory.clone(), self.layout, worker)?;
        self.memory.gauges.recovering.set(false);
        let mut state = script::own_state(&writer)?;
        self.check_state(worker, writer.head(), &state)?;
        let resumed = step_in(&state);
        let known = self.log.borrow().committed[worker];
        ensure(resumed >= known, || format!("worker {worker} has lost step {known:?}"))?;
        self.log.borrow_mut().committed[worker] = resumed;

        for step in STEPS.into_iter().filter(|&step| Some(step) > resumed) {
            while self.barriers && self.all_committed() < step_in(&state) {
                self.memory.memory.pause()?;
            }
            if self.rng.u8(..5) == 0 {
                self.commit(worker, &mut writer, &mut state, None)?;
            }
            self.commit(worker, &mut writer, &mut state, Some(step))?;
            self.log.borrow_mut().committed[worker] = Some(step);
            if self.rng.u8(..6) == 0 {
                self.hold_exactly(worker, step)?;
            }
        }
        Ok(())
    }

    fn commit(
        &mut self,
        worker: usize,
        writer: &mut Writer<CountingMemory>,
        state: &mut ExpectedKeys,
        step: Option<u64>,
    ) -> Result<()> {
        // Two keys of three versions each, the seats twice, and every worker six times.
        let bound = 150 + 100 * self.layout.workers() as u64;
        self.memory.within(bound, || {
            for _ in 0..self.rng.u8(..3) {
                script::change(&mut self.rng, writer, state)?;
            }
            let commit = writer.head() + 1;
            let mut log = self.log.borrow_mut();
            if let Some(step) = step {
                let value = (Tag::default().kind, Vec::new(), step.to_le_bytes().to_vec());
                state.insert(reserved::STEP.to_vec(), value);
                log.step_commits.insert((worker, step), commit);
            }
            log.states.insert((worker, commit), state.clone());
            drop(log);
            match step {
                Some(step) => writer.commit_step(step).map(drop),
                None => writer.commit().map(drop),
            }
        })
    }

    /// What a worker does that wants a checkpoint of its own step.
    fn hold_exactly(&mut self, worker: usize, step: u64) -> Result<()> {
        loop {
            match self.steps().approach(step)? {
                Approach::Waiting => {}
                Approach::Reached => break,
                Approach::LetGo(other) => {
                    self.log.borrow_mut().steps_let_go += 1;
                    return ensure(!self.barriers, || format!("worker {other} let step {step} go"));
                }
            }
        }
        self.log.borrow_mut().steps_reached += 1;
        self.note_line(Some(step), None)?;
        let held = self.read_line(1 + worker)?.0;
        ensure(held == Some(step), || format!("step {step} was reached, but {held:?} is held"))
    }

    pub fn read(&mut self) -> Result<()> {
        while self.log.borrow().reads < READS {
            self.log.borrow_mut().reads += 1;
            self.dawdle()?;
            if self.rng.u8(..3) == 0 {
                let cut = Cut::take(self.memory.clone(), self.layout, 0)?;
                self.dawdle()?;
                self.read_cut(&cut)?;
            } else {
                self.read_line(0)?;
            }
            ensure(!self.steps().differ()?, || "a goal was missed".into())?;
        }
        Ok(())
    }

    fn dawdle(&mut self) -> Result<()> {
        let longest = 1 << self.rng.u8(..9);
        (0..self.rng.u32(..longest)).try_for_each(|_| Ok(self.memory.memory.pause()?))
    }

    pub fn read_line(&mut self, seat: usize) -> Result<(Option<u64>, Vec<ExpectedKeys>)> {
        let least = self.least_line();
        let bound = 80 + 50 * self.layout.workers() as u64;
        let cut =
            self.memory.within(bound, || Cut::take_line(self.memory.clone(), self.layout, seat))?;
        self.dawdle()?;
        let states = self.read_cut(&cut)?;
        let line = step_in(&states[0]);
        for (worker, state) in states.iter().enumerate() {
            ensure(step_in(state) == line, || format!("worker {worker} is not on {line:?}"))?;
            let own_commit = line.map(|step| self.log.borrow().step_commits[&(worker, step)]);
            let is_bare = own_commit.is_none_or(|commit| commit == cut.commits()[worker]);
            ensure(is_bare, || format!("worker {worker} has commits on top of {line:?}"))?;
        }
        self.log.borrow_mut().lines_held += 1;
        self.note_line(line, least)?;
        Ok((line, states))
    }

    fn read_cut(&mut self, cut: &Cut<CountingMemory>) -> Result<Vec<ExpectedKeys>> {
        let mut states = Vec::new();
        for (worker, &commit) in cut.commits().iter().enumerate() {
            let mut state = ExpectedKeys::new();
            for version in cut.versions(worker)? {
                let bytes = cut.read(&version)?;
                let identity = (worker, version.name.clone(), version.commit);
                let before = self.log.borrow_mut().versions.insert(identity, bytes.clone());
                let is_same = before.is_none_or(|before| before == bytes);
                ensure(is_same, || "a store would take a changed value for unchanged".into())?;
                let twin = state.insert(version.name, (version.kind, version.detail, bytes));
                ensure(twin.is_none(), || "a cut has a key twice".into())?;
            }
            self.check_state(worker, commit, &state)?;
            states.push(state);
        }
        cut.check_seat()?;
        Ok(states)
    }

    /// `inspector` is outside the schedule, so that the kills fall on the rollback itself.
    pub fn roll_back(&mut self, inspector: &mut Actor) -> Result<()> {
        let least = self.least_line();
        let line = self.steps().fix_line()?;
        self.note_line(line, least)?;
        // A killed commit that has no stamp yet takes effect only after the next cut.
        Cut::take(inspector.memory.clone(), self.layout, 1)?;
        let (held, states) = inspector.read_line(1)?;
        ensure(held == line, || format!("the line is {line:?}, but {held:?} is held"))?;
        let mut before = Vec::new();
        for (worker, state) in states.iter().enumerate() {
            let head = self.layout.latest_commit(&inspector.memory, worker)?;
            let committed = self.log.borrow().committed[worker];
            let furthest = inspector.steps().furthest(worker)?;
            ensure(furthest >= committed, || format!("{furthest:?} is short of {committed:?}"))?;
            before.push((head, furthest));
            self.log.borrow_mut().states.insert((worker, head + 1), state.clone());
        }

        let copied = self.memory.gauges.bytes_written.get();
        self.memory.gauges.recovering.set(true);
        let went_to = self.steps().roll_back()?;
        ensure(went_to == line, || format!("it went to {went_to:?}, not to {line:?}"))?;
        ensure(self.memory.gauges.bytes_written.get() == copied, || "it copied".into())?;

        let cut = Cut::take(inspector.memory.clone(), self.layout, 1)?;
        ensure(inspector.read_cut(&cut)? == states, || "the state is not the line's".into())?;
        for (worker, (head, furthest)) in before.into_iter().enumerate() {
            let steps = inspector.steps();
            let is_there = steps.rests_on(worker, line)? && steps.newest(worker)? == line;
            ensure(is_there, || format!("worker {worker} is not said to be on the line"))?;
            let went_forward = cut.commits()[worker] >= head && steps.furthest(worker)? == furthest;
            ensure(went_forward, || format!("worker {worker} has lost its past"))?;
            let mut log = self.log.borrow_mut();
            log.steps_undone += u64::from(log.committed[worker] > line);
            log.committed[worker] = line;
        }
        Ok(())
    }
}
