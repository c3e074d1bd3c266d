//! Measures a synchronous protocol's worst steps. They depend on the slot in which an operation
//! starts and on the depth of its leaf, but not on what others do meanwhile.

use snapshot::Protocol;
use snapshot::catalogue::{Role, Steps};

use super::adversary::{Adversary, Move};
use super::run::Run;
use super::scenario::{Action, Scenario};
use super::search::{Coverage, Failure, share};

/// A prime larger than any period. So of a process's operations, which start this far apart, any
/// `p` in a row start in all the different slots of a period `p`.
const STRIDE: u64 = 1_000_003;
/// Each process has this much of a stride to itself.
const SHARE: u64 = STRIDE / 100;
/// A multiple of every period that does not grow with the shape.
const SHORT_PERIOD: usize = 12;

struct EverySlot;

impl Adversary for EverySlot {
    fn next(&mut self, live: &[usize]) -> Move {
        Move::Step(live[0])
    }

    fn delay(&mut self, process: usize, step: u64) -> u64 {
        (process as u64 * SHARE + STRIDE - step % STRIDE) % STRIDE
    }
}

/// What a synchronous protocol did when started in every slot, by every process and on every
/// component. Each run was linearizable and within the catalogue's bounds.
pub struct WorstCase {
    pub steps: Steps,
    pub runs: [Run; 2],
}

impl WorstCase {
    pub fn measure(protocol: &Protocol, n: usize, m: usize) -> Result<Self, Box<Failure>> {
        let longest_period = 4 * n.max(m).max(SHORT_PERIOD);
        let mut scans = vec![Vec::new(); n];
        let mut updates = vec![Vec::new(); n];
        scans[0] = vec![Action::Scan; longest_period];
        updates[0] = vec![Action::Update(0); longest_period];
        let pairs = if protocol.facts().writers == Role::Single { m } else { n.max(m) };
        let mut rng = fastrand::Rng::with_seed(0);
        for pair in 0..pairs {
            // Shifts the slots against any cycle that the updates themselves drive.
            updates[pair % n].extend(vec![Action::Scan; rng.usize(..3)]);
            updates[pair % n].extend([Action::Update(pair % m); SHORT_PERIOD]);
        }
        let run = |programs| Scenario::new(protocol.clone(), m, programs).run(share(EverySlot));
        let runs = [run(&scans)?, run(&updates)?];
        let mut coverage = Coverage::default();
        for run in &runs {
            coverage.add(run);
        }
        Ok(Self { steps: coverage.worst, runs })
    }
}
