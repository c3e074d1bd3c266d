//! The bounded r-time-stamp object: stamps are small numbers, ordered by a shared list and reused.
//!
//! **Source.** Brodsky and Fich, "Efficient Synchronous Snapshots", section 3.4, figures 5 to 7.
//!
//! **Roles.** Each of n owners acquires and releases stamps, and lists those it uses in a register
//! of its own. Acquisitions run in rounds of six steps. All in one round read the same and so write
//! the same. Each round marks the stamps of one owner, and every n rounds the unmarked are dropped.
//! With at most r stamps in use, at most r + 2n − 1 exist.
//!
//! **Linearization.** An acquisition at its write of the list, the others at their one access.
//!
//! **Steps.** 11 to acquire, 1 for the history, 2 to release: a release skips the step in which a
//! round reads an owner's register, or two acquirers could read different things.
//!
//! **A kill** leaves at most a stamp that nobody uses, which is dropped like any other. The owner's
//! stamps stay in use, and its successor takes them over.

use std::collections::BTreeSet;

use super::prelude::*;

/// A bounded time stamp. The number says nothing about its age: only the history does.
pub type Stamp = u32;

/// Acquisitions start at multiples of this.
pub(super) const ROUND: usize = 6;
/// The step of a round in which it reads an owner's register.
const MARKING_SLOT: usize = 1;

pub(super) struct Stamps {
    /// L: the stamps from oldest to newest, and the owner that the next round looks at.
    list: Register,
    /// B: for each stamp that was listed when the cycle began, whether it has been seen in use.
    marks: Register,
    /// U: the stamps that each owner uses.
    used: Array,
    pub(super) in_use: BTreeSet<Stamp>,
    most_stamps: usize,
}

impl Stamps {
    pub(super) fn new(plan: &mut Plan, owners: usize, most_in_use: usize) -> Self {
        let most_stamps = most_in_use + 2 * owners - 1;
        let stamps_size = list_size(most_stamps, size_of::<Stamp>());
        Self {
            list: plan.register(stamps_size + size_of::<u32>()),
            marks: plan.register(list_size(most_stamps, size_of::<bool>())),
            used: plan.array(owners, stamps_size),
            in_use: BTreeSet::new(),
            most_stamps,
        }
    }

    /// Figure 5. Every stamp in use and maybe some others, oldest first.
    pub(super) fn history(&self, steps: &mut Stepper) -> Result<Vec<Stamp>> {
        Ok(self.read_list(steps)?.0)
    }

    /// Figure 6. Releases the stamps that `done` picks.
    pub(super) fn release(
        &mut self,
        steps: &mut Stepper,
        done: impl Fn(Stamp) -> bool,
    ) -> Result<()> {
        if steps.slot(ROUND) == MARKING_SLOT {
            let pause = steps.corrected(1, Misprint::ReleaseWhileMarking, 0);
            steps.idle(pause);
        }
        self.in_use.retain(|&stamp| !done(stamp));
        steps.write(self.own(steps), &self.in_use)
    }

    /// Figure 7. Returns a stamp that is newer than all in use.
    pub(super) fn acquire(&mut self, steps: &mut Stepper) -> Result<Stamp> {
        steps.wait_until(0, ROUND);
        let (mut sequence, turn) = self.read_list(steps)?;
        let used: BTreeSet<Stamp> = steps.read(self.used.at(turn))?;
        let mut marks =
            if turn == 0 { vec![false; sequence.len()] } else { steps.read(self.marks)? };
        for (mark, stamp) in marks.iter_mut().zip(&sequence) {
            *mark |= used.contains(stamp);
        }
        let next_turn = (turn + 1) % self.used.len();
        if next_turn == 0 {
            // Stamps past the marks were acquired during the cycle, and stay.
            let mut marks = marks.into_iter();
            sequence.retain(|_| marks.next().unwrap_or(true));
        } else {
            steps.write(self.marks, &marks)?;
            sequence = steps.corrected(sequence, Misprint::SequenceUnset, Vec::new());
        }
        let taken: BTreeSet<_> = sequence.iter().copied().collect();
        let stamp = (0..self.most_stamps as Stamp).find(|stamp| !taken.contains(stamp));
        sequence.extend(stamp);
        // The cycle goes on even with no stamp left, so that released ones come free again.
        steps.write(self.list, &(sequence, next_turn as u32))?;
        let stamp = stamp.ok_or_else(|| {
            Error::Refused("too many time stamps are in use: release some, and try again".into())
        })?;
        self.in_use.insert(stamp);
        steps.write(self.own(steps), &self.in_use)?;
        Ok(stamp)
    }

    /// Takes over the stamps of an earlier owner of this number.
    pub(super) fn recover(&mut self, steps: &mut Stepper) -> Result<()> {
        self.in_use = steps.read(self.own(steps))?;
        Ok(())
    }

    /// With fewer owners than processes, an owner is a group of them.
    pub(super) fn owner(&self, steps: &Stepper) -> usize {
        steps.process() % self.used.len()
    }

    fn own(&self, steps: &Stepper) -> Register {
        self.used.at(self.owner(steps))
    }

    fn read_list(&self, steps: &mut Stepper) -> Result<(Vec<Stamp>, usize)> {
        let (sequence, turn): (Vec<Stamp>, u32) = steps.read(self.list)?;
        let in_range = sequence.iter().all(|&stamp| (stamp as usize) < self.most_stamps);
        if !in_range || turn as usize >= self.used.len() {
            return Err(Error::Damaged("the list of time stamps is out of range"));
        }
        Ok((sequence, turn as usize))
    }
}
