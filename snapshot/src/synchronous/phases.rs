//! Write phases and their tags: Brodsky and Fich, section 3.1.
//!
//! Phases alternate between parity 0 and 1. Each has its own copy of the components, which only
//! updates in a phase of that parity write. So in any phase, the other copy stands still.

use super::prelude::*;

/// Time, cut into phases.
#[derive(Clone, Copy)]
pub(super) struct Phases {
    /// The paper's length: the steps of one collect.
    collect: usize,
    /// The steps of an update that must fall in one phase. No phase is shorter.
    update: usize,
}

impl Phases {
    pub(super) fn new(collect: usize, update: usize) -> Self {
        Self { collect, update }
    }

    /// An update may wait for all but one of its steps. A scan waits, and collects in two phases.
    pub(super) fn bounds(self) -> Steps {
        bounds(2 * self.update - 1, 2 * self.collect.max(self.update) - 1 + self.collect)
    }

    /// The parity of the phase of the next access.
    pub(super) fn parity(self, steps: &Stepper) -> usize {
        steps.slot(2 * self.length(steps)) / self.length(steps)
    }

    /// Waits until a phase begins, and returns its parity.
    pub(super) fn await_start(self, steps: &mut Stepper) -> usize {
        steps.wait_until(0, self.length(steps));
        self.parity(steps)
    }

    /// Waits until `count` steps fit in one phase, and returns its parity.
    pub(super) fn await_room(self, steps: &mut Stepper, count: usize) -> usize {
        let fits = steps.slot(self.length(steps)) + count <= self.length(steps);
        if fits { self.parity(steps) } else { self.await_start(steps) }
    }

    fn length(self, steps: &Stepper) -> usize {
        steps.corrected(self.collect.max(self.update), Misprint::ShortPhases, self.collect)
    }
}

/// A counter modulo 4, whose parity is that of the phase of its component's last update.
pub(super) type PhaseTag = u8;

/// Rule 3.1: the tag after an update in a phase of this parity.
pub(super) fn tag_after(tag: PhaseTag, parity: usize) -> PhaseTag {
    if usize::from(tag % 2) == parity { tag } else { tag.wrapping_add(1) % 4 }
}

/// Lemma 3.4: whether the last update before a scan's second phase is in the copy of its first
/// phase, which has this parity, given the tag as read in each of the two.
pub(super) fn updated_in(parity: usize, first: PhaseTag, second: PhaseTag) -> bool {
    usize::from(second % 2) == parity || second != first
}
