//! Schedules that replay from a seed.

use fastrand::Rng;

/// Chooses who runs next. Turns have very uneven lengths, because most races need one process to
/// stall at one spot while others complete whole operations.
pub struct RandomSchedule {
    rng: Rng,
    longest_turn_log2: u32,
}

impl RandomSchedule {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self { longest_turn_log2: rng.u32(1..=8), rng }
    }

    /// One of `processes`, and the number of steps that it takes.
    pub fn next_turn(&mut self, processes: usize) -> (usize, u64) {
        let longest = 1 << self.rng.u32(0..=self.longest_turn_log2);
        (self.rng.usize(..processes), self.rng.u64(1..=longest))
    }

    /// True once in `times` calls, on average: for kills and other rare events.
    pub fn once_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }
}
