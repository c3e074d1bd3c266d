//! Who moves next, and who dies.

use fastrand::Rng;

use crate::sim::RandomSchedule;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Step(usize),
    /// The process restarts in its slot, and goes on with the operation after the killed one.
    Kill(usize),
}

impl Move {
    /// Reads a schedule as a [`Failure`](super::Failure) prints it: `2×5 0×1 kill-0`.
    pub fn parse_all(schedule: &str) -> Option<Vec<Self>> {
        let turn = |word: &str| match word.strip_prefix("kill-") {
            Some(process) => Some(vec![Self::Kill(process.parse().ok()?)]),
            None => {
                let (process, steps) = word.split_once('×')?;
                Some(vec![Self::Step(process.parse().ok()?); steps.parse().ok()?])
            }
        };
        Some(schedule.split_whitespace().map(turn).collect::<Option<Vec<_>>>()?.concat())
    }
}

/// Makes every decision of a run.
pub trait Adversary {
    /// `live` lists the processes that can move now. It is never empty.
    fn next(&mut self, live: &[usize]) -> Move;

    /// See [`Memory::coin`](shm_registers::Memory::coin).
    fn coin(&mut self) -> bool {
        false
    }

    /// How much later than in `step` a process starts an operation of a synchronous protocol.
    fn delay(&mut self, _process: usize, _step: u64) -> u64 {
        0
    }
}

/// How far a systematic search strays from running each process to its end.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// Switches away from a process that could go on. Under a clock, also each change to the order
    /// within a step, and each operation that starts late.
    pub preemptions: u32,
    pub kills: u32,
}

/// Goes through every schedule within a budget, depth first, one a run.
pub(super) struct Systematic {
    budget: Budget,
    left: Budget,
    running: Option<usize>,
    /// Each decision of the run: the option taken, and how many there were.
    path: Vec<(usize, usize)>,
    depth: usize,
    /// Under a clock every step ends in a switch, so free choices there would be too many.
    clocked: bool,
}

impl Systematic {
    pub(super) fn new(budget: Budget) -> Self {
        Self { budget, left: budget, running: None, path: Vec::new(), depth: 0, clocked: false }
    }

    /// Prepares the next schedule. Returns false if there is none.
    pub(super) fn backtrack(&mut self) -> bool {
        self.left = self.budget;
        self.running = None;
        self.depth = 0;
        while let Some((taken, options)) = self.path.pop() {
            if taken + 1 < options {
                self.path.push((taken + 1, options));
                return true;
            }
        }
        false
    }

    /// A choice in which every option but the first counts as a preemption.
    fn stray(&mut self, options: usize) -> usize {
        let choice = self.choose(if self.left.preemptions > 0 { options } else { 1 });
        self.left.preemptions -= u32::from(choice > 0);
        choice
    }

    fn choose(&mut self, options: usize) -> usize {
        if self.depth == self.path.len() {
            self.path.push((0, options));
        }
        self.depth += 1;
        self.path[self.depth - 1].0
    }
}

impl Adversary for Systematic {
    fn next(&mut self, live: &[usize]) -> Move {
        let Some(position) = live.iter().position(|&process| Some(process) == self.running) else {
            let choice =
                if self.clocked { self.stray(live.len()) } else { self.choose(live.len()) };
            self.running = Some(live[choice]);
            return Move::Step(live[choice]);
        };
        let switches = if self.left.preemptions > 0 { live.len() } else { 1 };
        let choice = self.choose(switches + usize::from(self.left.kills > 0));
        if choice == switches {
            self.left.kills -= 1;
            self.running = None;
            return Move::Kill(live[position]);
        }
        self.left.preemptions -= u32::from(choice > 0);
        let process = live[(position + choice) % live.len()];
        self.running = Some(process);
        Move::Step(process)
    }

    fn coin(&mut self) -> bool {
        self.choose(2) == 1
    }

    fn delay(&mut self, _: usize, _: u64) -> u64 {
        const LONGEST_PERIOD: usize = 12;
        self.clocked = true;
        self.stray(LONGEST_PERIOD) as u64
    }
}

/// A schedule that replays from its seed. Half of all seeds starve one process, which then races
/// with whole operations of the others at every step.
pub(super) struct Seeded {
    schedule: RandomSchedule,
    rng: Rng,
    kills_left: u32,
    kill_once_in: u32,
    starved: Option<usize>,
    running: usize,
    steps_left: u64,
}

impl Seeded {
    pub(super) fn new(seed: u64, processes: usize, kills: u32) -> Self {
        let mut rng = Rng::with_seed(!seed);
        Self {
            schedule: RandomSchedule::new(seed),
            kills_left: kills,
            kill_once_in: 2 << rng.u32(..5),
            starved: rng.bool().then(|| rng.usize(..processes)),
            running: 0,
            steps_left: 0,
            rng,
        }
    }
}

impl Adversary for Seeded {
    fn next(&mut self, live: &[usize]) -> Move {
        let is_live = live.contains(&self.running);
        if self.steps_left == 0 || !is_live {
            if is_live && self.kills_left > 0 && self.schedule.once_in(self.kill_once_in) {
                self.kills_left -= 1;
                return Move::Kill(self.running);
            }
            let (position, steps) = self.schedule.next_turn(live.len());
            self.running = live[position];
            self.steps_left = if self.starved == Some(self.running) { 1 } else { steps };
        }
        self.steps_left -= 1;
        Move::Step(self.running)
    }

    fn coin(&mut self) -> bool {
        self.rng.bool()
    }

    fn delay(&mut self, _: usize, _: u64) -> u64 {
        let longest = 1 << self.rng.u32(..7);
        self.rng.u64(..longest)
    }
}

/// Makes the given moves, as far as their processes are live, and then runs each to its end.
pub(super) struct Scripted(pub(super) std::vec::IntoIter<Move>);

impl Adversary for Scripted {
    fn next(&mut self, live: &[usize]) -> Move {
        let possible = |(Move::Step(process) | Move::Kill(process)): &Move| live.contains(process);
        self.0.find(possible).unwrap_or(Move::Step(live[0]))
    }
}

/// After each step of its victim's, gives `lead` steps to the next of the others.
pub(super) struct Overtaking {
    pub(super) victim: usize,
    pub(super) lead: u64,
    pub(super) moves: u64,
}

impl Adversary for Overtaking {
    fn next(&mut self, live: &[usize]) -> Move {
        let turn = self.moves / (self.lead + 1);
        let offset = self.moves % (self.lead + 1);
        self.moves += 1;
        let others = || live.iter().copied().filter(|&process| process != self.victim);
        let victim_is_due = offset == 0 && live.contains(&self.victim);
        let other = others().nth(turn as usize % others().count().max(1));
        Move::Step(other.filter(|_| !victim_is_due).unwrap_or(self.victim))
    }
}
